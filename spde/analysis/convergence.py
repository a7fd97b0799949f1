"""Errors and convergence rates with standard errors, by the delta method.

All levels of a trajectory share its noise, so the errors of neighbouring pairs are correlated.
Every standard error here comes from the full covariance of the means.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.covariance import mean_decay


class Estimate(NamedTuple):
    value: Floats
    se: Floats
    low: Floats
    high: Floats
    """`low` and `high` bound the 95% interval."""


@functools.cache
def quantile(count: int) -> float:
    """The standard errors to each end of a 95% interval."""
    if count < 2:
        return 0.0  # The standard error is then 0 (exact) or NaN (one sample).
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975))


def estimate(value: Floats, covariance: Floats, count: int) -> Estimate:
    """`covariance` is that of the estimate `value`, which rests on `count` samples."""
    se = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    return Estimate(value, se, value - quantile(count) * se, value + quantile(count) * se)


def root(mean: Floats, covariance: Floats, count: int) -> Estimate:
    """sqrt(mean). The interval is symmetric in the logarithm, as the samples are skewed."""
    value = np.sqrt(mean)
    relative = np.sqrt(np.diagonal(covariance)) / np.where(mean > 0, 2 * mean, np.inf)
    reach = np.exp(quantile(count) * relative)
    return Estimate(value, value * relative, value / reach, value * reach)


Fit = Callable[[Floats, slice], tuple[float, Floats] | None]
"""From the logarithms of neighbouring errors to their order and its gradient, if there is one."""


def orders(
    mean: Floats, covariance: Floats, count: int, fit: Fit, *, power: float
) -> tuple[Estimate, Estimate]:
    """The rates at which |mean|^power falls.

    First from each entry to the next (NaN for the first entry), then through all of them. A rate
    is NaN where it would rest on a zero or a NaN.
    """
    size, usable = len(mean), np.isfinite(mean) & (mean != 0)
    value, gradient = np.full(size + 1, np.nan), np.zeros((size + 1, size))
    for row in range(1, size + 1 if size > 1 else 0):
        part = slice(row - 1, row + 1) if row < size else slice(0, size)
        if usable[part].all() and (found := fit(power * np.log(np.abs(mean[part])), part)):
            value[row], gradient[row, part] = found[0], power * found[1] / mean[part]
    spread = gradient @ np.where(np.outer(usable, usable), covariance, 0) @ gradient.T
    parts = [np.where(np.isnan(value), np.nan, part) for part in estimate(value, spread, count)]
    return Estimate(*(part[:-1] for part in parts)), Estimate(*(part[-1] for part in parts))


def straight_line(resolutions: Floats) -> Fit:
    """The least-squares slope against the logarithm of each error's resolution."""

    def fit(logs: Floats, part: slice) -> tuple[float, Floats]:
        weights = _regression(-np.log(resolutions[part]))
        return float(weights @ (logs - logs[0])), weights

    return fit


def between(coarse: Floats, fine: Floats, additive: int) -> Fit:
    """For differences of levels whose own errors are C·resolution^-p.

    `additive` is the power of a difference that adds up from level to level: 1 if the errors point
    the same way, and 2 if they are orthogonal. If fine/coarse is constant, it is a straight line.
    """

    def fit(logs: Floats, part: slice) -> tuple[float, Floats] | None:
        x, gaps = np.log(coarse[part]), additive * np.log(fine[part] / coarse[part])

        def model(order: float) -> Floats:
            return np.log(gaps * mean_decay(order * gaps)) / additive - order * x

        order = 1.0
        with np.errstate(all="ignore"):
            for _ in range(100):
                weights = _regression((model(order + 1e-5) - model(order - 1e-5)) / 2e-5)
                change = float(weights @ (logs - model(order)))
                order += np.clip(change, -4, 4)
                if abs(change) < 1e-9:
                    return order, weights
        return None

    return fit


def _regression(x: Floats) -> Floats:
    return (x - x.mean()) / np.square(x - x.mean()).sum()


def point_one_way(neighbours: Floats, to_finest: Floats) -> bool:
    """From squared distances: whether each level's step to the next leads on to the last."""
    first, second, both = neighbours[:-1], to_finest[1:], to_finest[:-1]
    return bool((both - first - second >= 2 * 0.99 * np.sqrt(first * second)).all())
