"""Boundary values, and the harmonic function w that carries them into the domain.

A state holds the coefficients c_i of u itself, in the basis that has the values 0. Their sum would
be 0 on a Dirichlet wall. The field is therefore

    u = w + Σ (c_i - w_i) φ_i = Σ c_i φ_i + tail,

where the *tail* is the part of w beyond the level's modes. It is the same for all trajectories,
and orthogonal to the basis. The *homogeneous* part u - w is what A and the schemes act on.

Each field's w is a sum of terms factor(t)·shape(x, y, z), with harmonic shapes. They are worked
out when they are first needed, once in each process.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import ExpressionError, Node, bind, evaluate
from tfspde.spde.model import separation
from tfspde.spde.model.calculus import partial_derivative
from tfspde.spde.space.harmonic import walls_of
from tfspde.spde.space.harmonic.interface import Harmonics, Walls, sampled
from tfspde.spde.space.interface import SPACE_NAMES, Orders, Space
from tfspde.spde.space.points import named

Times = float | Floats

# The walls are resolved for values that are no sum of products at so many times.
_PROBED_TIMES = 24
# Factors are looked at so many times, to tell whether they are finite or give a net inflow.
_CHECKED_TIMES = 257
# Values that a cross approximation misses by this share are refused.
_MOST_MISSED = 1e-2
# A net inflow below this share of the flux is taken for the error of the rule on the walls.
_NO_NET_INFLOW = 1e-4
# The shapes' values are kept for the points that come again, up to this many numbers.
_KEPT_NUMBERS = 2**23
_NOT_FINITE = "is not finite all over the walls, at all times"


class WallError(ValueError):
    """The boundary values of the field with this number cannot be used."""

    def __init__(self, field: int, reason: str) -> None:
        super().__init__(field, reason)
        self.field = field
        self.reason = reason


class Terms:
    """The terms of all fields' w.

    Attributes:
        fields: The number of the field that each belongs to.
        factors: Of each, in t.
        shapes: Of all.
        errors: For each field, the share of its values that the terms miss.
    """

    def __init__(
        self, fields: Integers, factors: list[Node], shapes: Harmonics, errors: list[float]
    ) -> None:
        self.fields = fields
        self.factors = factors
        self.shapes = shapes
        self.errors = errors
        self.coefficients = functools.lru_cache(maxsize=8)(shapes.coefficients)
        self._kept_values: dict[tuple[Any, ...], Floats] = {}

    @functools.cached_property
    def products(self) -> Floats:
        return self.shapes.products()

    def values(self, coordinates: Sequence[Floats], orders: Orders, *, laplacian: bool) -> Floats:
        """Of a derivative of the shapes or of their Laplacians; shape (terms, *points)."""
        arrays = [np.asarray(each, dtype=float) for each in coordinates]
        digests = [(each.shape, hashlib.blake2b(each.tobytes()).digest()) for each in arrays]
        key = (orders, laplacian, *digests)
        values = self._kept_values.get(key)
        if values is None:
            functions = self.shapes.laplacians if laplacian else self.shapes
            assert functions is not None
            values = functions.values(arrays, orders)
            if sum(each.size for each in list(self._kept_values.values())) > _KEPT_NUMBERS:
                self._kept_values = {}
            self._kept_values[key] = values
        return values


@dataclass(frozen=True)
class Lift:
    """The w of each field. Making one costs nothing, and using it may raise `WallError`.

    The *parts* of a stored state are the fields, and then any derivatives of the first in time.
    """

    space: Space
    values: tuple[tuple[Node, ...], ...]
    """For each field, an expression for each wall. `harmonic.interface` says how they count."""
    final_time: float
    """Values that are no sum of products are followed from 0 to this time."""
    derivatives: int = 0
    """How many a stored state has."""

    @functools.cached_property
    def terms(self) -> Terms:
        return _terms(self.space, self.values, self.final_time)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "terms"}

    def has_values(self, field: int) -> bool:
        return any(value != 0 for value in self.values[field])

    def factors(self, part: int) -> dict[int, Node]:
        """Those of one part of a state, by the numbers of their terms."""
        return self._factors[part]

    @functools.cached_property
    def _factors(self) -> list[dict[int, Node]]:
        by_part: list[dict[int, Node]] = [{} for _ in self.values]
        for number, field in enumerate(self.terms.fields):
            by_part[field][number] = self.terms.factors[number]
        latest = by_part[0]
        for _ in range(self.derivatives):
            latest = {number: partial_derivative(each, "t") for number, each in latest.items()}
            by_part.append(latest)
        return by_part

    def amplitudes(self, times: Times) -> Floats:
        """The factors' values, with the shape (*times, parts, terms)."""
        result = np.zeros((*np.shape(times), len(self._factors), len(self.terms.factors)))
        for part, factors in enumerate(self._factors):
            for number, factor in factors.items():
                result[..., part, number] = evaluate(factor, {"t": times})
        # A factor is finite, but its slope may not be, as that of √t at 0.
        return np.nan_to_num(result, posinf=0, neginf=0)

    def _as_stored(self, times: Times, by_term: Floats) -> Floats:
        """The sum over the terms; shape (*times, parts, ...), with no axis for a single part."""
        amplitudes = self.amplitudes(times)
        if len(self._factors) == 1:
            amplitudes = amplitudes[..., 0, :]
        return np.tensordot(amplitudes, by_term, axes=1)

    def coefficients(self, modes: int, times: Times) -> Floats:
        """Those of w, with the shape (*times, *state)."""
        return self._as_stored(times, self.terms.coefficients(modes))

    def tail(
        self, modes: int, coordinates: Sequence[Floats], on_points: Callable[[Floats], Floats]
    ) -> Callable[[Times], Floats]:
        """A function from times to the tail's values, with the shape (*times, [parts], *points).

        `on_points` takes a level's coefficients to the points that have these coordinates.
        """
        whole = self.terms.values(coordinates, (0,) * len(coordinates), laplacian=False)
        by_term = whole - on_points(self.terms.coefficients(modes))
        return functools.partial(self._as_stored, by_term=by_term)

    def tail_products(self, modes: int, amplitudes: Floats) -> Floats:
        """The integral of the product of each two parts' tails; shape (..., parts, parts)."""
        rows = self.terms.coefficients(modes).reshape(len(self.terms.factors), -1)
        return amplitudes @ (self.terms.products - rows @ rows.T) @ amplitudes.mT

    def tail_squares(self, modes: int, amplitudes: Floats) -> Floats:
        """‖tail‖² of each part; shape (..., parts)."""
        products = self.tail_products(modes, amplitudes)
        return np.maximum(np.diagonal(products, axis1=-2, axis2=-1), 0)

    def laplacians(self, modes: int) -> Floats:
        """The coefficients of each term's Δw, which is a constant and carries its net inflow."""
        laplacians = self.terms.shapes.laplacians
        if laplacians is None:
            return np.zeros_like(self.terms.coefficients(modes))
        # Rounding must not leave anything in the other modes.
        return laplacians.coefficients(modes) * (self.space.eigenvalues(modes) == 0)

    def has_net_inflow(self, field: int) -> bool:
        laplacians = self.terms.shapes.laplacians
        if laplacians is None:
            return False
        amplitudes = self.amplitudes(separation.spread_times(self.final_time, _CHECKED_TIMES))
        of_field = amplitudes[:, field]
        of_laplacian = np.vecdot(of_field @ laplacians.products(), of_field).max()
        of_w = np.vecdot(of_field @ self.terms.products, of_field).max()
        size = np.ptp(self.space.bounds, axis=1).max()
        return bool(of_laplacian * size**4 > _NO_NET_INFLOW**2 * of_w)


