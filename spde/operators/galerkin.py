"""The Galerkin matrix of a linear operator's terms, block by block."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Node, evaluate, names
from tfspde.spde.operators.partition import ABSENT, Partition, Reach
from tfspde.spde.operators.terms import Form, LinearTerm, Power
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Space, from_corner, powers
from tfspde.spde.space.points import named
from tfspde.spde.space.quadrature import Rule, graded
from tfspde.spde.space.side import Side

# Along a side, a rule resolves two modes and these half-waves of the coefficient. They are doubled
# until its mean square has settled, but only up to a number that depends on the axes that it has.
_SPARE_HALF_WAVES = 16
_MOST_SPARE_HALF_WAVES = (4096, 512, 64)
_SETTLED = 1e-13
# NumPy has the Gauss rule for a cell with so many half-waves, which saves importing SciPy's.
_HALF_WAVES_A_CELL = 64
_LEAST_POINTS_A_CELL = 8
_POINTS_AT_ONCE = 1024
# On a wall a coefficient is read this share of the side inwards, in case it jumps there.
_INSIDE_THE_WALL = 1e-13
# On a domain a coefficient counts as two more basis functions, and gets at least so many points.
_DEGREE_WITH_A_COEFFICIENT = 4.0
_LEAST_DOMAIN_POINTS = 10_000


def term_matrix(term: LinearTerm, space: Space, modes: int, partition: Partition) -> Floats:
    """One term on the modes of each block; shape (blocks, modes, modes)."""
    eigenvalues = space.eigenvalues(modes)
    matrix: Floats | None = None
    # The powers since the last form, which scale the rows of the next or the columns of the last.
    symbol = np.where(partition.modes == ABSENT, 0.0, term.factor)
    for link in term.chain:
        if isinstance(link, Power):
            symbol = symbol * powers(eigenvalues, link.exponent).ravel()[partition.modes]
            continue
        scaled = symbol[:, :, None] * _form_matrix(link, space, modes, partition)
        matrix = scaled if matrix is None else matrix @ scaled
        symbol = np.where(partition.modes == ABSENT, 0.0, 1.0)
    if matrix is None:
        return symbol[:, :, None] * np.eye(symbol.shape[1])
    return matrix * symbol[:, None, :]


def _form_matrix(form: Form, space: Space, modes: int, partition: Partition) -> Floats:
    if isinstance(space, ListedSpace):
        return _on_domain(form, space, partition.shape[0])[None]
    assert isinstance(space, Box)
    dimension = space.dimension
    sides = space.sides(modes)
    by_rule = [axis for axis in range(dimension) if form.reach(space, axis) == Reach.ALL]

    # The axes of the product are the groups along each side, then their rows, then their columns.
    shape = np.ones((3, dimension), dtype=int)
    shape[1:, by_rule] = [sides[axis].modes for axis in by_rule]
    matrix = _integrals(form, space, sides, by_rule).reshape(shape.ravel())
    for axis in range(dimension):
        if axis not in by_rule:
            derivative = _derivative(sides[axis], partition.groups(axis), form.trial[axis])
            shape = np.ones((3, dimension), dtype=int)
            shape[:, axis] = derivative.shape
            matrix = matrix * derivative.reshape(shape.ravel())
    size = partition.modes.shape[1]
    return matrix.reshape(partition.blocks, size, size)


def _derivative(side: Side, groups: Integers, order: int) -> Floats:
    """∫ φ_i ∂^order φ_j within each group, for a derivative that keeps each wavenumber apart."""
    plain = side.amplitudes()[groups][:, :, None]
    derived = side.amplitudes(order)[groups][:, None, :]
    wavenumbers = side.wavenumbers[groups]
    same_wave = wavenumbers[:, :, None] == wavenumbers[:, None, :]
    return np.where(same_wave, (plain.conj() * derived).real / np.abs(plain) ** 2, 0.0)


def _integrals(form: Form, space: Box, sides: Sequence[Side], axes: list[int]) -> Floats:
    """The form along these axes alone. The result has their rows, and then their columns."""
    if not axes:
        return np.array(form.coefficient, dtype=float)
    coefficient = from_corner(form.coefficient, space.corner)
    spare = _spare_half_waves(coefficient, space)
    rules = {}
    places = {}
    for axis in axes:
        length = sides[axis].length
        if axis == form.wall:
            rules[axis] = np.array([0.0, length]), np.array([-1.0, 1.0])
            places[axis] = length * np.array([_INSIDE_THE_WALL, 1 - _INSIDE_THE_WALL])
        else:
            rules[axis] = _line(coefficient, space, axis, 2 * sides[axis].modes + 2 + spare)
            places[axis] = rules[axis][0]

    def functions(axis: int, part: slice) -> tuple[Floats, Floats]:
        """The weighted test functions and the trial functions, at a part of an axis's points."""
        nodes, weights = rules[axis]
        tests = sides[axis].functions(nodes[part], form.test[axis]) * weights[part]
        return tests, sides[axis].functions(nodes[part], form.trial[axis])

    # All products of two functions are held at once, except along the axis that has the most.
    *shorter, longest = sorted(axes, key=lambda axis: sides[axis].modes)
    values = _values(coefficient, {axis: places[axis] for axis in (*shorter, longest)})
    for axis in shorter:
        tests, trials = functions(axis, slice(None))
        values = np.tensordot(values, tests[:, None] * trials, axes=(0, 2))

    count = sides[longest].modes
    lines = np.moveaxis(values, 0, -1)
    result = np.zeros((*lines.shape[:-1], count, count))
    for start in range(0, lines.shape[-1], _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        tests, trials = functions(longest, part)
        for index in np.ndindex(lines.shape[:-1]):
            result[index] += (tests * lines[index][part]) @ trials.T

    rows = 2 * np.argsort([*shorter, longest])
    return result.transpose(*rows, *(rows + 1))


def _values(coefficient: Node, places: dict[int, Floats]) -> Floats:
    """On the product of these points, with the axes in the order in which they are given."""
    axes = np.ix_(*places.values())
    variables = {SPACE_NAMES[axis]: points for axis, points in zip(places, axes, strict=True)}
    return evaluate(coefficient, variables) * np.ones([len(points) for points in places.values()])


def _line(coefficient: Node, space: Box, axis: int, half_waves: int) -> Rule:
    """A rule along one side, whose cells follow the coefficient's jumps and peaks."""
    length = space.lengths[axis]
    edges = [0.0]
    for low, high in itertools.pairwise(feature_edges(coefficient, space.lengths)[axis]):
        cells = math.ceil(half_waves * (high - low) / length / _HALF_WAVES_A_CELL)
        edges += np.linspace(low, high, cells + 1)[1:].tolist()
    return graded(edges, half_waves / length, _LEAST_POINTS_A_CELL)


def _spare_half_waves(coefficient: Node, space: Box) -> int:
    """How many a rule must resolve for the coefficient alone."""
    axes = sorted(SPACE_NAMES.index(name) for name in names(coefficient))
    if not axes:
        return 0

    def square(half_waves: int) -> float:
        rules = {axis: _line(coefficient, space, axis, half_waves) for axis in axes}
        values = _values(coefficient, {axis: nodes for axis, (nodes, _) in rules.items()}) ** 2
        for _, weights in rules.values():
            values = np.tensordot(weights, values, axes=1)
        return float(values)

    spare = _SPARE_HALF_WAVES
    while spare < _MOST_SPARE_HALF_WAVES[len(axes) - 1]:
        if math.isclose(square(spare), square(2 * spare), rel_tol=_SETTLED):
            break
        spare *= 2
    return spare


def _on_domain(form: Form, space: ListedSpace, count: int) -> Floats:
    degree = _DEGREE_WITH_A_COEFFICIENT
    while names(form.coefficient) and space.rule_size(count, degree)[0] < _LEAST_DOMAIN_POINTS:
        degree *= 1.25
    each_mode = np.eye(count)
    matrix = np.zeros((count, count))
    for piece in space.rule(count, degree, kept=False):
        weights = piece.weights * evaluate(form.coefficient, named(piece.points))
        matrix += piece.sums(weights[:, None] * piece.values(each_mode, form.trial), form.test)
    return matrix
