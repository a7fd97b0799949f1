"""Harmonic functions on a polygon or a mesh, by the finite elements of its eigenfunctions.

Cells at the wall are divided where the values need it. The eigenfunctions are still piecewise
polynomials on the finer mesh, so integrals against them are exact.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.elements import (
    Elements,
    cell_rule,
    element,
    interpolation,
    refined,
    shape_functions,
)
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.meshed import Meshed
from tfspde.spde.space.domains.pencil import factorised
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
# By the dimension, the degree of the rule at whose points the values are checked.
_CHECKING_DEGREE = {2: 19, 3: 8}


class _FacetRule(NamedTuple):
    """A quadrature rule on each facet of a mesh's wall."""

    points: Floats
    """Shape (facets, points, dimension)."""
    weights: Floats

    @classmethod
    def on(cls, mesh: Mesh, degree: int) -> "_FacetRule":
        if mesh.dimension == 2:
            nodes, weights = gauss(degree // 2 + 1)
            places = nodes[:, None]
        else:
            places, weights = cell_rule(2, degree)
        corners = mesh.points[mesh.boundary]
        spans = corners[:, 1:] - corners[:, :1]
        areas = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT)))
        areas /= math.factorial(mesh.dimension - 1)
        return cls(corners[:, :1] + places @ spans, np.outer(areas, weights))

    def values_of(self, probes: Probes) -> Floats:
        """Shape (probes, facets, points)."""
        in_a_row = self.points.reshape(self.weights.size, -1)
        return probed(probes[0], named(in_a_row)).reshape(-1, *self.weights.shape)

    def integrals(self, values: Floats) -> Floats:
        """Over each facet."""
        return np.vecdot(values, self.weights)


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

        if not space.condition.vanishes:
            error = walls._missed_flux(probes)
        if not space.condition.vanishes and space.region.geometry is not None:
            # A simplified outline is shorter, and so lets less through.
            error += abs(space.mesh.measures[1] / space.geometry.measures[1] - 1)
        return dataclasses.replace(walls, error=error if error > _ERROR_OF_ELEMENTS else 0.0)

    def _misses(self, probes: Probes) -> tuple[Floats, float]:
        """How far the probes are from their interpolants, relative to their size.

        That is the largest gap on each facet, and the mean gap over the wall.
        """
        dimension = self.space.dimension
        rule = self._checking_rule
        values = rule.values_of(probes)
        at_nodes = np.zeros((len(values), len(self.elements.nodes)))
        at_nodes[:, self.elements.on_walls] = probed(probes[0], named(self._nodes))
        interpolated = MeshHarmonics(self, at_nodes).values(
            list(np.moveaxis(rule.points, -1, 0)), (0,) * dimension
        )
        gaps = (interpolated - values) / sizes(values)
        means = np.abs(rule.integrals(gaps)).sum(axis=1) / rule.weights.sum()
        return np.abs(gaps).max(axis=(0, 2)), float(means.max())

    def _missed_flux(self, probes: Probes) -> float:
        """The share of the probes' flux that the rule on the facets may get wrong."""
        values = self._checking_rule.values_of(probes)
        by_finer_rule = self._checking_rule.integrals(values)
        by_rule = self._flux_rule.integrals(self._flux_rule.values_of(probes))
        missed = np.abs(by_rule - by_finer_rule).sum(axis=1)
        whole = self._checking_rule.integrals(np.abs(values)).sum(axis=1)
        return float(np.max(missed / np.maximum(whole, missed).clip(min=np.finfo(float).tiny)))

    @property
    def points(self) -> list[Floats]:
        """A flux is taken inside the facets, so that it may jump from one of them to the next."""
        if self.space.condition.vanishes:
            return [self._nodes]
        return [self._flux_rule.points.reshape(-1, self.space.dimension)]

    @property
    def _nodes(self) -> Floats:
        return self.elements.nodes[self.elements.on_walls]

    @functools.cached_property
    def _flux_rule(self) -> _FacetRule:
        return _FacetRule.on(self.elements.mesh, 2 * self.elements.degree)

    @functools.cached_property
    def _checking_rule(self) -> _FacetRule:
        return _FacetRule.on(self.elements.mesh, _CHECKING_DEGREE[self.space.dimension])

    @functools.cached_property
    def _matrices(self) -> tuple[Any, Any]:
        return self.elements.matrices(self.space.condition.rate)

    @property
    def mass(self) -> Any:
        return self._matrices[1]

    def extended(self, values: Sequence[Floats]) -> MeshHarmonics:
        condition = self.space.condition
        if condition.vanishes:
            given = np.zeros((len(self.elements.nodes), len(values[0])))
            given[self.elements.on_walls] = values[0].T
            stiffness, _ = self._matrices
            return MeshHarmonics(
                self, (given + self._solved(-stiffness @ given, self.elements.on_walls)).T
            )
        inflows = self._inflows(values[0])
        if not condition.admits_constants:
            return MeshHarmonics(self, self._solved(inflows, np.array([], int)).T)

        # Each connected part balances its own inflow, and has a constant of its own.
        mesh = self.elements.mesh
        parts = np.empty(len(inflows), int)
        parts[self.elements.unknowns] = mesh.parts[mesh.cells[:, :1]]
        laplacians = self._by_volume(inflows, parts)
        _, one_of_each_part = np.unique(parts, return_index=True)
        solution = self._solved(inflows - self.mass @ laplacians, one_of_each_part)
        solution -= self._by_volume(self.mass @ solution, parts)
        return MeshHarmonics(self, solution.T, MeshHarmonics(self, laplacians.T))

    def _inflows(self, fluxes: Floats) -> Floats:
        """∮ flux·φ for the φ of each unknown; shape (unknowns, functions)."""
        elements = self.elements
        (points,) = self.points
        to_points, _ = interpolation(elements.mesh, elements.degree, elements.unknowns, points)
        return to_points.T @ (fluxes * self._flux_rule.weights.ravel()).T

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
