"""Any kernel in a basis, from its values at all pairs of a rule's points.

A plain rule converges slowly if the kernel has a kink where the two points meet, and gets the
highest modes wrong. On an interval, each cell's pairs with itself are therefore integrated over the
two triangles beside the kink. In more dimensions the kernel's value on the diagonal is replaced by
the one that gives ∫ k(x, x2) dx its right value, which a finer rule finds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.colour.on_box import frequencies
from tfspde.spde.model.colour.on_domain import rule_with
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.quadrature import composite_gauss, contract, gauss, graded
from tfspde.spde.space.side import Side

OfPairs = Callable[[Sequence[Floats], Sequence[Floats]], Floats]
"""A kernel, from the coordinates of the first points and those of the second, which broadcast."""

# On an interval.
_POINTS_A_CELL = 32
_HALF_WAVES_A_CELL = 12
_SPARE_CELLS = 10
_SHRINKING_CELLS = 20
_CELLS_AT_ONCE = 16
# Elsewhere: the points a side for each mode, and by dimension those on top.
_POINTS_A_MODE = 2.2
_SPARE_POINTS = (1000, 24, 8)
# The finer rule has so many times the points.
_FINER = 3
_POINTS_A_SLAB = 1024
# A mesh has many cells for each wave, so its rule need only integrate one function.
_LEAST_DEGREE = 1.0

_SECONDS_A_PAIR = 4e-8
_SECONDS_A_MULTIPLY_ADD = 1e-10


def matrix_on_interval(
    kernel: OfPairs, side: Side, low: float, kinks: Sequence[float], fineness: float
) -> Floats:
    """Q on a side that begins at `low`. The kernel may have `kinks` so far from there."""
    half_waves = frequencies(side)[-1] * side.length / np.pi
    cells = math.ceil(fineness * (half_waves / _HALF_WAVES_A_CELL + _SPARE_CELLS))
    edges = np.unique([*np.linspace(0, side.length, cells + 1), *kinks])
    nodes, weights = composite_gauss(edges, _POINTS_A_CELL)
    weighted = side.functions(nodes) * weights
    places = low + nodes

    # Only the pairs above the diagonal are summed, since the others give the transpose.
    half = np.empty_like(weighted)
    for first in range(0, len(edges) - 1, _CELLS_AT_ONCE):
        some_edges = low + edges[first : first + _CELLS_AT_ONCE + 1]
        start = first * _POINTS_A_CELL
        stop = start + (len(some_edges) - 1) * _POINTS_A_CELL
        values = np.array(kernel([places[:stop, None]], [places[start:stop]]))
        for cell, block in enumerate(_upper_triangles(kernel, some_edges, fineness)):
            columns = slice(cell * _POINTS_A_CELL, (cell + 1) * _POINTS_A_CELL)
            values[start + columns.start : start + columns.stop, columns] = block
            values[start + columns.stop :, columns] = 0
        half[:, start:stop] = weighted[:, :stop] @ values
    upper = half @ weighted.T
    return upper + upper.T


def _upper_triangles(kernel: OfPairs, edges: Floats, fineness: float) -> Floats:
    """For each cell, what stands for the kernel at its pairs of points, in ∫∫ over x < x2."""
    lags, firsts, weights, of_first, of_second = _triangle_rule(round(fineness * _SHRINKING_CELLS))
    widths = np.diff(edges)[:, None]
    first = edges[:-1, None] + widths * firsts
    second = first + widths * lags
    # Rounding joins the two points of the very shortest lags, where a pole would give infinity.
    values = np.where(first == second, 0, kernel([first], [second]))
    return (of_first.T * (values * weights)[:, None]) @ of_second


@functools.cache
def _triangle_rule(shrinking: int) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """On 0 < x < x2 < 1: the lags, the x and the weights, and `_lagrange` at x and at x2."""
    edges = [0.0, *4.0 ** np.arange(-shrinking, 1)]
    lags, lag_weights = graded(edges, 2 * _HALF_WAVES_A_CELL, least=10)
    shares, share_weights = gauss(_POINTS_A_CELL)
    firsts = np.outer(1 - lags, shares).ravel()
    weights = np.outer((1 - lags) * lag_weights, share_weights).ravel()
    lags = lags.repeat(_POINTS_A_CELL)
    return lags, firsts, weights, _lagrange(firsts), _lagrange(firsts + lags)


def _lagrange(places: Floats) -> Floats:
    """The polynomial that is 1 at each Gauss point of (0, 1), over its weight; (places, points)."""
    nodes, _ = gauss(_POINTS_A_CELL)
    at_places = np.polynomial.legendre.legvander(2 * places - 1, _POINTS_A_CELL - 1)
    at_nodes = np.polynomial.legendre.legvander(2 * nodes - 1, _POINTS_A_CELL - 1)
    return (at_places * (2 * np.arange(_POINTS_A_CELL) + 1)) @ at_nodes.T


class _Part(Protocol):
    """Some of a rule's points, as a `Piece` has them."""

    @property
    def points(self) -> Floats: ...

    @property
    def weights(self) -> Floats: ...

    def sums(self, values: Floats, orders: Orders) -> Floats: ...


