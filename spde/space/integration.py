"""Integrals over a box: of given data against the basis, and of functions of a state.

A rule on a box is a product of one rule for each side. Initial data and forcing are projected
here, so the rules are part of a seed's trajectories, and their sizes must stay.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate, parts_in
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Projection
from tfspde.spde.space.quadrature import Rule, composite_gauss, contract, graded, resolving_points
from tfspde.spde.space.side import Side

Sides = tuple[Side, ...]

# Equal cells have so many Gauss points, and at first one cell serves about so many modes.
_POINTS_A_CELL = 24
_MODES_A_CELL = 8
# The most points a side in equal cells, by dimension.
_MAX_EVEN_POINTS = (2**15, 1600, 200)
# The most points in all of a rule that follows features: for a projection, and for each state.
_MAX_GRADED_POINTS = 2**26
_MAX_GRADED_POINTS_A_STATE = 2**23
# The fewest points in a cell of a fine rule that follows features, by dimension.
_LEAST_FINE_POINTS = (16, 12, 8)
# The half-waves that a function of place may have in an integral's plain rule, and in its fine
# one by dimension.
_PLAIN_ROOM = 16
_FINE_ROOM = (128, 64, 32)
# The numbers that are worked on at once, which bounds the memory.
_NUMBERS_AT_ONCE = 2**20

# Relative errors: at which halving stops; below which equal cells always stay, since seeds'
# trajectories rest on them; and what is reported of a feature that is too costly to follow.
_SETTLED = 1e-13
_GOOD_ENOUGH = 1e-6
_UNRESOLVED = 1e-2
# The relative error in an integral's functions of place, beyond which its fine rule is taken.
_WEIGHT_TOLERANCE = 1e-10


class _Sums(NamedTuple):
    """What one rule gives for a function."""

    coefficients: Floats
    norm: float

    def gap(self, other: Floats) -> float:
        """The distance to other coefficients, relative to the function's norm."""
        if not self.norm:
            return 0.0
        with np.errstate(all="ignore"):
            return float(np.linalg.norm(self.coefficients - other)) / self.norm


@functools.lru_cache(maxsize=8)
def project(sides: Sides, function: Node, adaptive: bool) -> Projection:
    """The coefficients of a function of place, by Gauss rules.

    A sine transform of samples would alias unless the function's odd extension were smooth. Gauss
    rules need no boundary condition. Equal cells come first. If the function has features that
    those may have missed, cells that follow the features overrule them, or without `adaptive` only
    correct their estimate of the error.
    """
    if function == 0:
        return Projection(np.zeros([side.modes for side in sides]), 0.0)
    even = _project_evenly(sides, function)

    # Two rules that follow the features, whose difference is the error of the coarser.
    modes = _most_modes(sides)
    coarse = feature_rules(sides, function, half_waves=modes + 32, least=5)
    if coarse is None or not math.isfinite(even.error):
        return even
    least = _LEAST_FINE_POINTS[len(sides) - 1]
    fine = feature_rules(sides, function, half_waves=1.5 * modes + 64, least=least)
    if fine is None or _point_count(fine) > _MAX_GRADED_POINTS:
        return Projection(even.coefficients, max(even.error, _UNRESOLVED))

    following = _project_on(sides, function, fine)
    if not math.isfinite(following.norm):
        return even
    error = following.gap(_project_on(sides, function, coarse).coefficients)
    missed = following.gap(even.coefficients)

    consistent = missed <= 3 * (even.error + error) + 1e-12
    far_better = max(missed, even.error) > max(100 * error, _GOOD_ENOUGH)
    if consistent and not far_better:
        return even
    if adaptive:
        return Projection(following.coefficients, error)
    return Projection(even.coefficients, missed)


def feature_rules(sides: Sides, function: Node, half_waves: float, least: int) -> list[Rule] | None:
    """A rule for each side that follows the function's features; None if it has none.

    Each resolves so many `half_waves` along its side, and has at least `least` points a cell.
    """
    edges_by_side = feature_edges(function, tuple(side.length for side in sides))
    if all(len(edges) == 2 for edges in edges_by_side):
        return None
    return [graded(edges, half_waves / edges[-1], least) for edges in edges_by_side]


