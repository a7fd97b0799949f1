import numpy as np
import pytest
import xarray as xr
from studies import contents, document

import tfspde

ENERGY = {"energy": {"integral": "u^2"}}


def true_energy(**changes):
    law = tfspde.exact_moments(document(scheme="exponential", steps=2**15, **changes))
    return (law["variance"] + law["mean"] ** 2).sum("i")


@pytest.mark.slow
def test_a_finest_level_that_is_too_coarse_is_said_to_be(estimate):
    study = document(steps=[4, 8, 16], observables=ENERGY, scheme="euler", initial="3*x")
    with pytest.warns(tfspde.StudyWarning, match="too coarse.*add levels"):
        found = estimate(study, 0.005)
    assert found["too_coarse"] == 1
    assert found["bias"] == pytest.approx(abs(found["mean"] - true_energy(initial="3*x")), rel=0.25)


@pytest.mark.slow
def test_cases_resume_repair_and_tighter_tolerances(estimate, tmp_path, cli):
    study = document(steps=[8, 32, 128, 512], hurst=[0.4, 0.9], observables=ENERGY)
    found = estimate(study, 0.01)
    assert (
        np.abs(found["mean"] - true_energy(hurst=[0.4, 0.9])) < 4 * found["mean_se"] + found["bias"]
    ).all()
    assert (found["trajectories"].diff("level") <= 0).all()
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "store")["mean"], found["mean"])
    before = contents(tmp_path / "store")
    (tmp_path / "store/term_1/level_0/final_state/c/1/0/0").write_bytes(b"junk")
    assert cli("status", tmp_path / "store")[0] == 1
    xr.testing.assert_equal(estimate(study, 0.01), found)
    assert contents(tmp_path / "store") == before
    assert cli("status", tmp_path / "store")[0] == 0
    xr.testing.assert_allclose(estimate(study, 0.005), estimate(study, 0.005, "fresh", chunk=300))


def test_nonlinear_joint_levels_agree_with_plain_sampling(estimate, run):
    changes = {"drift": "u - u^3", "observables": ENERGY | {"p": {"point": [0.2]}}}
    found = estimate(
        document(modes=[4, 8, 16], steps=[16, 64, 256], **changes), 0.01, observable="energy"
    )
    plain = run(document(modes=16, steps=256, trajectories=2000, **changes), "plain")
    assert abs(found["mean"] - plain["energy_mean"]) < 4 * np.hypot(
        found["mean_se"], plain["energy_mean_se"]
    )


@pytest.mark.parametrize(
    ("changes", "tolerance", "message"),
    [
        ({}, 0.1, "needs an observable"),
        ({"observables": ENERGY, "steps": 4}, 0.1, "needs levels"),
        ({"observables": ENERGY | {"b": {"point": [0]}}}, 0.1, "--observable: energy, b"),
        ({"observables": ENERGY}, -1, "positive"),
        ({"observables": ENERGY}, 1e-9, "the limit is"),
    ],
)
def test_refusals(estimate, changes, tolerance, message):
    with pytest.raises(tfspde.InputError, match=message):
        estimate(document(**changes), tolerance)


def test_run_and_estimate_keep_out_of_each_others_stores(estimate, run):
    study = document(observables=ENERGY, steps=[64, 128, 256])
    estimate(study, 0.1), run(study, "plain")
    with pytest.raises(tfspde.InputError, match="made by tfspde estimate"):
        run(study)
    with pytest.raises(tfspde.InputError, match="made by tfspde run"):
        estimate(study, 0.1, "plain")
