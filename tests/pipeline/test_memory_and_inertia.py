"""Subdiffusion and waves through the whole pipeline."""

import json
import math

import numpy as np
import pytest
import xarray as xr
from studies import (
    COARSE,
    L_SHAPE,
    assert_same_states,
    codes,
    document,
    heat,
    ignoring,
    study_file,
    warned,
)

import tfspde

WAVE = {"time_order": 2, "initial_velocity": "x", "steps": [16, 32, 64], "rho": 1}
ENERGY = {"energy": {"integral": "u_t^2 + u*fractional(u, 0.7)"}}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("keys", "norm"),
    [
        ({"time_order": [0.6, 1], "integration": "1 - time_order", "steps": [16, 32, 64]}, "l2"),
        (WAVE | {"damping": [0, 2]}, "l2"),
        (WAVE | {"alpha": [0.5, 0.9]}, "energy"),
    ],
)
@pytest.mark.parametrize("stepping", [False, True])
def test_a_run_estimates_what_exact_gives(keys, norm, stepping, run, tmp_path):
    study = document(**keys, trajectories=400)
    run(study, stepping=stepping)
    store = tfspde.open_store(tmp_path / "store")
    found, expected = store.rates(norm=norm), tfspde.exact(study, norm=norm)
    for name in ("error", "norm", "fitted_rate"):
        assert (abs(found[name] - expected[name]) < 4 * found[f"{name}_se"]).all()
    squares = (store.distance(0, 1, norm=norm) ** 2).mean("trajectory")
    np.testing.assert_allclose(np.sqrt(squares), found["error"][..., 0], rtol=1e-10)
    assert found["rate_bound"].isnull().all()


def test_the_velocity_is_stored_measured_shown_and_exported(run, tmp_path, cli):
    observables = ENERGY | {
        "v": {"point": [0.4], "field": "velocity"},
        "w": {"integral": "x*velocity^2"},
    }
    results = run(document(**WAVE, drift="sin(u)", observables=observables, snapshots=[0, 0.3]))
    store = tfspde.open_store(tmp_path / "store")
    assert store.states()["field"].values.tolist() == ["u", "velocity"]
    u = store.states().sel(field="u")
    assert results["norm"][-1] ** 2 == pytest.approx((u**2).sum("i").mean().values)
    assert store.rates(norm="energy")["norm"][-1] ** 2 == pytest.approx(
        results["energy_mean"][-1].item()
    )
    np.testing.assert_allclose(
        store.observable("v"), store.point_values([0.4]).sel(field="velocity")
    )
    fine = store.field(0, points=2001).sel(field="velocity")
    assert store.observable("w")[0].values == pytest.approx(
        (fine["x"] * fine**2).integrate("x").item(), 1e-5
    )
    first = store.snapshots().sel(time=0, field="velocity", trajectory=3, i=1)
    assert first.values == pytest.approx(np.sqrt(2) * 1.3**1.5 / np.pi)
    drawn = tfspde.figures(store)
    assert ("sample_velocity" in drawn, len(drawn["spectrum"].axes[0].lines)) == (True, 2)
    assert "mean_velocity" in xr.open_dataset(tfspde.export(store, tmp_path / "a.nc"))
    status, out, _ = cli("rates", tmp_path / "store", "--norm", "energy")
    assert (status, "energy norm" in out) == (0, True)
    moments = tfspde.exact_moments(document(**WAVE))
    assert moments["variance"].sel(field="velocity").shape == (6,)


@pytest.mark.slow
@ignoring(*COARSE)
@pytest.mark.parametrize("keys", [WAVE | {"multiplier": "u"}, {"time_order": 0.8}])
def test_on_a_polygon_they_resume_and_extend(keys, run, tmp_path):
    keys = keys | L_SHAPE | {"modes": 2, "steps": [8, 16], "drift": "sin(u)"}
    run(document(**keys, trajectories=70), "whole")
    run(document(**keys), chunk=16)
    run(document(**keys, trajectories=70))
    assert_same_states(tmp_path / "store", tmp_path / "whole")


@pytest.mark.slow
@pytest.mark.parametrize("keys", [WAVE, {"time_order": 0.7, "integration": 0.5}])
def test_estimate_meets_its_tolerance(keys, estimate):
    keys = keys | {"steps": [16, 32, 64, 128, 256]}
    found = estimate(document(**keys, observables={"q": {"integral": "u^2"}}), 2e-3)
    expected = (
        tfspde.exact(document(**keys | {"steps": [4096, 8192]}), check="off")["norm"][-1] ** 2
    )
    assert abs(found["mean"] - expected) < 3 * 2e-3


@pytest.mark.slow
def test_estimate_knows_how_slowly_a_singular_kernel_converges(estimate):
    """With no decay, E u² = 1/((2β - 1) Γ(β)²), and the steps find it at the order 2β - 1."""
    keys = {"boundary": "neumann", "modes": 1, "steps": [16, 64, 256], "time_order": 0.56}
    with warned("too-coarse"):
        found = estimate(heat(**keys, observables={"q": {"integral": "u^2"}}), 0.1)
    missing = 1 / (0.12 * math.gamma(0.56) ** 2) - found["mean"]
    assert 0.8 < found["bias"] / missing < 2


