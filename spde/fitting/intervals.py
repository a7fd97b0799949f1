"""Intervals from the profile likelihood.

The first trial is the end that the curvature predicts. Where that does not mislead, it is the only
one. The signed root of the deviance is nearly linear, so further trials follow its secant.
"""

import math
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.likelihood import inverse_of
from tfspde.spde.fitting.model import UndefinedError
from tfspde.spde.fitting.scoring import Optimum, Search, by_scoring

NORMAL_QUANTILE = 1.959963984540054
"""Of a 95% interval."""
# A root this close to its target, relatively, is scaled to it with no further trial. Twice this
# would leave the end of a skewed profile, such as μ's, off by 5%.
_CLOSE = 0.05
# Of the log-likelihood in a trial. What is left is predicted, so the error is far smaller.
_TOLERANCE = 0.05
_MAX_TRIALS = 16
_GREATEST_FIRST_MOVE = 1.5
_GREATEST_GROWTH = 3.0
# A trial that beats the optimum by this much shows that it was a local one.
_BETTER = 0.1


class BetterPointError(Exception):
    """A profile met a point with a greater likelihood than the optimum's."""

    def __init__(self, point: Floats) -> None:
        super().__init__()
        self.point = point


class Uncertainty(NamedTuple):
    """Of one coordinate. An end is None if the interval reaches the bound."""

    variance: float
    low_end: float | None
    high_end: float | None


class _Trial(NamedTuple):
    distance: float
    root: float
    """Of the deviance."""
    point: Floats


def profile_end(
    search: Search, optimum: Optimum, index: int, sign: int, inflation: float, *, strict: bool
) -> float | None:
    """The coordinate at which an interval ends, or None if it reaches the bound.

    `inflation` is the estimate's variance over what the likelihood's curvature gives.
    If `strict`, it raises `BetterPointError`.
    """
    target = NORMAL_QUANTILE * math.sqrt(inflation)
    centre = optimum.point[index]
    room = abs((search.upper if sign > 0 else search.lower)[index] - centre)
    if room == 0:
        return None
    ridge, deviation = _ridge(search, optimum, index)
    inside = _Trial(0.0, 0.0, optimum.point)
    outside = None
    distance = min(target * deviation, _GREATEST_FIRST_MOVE, room)

    for _ in range(_MAX_TRIALS):
        guess = inside.point + sign * (distance - inside.distance) * ridge
        guess[index] = np.clip(centre + sign * distance, search.lower[index], search.upper[index])
        best = _best_beside(search.without(index), guess, inside.point, index)
        rise = math.inf if best is None else best.value - best.gain - optimum.value
        if best is not None and strict and best.value < optimum.value - _BETTER:
            raise BetterPointError(best.point)
        trial = _Trial(distance, math.sqrt(2 * max(rise, 0)), guess if best is None else best.point)

        slope = (trial.root - inside.root) / (distance - inside.distance)
        if abs(trial.root / target - 1) < _CLOSE and slope > 0:
            distance += (target - trial.root) / slope
            return None if distance >= room else float(centre + sign * distance)
        if trial.root > target:
            outside = trial
        elif distance >= room:
            return None
        else:
            ridge = sign * (trial.point - inside.point) / (distance - inside.distance)
            inside = trial
        if outside is None:
            by_secant = distance + (target - trial.root) / slope if slope > 0 else math.inf
            distance = min(by_secant, _GREATEST_GROWTH * distance, room)
        else:
            share = (target - inside.root) / (outside.root - inside.root)
            share = 0.5 if math.isinf(outside.root) else min(max(share, 0.1), 0.9)
            distance = inside.distance + share * (outside.distance - inside.distance)
    return float(centre + sign * distance)


def _ridge(search: Search, optimum: Optimum, index: int) -> tuple[Floats, float]:
    """How all coordinates follow one, and its deviation, if those on a bound stay there."""
    free = np.array(search.free)
    is_inside = (search.lower < optimum.point) & (optimum.point < search.upper)
    moves = is_inside[free] | (free == index)
    covariance = inverse_of(optimum.evaluation.information[np.ix_(moves, moves)])
    place = free[moves].tolist().index(index)
    ridge = np.zeros(len(optimum.point))
    ridge[free[moves]] = covariance[place] / covariance[place, place]
    return ridge, math.sqrt(abs(covariance[place, place]))


def _best_beside(others: Search, guess: Floats, inside: Floats, index: int) -> Optimum | None:
    """The best point with one coordinate as in `guess`. None if there is no likelihood there."""
    cautious = np.clip(guess, inside - _GREATEST_GROWTH, inside + _GREATEST_GROWTH)
    for start in (cautious, inside.copy()):
        start[index] = guess[index]
        try:
            return by_scoring(others, others.within_bounds(start), _TOLERANCE)
        except UndefinedError:
            continue
    return None