def project_samples(sides: Sides, samples: Floats) -> Floats:
    """The coefficients of the cubic spline through `samples`, which span the box evenly."""
    # Each takes the first axis and puts its own last, so they end in order.
    for side in sides:
        samples = _project_first_axis(side, samples)
    return samples


def integrals(
    sides: Sides, states: Mapping[str, Floats], integrand: Node, degree: int, adaptive: bool
) -> Floats:
    """The integral of an expression in the fields and the place, for each trajectory.

    `states` has each field's coefficients, with the trajectories first. The rule is exact for a
    polynomial of this `degree` in the fields.
    """
    rules = _integration_rules(sides, integrand, degree, adaptive)
    later_sides = zip(sides[1:], rules[1:], strict=True)
    later_functions = [side.functions(nodes) for side, (nodes, _) in later_sides]
    trajectories = len(next(iter(states.values())))

    result = np.zeros(trajectories)
    for slab in _slabs(rules, sides[0].modes // 16):
        first_nodes, _ = slab[0]
        functions = [sides[0].functions(first_nodes), *later_functions]
        shape = [len(nodes) for nodes, _ in slab]
        # An expression holds several arrays of values while it is evaluated.
        batch = max(1, _NUMBERS_AT_ONCE // 8 // _point_count(slab))
        for start in range(0, trajectories, batch):
            rows = slice(start, start + batch)
            fields = {name: _at_points(state[rows], functions) for name, state in states.items()}
            values = evaluate(integrand, _coordinates(slab) | fields)
            values = np.broadcast_to(values, (len(result[rows]), *shape))
            result[rows] += contract(values, _weight_columns(slab)).ravel()
    return result


def _at_points(states: Floats, functions: Sequence[Floats]) -> Floats:
    """The values of sums of basis functions. With no axis of modes, it is one number for each."""
    if states.ndim == 1:
        return states.reshape(-1, *[1] * len(functions))
    return contract(states, functions)


@functools.lru_cache(maxsize=64)
def _integration_rules(sides: Sides, integrand: Node, degree: int, adaptive: bool) -> list[Rule]:
    """One Gauss rule a side, unless the integrand's functions of place need a finer rule."""
    dimension = len(sides)
    plain = []
    for side in sides:
        count = resolving_points(degree * side.modes + _PLAIN_ROOM)
        plain.append(composite_gauss(np.array([0, side.length]), count))
    functions_of_place = parts_in(integrand, SPACE_NAMES)
    if not adaptive or not functions_of_place:
        return plain

    half_waves = degree * _most_modes(sides) + _FINE_ROOM[dimension - 1]
    fine = feature_rules(sides, integrand, half_waves, _LEAST_FINE_POINTS[dimension - 1])
    if fine is None:
        fine = [graded([0, side.length], half_waves / side.length, 8) for side in sides]
    if _point_count(fine) > max(_MAX_GRADED_POINTS_A_STATE, 4 * _point_count(plain)):
        return plain

    # The rules are compared on each function's mean and first cosines.
    probes = tuple(Side(side.length, "neumann", 2) for side in sides)
    for function in functions_of_place:
        rough = _project_on(probes, function, plain).coefficients
        if _project_on(probes, function, fine).gap(rough) > _WEIGHT_TOLERANCE:
            return fine
    return plain


def _project_evenly(sides: Sides, function: Node) -> Projection:
    """Equal cells are halved until the result settles or, at a kink or a jump, until a limit."""

    first_cells = [2 * math.ceil(side.modes / _MODES_A_CELL / 2) for side in sides]

    def on_cells(multiple: int) -> _Sums:
        edges_by_side = [
            np.linspace(0, side.length, multiple * cells + 1)
            for side, cells in zip(sides, first_cells, strict=True)
        ]
        rules = [composite_gauss(edges, _POINTS_A_CELL) for edges in edges_by_side]
        return _project_on(sides, function, rules)

    multiple = 1
    previous = on_cells(multiple)
    while True:
        multiple *= 2
        current = on_cells(multiple)
        if not math.isfinite(current.norm):
            return Projection(current.coefficients, math.inf)
        error = current.gap(previous.coefficients)
        # A function that is 0 at every point so far may have a bump between them.
        settled = current.norm > 0 and error < _SETTLED
        next_points = math.prod(2 * multiple * cells * _POINTS_A_CELL for cells in first_cells)
        next_is_too_large = next_points > _MAX_EVEN_POINTS[len(sides) - 1] ** len(sides)
        if settled or next_is_too_large:
            return Projection(current.coefficients, error)
        previous = current


def _project_on(sides: Sides, function: Node, rules: Sequence[Rule]) -> _Sums:
    """The function's coefficients and its norm, by these rules."""
    later_matrices = list(map(_weighted_functions, sides[1:], rules[1:]))
    coefficients = np.zeros([side.modes for side in sides])
    squared_norm = 0.0
    for slab in _slabs(rules, sides[0].modes):
        with np.errstate(all="ignore"):
            values = np.array(evaluate(function, _coordinates(slab)), ndmin=len(sides))
            matrices = [_weighted_functions(sides[0], slab[0]), *later_matrices]
            coefficients += _summed(values, matrices)
            squared_norm += _summed(np.square(values), _weight_columns(slab)).item()
    return _Sums(coefficients, math.sqrt(squared_norm))


def _project_first_axis(side: Side, samples: Floats) -> Floats:
    """From samples of the shape (points, ...) to the coefficients of their spline, (..., modes)."""
    from scipy.interpolate import make_interp_spline

    cells = len(samples) - 1
    knots = np.linspace(0, side.length, cells + 1)
    spline = make_interp_spline(knots, samples, k=min(3, cells))
    nodes, weights = composite_gauss(knots, resolving_points(side.modes / cells))

    result = np.zeros((*samples.shape[1:], side.modes))
    at_once = max(1, _NUMBERS_AT_ONCE // max(side.modes, samples[0].size))
    for start in range(0, len(nodes), at_once):
        some = slice(start, start + at_once)
        weighted = side.functions(nodes[some]) * weights[some]
        result += np.tensordot(spline(nodes[some]), weighted, axes=(0, 1))
    return result


def _slabs(rules: Sequence[Rule], least_numbers_a_node: int) -> Iterator[list[Rule]]:
    """The rule in pieces along its first axis, each small enough to be worked on at once."""
    numbers_a_node = max(least_numbers_a_node, _point_count(rules[1:]))
    thickness = max(1, _NUMBERS_AT_ONCE // numbers_a_node)
    nodes, weights = rules[0]
    for start in range(0, len(nodes), thickness):
        some = slice(start, start + thickness)
        yield [(nodes[some], weights[some]), *rules[1:]]


def _most_modes(sides: Sides) -> int:
    return max(side.modes for side in sides)


def _point_count(rules: Sequence[Rule]) -> int:
    return math.prod(len(nodes) for nodes, _ in rules)


def _coordinates(rules: Sequence[Rule]) -> dict[str, Floats]:
    """x, y and z, as arrays that broadcast to all the points."""
    axes = np.ix_(*(nodes for nodes, _ in rules))
    return dict(zip(SPACE_NAMES, axes, strict=False))


def _weight_columns(rules: Sequence[Rule]) -> list[Floats]:
    """For each side, the matrix of the shape (points, 1) that integrates along it."""
    return [weights[:, None] for _, weights in rules]


def _weighted_functions(side: Side, rule: Rule) -> Floats:
    """The matrix of the shape (points, modes) that projects along a side."""
    nodes, weights = rule
    return (side.functions(nodes) * weights).T


def _summed(values: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each axis of `values` by its matrix, the last first.

    An axis along which the values do not vary may have the length 1.
    """
    for matrix in reversed(matrices):
        if values.shape[-1] == 1:
            matrix = matrix.sum(axis=0, keepdims=True)
        values = np.tensordot(matrix, values, axes=(0, -1))
    return values
