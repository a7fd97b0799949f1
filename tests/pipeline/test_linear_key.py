"""Studies with `linear`, through the pipeline."""

import re

import numpy as np
import pytest
from studies import COARSE, DISC, assert_same_states, heat, ignoring, integral

import tfspde
from tfspde.pipeline.analysis.review import review

ADVECTION = {"diffusivity": 0.1, "linear": "-c*x*dx(u)", "parameters": {"c": [0, 2]}}
ADVECTION |= {"initial": "sin(pi*x)", "sigma": "1/i", "scheme": "exponential"}
KDV = {"boundary": "periodic", "diffusivity": 0, "initial": "sin(2*pi*x)", "sigma": "0"}
KDV |= {"modes": 31, "steps": 50, "final_time": 0.05, "scheme": "exponential"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"linear": "u*dx(u)"}, "put the others in the drift"),
        ({"linear": "dx(u) + 1"}, "put the others in the drift"),
        ({"linear": "laplacian(u^2)"}, "put the others in the drift"),
        ({"linear": "t*u"}, "may not depend on t"),
        ({"linear": "fractional(u, x)"}, "must be a number or a parameter"),
        ({"linear": "dx(u)", "time_order": 0.5}, "is for time_order = 1"),
        ({"linear": "dx(u)", "noise_steps": 36}, "leave discretization.noise_steps out"),
        (
            {"linear": "x*u", "modes": 5001},
            "couples 5001 unknowns; the limit is one matrix of 5000",
        ),
        ({"linear": "x*u", "modes": 71, **DISC, "sigma": "1"}, "limit"),
        ({"linear": "-2*dx((1 + x)*dx(u))"}, "is ill posed"),
        ({"linear": "sqrt(x - 0.5)*u"}, "must be finite"),
        ({"linear": "99*x*u", "scheme": "euler"}, "grows too fast for an implicit step"),
        ({"linear": "dx(dy(u))", "boundary": "neumann", "modes": 2, **DISC}, "a Dirichlet wall"),
        ({"linear": "dx(dx(dx(u)))", "modes": 2, **DISC}, "beyond the second need a box"),
    ],
)
def test_what_cannot_be_solved_is_refused_with_the_reason(keys, message):
    with pytest.raises(tfspde.InputError, match=re.escape(message)):
        tfspde.simulate(heat(**keys), check="off")


def test_a_parameter_may_be_called_linear():
    study = tfspde.load_study(heat(drift="linear*u", parameters={"linear": [1, 2]}))
    assert len(study.cases) == 2


@pytest.mark.slow_after(1)
@ignoring(*COARSE)
@pytest.mark.parametrize("noise", [{}, {"hurst": 0.7, "mu": 1}], ids=["white", "tempered"])
def test_a_sweep_has_the_errors_that_exact_gives(run, tmp_path, noise):
    study = heat(**ADVECTION, **noise, modes=[3, 5, 9], steps=4, trajectories=2000)
    sampled = run(study)
    exact = tfspde.exact(study, check="off")
    for name in ("error", "norm"):
        assert (abs(sampled[name] - exact[name]) < 4 * sampled[f"{name}_se"]).all()
    moments = tfspde.exact_moments(study)
    squares = (moments["variance"] + moments["mean"] ** 2).sum("i")
    np.testing.assert_allclose(np.sqrt(squares), exact["norm"].isel(level=-1))
    assert "-c*x*dx(u)" in tfspde.open_store(tmp_path / "store").study.to_toml()


@pytest.mark.slow
@ignoring(*COARSE)
def test_a_store_is_extended_by_the_same_trajectories(run, tmp_path):
    keys = ADVECTION | {"drift": "-u^3", "modes": 12, "steps": [2, 4]}
    run(heat(**keys, trajectories=70), "whole")
    run(heat(**keys, trajectories=35))
    run(heat(**keys, trajectories=70))
    assert_same_states(tmp_path / "whole", tmp_path / "store")
    with pytest.raises(tfspde.InputError, match="linear"):
        run(heat(**keys | {"linear": "c*x*dx(u)"}, trajectories=70))


