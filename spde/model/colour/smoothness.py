"""How smooth a function of place is, as the basis sees it.

Its smoothness is the s below which Σ |k|^(2s) c_k² is finite. A function that does not meet the
condition on a wall counts as if it had a jump or a kink there.
"""

import math
from collections.abc import Callable

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Space

OF_A_JUMP = 0.5
OF_A_KINK = 1.5

Functions = Callable[[Floats], Floats]
"""From points (count, dimension) to the values of some functions there, (count, functions)."""

_PROBES = 64
# As shares of a function's size, and of that over a side's length.
_ZERO_VALUE = 1e-6
_ZERO_SLOPE = 1e-3
# A slope is taken from points at these shares of a side's length from the wall.
_SLOPE_STEP = 1e-5
_BISECTIONS = 40


def decay_of(smoothness: float, axes: int) -> float:
    """The ρ for which the amplitudes eigenvalue^-ρ give this smoothness, along so many axes."""
    return smoothness / 2 + axes / 4


def points_inside(space: Space, count: int) -> Floats:
    """Shape (count, dimension)."""
    return np.column_stack(list(space.sample_points(count).values()))


def _contains(space: Space, points: Floats) -> np.ndarray:
    """A mesh would have to work out its basis to answer, so its region is asked."""
    return (space.region if isinstance(space, ListedSpace) else space).contains(points)


def at_the_walls(functions: Functions, space: Space) -> float:
    """The most smoothness that the walls leave to these functions."""
    inside = points_inside(space, _PROBES)
    if not len(inside):
        return math.inf
    values = functions(inside)
    size = np.nan_to_num(np.abs(values), posinf=0).max()
    if space.along_axes:
        return min(_across(functions, space, axis, inside, size) for axis in range(space.dimension))
    if space.ends[0].low.vanishes:
        on_walls = functions(_wall_points(space, inside))
        return OF_A_JUMP if np.abs(on_walls).max() > _ZERO_VALUE * size else math.inf
    return OF_A_KINK if np.ptp(values, axis=0).max() > _ZERO_VALUE * size else math.inf


def _across(functions: Functions, space: Space, axis: int, inside: Floats, size: float) -> float:
    """For the two walls across one axis of a box."""
    low, high = space.bounds[axis]
    length = high - low

    def at(place: float) -> Floats:
        points = inside.copy()
        points[:, axis] = place
        return functions(points)

    def outward_slope(place: float, inwards: float) -> Floats:
        differences = 3 * at(place) - 4 * at(place + inwards) + at(place + 2 * inwards)
        return differences / (2 * abs(inwards))

    values = at(low), at(high)
    slopes = outward_slope(low, _SLOPE_STEP * length), outward_slope(high, -_SLOPE_STEP * length)
    ends = space.ends[axis]
    jumps: list[Floats]
    kinks: list[Floats]
    if ends.periodic:
        jumps = [values[0] - values[1]]
        kinks = [slopes[0] + slopes[1]]
    else:
        walls = list(zip(ends, values, slopes, strict=True))
        jumps = [value for wall, value, _ in walls if wall.vanishes]
        kinks = [slope + wall.rate * value for wall, value, slope in walls if not wall.vanishes]
    if np.abs(jumps).max(initial=0) > _ZERO_VALUE * size:
        return OF_A_JUMP
    if np.abs(kinks).max(initial=0) > _ZERO_SLOPE * size / length:
        return OF_A_KINK
    return math.inf


def _wall_points(space: Space, inside: Floats) -> Floats:
    """Where rays from these points, each in a direction of its own, meet a wall."""
    directions = np.cos(np.outer(np.arange(1, len(inside) + 1), np.arange(1, space.dimension + 1)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    outside = inside + 2 * np.ptp(space.bounds, axis=1).sum() * directions
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_inside = _contains(space, middle)[:, None]
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return inside
