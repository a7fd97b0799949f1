"""From a figure's changes between the last three rungs to its limit.

If a rung's error is C·resolution^-rate, the ratio of two successive changes gives the rate, and
the rate gives the *tail*: all the changes that are still to come. That is Richardson's
extrapolation with Aitken's estimate of the rate. Where the changes are lost in their sampling
noise, the rate falls back on an expected one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats

SLOWEST_RATE = 0.12
"""Changes that fall more slowly leave a tail of over ten times the last one, or have no limit."""
_RATES = np.geomspace(0.01, 40, 400)
# How far the ratio of two changes may lie from the expected one, as a standard deviation.
EXPECTED_RATIO_SPREAD = 0.15
# How much that ratio may still move beyond the ladder, however well it is known on it.
_RATIO_DRIFT = 0.05
# Below this ratio the changes clearly alternate in sign.
_SWINGING = -0.1
# The standard errors by which a change must exceed the one before, to count as growing.
_CLEARLY = 3.0


class Tail(NamedTuple):
    factor: float
    """What is left of the bias beyond the ladder, in units of the last change."""
    doubt: Floats
    """For each time, how far off that may be, apart from the last change's sampling error."""
    observed_rate: float
    """At which the changes fall on the ladder."""
    falls: bool
    """If not, there is no limit in sight, and the factor means nothing."""


def change_ratio(resolutions: Sequence[int], rate: Floats | float) -> Floats:
    """The last change over the one before."""
    first, second = np.divide(resolutions[-3:-1], resolutions[-1])
    return (second**-rate - 1) / (first**-rate - second**-rate)


def rate_of(resolutions: Sequence[int], ratio: float) -> float:
    """The inverse of `change_ratio`."""
    return float(np.interp(-ratio, -change_ratio(resolutions, _RATES), _RATES))


def tail_factor(resolutions: Sequence[int], start: int, rate: float) -> float:
    """The error at the resolution `start`, over the last change."""
    before, last = resolutions[-2:]
    return (start / last) ** -rate / ((before / last) ** -rate - 1)


def fitted_tail(
    changes: Floats,
    resolutions: Sequence[int],
    start: int,
    expected: float,
    fastest: float,
    spread: float = EXPECTED_RATIO_SPREAD,
) -> Tail:
    """The tail from the resolution `start` on, with one rate for all times.

    `changes` has the shape (trajectories, 2, times). No method beats its order `fastest` for long,
    so a faster fall on the ladder is not taken to last. `spread` says how far the ratio of two
    changes may lie from that of the `expected` rate.
    """
    earlier, later = changes.mean(axis=0)
    ratio, ratio_error = _ratio(changes, float(change_ratio(resolutions, expected)), spread)
    observed_rate = rate_of(resolutions, ratio)
    if ratio < _SWINGING:
        # The limit lies between the last two rungs, if the swings shrink.
        shrink = -ratio < change_ratio(resolutions, SLOWEST_RATE)
        return Tail(0.0, np.abs(later), observed_rate=float(_RATES[-1]), falls=bool(shrink))

    def plausible_rate(ratio: float) -> float:
        return min(max(rate_of(resolutions, ratio), SLOWEST_RATE), fastest)

    def factor_at(ratio: float) -> float:
        return tail_factor(resolutions, start, plausible_rate(ratio))

    rate = plausible_rate(ratio)
    reach = math.hypot(ratio_error, _RATIO_DRIFT) / 2
    factor_error = abs(factor_at(ratio + reach) - factor_at(ratio - reach))
    # Where the changes do not follow the law, as when they swing, the next may be like the last.
    misfit = np.abs(later - change_ratio(resolutions, rate) * earlier)
    misfit = np.minimum(misfit, np.abs(later)) * (start / resolutions[-1]) ** -rate
    doubt = np.hypot(factor_error * later, misfit)
    falls = observed_rate >= SLOWEST_RATE and not _clearly_grow(changes, resolutions)
    return Tail(factor_at(ratio), doubt, observed_rate, falls)


def _ratio(changes: Floats, expected: float, spread: float) -> tuple[float, float]:
    """Of the later change to the earlier, and its standard error.

    It is the least-squares ratio and the expected one, each weighted by its precision.
    """
    earlier, later = changes.mean(axis=0)
    size = float(np.mean(earlier**2))
    if not size > 0:
        return expected, spread
    fitted = float(np.mean(earlier * later)) / size
    # The noise of an earlier change that is not clear must not pass for a signal.
    residuals = changes[:, 1] - np.clip(fitted, 0, 1) * changes[:, 0]
    variance = float(np.mean(standard_error(residuals) ** 2)) / size
    weight = spread**2 / (spread**2 + variance)
    return weight * fitted + (1 - weight) * expected, math.sqrt(weight * variance)


def _clearly_grow(changes: Floats, resolutions: Sequence[int]) -> bool:
    """At the time of the largest last change, against the slowest fall that has a limit."""
    sizes = changes * np.sign(changes.mean(axis=0))
    excess = sizes[:, 1] - change_ratio(resolutions, SLOWEST_RATE) * sizes[:, 0]
    largest = np.abs(changes[:, 1].mean(axis=0)).argmax()
    if np.abs(changes[:, 0].mean(axis=0)).max() > sizes[:, 1, largest].mean():
        return False
    return bool(excess[:, largest].mean() > _CLEARLY * standard_error(excess)[largest])


def standard_error(samples: Floats) -> Floats:
    """Of the mean along the first axis. A single sample is that of an equation without noise."""
    if len(samples) == 1:
        return np.zeros(samples.shape[1:])
    return samples.std(axis=0, ddof=1) / math.sqrt(len(samples))
