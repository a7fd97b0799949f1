"""The correlation, the mean squared displacement and the power spectrum of a stored series.

Each is worked out for every trajectory and then averaged. Deviations are taken from the mean of all
trajectories: a trajectory's own mean would take much of a long memory away with it.
"""

import functools
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tfspde.pipeline.analysis.evidence import located
from tfspde.pipeline.analysis.figures import Named, named
from tfspde.pipeline.analysis.sampling_checks import skewness_limit
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding, attributes, warn_of
from tfspde.pipeline.query.reader import Reader, When
from tfspde.pipeline.query.series import series
from tfspde.pipeline.store.chunks import series_of
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.analysis import time_series
from tfspde.spde.analysis.convergence import Estimate, quantile
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats

Statistic = Callable[[Floats], Floats]
"""From series, of the shape (trajectories, times), to a row for each."""

# Means of squares are skewed, so their intervals need this many trajectories.
_FEWEST_TRAJECTORIES = 30
# Among many lags or frequencies, up to this share look skewed by chance.
_SKEWED_BY_CHANCE = 0.02
# The taper mixes neighbouring frequencies. From the fourth on that moves S by less than 2%, even if
# it rises towards 0 as steeply as that of a stationary series can.
_BLURRED_FREQUENCIES = 3
# A time counts as `after` if it misses that by this share of the spacing, as rounding makes it.
_ROUNDING = 1e-6
_MORE = "raise sampling.trajectories"
_UNCHECKED = Finding(
    "biases", "the biases from the step and the modes: they are measured for series_mean only"
)


@dataclass(frozen=True)
class _Series:
    """The part of one case's stored series that counts."""

    reader: Reader
    name: str
    level: int
    first: int
    """The index of its first time."""
    length: int
    spacing: float

    def moments(self, statistic: Statistic, centre: float = 0.0) -> Moments:
        """Over the trajectories, of a statistic of the series less `centre`. It is one pass."""
        transform = functools.partial(_of_the_part, statistic, self.first, centre)
        when = When(series_of(self.name))
        (moments,) = self.reader.moments(self.level, when, transform, self.length, skewed=True)
        return moments


def _of_the_part(statistic: Statistic, first: int, centre: float, rows: Floats) -> Floats:
    return statistic(rows[:, first:] - centre)


class _Found(NamedTuple):
    """One case's statistic."""

    curves: Named
    axis: Floats
    """The lags or the frequencies."""
    moments: Moments
    """Those from which its error bars come."""


def correlation(reader: Reader, name: str, after: float, level: int) -> xr.Dataset:
    return _of_all_cases(reader, name, after, level, "lag", _correlation)


def mean_squared_displacement(
    reader: Reader, name: str, after: float, level: int, averaged: bool
) -> xr.Dataset:
    statistic = time_series.squared_distances_from_start
    if averaged:
        statistic = time_series.squared_displacements

    def of_case(part: _Series) -> _Found:
        moments = part.moments(statistic)
        curves = named("mean_squared_displacement", _positive_mean(moments))
        return _Found(curves, part.spacing * np.arange(part.length), moments)

    return _of_all_cases(reader, name, after, level, "lag", of_case)


def power_spectrum(reader: Reader, name: str, after: float, level: int) -> xr.Dataset:
    return _of_all_cases(reader, name, after, level, "frequency", _power_spectrum)


def _correlation(part: _Series) -> _Found:
    centre = part.moments(_time_means)
    moments = part.moments(_products_and_drops, float(centre.mean))
    count = moments.count
    # The centre is itself estimated, which takes its variance off every product.
    lost = float(centre.covariance) / count if count > 1 else 0.0
    covariances = moments.mean[0] + lost
    of_products, of_drops = moments.covariance
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = covariances / covariances[0]
        # By the delta method, from the variance of product - correlation·square. That is
        # (1 - correlation)·square - drop, which rounds better at short lags.
        gaps = 1 - correlations
        square_with_drop = (of_products[0] + of_drops - of_products) / 2
        variances = gaps**2 * of_products[0] - 2 * gaps * square_with_drop + of_drops
        errors = np.sqrt(np.maximum(variances, 0) / count) / covariances[0]

    def symmetric(values: Floats, errors: Floats) -> Estimate:
        reach = quantile(count) * errors
        return Estimate(values, errors, values - reach, values + reach)

    curves = named("correlation", symmetric(correlations, errors))
    curves |= named("covariance", symmetric(covariances, np.sqrt(of_products / count)))
    return _Found(curves, part.spacing * np.arange(part.length), moments)


