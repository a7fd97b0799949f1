"""Generous quadrature rules, with the basis at their points as dense matrices."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.disc import Disc
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Orders, Space, from_corner
from tfspde.spde.space.no_space import NoSpace, OnePoint
from tfspde.spde.space.quadrature import contract, graded, resolving_points
from tfspde.spde.space.side import Side

EXACT_DEGREE = 10
"""Products of so many basis functions are integrated to rounding, on a box and on a disc."""
MESH_DEGREE = 4
"""A mesh's cells are small beside the modes' waves, so this leaves less than the basis's error."""
SPARE_HALF_WAVES = 32
"""Along a side, for what is no polynomial: functions of place, and such as sin(u)."""
LEAST_POINTS_A_PANEL = 8
MAX_NUMBERS = 2**25
"""In one matrix, or in one field on the grid. That is 268 MB."""


class TooLargeError(ValueError):
    """The plain engine's dense matrices would not fit in memory."""


class Rule(Protocol):
    """Points and weights, and the basis of one level at the points."""

    @property
    def coordinates(self) -> Mapping[str, Floats]:
        """x, y and z, as arrays that broadcast to the shape of `weights`."""

    @property
    def weights(self) -> Floats: ...

    def values(self, coefficients: Floats, orders: Orders) -> Floats:
        """Σ c_i ∂^orders φ_i at each point."""

    def integrals(self, values: Floats, orders: Orders) -> Floats:
        """∫ values·∂^orders φ_i for each mode."""

    def variance(self, variances: Floats) -> Floats:
        """Σ variance_i φ_i² at each point."""


class BoxRule:
    """The product of one rule for each side, with a matrix for each side."""

    def __init__(
        self, sides: Sequence[Side], lines: Sequence[tuple[Floats, Floats]], corner: Sequence[float]
    ) -> None:
        """`lines` has the nodes, measured from the `corner`, and the weights along each side."""
        self._corner = corner
        self._sides = sides
        self._lines = lines
        self._matrices: dict[Orders, list[Floats]] = {}
        axes = np.ix_(*(low + nodes for (nodes, _), low in zip(lines, corner, strict=True)))
        self.coordinates = dict(zip(SPACE_NAMES, axes, strict=False))
        self.weights = functools.reduce(np.multiply.outer, [weights for _, weights in lines])

    def _basis(self, orders: Orders) -> list[Floats]:
        """For each side, a matrix of the shape (modes, points)."""
        if orders not in self._matrices:
            self._matrices[orders] = [
                side.functions(nodes, order)
                for side, (nodes, _), order in zip(self._sides, self._lines, orders, strict=True)
            ]
        return self._matrices[orders]

    def values(self, coefficients: Floats, orders: Orders) -> Floats:
        return contract(coefficients, self._basis(orders))

    def integrals(self, values: Floats, orders: Orders) -> Floats:
        return contract(self.weights * values, [matrix.T for matrix in self._basis(orders)])

    def variance(self, variances: Floats) -> Floats:
        functions = self._basis((0,) * len(self._sides))
        return contract(variances, [matrix**2 for matrix in functions])

    def walls(self, axis: int) -> "BoxRule":
        """The rule for the two walls across an axis. Its weights carry the outward normal."""
        ends = np.array([0.0, self._sides[axis].length])
        lines = list(self._lines)
        lines[axis] = ends, np.array([-1.0, 1.0])
        return BoxRule(self._sides, lines, self._corner)


class DomainRule:
    """A rule on a disc, a polygon or a mesh, with the whole basis in one matrix."""

    def __init__(self, space: ListedSpace, count: int, degree: int) -> None:
        self._count = count
        self._pieces = list(space.rule(count, degree, kept=False))
        self._matrices: dict[Orders, Floats] = {}
        points = np.concatenate([piece.points for piece in self._pieces])
        self.coordinates = dict(zip(SPACE_NAMES, points.T, strict=False))
        self.weights = np.concatenate([piece.weights for piece in self._pieces])

    def _basis(self, orders: Orders) -> Floats:
        """Shape (points, modes)."""
        if orders not in self._matrices:
            each_mode = np.eye(self._count)
            blocks = [piece.values(each_mode, orders) for piece in self._pieces]
            self._matrices[orders] = np.concatenate(blocks)
        return self._matrices[orders]

    def values(self, coefficients: Floats, orders: Orders) -> Floats:
        return self._basis(orders) @ coefficients

    def integrals(self, values: Floats, orders: Orders) -> Floats:
        return (self.weights * values) @ self._basis(orders)

    def variance(self, variances: Floats) -> Floats:
        return self._basis((0,) * len(self.coordinates)) ** 2 @ variances


def rule_size(space: Space, modes: int, degree: int = EXACT_DEGREE) -> tuple[int, int]:
    """About how many points a level's rule has, and how many entries its largest matrix."""
    if isinstance(space, ListedSpace):
        (count,) = space.shape(modes)
        points = space.rule_size(count, _domain_degree(space))[0]
        return points, points * count
    shape = space.shape(modes)
    points_a_side = [resolving_points(_half_waves(count, degree)) for count in shape]
    return math.prod(points_a_side[: space.dimension]), max(points_a_side) * max(shape)


def generous_rule(
    space: Space, modes: int, functions_of_place: Sequence[Node], degree: int = EXACT_DEGREE
) -> Rule:
    """A rule for one level. On a box it has this degree, and follows these functions' features."""
    if isinstance(space, NoSpace):
        return OnePoint()
    _refuse_if_too_large(max(rule_size(space, modes, degree)), modes)
    if isinstance(space, ListedSpace):
        (count,) = space.shape(modes)
        return DomainRule(space, count, _domain_degree(space))

    assert isinstance(space, Box)
    functions = [from_corner(function, space.corner) for function in functions_of_place]
    all_edges = feature_edges(Call("+", (0.0, *functions)), space.lengths)
    sides = space.sides(modes)
    lines = [
        graded(edges, _half_waves(side.modes, degree) / side.length, LEAST_POINTS_A_PANEL)
        for edges, side in zip(all_edges, sides, strict=True)
    ]
    _refuse_if_too_large(math.prod(len(nodes) for nodes, _ in lines), modes)
    return BoxRule(sides, lines, space.corner)


def _half_waves(modes: int, degree: int) -> int:
    """Those that the rule along a side resolves."""
    return degree * modes + SPARE_HALF_WAVES


def _domain_degree(space: ListedSpace) -> int:
    return EXACT_DEGREE if isinstance(space, Disc) else MESH_DEGREE


def _refuse_if_too_large(numbers: int, modes: int) -> None:
    if numbers > MAX_NUMBERS:
        raise TooLargeError(
            f"modes = {modes} is too many for the plain engine, whose dense arrays would hold "
            f"{numbers} numbers each; the limit is {MAX_NUMBERS}. Take fewer modes, or the "
            'compiled engine: engine="compiled", with NUMBA_DISABLE_JIT unset'
        )
