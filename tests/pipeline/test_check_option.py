"""What the checks may cost, and how they say what they left out."""

import csv
import json
import os

import numpy as np
import pytest
import xarray as xr
from in_memory import Runner
from studies import COARSE, document, heat, ignoring, integral, study_file, tfspde_command, warned

import tfspde
from tfspde.pipeline.cli import commands
from tfspde.pipeline.execution.plan import make_plan
from tfspde.pipeline.workflows import simulate_checks
from tfspde.spde.analysis.bias import measurement
from tfspde.spde.analysis.bias.cost import ladder_cost

SMOOTH = {"drift": "sin(u)", "modes": 6, "steps": 256, "scheme": "exponential"}
SMOOTH |= {"observables": integral("u^2")}
BIASES = [
    f"{name}_{way}_bias{part}"
    for name in ("norm", "q")
    for way in ("step", "modes")
    for part in ("", "_se")
]


@pytest.fixture
def check():
    return "auto"


@pytest.fixture
def trials(monkeypatch):
    """Those that are solved in this process, from a fresh start."""
    solved = []
    run_trial = measurement.run_trial
    monkeypatch.setattr(measurement, "run_trial", lambda t: solved.append(t) or run_trial(t))
    simulate_checks._remembered.clear()
    return solved


def modelled_seconds(trials):
    costs = [ladder_cost(trial.reported, trial.ladder, trial.engine) for trial in trials]
    return sum(
        cost.setup_seconds + cost.seconds * max(len(trial.trajectories), cost.batch)
        for trial, cost in zip(trials, costs, strict=True)
    )


def test_the_biases_are_stored_printed_and_read_back(run, tmp_path, cli):
    results = run(document(**SMOOTH))
    assert np.isfinite(results[BIASES].to_array()).all()
    assert results.attrs["unchecked"] == ""
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "store")[BIASES], results[BIASES])
    xr.testing.assert_allclose(tfspde.open_store(tmp_path / "store").rates(), results)

    table = tfspde.format_table(results)
    assert f"bias {results['q_step_bias'].item():+.1e} (se " in table
    (row,) = csv.DictReader(tfspde.format_table(results, "csv").splitlines())
    assert [float(row[name]) for name in BIASES] == [results[name].item() for name in BIASES]
    (row,) = json.loads(cli("rates", tmp_path / "store", "--observables", "--format", "json")[1])
    assert (row["modes_bias"], row["unchecked"]) == (results["q_modes_bias"].item(), "")


def test_checks_that_are_off_say_so_everywhere_and_are_made_up_for_later(run, tmp_path, cli):
    results = run(document(**SMOOTH), check="off")
    assert np.isnan(results[BIASES].to_array()).all()
    assert 'check = "off"' in results.attrs["unchecked"]
    assert xr.open_zarr(tmp_path / "store").attrs["unchecked"] == results.attrs["unchecked"]
    for form in ("table", "csv", "json", "latex"):
        assert "the bias from the step" in cli("rates", tmp_path / "store", "--format", form)[1]
    assert tfspde.open_store(tmp_path / "store").status().complete

    xr.testing.assert_identical(run(document(**SMOOTH)), run(document(**SMOOTH), "at once"))
    # What is measured is kept.
    assert run(document(**SMOOTH), check="off").attrs["unchecked"] == ""


@pytest.mark.slow
def test_an_extended_store_has_the_biases_of_one_that_was_made_at_once(run):
    run(document(**SMOOTH, trajectories=40))
    extended = run(document(**SMOOTH, trajectories=70))
    xr.testing.assert_allclose(extended, run(document(**SMOOTH, trajectories=70), "at once"))


@pytest.mark.slow
def test_what_the_budget_does_not_reach_is_named_and_full_measures_it(trials):
    study = heat(drift="sin(u)", sigma="0", initial="sin(pi*x)", modes=8, steps=16, final_time=1e-3)
    study["equation"]["alpha"] = np.linspace(0.5, 1, 30)
    fields = tfspde.simulate(study)
    assert not trials
    assert len(fields.attrs["unchecked"].splitlines()) == 30
    assert 'use check = "full" (at alpha=0.5)' in fields.attrs["unchecked"]
    assert tfspde.simulate(study, check="full").attrs["unchecked"] == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"lengths": [1, 1], "modes": 24, "steps": 300, "trajectories": 8},
        {"modes": 32, "steps": 20_000, "trajectories": 16, "hurst": 0.5, "mu": 0},
    ],
)
def test_a_run_keeps_to_its_budget_by_the_cost_model(trials, keys):
    runner = Runner(tfspde.load_study(document(drift="cos(u)", **keys)))
    outcome = runner(seed=0)
    assert 0 < modelled_seconds(trials) < 0.1 * runner.sampler.cost * keys["trajectories"] + 2
    assert np.isfinite(outcome.named["norm_step_bias"])


