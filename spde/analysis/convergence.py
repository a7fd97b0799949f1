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

# Of the fit of an order to uneven levels.
_MOST_ITERATIONS = 100
_NUDGE = 1e-5
_LARGEST_CHANGE = 4
_CONVERGED = 1e-9
# The cosine from which two differences of levels point the same way.
_PARALLEL = 0.99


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
    reach = quantile(count) * se
    return Estimate(value, se, value - reach, value + reach)


def root(mean: Floats, covariance: Floats, count: int) -> Estimate:
    """sqrt(mean). The interval is symmetric in the logarithm, as the samples are skewed."""
    value = np.sqrt(mean)
    relative_se = np.sqrt(np.diagonal(covariance)) / np.where(mean > 0, 2 * mean, np.inf)
    factor = np.exp(quantile(count) * relative_se)
    return Estimate(value, value * relative_se, value / factor, value * factor)


def share_interval(share: Floats, count: int) -> tuple[Floats, Floats]:
    """The 95% interval of a probability that `count` samples put at `share`.

    It is Clopper and Pearson's, which holds even if the event was never seen.
    """
    from scipy.special import betaincinv

    events = np.rint(share * count)
    low = np.where(events > 0, betaincinv(events, count - events + 1, 0.025), 0.0)
    high = np.where(events < count, betaincinv(events + 1, count - events, 0.975), 1.0)
    return low, high


Fit = Callable[[Floats, slice], tuple[float, Floats] | None]
"""From the logarithms of neighbouring errors to their order and its gradient, if there is one."""


def orders(
    mean: Floats, covariance: Floats, count: int, fit: Fit, *, power: float
) -> tuple[Estimate, Estimate]:
    """The rates at which |mean|^power falls.

    First from each entry to the next (NaN for the first entry), then through all of them. A rate
    is NaN where it would rest on a zero or a NaN.
    """
    size = len(mean)
    # The entries that each rate rests on: none for the first, then pairs, and at last all.
    spans: list[slice | None] = []
    for n in range(size):
        spans.append(slice(n - 1, n + 1) if n > 0 else None)
    spans.append(slice(0, size) if size > 1 else None)

    usable = np.isfinite(mean) & (mean != 0)
    rates = np.full(len(spans), np.nan)
    gradients = np.zeros((len(spans), size))
    for row, span in enumerate(spans):
        if span is None or not usable[span].all():
            continue
        fitted = fit(power * np.log(np.abs(mean[span])), span)
        if fitted is not None:
            rates[row], by_logarithm = fitted
            gradients[row, span] = power * by_logarithm / mean[span]

    usable_covariance = np.where(np.outer(usable, usable), covariance, 0)
    every_rate = estimate(rates, gradients @ usable_covariance @ gradients.T, count)
    parts = np.where(np.isnan(rates), np.nan, every_rate)
    return Estimate(*parts[:, :-1]), Estimate(*parts[:, -1])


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
        log_resolutions = np.log(coarse[part])
        gaps = additive * np.log(fine[part] / coarse[part])

        def model(order: float) -> Floats:
            """The logarithms of the differences, up to a constant."""
            return np.log(gaps * mean_decay(order * gaps)) / additive - order * log_resolutions

        # The method of Gauss and Newton.
        order = 1.0
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                slopes = (model(order + _NUDGE) - model(order - _NUDGE)) / (2 * _NUDGE)
                weights = _regression(slopes)
                change = float(weights @ (logs - model(order)))
                order += np.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)
                if abs(change) < _CONVERGED:
                    return order, weights
        return None

    return fit


def _regression(x: Floats) -> Floats:
    """The weights that turn values at `x` into their least-squares slope."""
    centred = x - x.mean()
    return centred / np.square(centred).sum()


def point_one_way(neighbours: Floats, to_finest: Floats) -> bool:
    """From squared distances: whether each level's step to the next leads on to the last."""
    first_leg = neighbours[:-1]
    second_leg = to_finest[1:]
    both_legs = to_finest[:-1]
    inner_products = (both_legs - first_leg - second_leg) / 2
    return bool((inner_products >= _PARALLEL * np.sqrt(first_leg * second_leg)).all())
