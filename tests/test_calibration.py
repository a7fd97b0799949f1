"""A part of the calibration in benchmarks/ with its targets, and the rules by which it judges."""

import dataclasses

import calibration_biases
import calibration_intervals
import numpy as np
import pytest
from calibration_biases import Shown, ShownBias
from calibration_references.gaussian import OneField
from calibration_references.multiplied import Multiplied
from calibration_references.setting import Setting
from calibration_studies import biases, intervals
from calibration_tally import MISSED
from in_memory import Outcome, Sampler

from tfspde.pipeline.analysis.summary import Summary
from tfspde.pipeline.findings import Finding

CONTINUOUS = Setting(4, None, "exponential", 1.0, 1, "neumann", diffusivity=0.1)


def named(trials, name):
    (trial,) = (trial for trial in trials if trial.name == name)
    return trial


def cells(part, row):
    return dict(zip(part.HEADER.split("|"), row, strict=True))


@pytest.mark.slow
def test_over_many_seeds_intervals_cover():
    """Its figures share their samples, so fewer seeds could not tell 95% from 90%."""
    row = calibration_intervals.calibrate("Ensemble, heat equation", 200)
    row = cells(calibration_intervals, row)
    assert row["targets"] == "met", row
    assert float(row["coverage"].rstrip("%")) <= 99


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Transport, a swell that steepens", "Resolved, a Nagumo front, series"]
)
def test_over_many_seeds_biases_are_right_and_make_intervals_cover(name):
    row = cells(calibration_biases, calibration_biases.calibrate(name, 10))
    assert row["targets"] == "met", row
    assert row["not shown"] == "0%"


@pytest.mark.slow
@pytest.mark.parametrize("trial", biases.TRIALS, ids=lambda trial: trial.name)
def test_a_reference_solves_the_equation_of_its_study(trial):
    sampler = Sampler(trial.study)
    sampler.extended(Summary(), seed=1, count=400)
    samples = np.ravel(sampler.last_records["q"])
    error = samples.std() / np.sqrt(len(samples))
    assert abs(samples.mean() - trial.reference(trial.setting).observable[-1]) < 4 * error


def test_the_references_in_continuous_time_meet_closed_forms():
    rates = 0.1 * (np.pi * np.arange(4)) ** 2 + 2
    damped = OneField(sigma=lambda i: 1, growth=lambda x: -2)
    energy = np.sum(-np.expm1(-2 * rates) / (2 * rates))
    assert damped(CONTINUOUS).observable == pytest.approx(energy, rel=1e-10)

    geometric = Multiplied(growth=0.5, sigma=lambda i: 0.3 * (i == 0), initial=lambda x: 1)
    assert geometric(CONTINUOUS).observable == pytest.approx(np.exp(1 + 0.3**2), rel=1e-6)


def test_the_limit_of_white_noise_in_the_modes_is_extrapolated():
    trial = named(biases.TRIALS, "Stiff, damping in the drift, `split-euler`")
    trial = dataclasses.replace(trial, many_modes=64)
    rates = 0.05 * (np.pi * np.arange(1, 10**6)) ** 2 + 15
    continuum = trial.answers().observable.continuum
    assert continuum == pytest.approx(np.sum(1 / (2 * rates)), rel=2e-3)


@pytest.mark.parametrize(
    ("value", "se", "true", "right"),
    [
        (-1.9, 0, -1, True),
        (0.6, 0, 1, True),
        (2.1, 0.1, 1, False),
        (0.4, 0.1, 1, False),
        (-1, 0.1, 1, False),
        (-1, 1.1, 1, True),
        (1e-12, 0, -1e-15, True),
        (1e-3, 0, 0, False),
    ],
)
def test_a_bias_is_right_within_a_factor_of_two_or_its_error_bar(value, se, true, right):
    assert ShownBias(value, se).is_right(true, negligible=1e-9) == right


def test_an_interval_is_widened_by_the_biases_that_are_shown():
    shown = Shown(1, 2, {"step": ShownBias(-0.5, 0.1), "modes": ShownBias(np.nan, np.nan)})
    assert shown.covers(np.array([0.4, 0.6, 2.4, 2.6])).tolist() == [False, True, True, False]
    assert shown.covers(2.6, standard_errors=2)


def test_a_study_whose_seeds_are_all_warned_is_not_counted_as_covered():
    warned = Outcome({}, [Finding("time-step", "")], [], {}, {})
    trial = named(intervals.TRIALS, "Ensemble, strong multiplied noise")
    row = cells(calibration_intervals, calibration_intervals.row(trial, [warned]))
    assert row["warned"] == "100% `time-step`"
    assert row["coverage"] == row["targets"] == ""

    healthy = trial._replace(healthy=True)
    assert calibration_intervals.row(healthy, [warned])[-1] == MISSED
