"""`lengths = []`: ordinary SDEs, against closed forms, a box of one mode, and the plain engine."""

import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import COARSE, document, ignoring, order_for, problem, streams

import tfspde
from tfspde.spde.kernels.seeding import hashed_states
from tfspde.spde.noise.streams import stream_states
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.solvers.choice import stepper_for

SDE = {"lengths": [], "alpha": None, "modes": None, "rho": None, "initial": 0.4}
WELL = SDE | {"drift": "u - u^3", "hurst": 0.5, "mu": 0}
SYSTEM = {"v": {"drift": "u/(2 + v^2) - t*v", "sigma": 0.3, "diffusivity": 2, "initial": 1}}


def final_states(given, trajectories, **options):
    outcomes = stepper_for(given, **options).solve(5, list(trajectories))
    return np.stack([outcome.final_state for outcome in outcomes], axis=1)


@pytest.mark.parametrize("hurst", [0.5, 0.8])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_gives_what_the_plain_engine_gives_for_a_constant_mode(scheme, hurst):
    keys = WELL | order_for(scheme) | {"hurst": hurst, "mu": 2 * hurst - 1, "stream": 2}
    keys |= {"multiplier": "1 + t", "drift": "sin(u) - u^3", "steps": [3, 6]}
    if "time_order" not in keys:
        keys |= {"multiplier": "0.5*cos(u)", "calculus": "stratonovich"}
    on_a_line = {"lengths": [1], "boundary": "neumann", "modes": 1, "operator": "1.5", "sigma": 1}
    given = problem(**keys, diffusivity=1.5)
    method = stepper_for(given).sampler.method
    one_mode = dataclasses.replace(problem(**keys | on_a_line), noise_method=method)
    expected = final_states(one_mode, [499], engine="numpy")[0]
    np.testing.assert_allclose(final_states(given, range(500))[-1], expected, rtol=1e-9)
    np.testing.assert_allclose(final_states(given, [499], engine="numpy")[0], expected, rtol=1e-9)


@pytest.mark.parametrize(("hurst", "steps"), [(0.5, 200), (0.7, 50), (2.5, 20)])
def test_a_path_of_a_system_does_not_depend_on_those_beside_it(hurst, steps):
    given = problem(
        **WELL | {"hurst": hurst, "mu": 2 * hurst - 1, "steps": steps, "fields": SYSTEM}
    )
    together = final_states(given, range(499))
    for trajectory in (0, 487, 498):
        np.testing.assert_array_equal(final_states(given, [trajectory])[0], together[trajectory])


def test_many_streams_side_by_side_give_the_normals_that_each_gives_alone():
    across = np.empty((3000, 19))
    streams(1, range(19)).fill_across(across, np.ones(3000))
    one_by_one = np.empty((19, 3000, 1))
    streams(1, range(19)).fill(one_by_one)
    np.testing.assert_array_equal(across.T, one_by_one[..., 0])


@pytest.mark.parametrize("seed", [0, 7, 2**63 - 1])
def test_the_compiled_hash_is_hashlibs(seed):
    trajectories = [10**9, 0, 9, 10, 999_999, 1, *range(95, 105)]
    np.testing.assert_array_equal(
        hashed_states(seed, trajectories), stream_states(seed, trajectories)
    )


def test_each_path_blows_up_by_itself():
    given = problem(**WELL | {"drift": "u^3", "steps": 30, "final_time": 1, "scheme": "euler"})
    (compiled,) = stepper_for(given).solve(0, list(range(40)))
    (plain,) = stepper_for(given, engine="numpy").solve(0, list(range(40)))
    assert 3 < np.isfinite(plain.blow_up_time).sum() < 37
    np.testing.assert_array_equal(compiled.blow_up_time, plain.blow_up_time)
    np.testing.assert_allclose(compiled.final_state, plain.final_state, rtol=1e-8)


def test_a_python_drift_is_the_expression():
    as_function = problem(**WELL | {"drift": lambda u, t: t * u - u**3})
    as_text = problem(**WELL | {"drift": "t*u - integral(u^3)"})
    np.testing.assert_allclose(
        final_states(as_function, range(300)), final_states(as_text, range(300))
    )


def test_by_default_it_is_the_noise_itself():
    paths = tfspde.simulate(document(**WELL | {"drift": "0", "initial": 0}), 3, noise=True)
    assert paths["u"].dims == ("trajectory", "time")
    np.testing.assert_allclose(paths["u"], paths["noise"], atol=1e-14)