def _time_means(rows: Floats) -> Floats:
    return rows.mean(axis=1)


def _products_and_drops(rows: Floats) -> Floats:
    """The lagged products, and how far each lies below the mean square; shape (rows, 2, lags)."""
    products = time_series.lagged_products(rows)
    return np.stack([products, products[:, :1] - products], axis=1)


def _power_spectrum(part: _Series) -> _Found:
    centre = part.moments(_time_means)
    periodograms = functools.partial(time_series.periodograms, spacing=part.spacing)
    moments = part.moments(periodograms, float(centre.mean))
    density = _positive_mean(moments)
    for of_the_error_bar in density[1:]:
        of_the_error_bar[:_BLURRED_FREQUENCIES] = np.nan
    axis = time_series.frequencies(part.length, part.spacing)
    return _Found(named("power_spectrum", density), axis, moments)


def _positive_mean(moments: Moments) -> Estimate:
    """The interval is symmetric in the logarithm, as the samples are skewed."""
    mean = moments.mean
    errors = np.sqrt(moments.covariance / moments.count)
    factors = np.exp(quantile(moments.count) * errors / np.where(mean > 0, mean, np.inf))
    return Estimate(mean, errors, mean / factors, mean * factors)


def _of_all_cases(
    reader: Reader,
    name: str,
    after: float,
    level: int,
    axis: str,
    of_case: Callable[[_Series], _Found],
) -> xr.Dataset:
    study = reader.study
    times = _times(reader, name, level)
    first = _first_counted(times, after)
    spacing = float(times[1] - times[0])

    cases = []
    warnings: list[Finding] = []
    for index, (case, study_case) in enumerate(zip(study.cases, study_cases(study), strict=True)):
        one_case = Reader(reader.selection.narrowed({key: case[key] for key in study.swept}))
        cases.append(of_case(_Series(one_case, name, level, first, len(times) - first, spacing)))
        if not study_case.problem.equation.deterministic:
            warnings += located(study, index, _doubts(name, cases[-1].moments))
    warn_of(warnings)

    taken = {axis, *cases[0].curves} & study.grid.keys()
    if taken:
        raise InputError(
            f"the result has a variable {min(taken)}, and so has the study; rename it there"
        )
    moments = [case.moments for case in cases]
    variables: Any = {
        key: reader.labelled(
            key, [case.curves[key] for case in cases], {axis: cases[0].axis}, moments
        )
        for key in cases[0].curves
    }
    described = {"observable": name, "after": float(times[first])}
    return xr.Dataset(variables, attrs=described | attributes(warnings, [_UNCHECKED]))


def _times(reader: Reader, name: str, level: int) -> Floats:
    stored = series(reader, name, level)
    if "time" not in stored.coords:
        raise InputError(
            "each final_time has lags and frequencies of its own; select one, as in "
            f"store.sel(final_time={reader.study.grid['final_time'][0]:g})"
        )
    if stored.sizes["time"] < 2:
        raise InputError(
            f"the series of {name} has a single time on this level; lower output.every"
        )
    return stored["time"].values


def _first_counted(times: Floats, after: float) -> int:
    """The index of the first time from `after` on. At least two must be left."""
    margin = _ROUNDING * (times[1] - times[0])
    is_number = isinstance(after, numbers.Real) and not isinstance(after, bool)
    if not (is_number and 0 <= after <= times[-2] + margin):
        raise InputError(
            f"after = {after!r} must be a time from 0 to {times[-2]:g}, to leave two of the series"
        )
    return int(np.searchsorted(times, after - margin))


def _doubts(name: str, moments: Moments) -> Iterator[Finding]:
    count = moments.count
    if count == 1:
        yield Finding(
            "few-trajectories",
            f"one trajectory gives no error bars for the statistics of {name}, and its own mean "
            f"hides a long memory; take {_FEWEST_TRAJECTORIES} or more",
        )
    elif count < _FEWEST_TRAJECTORIES:
        yield Finding(
            "few-trajectories",
            f"{count} trajectories are too few for the error bars of the statistics of {name}; "
            f"take {_FEWEST_TRAJECTORIES} or more",
        )
    elif np.mean(np.abs(moments.skewness) > skewness_limit(count)) > _SKEWED_BY_CHANCE:
        yield Finding(
            "heavy-tail",
            f"a few of the {count} trajectories carry the statistics of {name}, so the error bars "
            f"are too small; {_MORE}",
        )