def test_simulate_checks_a_study_once_and_within_its_budget(trials):
    keys = SMOOTH | {"initial": "sin(pi*x/1.3)"}
    first = tfspde.simulate(document(**keys))
    assert 0 < modelled_seconds(trials) < 0.2
    trials.clear()
    again = tfspde.simulate(document(**keys, seed=7), trajectories=[5])
    assert not trials
    assert again.attrs == first.attrs
    tfspde.simulate(document(**keys | {"drift": "2*sin(u)"}))
    assert trials


def test_a_remembered_warning_is_given_again(trials):
    for _ in range(2):
        with warned("time-step"):
            tfspde.simulate(heat(modes=16, steps=20))
    trials.clear()
    fields = tfspde.simulate(heat(modes=16, steps=21), check="off")
    assert not trials
    assert 'check = "off"' in fields.attrs["unchecked"]


def test_estimate_has_the_biases_and_the_option(estimate):
    keys = SMOOTH | {"steps": [64, 256]}
    results = estimate(document(**keys), 0.01)
    assert results["modes_bias"] < 0 < results["modes_bias_se"]
    results = estimate(document(**keys), 0.01, "off", check="off")
    assert np.isnan(results["modes_bias"])
    assert "off" in json.loads(tfspde.format_table(results, "json"))[0]["unchecked"]


def test_names_that_were_free_before_the_biases_had_them(run):
    keys = SMOOTH | {"drift": "unchecked*q_step_bias*sin(u)"}
    keys["parameters"] = {"unchecked": 2, "q_step_bias": 0.5}
    keys["observables"] = integral("u^2") | {"norm": {"integral": "u"}}
    results = run(document(**keys))
    (row,) = json.loads(tfspde.format_table(results, "json"))
    assert (row["unchecked"], row["q_step_bias"]) == (2, 0.5)
    assert row["norm_mean_step_bias"] != row["norm_step_bias"]


@pytest.mark.parametrize("value", ["none", False, None])
def test_another_value_is_refused(run, value):
    for call in (run, tfspde.simulate):
        with pytest.raises(tfspde.InputError, match='"auto", "full" or "off"'):
            call(document(), check=value)
    with pytest.raises(tfspde.InputError, match='"compiled" or "numpy"'):
        tfspde.simulate(document(), engine=value)


@ignoring(*COARSE)
def test_the_plain_engine_gives_the_same_fields_and_noise():
    study = document(drift="u - u^3", steps=8)
    compiled = tfspde.simulate(study, 2, noise=True)
    plain = tfspde.simulate(study, 2, noise=True, engine="numpy")
    xr.testing.assert_allclose(plain, compiled, atol=1e-12)


@pytest.mark.slow
@ignoring(*COARSE)
def test_a_run_without_the_compiler(run, tmp_path):
    keys = {"drift": "u - u^3", "steps": [4, 8], "trajectories": 20}
    arguments = "run", study_file(tmp_path, **keys), "--out", tmp_path / "plain", "--workers", 1
    done = tfspde_command(*arguments, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 0, done.stderr
    plain = xr.open_zarr(tmp_path / "plain")["error"]
    np.testing.assert_allclose(plain, run(document(**keys))["error"], rtol=1e-9)


def test_the_plan_does_not_depend_on_the_order_of_the_cases():
    def task_bytes(orders):
        study = tfspde.load_study(heat(time_order=orders, drift="sin(u)", modes=512, steps=4096))
        return make_plan(study, stepping=False, chunk=8, budget=2**40, expected=8).task_bytes

    assert task_bytes([1, 0.7]) == task_bytes([0.7, 1]) == task_bytes([0.7])


def test_running_out_of_memory_is_said(cli, monkeypatch):
    def run_out(options):
        raise MemoryError

    monkeypatch.setattr(commands, "init", run_out)
    status, _, errors = cli("init")
    assert (status, "out of memory" in errors) == (1, True)
