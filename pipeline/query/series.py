"""Observables over time, and their means with intervals."""

from typing import Any, TypeVar

import numpy as np
import xarray as xr

from tfspde.pipeline.analysis import sampling_checks
from tfspde.pipeline.analysis.evidence import Said, located
from tfspde.pipeline.analysis.figures import rounding
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding, to_json, warn_of
from tfspde.pipeline.query.reader import Moment, Reader
from tfspde.pipeline.store.chunks import series_of
from tfspde.pipeline.study.coordinates import level_index, series_coordinates
from tfspde.pipeline.study.names import with_parts
from tfspde.pipeline.study.problems import posed_cases
from tfspde.spde.analysis.convergence import quantile
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.model.observables import Observable

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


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
    times = array["final_time"] * array["step"] / reader.study.levels[level].steps
    if times.ndim > 1:
        return array.assign_coords(elapsed=times).swap_dims(step="time")
    return array.assign_coords(time=("step", times.values)).swap_dims(step="time")


def series(reader: Reader, name: str, level: int) -> xr.DataArray:
    return _over_time(reader, level, reader.lazy(level, _array(reader, name)).rename(name))


def series_mean(reader: Reader, name: str, level: int) -> xr.Dataset:
    study, level, array = reader.study, level_index(reader.study, level), _array(reader, name)
    steps = series_coordinates(study, level)["step"].values
    moments = reader.moments(level, Moment(array), np.asarray, len(steps), skewed=True)
    cases, found = [], list[Finding]()
    for index, (posed, own) in enumerate(zip(posed_cases(study), moments, strict=True)):
        se = np.sqrt(own.covariance / own.count)
        if not posed.problem.equation.deterministic:
            # At the start every trajectory is the same, unless the data are random.
            random = (steps > 0) | any(
                f.initial_spectrum != 0 for f in posed.problem.equation.fields
            )
            flat = np.sqrt(own.covariance) <= rounding(study) * np.abs(own.mean).max()
            unseen = flat & random & (posed.observables[name].degree is None)
            se[unseen] = np.nan
            said = list(_doubts(name, posed.observables[name], own, unseen, ~flat))
            found += located(study, index, said)
        reach = quantile(own.count) * se
        cases.append((own.mean, se, own.mean - reach, own.mean + reach))
    warn_of(found)
    parts = zip(with_parts("mean"), zip(*cases, strict=True), strict=True)
    variables: Any = {
        key: reader.labelled(key, part, {"step": steps}, moments) for key, part in parts
    }
    return _over_time(reader, level, xr.Dataset(variables, attrs={"warnings": to_json(found)}))


def _doubts(
    name: str, observable: Observable, moments: Moments, unseen: np.ndarray, varied: np.ndarray
) -> Said:
    count, more = moments.count, "raise sampling.trajectories"
    if unseen.any():
        yield (
            "no-variance",
            f"at {unseen.sum()} time(s) the observable {name} has the same value on all {count} "
            f"trajectories, so there is no error bar there; {more}",
        )
    # Among many times, a few samples look skewed by chance.
    limit = sampling_checks.skewness_limit(count, observable)
    if (share := (np.abs(moments.skewness) > limit)[varied].sum() / max(varied.sum(), 1)) > 0.02:
        yield (
            "heavy-tail",
            f"at {share:.0%} of the times a few of the {count} trajectories carry the variance of "
            f"the observable {name}, so the error bars there are too small; {more}",
        )
    elif count > 1:
        yield from sampling_checks.too_few(name, observable, count)
