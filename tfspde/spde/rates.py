"""Errors and convergence rates with standard errors, by the delta method.

All levels of a trajectory share its noise, so the errors of neighbouring pairs are correlated.
Every standard error here comes from the full covariance of the means.
"""

import functools
from typing import NamedTuple

import numpy as np

from .arrays import Floats


class Estimate(NamedTuple):
    value: Floats
    se: Floats
    low: Floats
    high: Floats
    """`low` and `high` bound the 95% interval."""


@functools.cache
def _quantile(count: int) -> float:
    if count < 2:
        return 0.0  # The standard error is then 0 (exact) or NaN (one sample).
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975))


def estimate(value: Floats, covariance: Floats, count: int) -> Estimate:
    """`covariance` is that of the estimate `value`, which rests on `count` samples."""
    se = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    return Estimate(value, se, value - _quantile(count) * se, value + _quantile(count) * se)


def root(mean: Floats, covariance: Floats, count: int) -> Estimate:
    """sqrt(mean). The interval is symmetric in the logarithm, as the samples are skewed."""
    value = np.sqrt(mean)
    relative = np.sqrt(np.diagonal(covariance)) / np.where(mean > 0, 2 * mean, np.inf)
    reach = np.exp(_quantile(count) * relative)
    return Estimate(value, value * relative, value / reach, value * reach)


def slopes(
    mean: Floats, covariance: Floats, count: int, resolutions: Floats, *, power: float
) -> tuple[Estimate, Estimate]:
    """The rates at which |mean|^power falls with the resolution.

    First from each entry to the next (NaN for the first entry), then the least-squares fit
    through all of them. A rate is NaN where it would rest on a zero or a NaN.
    """
    size, x = len(mean), np.log(resolutions)
    maps = np.zeros((size + 1, size))
    for pair in range(1, size):
        maps[pair, pair - 1 : pair + 1] = np.array([1, -1]) / (x[pair] - x[pair - 1])
    if size > 1:
        maps[-1] = (x.mean() - x) / np.square(x - x.mean()).sum()
    usable = np.isfinite(mean) & (mean != 0)
    safe = np.where(usable, mean, 1.0)
    gradient = power * maps / safe
    value = power * maps @ np.log(np.abs(safe))
    spread = gradient @ np.where(np.outer(usable, usable), covariance, 0) @ gradient.T
    undefined = ~maps.any(axis=1) | maps[:, ~usable].any(axis=1)
    parts = [np.where(undefined, np.nan, part) for part in estimate(value, spread, count)]
    return Estimate(*(part[:-1] for part in parts)), Estimate(*(part[-1] for part in parts))