@pytest.mark.parametrize(
    ("keys", "exists"),
    [
        ({"time_order": 0.5}, False),
        ({"time_order": 0.5, "modes": 1}, False),
        ({"time_order": 0.66}, False),
        ({"time_order": 0.68}, True),
        ({"time_order": 0.4, "integration": 0.6}, True),
        ({"time_order": 0.4, "integration": 0.6, "lengths": [1, 1, 1]}, True),
        ({"time_order": 0.4, "integration": 0.6, "lengths": [1, 1], "alpha": 0.5}, False),
        ({"time_order": 2}, True),
        ({"time_order": 2, "lengths": [1, 1]}, False),
        ({"time_order": 2, "lengths": [1, 1], "hurst": 0.6}, True),
        ({"time_order": 2, "hurst": 0.1}, True),
        ({"time_order": 2, "hurst": 0.1, "alpha": 0.8}, False),
    ],
)
@ignoring("rough-noise", *COARSE)
def test_each_equation_has_its_own_condition_for_a_solution(keys, exists):
    results = tfspde.exact(heat(**{"modes": 3, "steps": [4, 8]} | keys), check="off")
    assert ("rough-noise" in codes(results)) != exists


@ignoring(*COARSE, "rough-noise")
@pytest.mark.parametrize(
    ("keys", "fall"),
    [
        ({"time_order": 0.8, "alpha": 0.4, "hurst": 0.6}, 2 * 0.4 * 0.5),
        ({"time_order": 0.5, "alpha": 0.6, "integration": 0.9}, 2 * 0.6),
        ({"time_order": 2, "hurst": 0.3}, 0.8),
        ({"time_order": 2, "hurst": 0.8}, 1.3),
    ],
)
def test_those_conditions_are_how_the_variances_fall(keys, fall):
    found = tfspde.exact_moments(heat(**keys, modes=32, steps=2**15))["variance"]
    variances = found.values.reshape(-1, 32)[0]
    assert np.log(variances[15] / variances[31]) / np.log(4) == pytest.approx(fall, abs=0.04)


def test_white_noise_gives_a_wave_no_finite_energy():
    study = heat(time_order=2, modes=4, steps=[8, 16])
    assert not codes(tfspde.exact(study))
    with warned("rough-noise"):
        tfspde.exact(study, norm="energy")


@pytest.mark.slow
def test_the_checks_follow_the_order(run):
    space = {"modes": [4, 8, 16, 32], "steps": 64}
    with warned("time-step") as caught:
        tfspde.exact(heat(time_order=0.8, **space))
    assert "exponential" not in str(caught[0].message)
    with warned("time-step"):
        tfspde.exact(heat(time_order=2, hurst=0.8, **space))
    assert not codes(tfspde.exact(heat(time_order=2, **space | {"steps": 1024})))
    stiff = {"boundary": "neumann", "modes": 1, "steps": [16, 32], "sigma": "0", "initial": "1"}
    with warned("stiff-drift", "growing-changes"):
        tfspde.exact(heat(**stiff, time_order=0.3, drift="-4*u"))
    with warned("time-step", "growing-changes"):
        tfspde.exact(heat(**stiff, time_order=2, drift="-1500*u"))
    assert not codes(tfspde.exact(heat(**stiff, time_order=2, drift="-100*u")))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_order": 2.5}, "from 0.001 to 1, or between 1 and 2"),
        ({"time_order": [1, 2]}, "cannot be swept with other orders"),
        ({"damping": 1}, "add time_order = 2"),
        ({"initial_velocity": "x", "time_order": 0.5}, "add time_order = 2"),
        ({"integration": 0.5}, "need a time_order below 1"),
        ({"time_order": 2, "drift_integration": 0.5}, "need a time_order below 1"),
        ({"time_order": 0.5, "integration": "1 + time_order"}, "must be from 0 to 1"),
        ({"time_order": 0.5, "scheme": "euler"}, "take convolution-quadrature"),
        ({"scheme": "trigonometric"}, "does not apply"),
        ({"time_order": 0.5, "multiplier": "u"}, "not supported with a time_order below 1"),
        ({"time_order": 2, "fields": {"v": {}}}, "not supported with time_order = 2"),
        ({"time_order": 2, "parameters": {"velocity": 1}}, "taken"),
        ({"time_order": 2, "drift": "-velocity"}, "not known"),
        ({"time_order": 2, "damping": 1, "parameters": {"damping": 1}}, "rename it"),
        ({"time_order": 2, "observables": {"q": {"integral": "dx(u)^2"}}}, r"-u\*laplacian"),
    ],
)
def test_other_combinations_are_refused(keys, message):
    with pytest.raises(tfspde.InputError, match=message):
        tfspde.load_study(document(**keys))
    with pytest.raises(tfspde.InputError, match="wave equation"):
        tfspde.exact(document(), norm="energy")


def test_parameters_keep_the_names_of_later_keys(tmp_path, cli, run):
    names = ["time_order", "damping", "integration", "radius", "every", "velocity", "floor", "erf"]
    drift = f"-u*({' + '.join(names)})/32"
    path = study_file(tmp_path, drift=drift, parameters=dict.fromkeys(names, 2))
    rows = json.loads(cli("exact", path, "--set", "damping=10", "--format", "json")[1])
    expected = tfspde.exact(document(drift="-0.75*u"))
    assert [row["error"] for row in rows] == expected["error"].values.tolist()
    run(path)
    assert xr.open_zarr(tmp_path / "store").attrs["format_version"] == 4
