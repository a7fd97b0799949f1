"""Harmonic functions on a box, by spectral elements.

One polynomial is tried first, which serves if the function is smooth up to the corners. Mostly it
is not, even for smooth values: where two walls meet it has a term r²·log r, or a jump if their
values differ. So the cells then shrink towards every wall, and are halved wherever the values need
it. The equations are solved in the eigenvectors of each side, after Lynch, Rice and Thomas.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, bind
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.line import Line
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.harmonic.cells import Cells
from tfspde.spde.space.harmonic.interface import Probes, probed, sizes
from tfspde.spde.space.interface import SPACE_NAMES, Orders
from tfspde.spde.space.points import named
from tfspde.spde.space.quadrature import composite_gauss, contract


class _Fineness(NamedTuple):
    whole_degree: int
    """Of the one polynomial that is tried first."""
    degree: int
    at_a_wall: float
    """Cells shrink to this share of the shortest side."""
    narrowest: float
    """No cell below this share of its side is halved."""
    most_cells: int
    """Along a side."""
    tolerance: float
    """A cell is halved if it misses the values by this share of their size."""


_FINENESS = {
    2: _Fineness(28, 12, at_a_wall=3e-3, narrowest=2.0**-18, most_cells=96, tolerance=1e-9),
    3: _Fineness(18, 8, at_a_wall=2e-2, narrowest=2.0**-10, most_cells=16, tolerance=1e-6),
}
# On an interval w is a straight line, or with a net inflow a parabola.
_DEGREE_ON_A_LINE = 2
# Each cell towards a wall ends this many times closer to it than the one before.
_SHRINKING = 3
# One polynomial will do if its last coefficients are below this share of its largest.
_CONVERGED = 1e-12
# Two of them, since a function that is even or odd has only every second one.
_LAST_COEFFICIENTS = 2
# Values are checked along a side on so many lines across the wall, and on those through features.
_LINES_ACROSS = 17
# The second pass solves for what rounding has left of the first.
_PASSES = 2
# Points are taken as a grid, unless that has this many times as many.
_GRID_EXCESS = 64


@dataclass(frozen=True, eq=False)
class BoxHarmonics:
    space: Box | Line
    sides: tuple[Cells, ...]
    series: Floats
    """Shape (functions, series along x, ...)."""
    laplacians: "BoxHarmonics | None" = None

    def values(self, coordinates: Sequence[Floats], orders: Orders) -> Floats:
        distinct = [np.unique(each, return_inverse=True) for each in coordinates]
        axes = [values for values, _ in distinct]
        places = [place for _, place in distinct]
        together = np.broadcast(*coordinates)
        if math.prod(map(len, axes)) <= _GRID_EXCESS * together.size:
            index: tuple[Any, ...] = (..., *places)
            return self._on_grid(axes, orders)[index]
        by_point = [self._on_grid(np.reshape(point, (-1, 1)), orders) for point in together]
        return np.stack(by_point, axis=-1).reshape(-1, *together.shape)

    def _on_grid(self, axes: Sequence[Floats] | Floats, orders: Orders) -> Floats:
        along = zip(self.sides, axes, orders, strict=True)
        return contract(self.series, [cells.at(points, order) for cells, points, order in along])

    def coefficients(self, modes: int) -> Floats:
        along = zip(self.sides, self.space.sides(modes), strict=True)
        return contract(self.series, [cells.against(side) for cells, side in along])

    def products(self) -> Floats:
        squares = functools.reduce(np.multiply.outer, [cells.squares for cells in self.sides])
        rows = self.series.reshape(len(self.series), -1)
        return rows * squares.ravel() @ rows.T

    @property
    def converged(self) -> bool:
        """For one polynomial: whether a higher degree would add nothing."""
        relative = np.abs(self.series) / sizes(self.series)
        last = range(-_LAST_COEFFICIENTS, 0)
        return all(relative.take(last, axis).max() < _CONVERGED for axis in range(1, relative.ndim))


@dataclass(frozen=True, eq=False)
class BoxWalls:
    space: Box | Line
    sides: tuple[Cells, ...]
    error: float = 0.0

    @classmethod
    def resolving(cls, space: Box | Line, probes: Probes) -> "BoxWalls":
        if space.dimension == 1:
            return cls(space, (Cells(np.array(space.bounds[0]), _DEGREE_ON_A_LINE),))
        fineness = _FINENESS[space.dimension]
        checks = [_Check(space, probes, axis) for axis in range(space.dimension)]

        whole = cls(
            space, tuple(Cells(np.array(ends), fineness.whole_degree) for ends in space.bounds)
        )
        misses = [check.misses(cells) for check, cells in zip(checks, whole.sides, strict=True)]
        if max(each.largest.max() for each in misses) < _CONVERGED and whole._suffices_for(probes):
            return whole

        sides = tuple(check.resolving_cells(fineness) for check in checks)
        errors = [
            check.misses(cells).shares.sum() for check, cells in zip(checks, sides, strict=True)
        ]
        return cls(space, sides, float(max(errors)))

    def _suffices_for(self, probes: Probes) -> bool:
        """All walls have equally many probes, and those with one number belong together."""
        values = [
            probed(each, named(points)) for each, points in zip(probes, self.points, strict=True)
        ]
        return self.extended(values).converged

    @functools.cached_property
    def points(self) -> list[Floats]:
        nodes = np.meshgrid(*(cells.nodes for cells in self.sides), indexing="ij", copy=False)
        by_wall: list[Floats] = []
        for axis in range(len(self.sides)):
            for end in (0, -1):
                coordinates = [each.take(end, axis).ravel() for each in nodes]
                by_wall.append(np.stack(coordinates, axis=1))
        return by_wall

    def extended(self, values: Sequence[Floats]) -> BoxHarmonics:
        solution, inflows = self._fixed_and_inflows(values)
        weights = self._weights()
        every_axis = tuple(range(1, solution.ndim))
        along = list(zip(self.sides, self.space.ends, strict=True))
        eigenvalues, vectors = zip(*(cells.eigenpairs(ends) for cells, ends in along), strict=True)
        rates = functools.reduce(np.add.outer, eigenvalues)

        laplacians = None
        if all(end.admits_constants for ends in self.space.ends for end in ends):
            constants = inflows.sum(axis=every_axis, keepdims=True) / weights.sum()
            inflows -= constants * weights
            laplacians = self._constant(constants)
            # This leaves the constant out of w, which so has the mean 0.
            rates.flat[0] = math.inf

        roots = [cells.energy_root(ends) for cells, ends in along]
        for _ in range(_PASSES):
            residual = inflows - self._stiffness_times(solution, roots)
            correction = contract(residual, vectors) / rates
            solution += contract(correction, [each.T for each in vectors])
        series = contract(solution, [cells.to_series for cells in self.sides])
        return BoxHarmonics(self.space, self.sides, series, laplacians)

    def _weights(self, without: int | None = None) -> Floats:
        """Of the rule on all nodes, or on a wall across the axis that it is `without`."""
        along = [cells.weights for cells in self.sides]
        if without is not None:
            along[without] = np.ones(1)
        return functools.reduce(np.multiply.outer, along)

    def _fixed_and_inflows(self, values: Sequence[Floats]) -> tuple[Floats, Floats]:
        """At each node: what Dirichlet walls fix, and the integral of the other walls' values."""
        shape = tuple(len(cells.nodes) for cells in self.sides)
        fixed = np.zeros((len(values[0]), *shape))
        inflows = np.zeros_like(fixed)
        walls_at_node = np.zeros(shape)
        for number, on_wall in enumerate(values):
            axis, end = divmod(number, 2)
            condition = self.space.ends[axis][end]
            wall = [slice(None)] * len(shape)
            wall[axis] = slice(-1, None) if end else slice(1)
            on_nodes = on_wall.reshape(fixed[:, *wall].shape)
            if condition.vanishes:
                fixed[:, *wall] += on_nodes
                walls_at_node[*wall] += 1
            elif not condition.periodic:
                inflows[:, *wall] += on_nodes * self._weights(without=axis)
        # Where two walls meet, the mean of their values holds.
        fixed /= np.maximum(walls_at_node, 1)
        for axis, ends in enumerate(self.space.ends):
            if ends.periodic:
                joined = np.moveaxis(fixed, axis + 1, 0)
                joined[[0, -1]] = (joined[0] + joined[-1]) / 2
        return fixed, inflows

    def _stiffness_times(self, values: Floats, roots: Sequence[Floats]) -> Floats:
        """The integral of -Δ of a function against that of each node, in the weak sense."""
        result = np.zeros_like(values)
        for axis, root in enumerate(roots):
            along_axis = np.moveaxis(values, axis + 1, -1) @ root.T @ root
            result += np.moveaxis(along_axis, -1, axis + 1) * self._weights(without=axis)
        return result

    def _constant(self, constants: Floats) -> BoxHarmonics:
        sides = tuple(Cells(np.array(ends), degree=0) for ends in self.space.bounds)
        return BoxHarmonics(self.space, sides, constants)