class Lifted(NamedTuple):
    """A lift, and the time of each of some stored states, or one time for all."""

    lift: Lift
    times: Floats

    def only(self, rows: slice) -> "Lifted":
        """For some of the states."""
        return Lifted(self.lift, self.times[rows] if self.times.ndim else self.times)

    def coefficients(self, modes: int, count: int) -> Floats:
        """Those of w, in the shape of so many states."""
        coefficients = self.lift.coefficients(modes, self.times)
        return np.broadcast_to(coefficients, (count, *coefficients.shape[self.times.ndim :]))


@functools.lru_cache(maxsize=4)
def _terms(space: Space, values: tuple[tuple[Node, ...], ...], final_time: float) -> Terms:
    splits = []
    for field, on_walls in enumerate(values):
        try:
            splits.append(separation.split(_at_the_ends(space, on_walls)))
        except ExpressionError:
            raise WallError(field, _NOT_FINITE) from None
    walls = _resolving_walls(space, splits, final_time)
    times = separation.spread_times(final_time, _CHECKED_TIMES)

    fields: list[int] = []
    all_factors: list[Node] = []
    all_shapes: list[list[Floats]] = [[] for _ in walls.points]
    errors = []
    for field, (shapes, rest) in enumerate(splits):
        crosses = separation.crosses(rest, walls.points, final_time)
        factors = [*shapes, *crosses.factors]
        for wall, points in enumerate(walls.points):
            of_products = sampled([shape[wall] for shape in shapes.values()], named(points))
            all_shapes[wall].append(np.concatenate([of_products, crosses.shapes[wall]]))
        arrays = [np.array(crosses.error), sampled(factors, {"t": times})]
        arrays += [on_wall[-1] for on_wall in all_shapes]
        if not all(np.isfinite(array).all() for array in arrays):
            raise WallError(field, _NOT_FINITE)
        if crosses.error > _MOST_MISSED:
            raise WallError(
                field,
                f"changes its form along the wall too often to be followed by "
                f"{separation.MAX_TERMS} fixed forms; smooth it, or take a shorter final_time",
            )
        fields += [field] * len(factors)
        all_factors += factors
        errors.append(max(crosses.error, walls.error) if factors else 0.0)

    if not all_factors:
        # The values cancel, or are 0 on their walls. One term of zeros keeps every array whole.
        zeros = [np.zeros((1, len(points))) for points in walls.points]
        return Terms(np.zeros(1, int), [0.0], walls.extended(zeros), errors)
    extended = walls.extended([np.concatenate(on_wall) for on_wall in all_shapes])
    return Terms(np.array(fields), all_factors, extended, errors)


def _at_the_ends(space: Space, on_walls: Sequence[Node]) -> Sequence[Node]:
    """On an interval a wall is a point, so that its values depend on t alone."""
    if space.dimension > 1:
        return on_walls
    ends = zip(on_walls, space.bounds[0], strict=True)
    return [bind(value, {SPACE_NAMES[0]: place}) for value, place in ends]


def _resolving_walls(space: Space, splits: list[separation.Split], final_time: float) -> Walls:
    probes: list[list[Node]] = []
    try:
        for shapes, rest in splits:
            probes += shapes.values()
            if any(value != 0 for value in rest):
                for time in separation.spread_times(final_time, _PROBED_TIMES).tolist():
                    probes.append([bind(value, {"t": time}) for value in rest])
        by_wall = list(zip(*probes, strict=True)) or [(0.0,) for _ in splits[0].rest]
        return walls_of(space, by_wall)
    except ExpressionError:
        reason = _NOT_FINITE
    except ValueError as error:
        reason = str(error)
    with_values = [bool(shapes) or any(each != 0 for each in rest) for shapes, rest in splits]
    raise WallError(int(np.argmax(with_values)), reason)