@dataclass(frozen=True)
class _Slab:
    """A part of a rule on a box."""

    points: Floats
    weights: Floats
    functions: Sequence[Floats]
    """For each side, of the shape (points, modes)."""

    def sums(self, values: Floats, orders: Orders) -> Floats:
        columns = values.shape[1]
        by_axis = values.T.reshape(columns, *map(len, self.functions))
        # The first axis is thin, and grows to all its modes, so it is taken last.
        first, *others = self.functions
        partial = np.moveaxis(contract(by_axis, others), 1, 0)
        return np.moveaxis(np.tensordot(first, partial, axes=(0, 0)), 1, -1).reshape(-1, columns)


def matrix_in_box(
    kernel: OfPairs, sides: Sequence[Side], lows: Sequence[float], fineness: float
) -> Floats:
    """Q on a box of two or three sides, with its lowest corner at `lows`."""
    finer = fineness * _FINER ** (1 / len(sides))
    return _corrected_sums(kernel, _slabs(sides, lows, fineness), _slabs(sides, lows, finer))


def matrix_in_domain(kernel: OfPairs, space: ListedSpace, modes: int, fineness: float) -> Floats:
    count = space.count(modes)
    points = (fineness * _points_a_side(modes, space.dimension)) ** space.dimension
    # A mesh's rules come in few sizes, and the one that checks must not be the same.
    degree = _LEAST_DEGREE if fineness >= 1 else _LEAST_DEGREE / 2
    pieces = rule_with(space, count, points, degree)
    finer = rule_with(
        space, count, _FINER * sum(len(piece.weights) for piece in pieces), _LEAST_DEGREE
    )
    return _corrected_sums(kernel, pieces, finer)


def seconds_by_pairs(shape: Sequence[int]) -> float:
    """About how long Q takes to work out and check, with so many modes along each axis."""
    if len(shape) == 1:
        points = _POINTS_A_CELL * (shape[0] / _HALF_WAVES_A_CELL + 2 * _SPARE_CELLS)
        return points**2 * (_SECONDS_A_PAIR + _SECONDS_A_MULTIPLY_ADD * shape[0])
    points = math.prod(_points_a_side(modes, len(shape)) for modes in shape)
    return points**2 * (1 + _FINER) * _SECONDS_A_PAIR


def seconds_in_domain(space: ListedSpace, modes: int) -> float:
    least, _, _ = space.rule_size(space.count(modes), _LEAST_DEGREE)
    points = max(least, _points_a_side(modes, space.dimension) ** space.dimension)
    return points**2 * (1 + _FINER) * _SECONDS_A_PAIR


def _points_a_side(modes: int, dimension: int) -> float:
    return _POINTS_A_MODE * modes + _SPARE_POINTS[dimension - 1]


def _slabs(sides: Sequence[Side], lows: Sequence[float], fineness: float) -> list[_Slab]:
    rules = []
    for side in sides:
        count = math.ceil(fineness * _points_a_side(side.modes, len(sides)))
        rules.append(composite_gauss(np.array([0, side.length]), count))
    (nodes, weights), *other_rules = rules
    thickness = max(1, _POINTS_A_SLAB // math.prod(len(each) for each, _ in other_rules))
    slabs = []
    for start in range(0, len(nodes), thickness):
        some = slice(start, start + thickness)
        axes, axis_weights = zip((nodes[some], weights[some]), *other_rules, strict=True)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(sides))
        products = functools.reduce(np.multiply.outer, axis_weights).ravel()
        functions = [side.functions(x).T for side, x in zip(sides, axes, strict=True)]
        slabs.append(_Slab(points + lows, products, functions))
    return slabs


def _corrected_sums(kernel: OfPairs, parts: Sequence[_Part], finer: Sequence[_Part]) -> Floats:
    underived = (0,) * parts[0].points.shape[1]

    def weighted_kernel(first: _Part, second: _Part) -> Floats:
        values = kernel(list(first.points.T[:, :, None]), list(second.points.T))
        return first.weights[:, None] * values

    def with_all_points(second: _Part) -> Floats:
        """∫ φ_m(x) k(x, x2) dx at one part's points x2; shape (modes, points)."""
        own = weighted_kernel(second, second)
        np.fill_diagonal(own, 0)
        missing = sum(weighted_kernel(first, second).sum(axis=0) for first in finer)
        missing -= own.sum(axis=0)
        sums: Floats | float = 0.0
        for first in parts:
            if first is not second:
                values = weighted_kernel(first, second)
                missing -= values.sum(axis=0)
                sums += first.sums(values, underived)
        np.fill_diagonal(own, missing)
        return sums + second.sums(own, underived)

    shares = (
        part.sums((with_all_points(part) * part.weights).T.copy(), underived) for part in parts
    )
    return functools.reduce(np.add, shares)