class _Misses(NamedTuple):
    """By how much each cell misses the probes, relative to their size."""

    largest: Floats
    shares: Floats
    """The integral over the cell, as a share of the side."""


class _Check:
    """How well the cells along one axis follow the probes, on the walls that run along it."""

    def __init__(self, space: Box | Line, probes: Probes, axis: int) -> None:
        self._bounds = space.bounds
        self._axis = axis
        self._probes = []
        for wall, functions in enumerate(probes):
            runs_along_the_axis = wall // 2 != axis
            has_values = any(function != 0 for function in functions)
            if runs_along_the_axis and has_values:
                self._probes.append((wall, functions))
        on_their_walls = []
        for wall, functions in self._probes:
            across, end = divmod(wall, 2)
            place = {SPACE_NAMES[across]: space.bounds[across][end]}
            on_their_walls += [bind(function, place) for function in functions]
        self._features = _features(on_their_walls, space.bounds)

    def resolving_cells(self, fineness: _Fineness) -> Cells:
        low, high = self._bounds[self._axis]
        shortest = np.ptp(self._bounds, axis=1).min()
        distances = [(high - low) / 2]
        while distances[-1] > fineness.at_a_wall * shortest:
            distances.append(distances[-1] / _SHRINKING)
        inward = np.array([0.0, *reversed(distances)])
        cells = Cells(np.append(low + inward, high - inward[-2::-1]), fineness.degree)

        while (room := fineness.most_cells - len(cells.widths)) > 0:
            misses = self.misses(cells)
            is_wide = cells.widths > fineness.narrowest * (high - low)
            poor = np.flatnonzero(is_wide & (misses.largest > fineness.tolerance))
            if not len(poor):
                break
            worst = poor[np.argsort(-misses.shares[poor])[:room]]
            middles = cells.edges[worst] + cells.widths[worst] / 2
            cells = Cells(np.union1d(cells.edges, middles), cells.degree)
        return cells

    def misses(self, cells: Cells) -> _Misses:
        edges = np.union1d(cells.edges, self._features[self._axis])
        points, weights = composite_gauss(edges, 2 * cells.degree)
        to_points = cells.at(points)
        largest = np.zeros(len(points))
        mean = np.zeros(len(points))
        for values, at_nodes in zip(
            self._on_lines(points), self._on_lines(cells.nodes), strict=True
        ):
            gaps = np.abs(at_nodes @ cells.to_series @ to_points - values) / sizes(values)
            largest = np.maximum(largest, gaps.max(axis=(0, 1)))
            mean = np.maximum(mean, gaps.mean(axis=1).max(axis=0))

        cell_of_point = cells.cell_of(points)
        by_cell = np.zeros(len(cells.widths))
        np.maximum.at(by_cell, cell_of_point, largest)
        shares = np.bincount(cell_of_point, mean * weights, len(by_cell)) / weights.sum()
        return _Misses(by_cell, shares)

    def _on_lines(self, points: Floats) -> Iterator[Floats]:
        """For each wall, the probes' values with the shape (probes, lines, points)."""
        for wall, functions in self._probes:
            coordinates = {}
            for axis, ends in enumerate(self._bounds):
                if axis == self._axis:
                    values = points[None]
                elif axis == wall // 2:
                    values = np.array([[ends[wall % 2]]])
                else:
                    edges = np.union1d(np.linspace(*ends, _LINES_ACROSS), self._features[axis])
                    values = (edges[:-1, None] + edges[1:, None]) / 2
                coordinates[SPACE_NAMES[axis]] = values
            yield probed(functions, coordinates)


def _features(functions: Sequence[Node], bounds: Sequence[tuple[float, float]]) -> list[Floats]:
    """Along each axis, edges that bracket the functions' jumps and narrow peaks."""
    from_corner = {
        name: Call("+", (name, low)) for name, (low, _) in zip(SPACE_NAMES, bounds, strict=False)
    }
    lengths = tuple(high - low for low, high in bounds)
    all_edges = [np.array(ends) for ends in bounds]
    for function in set(functions):
        for axis, edges in enumerate(feature_edges(bind(function, from_corner), lengths)):
            all_edges[axis] = np.union1d(all_edges[axis], bounds[axis][0] + np.array(edges[1:-1]))
    return all_edges
