"""A stationary covariance as weights on the lag s = x2 - x: ∫ k(s) g(s) ds = Σ weight·g(node).

A kernel has its kink or its pole at s = 0, so the cells of a rule shrink towards that.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.colour.covariances import not_integrable
from tfspde.spde.space.quadrature import Rule, graded, resolving_points

# By dimension: the half-waves that are left for the kernel's own, how many cells shrink, and the
# least points in a cell.
_SPARE_HALF_WAVES = (256, 48, 12)
_SHRINKING_CELLS = (40, 10, 5)
_POINTS_A_CELL = (14, 10, 6)
_SHRINKING = 4.0
_HALF_WAVES_A_CELL = 64
# Towards the far end of a circle. Smaller cells would be lost in the rounding of the lag.
_MOST_SHRINKING_AT_THE_END = 12
# Around a pole, successive ratios of the shells agree to this share if it is a power.
_GEOMETRIC = 0.05
# A ratio of 1 is that of a pole which just has no integral.
_LARGEST_RATIO = 0.999


class Reach(NamedTuple):
    """What a rule must cover along one axis."""

    length: float
    """The longest lag."""
    frequency: float
    """The highest in g."""


class Lags(NamedTuple):
    nodes: Sequence[Floats]
    """For each axis: the positive lags, and then their negatives in the same order."""
    weights: Floats
    """With an axis for each axis of the space."""


LagWeights = Callable[[Sequence[Reach], float], Lags]
"""A stationary covariance. It takes a reach for each axis, and a fineness of about 1."""


def both_signs(rule: Rule) -> Rule:
    """A rule for positive lags, followed by its mirror image."""
    nodes, weights = rule
    return np.concatenate([nodes, -nodes]), np.concatenate([weights, weights])


def kernel_rule(
    reach: Reach, dimension: int, fineness: float, *, closed: bool, kinks: Sequence[float] = ()
) -> Rule:
    """For the positive lags along one axis. If it is `closed`, the longest is the lag 0 again."""
    half_waves, equal, near = _cells(reach, dimension, fineness)
    far = reach.length - near[:_MOST_SHRINKING_AT_THE_END] if closed else near[:0]
    edges = np.unique(np.concatenate([equal, near, far, kinks]))
    least = round(fineness * _POINTS_A_CELL[dimension - 1])
    return graded(edges.tolist(), half_waves / reach.length, least)


def _cells(reach: Reach, dimension: int, fineness: float) -> tuple[float, Floats, Floats]:
    """The half-waves to resolve, the edges of the equal cells, and those that shrink towards 0."""
    spare = fineness * _SPARE_HALF_WAVES[dimension - 1]
    half_waves = reach.frequency * reach.length / np.pi + spare
    # An even count has an edge in the middle, where the shorter way round a circle changes.
    cells = 2 * math.ceil(half_waves / _HALF_WAVES_A_CELL / 2)
    equal = np.linspace(0, reach.length, cells + 1)
    shrinking = round(fineness * _SHRINKING_CELLS[dimension - 1])
    return half_waves, equal, equal[1] / _SHRINKING ** np.arange(1, shrinking + 1)


def with_pole(
    lags: Lags, reaches: Sequence[Reach], fineness: float, closed: Sequence[bool]
) -> Lags:
    """Lags on `kernel_rule`s, with the innermost cell given what a pole at 0 has in it.

    Gauss points miss much of a strong pole. Around a power of the distance, the shells of shrinking
    cells hold a geometric series, whose tail is the innermost cell's share. Raises `ColourError` if
    the series does not fall.
    """
    by_axis = []
    for nodes, reach, is_closed in zip(lags.nodes, reaches, closed, strict=True):
        distances = np.abs(nodes)
        if is_closed:
            distances = np.minimum(distances, reach.length - distances)
        _, _, near = _cells(reach, len(reaches), fineness)
        by_axis.append(np.searchsorted(near[::-1], distances))
    shells = functools.reduce(np.maximum.outer, by_axis)
    innermost, first, second, third = (lags.weights[shells == n].sum() for n in range(4))

    ratio = first / second
    is_geometric = abs(ratio * third / second - 1) < _GEOMETRIC
    if not is_geometric:
        return lags
    if ratio > _LARGEST_RATIO:
        raise not_integrable()
    tail = first * ratio / (1 - ratio)
    return Lags(lags.nodes, np.where(shells == 0, tail / innermost, 1) * lags.weights)


def rule_points(modes: int, dimension: int) -> float:
    """About how many lags of both signs a rule has along a side with so many modes."""
    near = _SHRINKING_CELLS[dimension - 1] * _POINTS_A_CELL[dimension - 1]
    half_waves = modes + _SPARE_HALF_WAVES[dimension - 1]
    return 2 * (near + 3 * resolving_points(half_waves / 3) + 2 * _SHRINKING_CELLS[dimension - 1])