def test_the_exact_law_is_ornstein_and_uhlenbecks():
    keys = WELL | {"drift": "1", "diffusivity": 4, "sigma": 3, "scheme": "exponential", "steps": 2}
    moments = tfspde.exact_moments(document(**keys))
    kept = math.exp(-4 * 0.6)
    assert moments["mean"].item() == pytest.approx(0.4 * kept + (1 - kept) / 4)
    assert moments["variance"].item() == pytest.approx(9 * (1 - kept**2) / 8)


@pytest.mark.slow
@ignoring(*COARSE)
def test_a_system_goes_through_the_whole_pipeline(run, tmp_path):
    """u is a geometric Brownian motion, for which Euler's mean is 0.4·(1 + rτ)^steps."""
    keys = WELL | {"drift": "r*u", "multiplier": "0.3*u", "calculus": "ito", "scheme": "euler"}
    keys |= {"parameters": {"r": [-1, 0.5]}, "fields": SYSTEM, "steps": [4, 8, 16]}
    keys |= {"observables": {"value": {"integral": "u"}, "wave": {"integral": "cos(v)"}}}
    keys |= {"snapshots": [0, 0.3, 0.6], "every": 2}
    run(document(**keys))
    results = run(document(**keys | {"trajectories": 2000}), check="auto")
    expected = 0.4 * (1 + results["r"] * 0.6 / results["steps"]) ** results["steps"]
    assert (abs(results["value_mean"] - expected) < 4 * results["value_mean_se"]).all()
    assert (abs(results["fitted_rate"] - 1) < 0.15).all()
    bias = expected.isel(level=-1) - 0.4 * np.exp(0.6 * results["r"])
    assert (abs(results["value_step_bias"] - bias) < 3 * results["value_step_bias_se"]).all()
    assert (results["value_modes_bias"] == 0).all()
    assert results.attrs["unchecked"] == ""

    store = tfspde.open_store(tmp_path / "store").sel(r=0.5)
    mean = results["value_mean"].sel(r=0.5).isel(level=-1).item()
    path = tfspde.simulate(store.study, [7], 0.6, check="off")["v"].item()
    assert store.field(7).sel(field="v").item() == path
    assert store.series_mean("value")["mean"][-1].item() == pytest.approx(mean)
    table = pd.read_csv(tfspde.export(store, tmp_path / "fields.csv"))
    assert table["mean_u"].item() == pytest.approx(mean)
    with xr.open_dataset(tfspde.export(store, tmp_path / "fields.nc")) as exported:
        assert exported["snapshot_mean_u"][-1].item() == pytest.approx(mean)
    with pytest.raises(tfspde.InputError, match="no mesh"):
        tfspde.export(store, tmp_path / "fields.vtu")
    page = tfspde.report(store, tmp_path / "report.html").read_text("utf-8")
    assert 'alt="law_v' in page
    assert 'alt="snapshots_u' in page
    assert "Δ" not in page


@pytest.mark.slow
def test_estimate_leaves_nothing_unmeasured(client, tmp_path):
    keys = WELL | {"drift": "-u", "steps": [8, 16, 32], "observables": {"q": {"integral": "u^2"}}}
    options = {"tolerance": 0.02, "client": client, "progress": False, "check": "off"}
    estimated = tfspde.estimate(document(**keys), tmp_path / "mean", **options)
    kept = math.exp(-1.2)
    assert estimated["mean"].item() == pytest.approx(0.16 * kept + (1 - kept) / 2, abs=3 * 0.02)
    assert "unmeasured" not in estimated.attrs


def test_a_root_of_a_negative_value_is_named():
    keys = WELL | {"drift": "-sqrt(u)", "steps": 20}
    with pytest.warns(tfspde.StudyWarning, match=r"has no value at u = -.*takes sqrt"):
        tfspde.simulate(document(**keys), 20)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": "laplacian(u)"}, "needs space"),
        ({"drift": "x"}, "x"),
        ({"sigma": "1/eigenvalue"}, "eigenvalue"),
        ({"modes": [2, 4, 8]}, "none to refine"),
        ({"boundary": "neumann"}, "no walls"),
        ({"origin": [1]}, "only a box"),
        ({"initial": [0, 1]}, "one expression"),
        ({"observables": {"q": {"point": [0.5]}}}, "no points"),
    ],
)
def test_what_needs_space_is_refused(keys, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.load_study(document(**WELL | keys))
