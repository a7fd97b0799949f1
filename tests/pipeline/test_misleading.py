"""Studies whose figures could mislead. Each figure must be right, withheld or warned of."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm
from studies import ONE_MODE, ROOT, codes, document, heat, integral, study_file, warned

import tfspde
from tfspde.pipeline.findings import CODES

DECAY = {"sigma": "0", "modes": 1, "initial": "sin(pi*x)", "final_time": 0.1}
EVENT = ONE_MODE | {"drift": "-2*u", "initial": "1", "scheme": "euler"}


@pytest.fixture
def check():
    return "auto"


def above(threshold):
    return integral(f"(1 + sign(u - {threshold}))/2")


def probability(threshold):
    return norm.sf(threshold, np.exp(-2), np.sqrt(-np.expm1(-4) / 4))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("steps", [[100, 200, 300, 400, 500], [100, 200, 400, 12800]])
def test_uneven_levels_give_the_order(steps, run):
    study = heat(steps=steps, observables=integral("u"), **DECAY)
    for found in (tfspde.exact(study), sampled := run(study)):
        np.testing.assert_allclose([*found["rate"][1:], found["fitted_rate"]], 1, atol=0.01)
    np.testing.assert_allclose(sampled["q_weak_rate"][1:], 1, atol=0.01)


def test_uneven_levels_in_space_give_the_order():
    found = tfspde.exact(
        heat(modes=[100, 150, 700, 800], steps=1, scheme="exponential"), check="off"
    )
    np.testing.assert_allclose([*found["rate"][1:], found["fitted_rate"]], 0.5, atol=0.005)


def test_uneven_noisy_levels_give_rates_only_where_the_ratio_is_constant():
    with warned("uneven-levels"):
        found = tfspde.exact(document(hurst=0.3, steps=[10, 20, 40, 50]))
    alone = tfspde.exact(document(hurst=0.3, steps=[10, 20, 40]))
    assert found["rate"][1] == pytest.approx(alone["rate"][1].item(), rel=1e-12)
    assert np.isnan([found["rate"][2], found["fitted_rate"]]).all()


@pytest.mark.slow
def test_errors_against_the_finest_level_everywhere(run, tmp_path, cli):
    keys = {"steps": [8, 16, 32, 2048], "trajectories": 400, "observables": integral("u")}
    found, exact = (
        run(document(**keys), against="finest"),
        tfspde.exact(document(**keys), against="finest"),
    )
    store = tfspde.open_store(tmp_path / "store")
    xr.testing.assert_allclose(store.rates(against="finest"), found)
    distances = [np.sqrt((store.distance(level, -1) ** 2).mean().values) for level in range(3)]
    np.testing.assert_allclose(found["error"], distances)
    np.testing.assert_allclose(found["rate"][1:], -np.diff(np.log2(distances)))
    np.testing.assert_allclose(
        found["q_weak_error"], found["q_mean"].values[-1] - found["q_mean"].values[:-1]
    )
    assert (np.abs(found["error"] - exact["error"]) < 4 * found["error_se"]).all()
    with warned("uneven-levels"):
        xr.testing.assert_allclose(xr.open_zarr(tmp_path / "store"), store.rates())
    rows = json.loads(
        cli("rates", tmp_path / "store", "--against", "finest", "--format", "json")[1]
    )
    assert [(row["fine_steps"], row["error"]) for row in rows] == [
        (2048, e) for e in found["error"].values
    ]
    assert "32 -> 2048" in cli("exact", study_file(tmp_path, **keys), "--against", "finest")[1]
    assert cli("report", tmp_path / "store", "--against", "finest", "--out", tmp_path / "r")[0] == 0
    assert "8 → 2048" in (tmp_path / "r").read_text("utf-8")
    with pytest.raises(tfspde.InputError, match='"next" or "finest"'):
        store.rates(against="best")


def test_a_finest_level_that_is_close_inflates_rates():
    with warned("close-reference") as caught:
        tfspde.exact(heat(steps=[100, 200, 400, 800], **DECAY), against="finest")
    assert "1.58 where the order is about 1.00" in str(caught[0].message)


@pytest.mark.slow
def test_a_time_step_that_hides_fine_modes(run):
    study = {"modes": [4, 8, 16, 32], "steps": 1000}
    for figures in (tfspde.exact, run):
        with warned("time-step"):
            figures(heat(**study))
    assert tfspde.exact(heat(scheme="exponential", **study))["fitted_rate"] == pytest.approx(
        0.45, abs=0.02
    )
    with warned("time-step"):
        run(heat(modes=32, steps=64, trajectories=200), "ensemble")


@pytest.mark.slow
def test_the_same_in_estimate(estimate):
    study = {"modes": [4, 8, 16, 32, 64], "steps": 64, "observables": integral("u^2")}
    with warned("time-step"):
        found = estimate(heat(**study), 0.002)
    assert "leaves out the bias from 64 steps" in tfspde.format_table(found)
    assert json.loads(tfspde.format_table(found, "json"))[0]["unmeasured"] == "steps"
    found = estimate(heat(scheme="exponential", **study), 0.002, "right")
    assert abs(found["mean"] - 1 / 12) < 3 * found["rmse"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "code"), [([4, 8, 16], "growing-changes"), ([8, 16], "time-step")]
)
def test_no_bias_is_certified_while_the_changes_grow(estimate, steps, code):
    with warned(code):
        found = estimate(
            heat(final_time=10, modes=16, steps=steps, observables=integral("u^2")), 0.005
        )
    assert code != "growing-changes" or (found["too_coarse"], found["rmse"]) == (1, np.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("threshold", "steps", "tolerance"),
    [(1.15, [16, 32, 64], 0.002), (0.3, [4, 8, 16, 32, 64, 128], 0.01), (1.666, [64, 256], 0.0005)],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_estimate_finds_the_probability_of_an_event(estimate, threshold, steps, tolerance, seed):
    found = estimate(
        heat(steps=steps, observables=above(threshold), seed=seed, **EVENT), tolerance, check="off"
    )
    assert 0 < found["mean_se"] < found["rmse"] < tolerance
    assert abs(found["mean"] - probability(threshold)) < 3.5 * found["mean_se"] + found["bias"]


@pytest.mark.slow
def test_an_event_that_is_never_seen_gets_no_error_bar(estimate, run):
    with warned("no-variance"):
        assert np.isnan(estimate(heat(steps=[8, 16], observables=above(9), **EVENT), 0.01)["rmse"])
    with warned("no-variance"):
        found = run(heat(steps=256, observables=above(9), **EVENT), "plain")
    assert (found["q_mean"].item(), np.isnan(found["q_mean_se"].item())) == (0, True)


@pytest.mark.slow
def test_a_tolerance_does_not_stop_on_a_pilot_with_no_variance(run):
    study = EVENT | {"steps": 256, "observables": above(1.15), "seed": 0}
    with warned("no-variance"):
        run(heat(trajectories=32, **study))
    found = run(heat(trajectories=32, tolerance=0.1, **study))
    assert abs(found["q_mean"] - probability(1.15)) < 4 * found["q_mean_se"] < 0.01


def test_a_conserved_mass_needs_no_variance(run):
    keys = {"boundary": "neumann", "initial": "x", "sigma": "1/eigenvalue", "modes": 8}
    found = run(heat(steps=[8, 16, 32], observables=integral("u"), **keys))
    np.testing.assert_allclose(found["q_mean"], 0.5)
    assert np.isnan(found["q_weak_rate"]).all()


@pytest.mark.slow_after(1)
@pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")
@pytest.mark.parametrize("seed", range(4))
def test_rare_paths_that_carry_the_error(run, seed):
    keys = {"drift": "4*(u - u^3)", "sigma": "0.3", "final_time": 4, "scheme": "exponential"}
    found = run(heat(steps=[256, 512, 1024], trajectories=200, seed=seed, **keys, **ONE_MODE))
    assert "stretching" in codes(found)


def test_an_unstable_explicit_drift(run):
    keys = {"boundary": "neumann", "drift": "100*(u - u^3)", "initial": "0.9", "sigma": "0.01"}
    keys |= {"modes": 4, "observables": integral("u^2")}
    with warned("time-step"):
        run(heat(steps=80, **keys))
    assert run(heat(steps=800, **keys), "fine")["q_mean"].item() == pytest.approx(1, abs=1e-3)


@pytest.mark.slow_after(1)
@pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")
@pytest.mark.parametrize("keys", [{"steps": 32}, {"steps": 512, "scheme": "exponential"}])
def test_a_stiff_linear_drift(run, keys):
    for figures in (run, tfspde.exact):
        assert {"stiff-drift", "time-step"} & codes(figures(heat(drift="-1000*u", modes=8, **keys)))


def test_a_step_that_is_stable_but_biases_an_ensemble(run):
    keys = ONE_MODE | {
        "drift": "100*(u - u^3)",
        "initial": "1",
        "sigma": "0.01",
        "trajectories": 400,
    }
    keys["observables"] = integral("(u - 1)^2")
    with warned("time-step"):
        run(heat(steps=500, **keys))
    found = run(heat(steps=500, scheme="exponential-rk2", **keys | {"final_time": 0.1}), "fine")
    assert abs(found["q_mean"] - 0.01**2 / 400) < 4 * found["q_mean_se"]


def gaussian(centre, width):
    return f"exp(-(x - {centre})^2/(2*{width}^2))/({width}*sqrt(2*pi))"


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("width", [0.01, 1e-5])
def test_aliasing_is_checked_along_the_path(run, width):
    keys = {
        "boundary": "neumann",
        "sigma": "0",
        "modes": 8,
        "steps": 1000,
        "observables": integral("u"),
    }
    keys["drift"] = f"2*(1 - t)*{gaussian(0.37, width)}"
    with warned("aliasing"):
        run(heat(**keys))
    if width == 0.01:
        assert run(heat(drift_grid=16, **keys), "fine")["q_mean"].item() == pytest.approx(
            1, abs=2e-3
        )


@pytest.mark.parametrize("lengths", [[1], [1, 1]])
def test_the_mean_over_a_window(run, lengths):
    keys = {"boundary": "neumann", "sigma": "0", "initial": "1", "modes": [8, 16, 32], "steps": 1}
    window = integral("5*u*(sign(x - 0.45) - sign(x - 0.55))")
    with warned("rounding"):
        found = run(heat(observables=window, lengths=lengths, trajectories=2, **keys))
    np.testing.assert_allclose(found["q_mean"], 1, rtol=1e-10)


def test_a_jump_in_the_integrand_that_no_rule_follows(run):
    keys = {"sigma": "0", "initial": "sin(pi*x)", "final_time": 1e-6, "modes": 2, "steps": 1}
    with warned("quadrature"):
        run(heat(observables=above(0.9), **keys))


@pytest.mark.parametrize("key", ["initial", "drift"])
def test_a_narrow_feature_is_found(run, key):
    keys = {
        "boundary": "neumann",
        "sigma": "0",
        "modes": 8,
        "steps": 1,
        "observables": integral("u"),
    }
    found = run(heat(**keys, **{key: f"1 + {gaussian(0.37, 5e-4)}"}))
    assert found["q_mean"].item() == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize("drift", ["x*u", "1 - cos(u)"])
def test_the_bound_is_a_bound(run, drift):
    keys = {"alpha": 0.5, "hurst": 0.8, "mu": 1, "rho": 3, "sigma": None, "initial": "sin(2*pi*x)"}
    found = run(
        heat(drift=drift, modes=[32, 64, 128, 256], steps=64, scheme="exponential", **keys),
        check="off",
    )
    assert found["rate_bound"] == 2.5 < 3.3 < found["fitted_rate"] < 3.7


@pytest.mark.parametrize(
    "keys", [{"sigma": "i^(-2)"}, {"sigma": "1/(1 + i*j)^2", "boundary": "neumann"}]
)
def test_roughness_is_read_along_every_axis(keys):
    rough = {"lengths": [1, 1], "alpha": 0.4, "hurst": 0.3, "mu": 1, "modes": 4, "steps": [8, 16]}
    with warned("rough-noise"):
        tfspde.exact(heat(**rough, **keys), check="off")


def test_a_sobolev_norm_that_the_solution_does_not_have(run, tmp_path):
    run(heat(modes=[4, 8], steps=1, scheme="exponential"))
    with warned("rough-noise"):
        tfspde.open_store(tmp_path / "store").rates(sobolev=0.5)


def test_rounding_gives_no_rate():
    with warned("rounding"):
        found = tfspde.exact(
            heat(sigma="0", drift="u", initial="sin(pi*x)", modes=[4, 8, 16, 32], steps=64),
            check="off",
        )
    assert np.isnan([*found["rate"], found["fitted_rate"]]).all()


@pytest.mark.slow
def test_a_warning_is_kept_and_shown_wherever_the_figures_are(run, tmp_path, cli, blank_pictures):
    keys = {
        "drift": "-a*(u + u^3/9)",
        "parameters": {"a": [1, 100]},
        "steps": 48,
        "initial": "0",
        "scheme": "exponential",
    }
    path = tmp_path / "store"
    for show in (lambda: run(document(**keys)),) * 2 + (lambda: tfspde.open_store(path).rates(),):
        with warned("stiff-drift") as caught:
            show()
        assert str(caught[0].message).endswith("(at a=100) [stiff-drift]")
    with warned("stiff-drift"):
        store = tfspde.open_store(path)
    assert (store.sel(a=1).warnings, "stiff-drift" in repr(store)) == ([], True)
    assert codes(xr.open_zarr(path)) == {"stiff-drift"}
    _, out, errors = cli("rates", path, "--format", "json")
    assert [[each["code"] for each in row["warnings"]] for row in json.loads(out)] == [
        [],
        ["stiff-drift"],
    ]
    assert errors.count("the scheme makes") == 1
    for form in ("table", "csv", "latex"):
        assert cli("rates", path, "--format", form)[1].count("stiff-drift") == 1
    cli("report", path, "--out", tmp_path / "r.html")
    assert "its 48 steps move" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
def test_the_checks_do_not_depend_on_the_chunks(run, tmp_path):
    for chunk in (3, 40):
        run(
            document(drift="sin(3*u)", observables=integral("abs(u)"), trajectories=100),
            str(chunk),
            chunk=chunk,
        )
    first, second = (xr.open_zarr(tmp_path / name).attrs["diagnostics"] for name in ("3", "40"))
    assert first == second


def test_every_code_has_its_line_in_the_manual():
    manual = (ROOT / "docs/warnings.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `([a-z-]+)` \|", manual, re.MULTILINE)) == sorted(CODES)