@pytest.mark.slow
def test_the_report_and_the_description_show_it(run, tmp_path):
    run(heat(**ADVECTION | {"parameters": {"c": 2}}, steps=1))
    assert "-c*x*dx(u)" in repr(tfspde.open_store(tmp_path / "store"))
    tfspde.report(tmp_path / "store", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<i>Lu</i>" in page
    assert "-c*x*dx(u)" in page


@pytest.mark.slow
@ignoring(*COARSE)
def test_estimate_finds_the_exact_mean(estimate):
    keys = ADVECTION | {"parameters": {"c": 2}, "modes": [4, 8, 16], "steps": [1, 2, 4]}
    study = heat(**keys, observables=integral("u^2"))
    results = estimate(study, 0.02)
    expected = tfspde.exact(study, check="off")["norm"][-1] ** 2
    assert abs(results["mean"] - expected) < 4 * results["mean_se"]


def test_a_stiff_linear_drift_is_sent_here():
    in_drift = heat(**KDV, drift="3*dx(u^2) - 0.1*dx(dx(dx(u)))")
    with pytest.warns(tfspde.StudyWarning, match="linear terms into equation.linear"):
        tfspde.simulate(in_drift)
    advected = heat(**KDV | {"modes": 5, "final_time": 1}, drift="-dx(u)")
    with pytest.warns(tfspde.StudyWarning, match=r"into equation.linear.*\[stiff-drift\]"):
        tfspde.simulate(advected)
    tfspde.simulate(heat(**KDV | {"modes": 5, "final_time": 1}, linear="-dx(u)"))


def test_a_soliton_keeps_its_shape_with_few_steps():
    """u_t + 6 u u_x + u_xxx = 0 has the solution 2 sech²(x - 4t)."""
    keys = {"lengths": [30], "modes": 255, "steps": 1000, "final_time": 1}
    keys |= {"initial": "2/cosh(x - 12)^2", "scheme": "exponential-rk2"}
    study = heat(**KDV | keys, linear="-dx(dx(dx(u)))", drift="-3*dx(u^2)")
    field = tfspde.simulate(study, times=1, check="off")["u"].squeeze()
    assert abs(field - 2 / np.cosh(field["x"] - 16) ** 2).max() < 2e-3


@pytest.mark.parametrize(
    ("keys", "is_warned_of"),
    [
        ({}, True),
        ({"boundary": "neumann"}, True),
        ({"boundary": {"x_low": "neumann"}}, True),
        ({"linear": "dx(dx(dx(u)))", "diffusivity": 1}, True),
        ({"boundary": {"x_high": "neumann"}}, False),
        ({"boundary": "periodic"}, False),
        ({"diffusivity": 0.01}, False),
        ({"linear": "-dx(u) + dx((1 + x)*dx(u))"}, False),
        ({"linear": "sin(pi*x)*dx(u)"}, False),
        ({"lengths": [1, 1], "boundary": {"x": "periodic"}}, False),
    ],
)
def test_walls_that_would_reflect_transport_are_warned_of(keys, is_warned_of):
    study = tfspde.load_study(heat(**{"linear": "-dx(u)", "diffusivity": 0, "sigma": "0"} | keys))
    assert ("wall-conditions" in [finding.code for finding in review(study)]) == is_warned_of


def test_pure_advection_carries_the_inflow_through():
    walls = {"x_low": {"dirichlet": "sin(t)^2"}, "x_high": "neumann"}
    keys = {"linear": "-dx(u)", "diffusivity": 0, "sigma": "0", "initial": "0", "boundary": walls}
    keys |= {"modes": 64, "steps": 100, "final_time": 2, "scheme": "exponential"}
    u = tfspde.simulate(heat(**keys), times=2, points=5, check="off")["u"].squeeze()
    np.testing.assert_allclose(u, np.sin(2 - u["x"]) ** 2, atol=0.01)
