"""The largest and the least value that an expression in the fields takes in space.

It is looked for on an even grid that includes the walls. Where the best point lies on a smooth
crest, a parabola through its neighbours gives the height between the points.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Call, Node, evaluate
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.observables.states import Pointwise
from tfspde.spde.model.structure import growth, is_call
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import SPACE_NAMES, Space

# By dimension: the grid's intervals to the shortest half-wave, and the fewest that a side has.
_INTERVALS_A_MODE = (4, 3, 2)
_LEAST_INTERVALS = (64, 32, 16)
# How much finer the grid is that checks the usual one. The two share few points.
_FINER = 2.3
# So many values stay in the processor's cache.
_VALUES_AT_ONCE = 2**16
# A crest is smooth if the bends beside its best point are between these multiples of that there.
_SMOOTH_BENDS = (0.3, 2.0)
_NEIGHBOURS = np.arange(-2, 3)

# Measured on one core of the benchmark machine.
_SECONDS_A_STATE = 2e-7
_SECONDS_A_POINT = 3e-9
_SECONDS_A_MULTIPLY_ADD = 5e-11


class _Points(NamedTuple):
    """Where values are compared."""

    values: Callable[[Floats], Floats]
    """From coefficients to the values there."""
    coordinates: Mapping[str, Floats]
    inside: np.ndarray
    """Whether each lies in the domain."""
    even: bool
    """Whether they are a grid."""


@dataclass(frozen=True)
class Maximum(Observable):
    expression: Node
    fields: tuple[str, ...] = ("u",)

    KEYS: ClassVar = {"maximum": Holds.EXPRESSION}
    EXAMPLE = '{ maximum = "abs(u)" }'
    SIGN: ClassVar[float] = 1.0
    """The extreme is this times the maximum of this times the expression."""

    @classmethod
    def of(cls, keys: Mapping[str, Any], fields: tuple[str, ...]) -> Self:
        (expression,) = keys.values()
        return cls(expression, fields)

    @staticmethod
    def in_words(keys: Mapping[str, Any]) -> str:
        ((key, text),) = keys.items()
        return f"{key} over space of {text}"

    @property
    def subject(self) -> Node:
        return self.expression

    @property
    def mild(self) -> bool:
        """An extreme has kinks in any case, and they give it no tail."""
        inner = self.expression
        if isinstance(inner, Call) and is_call(inner, "abs"):
            (inner,) = inner.arguments
        return not self.jumps and growth(inner, self.fields) <= 2

    @property
    def exact(self) -> bool:
        return False

    def __call__(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> Floats:
        return self._extreme(space, modes, states, lifted, 1.0)

    def refined(
        self, space: Space, modes: int, states: Floats, extra: int, lifted: Lifted | None = None
    ) -> Floats:
        return self._extreme(space, modes, states, lifted, _FINER)

    def seconds(self, space: Space, modes: int) -> float:
        points = math.prod(count + 1 for count in _intervals(space, modes, 1.0))
        # On a box the sums go along one axis at a time.
        terms = max(space.shape(modes), default=1)
        return _SECONDS_A_STATE + points * (_SECONDS_A_POINT + _SECONDS_A_MULTIPLY_ADD * terms)

    def _extreme(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None, fineness: float
    ) -> Floats:
        best = np.full(len(states), -np.inf)
        for points in _places(space, modes, fineness):
            batch = max(1, _VALUES_AT_ONCE // points.inside.size)
            # With no space there is one value, which has no neighbours.
            axes = points.inside.ndim if points.even else 0
            highest = np.empty(len(states))
            crests = np.empty((axes, len(_NEIGHBOURS), len(states)))
            for start in range(0, len(states), batch):
                rows = slice(start, start + batch)
                of_rows = lifted.only(rows) if lifted else None
                values = self._signed_values(space, modes, states[rows], of_rows, points)
                highest[rows] = _highest(values, crests[..., rows])
            for crest in crests:
                highest += _rise(crest)
            best = np.maximum(best, highest)
        return self.SIGN * best

    def _signed_values(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None, points: _Points
    ) -> Floats:
        """Shape (states, *points), and -∞ outside the domain."""
        inputs = self._pointwise.coefficients(space, modes, states, lifted)
        variables = {name: points.values(coefficients) for name, coefficients in inputs.items()}
        if lifted:
            variables["t"] = lifted.times.reshape(-1, *[1] * points.inside.ndim)
        values = evaluate(
            self._pointwise.whole_expression(lifted), {**points.coordinates, **variables}
        )
        if self.SIGN < 0:
            values = -values
        if not points.inside.all():
            values = np.where(points.inside, values, -np.inf)
        return np.broadcast_to(values, (len(states), *points.inside.shape))

    @functools.cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise.of(self.expression, self.fields)


@dataclass(frozen=True)
class Minimum(Maximum):
    KEYS: ClassVar = {"minimum": Holds.EXPRESSION}
    EXAMPLE = '{ minimum = "u" }'
    SIGN = -1.0


def _intervals(space: Space, modes: int, fineness: float) -> list[int]:
    """Along each axis. They are even in number, so that the middle is a point."""
    counts = []
    for axis in range(space.dimension):
        half_waves = space.shape(modes)[axis] if space.along_axes else modes
        wanted = _INTERVALS_A_MODE[space.dimension - 1] * half_waves
        usual = max(wanted, _LEAST_INTERVALS[space.dimension - 1])
        counts.append(2 * math.ceil(fineness * usual / 2))
    return counts


@functools.lru_cache(maxsize=16)
def _places(space: Space, modes: int, fineness: float) -> list[_Points]:
    """The grid; and on a domain the corners of the walls, which a grid does not meet."""
    sides = zip(space.bounds, _intervals(space, modes, fineness), strict=True)
    axes = [np.linspace(low, high, count + 1) for (low, high), count in sides]
    nothing = np.zeros((1, *space.shape(modes)))

    def points(values: Callable[[Floats], Floats], coordinates: Any, *, even: bool) -> _Points:
        inside = np.isfinite(values(nothing)[0])
        return _Points(values, dict(zip(SPACE_NAMES, coordinates, strict=False)), inside, even)

    places = [points(space.on_grid(modes, axes), np.ix_(*axes), even=True)]
    if isinstance(space, ListedSpace):
        corners = np.unique(space.walls().reshape(-1, space.dimension), axis=0)
        places.append(points(space.on_points(modes, corners), corners.T, even=False))
    return places


def _highest(values: Floats, crests: Floats) -> Floats:
    """For each entry of the first axis. It is NaN if any of its values is.

    `crests`, of the shape (axes, 5, entries), gets the values around that point along each axis.
    Near a wall all five are the highest itself.
    """
    count, *shape = values.shape
    flat = np.ascontiguousarray(values).reshape(count, -1)
    best = flat.argmax(axis=1)
    places = best + np.arange(0, flat.size, flat.shape[1])
    for axis, crest in enumerate(crests):
        stride = math.prod(shape[axis + 1 :])
        position = best // stride % shape[axis]
        crest[:] = flat.take(places + _steps_around(shape[axis], stride).take(position, axis=1))
    return flat.take(places)


@functools.lru_cache(maxsize=64)
def _steps_around(size: int, stride: int) -> Integers:
    """From each point of an axis to its neighbours, in a flat array; shape (5, size)."""
    positions = np.arange(size)
    has_neighbours = (positions + _NEIGHBOURS[0] >= 0) & (positions + _NEIGHBOURS[-1] < size)
    return np.outer(stride * _NEIGHBOURS, has_neighbours)


def _rise(rows: Floats) -> Floats:
    """How far a crest lies above the middle one of five rows of values, which is the largest.

    It is 0 at a kink, a jump or a wall, where a parabola would overshoot.
    """
    with np.errstate(all="ignore"):
        left_bend, bend, right_bend = -np.diff(rows, n=2, axis=0)
        least, most = _SMOOTH_BENDS
        is_smooth = np.minimum(left_bend, right_bend) > least * bend
        is_smooth &= np.maximum(left_bend, right_bend) < most * bend
        slope = (rows[3] - rows[1]) / 2
        return np.where(is_smooth, slope**2 / (2 * bend), 0.0)
