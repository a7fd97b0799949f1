"""Observables over time, and their means with intervals."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from tfspde.pipeline.analysis import biases, sampling_checks
from tfspde.pipeline.analysis.bias_checks import misleading_biases, series_limit
from tfspde.pipeline.analysis.evidence import located
from tfspde.pipeline.analysis.figures import rounding
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding, attributes, warn_of
from tfspde.pipeline.query.rates import stored_diagnostics
from tfspde.pipeline.query.reader import Reader, When
from tfspde.pipeline.store.chunks import series_of
from tfspde.pipeline.study.coordinates import level_index, series_coordinates
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import BIAS_DIRECTIONS, BIASES, with_parts
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.spde.analysis.bias.comparison import Comparison, SeriesBias
from tfspde.spde.analysis.convergence import quantile, share_interval
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.observables.paths import Arrival, Reached

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

# Among many times, up to this share look skewed by chance.
_SKEWED_BY_CHANCE = 0.02
# Some times follow a series if a line through them misses it by this share of its range, and so
# many standard errors, at no more than this share of all times.
_FOLLOWED = 0.05
_CHANCE = 4
_MORE = "raise sampling.trajectories"


def known_observable(reader: Reader, name: str) -> str:
    if name not in reader.study.observables:
        known = ", ".join(reader.study.observables) or "none"
        raise InputError(f"there is no observable {name}; the study has {known}")
    return name


def _array(reader: Reader, name: str) -> str:
    known_observable(reader, name)
    if not reader.study.every:
        raise InputError("the study keeps no observables over time; that is set by output.every")
    return series_of(name)


def _over_time(reader: Reader, level: int, array: Labelled) -> Labelled:
    """If the final time is swept, each case has times of its own, which are then `elapsed`."""
    study = reader.study
    times = study.times(array["final_time"], array["step"], study.levels[level].steps)
    if times.ndim > 1:
        return array.assign_coords(elapsed=times).swap_dims(step="time")
    return array.assign_coords(time=("step", times.values)).swap_dims(step="time")


def series(reader: Reader, name: str, level: int) -> xr.DataArray:
    return _over_time(reader, level, reader.lazy(level, _array(reader, name)).rename(name))


def series_mean(reader: Reader, name: str, level: int) -> xr.Dataset:
    study = reader.study
    level = level_index(study, level)
    array = _array(reader, name)
    steps = series_coordinates(study, level)["step"].values
    moments = reader.moments(level, When(array), np.asarray, len(steps), skewed=True)
    diagnostics = list(stored_diagnostics(reader.selection, study))

    cases = []
    warnings: list[Finding] = []
    unchecked: list[Finding] = []
    for index, study_case in enumerate(study_cases(study)):
        errors, doubts = _standard_errors(study, study_case, name, moments[index], steps)
        mean = moments[index].mean
        reach = quantile(moments[index].count) * errors
        curves = dict(
            zip(with_parts("mean"), (mean, errors, mean - reach, mean + reach), strict=True)
        )
        is_random = not study_case.problem.equation.deterministic
        if isinstance(study_case.observables[name], Reached) and is_random:
            curves["mean_low"], curves["mean_high"] = share_interval(mean, moments[index].count)
        curves |= {bias: np.full(len(steps), np.nan) for bias in BIASES}
        if level == len(study.levels) - 1:
            times = steps * (study_case.problem.final_time / study.levels[level].steps)
            for direction in BIAS_DIRECTIONS:
                comparison = diagnostics[index].comparisons.get(direction, Comparison())
                if name in comparison.series:
                    bias = _at_every_time(comparison.series[name], times, mean, errors)
                    curves[f"{direction}_bias"], curves[f"{direction}_bias_se"] = bias
                    unchecked += located(study, index, _gaps(direction, bias[0]))
            limit = series_limit(study, name, moments[index].count)
            doubts += misleading_biases(study_case, diagnostics[index], limit)
            unchecked += located(study, index, biases.unchecked(diagnostics[index]))
        warnings += located(study, index, doubts)
        cases.append(curves)
    if level < len(study.levels) - 1:
        unchecked.append(Finding("level", "the biases: they are measured on the finest level only"))
    warn_of(warnings)

    variables: Any = {
        key: reader.labelled(key, [case[key] for case in cases], {"step": steps}, moments)
        for key in cases[0]
        if key not in study.grid
    }
    return _over_time(reader, level, xr.Dataset(variables, attrs=attributes(warnings, unchecked)))


def _at_every_time(
    measured: SeriesBias, times: Floats, mean: Floats, errors: Floats
) -> tuple[Floats, Floats]:
    """The bias and its standard error, interpolated between the times at which it was measured.

    They are NaN between those if they are too few to follow the series itself.
    """
    values = np.interp(times, measured.times, measured.values)
    places = np.interp(times, measured.times, np.arange(len(measured.times)))
    away = np.abs(places - places.round())
    # A straight line between two times misses about as much as the curve bends there.
    bends = np.abs(np.diff(np.pad(measured.values, 1, mode="edge"), n=2))
    missed = away * np.interp(times, measured.times, bends)
    bias_errors = np.hypot(np.interp(times, measured.times, measured.errors), missed)

    thinned_mean = np.interp(times, measured.times, np.interp(measured.times, times, mean))
    beyond_chance = np.abs(mean - thinned_mean) - _CHANCE * np.nan_to_num(errors)
    if np.mean(beyond_chance > _FOLLOWED * np.ptp(mean)) > _FOLLOWED:
        between = away > 1e-6
        values[between] = np.nan
        bias_errors[between] = np.nan
    return values, bias_errors


def _gaps(direction: str, biases: Floats) -> Iterator[Finding]:
    if (missing := np.isnan(biases).sum()) > 0:
        yield Finding(
            direction,
            f"the bias from the {direction} at {missing} of {len(biases)} times: the series "
            "changes too fast between those at which it was measured",
        )


def _standard_errors(
    study: Study, study_case: StudyCase, name: str, moments: Moments, steps: np.ndarray
) -> tuple[Floats, list[Finding]]:
    """At each time, NaN where it would be false; and the warnings about them."""
    errors = np.sqrt(moments.covariance / moments.count)
    equation = study_case.problem.equation
    if equation.deterministic:
        return errors, []
    observable = study_case.observables[name]
    # At the start every trajectory is the same, unless the data are random.
    random = (steps > 0) | equation.random_data
    flat = np.sqrt(moments.covariance) <= rounding(study) * np.abs(moments.mean).max()
    unseen = flat & random & (observable.degree is None)
    errors[unseen] = np.nan
    if isinstance(observable, Arrival):
        # Early on few paths have arrived, and more trajectories would only move that time.
        errors[
            np.abs(moments.skewness) > sampling_checks.skewness_limit(moments.count, observable)
        ] = np.nan
        return errors, []
    return errors, list(_doubts(name, observable, moments, unseen, ~flat))


def _doubts(
    name: str, observable: Observable, moments: Moments, unseen: np.ndarray, varied: np.ndarray
) -> Iterator[Finding]:
    count = moments.count
    if unseen.any():
        yield Finding(
            "no-variance",
            f"at {unseen.sum()} time(s) the observable {name} has the same value on all {count} "
            f"trajectories, so there is no error bar there; {_MORE}",
        )
    skewed = np.abs(moments.skewness) > sampling_checks.skewness_limit(count, observable)
    share = (skewed & varied).sum() / max(varied.sum(), 1)
    if share > _SKEWED_BY_CHANCE:
        yield Finding(
            "heavy-tail",
            f"at {share:.0%} of the times a few of the {count} trajectories carry the variance of "
            f"the observable {name}, so the error bars there are too small; {_MORE}",
        )
    elif count > 1:
        yield from sampling_checks.too_few(name, observable, count)
