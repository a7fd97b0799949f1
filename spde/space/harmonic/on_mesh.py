"""Harmonic functions on a polygon or a mesh, by the finite elements of its eigenfunctions.

Cells at the wall are divided where the values need it. The eigenfunctions are still piecewise
polynomials on the finer mesh, so integrals against them are exact.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.eigensolver import factorised
from tfspde.spde.space.domains.elements import (
    Elements,
    cell_rule,
    element,
    interpolation,
    refined,
    shape_functions,
)
from tfspde.spde.space.domains.meshed import Meshed
from tfspde.spde.space.harmonic.interface import Probes, probed, sizes
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.points import named
from tfspde.spde.space.quadrature import gauss


class _Fineness(NamedTuple):
    tolerance: float
    """A cell is divided if it misses the values by this share of their size."""
    most_rounds: int
    most_unknowns: int
    """A mesh that has so many is not refined again."""


_FINENESS = {2: _Fineness(1e-7, 12, 40_000), 3: _Fineness(1e-3, 3, 5_000)}
# The eigenfunctions themselves may be no better than this, so a smaller error is not reported.
_ERROR_OF_ELEMENTS = 1e-3
# The values are checked at so many points of a segment, and at those of this rule on a triangle.
_POINTS_A_SEGMENT = 10
_DEGREE_ON_A_TRIANGLE = 8


@dataclass(frozen=True, eq=False)
class MeshHarmonics:
    walls: "MeshWalls"
    at_nodes: Floats
    """Shape (functions, unknowns)."""
    laplacians: "MeshHarmonics | None" = None

    def values(self, coordinates: Sequence[Floats], orders: Orders) -> Floats:
        """Up to second derivatives, which are those within each cell."""
        values = self._in_cells(coordinates, orders)
        if max(orders) < 2:
            return values
        # The elements' own Laplacian has an error, which each axis gives up an equal share of.
        dimension = len(orders)
        twice_along = [tuple(row) for row in 2 * np.eye(dimension, dtype=int)]
        excess = sum(self._in_cells(coordinates, each) for each in twice_along)
        if self.laplacians is not None:
            excess -= self.laplacians.values(coordinates, (0,) * dimension)
        return values - excess / dimension

    def _in_cells(self, coordinates: Sequence[Floats], orders: Orders) -> Floats:
        arrays = np.broadcast_arrays(*coordinates)
        points = np.stack(arrays, axis=-1).reshape(-1, len(arrays))
        if len(points) == 1:
            points = self.walls.space.on_the_mesh(points[0])[None]
        elements = self.walls.elements
        cells, places = elements.mesh.locate(points)
        factors, _ = shape_functions(elements.degree, places)
        # A derivative of a cell's polynomial is one too, and is known by its values at the nodes.
        nodes = element(len(orders), elements.degree).doflocs
        _, slopes = shape_functions(elements.degree, nodes)
        for axis in np.repeat(np.arange(len(orders)), orders):
            inverses = elements.mesh.inverses[cells, axis]
            factors = np.einsum("pa,apn->pn", inverses, factors @ slopes)
        factors[cells < 0] = 0
        unknowns = elements.unknowns[cells]
        values = [np.vecdot(function[unknowns], factors) for function in self.at_nodes]
        return np.reshape(values, (len(self.at_nodes), *arrays[0].shape))

    def coefficients(self, modes: int) -> Floats:
        space = self.walls.space
        functions = space.basis.fetch()
        nodes = self.walls.elements.nodes
        to_nodes, _ = interpolation(space.mesh, space.basis.degree, functions.unknowns, nodes)
        against_unknowns = to_nodes.T @ (self.walls.mass @ self.at_nodes.T)
        return against_unknowns.T @ functions.vectors[:, : space.count(modes)]

    def products(self) -> Floats:
        return self.at_nodes @ (self.walls.mass @ self.at_nodes.T)


@dataclass(frozen=True, eq=False)
class MeshWalls:
    space: Meshed
    elements: Elements
    error: float = 0.0

    @classmethod
    def resolving(cls, space: Meshed, probes: Probes) -> "MeshWalls":
        fineness = _FINENESS[space.dimension]
        walls = cls(space, Elements(space.mesh, space.basis.degree))
        largest, error = walls._misses(probes)
        for _ in range(fineness.most_rounds):
            mesh = walls.elements.mesh
            poor_cells = np.unique(mesh.walls.cells[largest > fineness.tolerance])
            if not len(poor_cells) or len(walls.elements.nodes) > fineness.most_unknowns:
                break
            walls = cls(space, Elements(refined(mesh, poor_cells), space.basis.degree))
            largest, error = walls._misses(probes)

        if not space.condition.vanishes and space.region.geometry is not None:
            # A simplified outline is shorter, and so lets less through.
            error += abs(space.mesh.measures[1] / space.geometry.measures[1] - 1)
        return dataclasses.replace(walls, error=error if error > _ERROR_OF_ELEMENTS else 0.0)

    def _misses(self, probes: Probes) -> tuple[Floats, float]:
        """Relative to the probes' size: the largest on each facet, and the mean over the wall."""
        mesh = self.elements.mesh
        if mesh.dimension == 2:
            nodes, weights = gauss(_POINTS_A_SEGMENT)
            places = nodes[:, None]
        else:
            places, weights = cell_rule(2, _DEGREE_ON_A_TRIANGLE)
        corners = mesh.points[mesh.boundary]
        spans = corners[:, 1:] - corners[:, :1]
        points = corners[:, :1] + places @ spans
        values = probed(probes[0], named(points.reshape(-1, mesh.dimension)))

        at_nodes = np.zeros((len(values), len(self.elements.nodes)))
        at_nodes[:, self.elements.on_walls] = probed(probes[0], named(self.points[0]))
        interpolated = MeshHarmonics(self, at_nodes).values(
            list(np.moveaxis(points, -1, 0)), (0,) * mesh.dimension
        )
        gaps = (interpolated - values.reshape(interpolated.shape)) / sizes(values)[..., None]
        areas = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT)))
        means = np.abs(gaps @ weights) @ areas / areas.sum()
        return np.abs(gaps).max(axis=(0, 2)), float(means.max())

    @property
    def points(self) -> list[Floats]:
        return [self.elements.nodes[self.elements.on_walls]]

    @functools.cached_property
    def _matrices(self) -> tuple[Any, Any]:
        return self.elements.matrices(self.space.condition.rate)

    @property
    def mass(self) -> Any:
        return self._matrices[1]

    def extended(self, values: Sequence[Floats]) -> MeshHarmonics:
        condition = self.space.condition
        given = np.zeros((len(self.elements.nodes), len(values[0])))
        given[self.elements.on_walls] = values[0].T
        if condition.vanishes:
            stiffness, _ = self._matrices
            return MeshHarmonics(
                self, (given + self._solved(-stiffness @ given, self.elements.on_walls)).T
            )
        inflows = self.elements.wall_mass() @ given
        if not condition.admits_constants:
            return MeshHarmonics(self, self._solved(inflows, np.array([], int)).T)

        # Each connected part balances its own inflow, and has a constant of its own.
        mesh = self.elements.mesh
        parts = np.empty(len(given), int)
        parts[self.elements.unknowns] = mesh.parts[mesh.cells[:, :1]]
        laplacians = self._by_volume(inflows, parts)
        _, one_of_each_part = np.unique(parts, return_index=True)
        solution = self._solved(inflows - self.mass @ laplacians, one_of_each_part)
        solution -= self._by_volume(self.mass @ solution, parts)
        return MeshHarmonics(self, solution.T, MeshHarmonics(self, laplacians.T))

    def _solved(self, loads: Floats, fixed: Integers) -> Floats:
        """The solution for each column of loads, with these unknowns held at 0."""
        stiffness, _ = self._matrices
        free = np.setdiff1d(np.arange(len(loads)), fixed)
        solution = np.zeros_like(loads)
        solution[free] = factorised(stiffness[free][:, free]).solve(loads[free])
        return solution

    def _by_volume(self, loads: Floats, parts: Integers) -> Floats:
        """At each node, the sum of the loads over its part, divided by the part's volume."""
        volumes = np.bincount(parts, self.mass @ np.ones(len(parts)))
        sums = np.column_stack([np.bincount(parts, column) for column in loads.T])
        return (sums / volumes[:, None])[parts]
