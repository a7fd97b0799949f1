"""Lagrange finite elements on a mesh, by scikit-fem."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains.libraries import library
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.quadrature import Rule

DEGREES = {2: (2, 3, 4), 3: (2,)}
"""The degrees that scikit-fem has, by dimension."""
# What scikit-fem calls a cell, by dimension.
_CELL_NAMES = {2: "Tri", 3: "Tet"}
# By dimension: the highest degree for which scikit-fem has a rule that serves.
_TABULATED = {2: 19, 3: 6}
# Assembling so many cells at a time bounds the memory.
_CELLS_AT_ONCE = 20_000


@functools.cache
def element(dimension: int, degree: int) -> Any:
    """scikit-fem's Lagrange element of this degree."""
    name = f"Element{_CELL_NAMES[dimension]}P{degree}"
    return getattr(library("skfem"), name)()


def shape_functions(degree: int, places: Floats) -> tuple[Floats, Floats]:
    """On the reference cell: values (places, functions), and slopes (axes, places, functions)."""
    reference = element(places.shape[1], degree)
    values = []
    slopes = []
    for number in range(len(reference.doflocs)):
        value, slope = reference.lbasis(places.T, number)
        values.append(value)
        slopes.append(slope)
    return np.stack(values, axis=-1), np.stack(slopes, axis=-1)


@functools.cache
def cell_rule(dimension: int, order: int) -> Rule:
    """Places in the reference cell, and positive weights that sum to 1. Exact up to this degree."""
    quadrature = library("skfem.quadrature")
    if order > _TABULATED[dimension]:
        places, weights = _collapsed_gauss(dimension, order)
    elif dimension == 2:
        # The rules of degree 3 and 7 have a negative weight.
        places, weights = quadrature.get_quadrature_tri(order + 1 if order in (3, 7) else order)
    else:
        # From 5 on, scikit-fem 12's rules for tetrahedra are exact to a degree less than asked.
        places, weights = quadrature.get_quadrature_tet(max(order, 4) + 1)
    return places.T, weights / weights.sum()


def _collapsed_gauss(dimension: int, order: int) -> tuple[Floats, Floats]:
    """Gauss points of a cube, collapsed onto the cell: places (dimension, points), and weights."""
    from scipy.special import roots_jacobi

    places = np.empty((0, 1))
    weights = np.ones(1)
    for axes in range(dimension):
        # At the height x, the section so far shrinks by (1 - x)/2. Jacobi's weight allows for that.
        x, line_weights = roots_jacobi(order // 2 + 1, axes, 0)
        shrunk = places[:, :, None] * (1 - x) / 2
        heights = np.tile((1 + x) / 2, len(weights))
        places = np.vstack([shrunk.reshape(axes, len(heights)), heights])
        weights = np.outer(weights, line_weights).ravel()
    return places, weights


def as_skfem(mesh: Mesh) -> Any:
    kind = getattr(library("skfem"), f"Mesh{_CELL_NAMES[mesh.dimension]}")
    return kind(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T))


def refined(mesh: Mesh, marked: Integers | None = None) -> Mesh:
    """The mesh with the marked cells divided, or with all divided."""
    finer = as_skfem(mesh).refined(1 if marked is None else marked)
    return Mesh.of(finer.p.T, finer.t.T)


@dataclass(frozen=True, eq=False)
class Elements:
    """The continuous functions that are a polynomial of this degree on each cell."""

    mesh: Mesh
    degree: int

    @functools.cached_property
    def _skfem_mesh(self) -> Any:
        return as_skfem(self.mesh)

    @functools.cached_property
    def _numbering(self) -> Any:
        reference = element(self.mesh.dimension, self.degree)
        return library("skfem.assembly").Dofs(self._skfem_mesh, reference)

    @property
    def unknowns(self) -> Integers:
        """The unknowns of each cell; shape (cells, shape functions)."""
        return self._numbering.element_dofs.T.astype(np.int64)

    @functools.cached_property
    def nodes(self) -> Floats:
        """The point at which each unknown is the value."""
        places = element(self.mesh.dimension, self.degree).doflocs
        nodes = np.empty((self._numbering.N, self.mesh.dimension))
        nodes[self.unknowns] = self.mesh.in_cells(places)
        return nodes

    def free(self, condition: Boundary) -> Integers:
        """The unknowns that the boundary condition does not fix."""
        unknowns = np.arange(self._numbering.N, dtype=np.int64)
        if not condition.vanishes:
            return unknowns
        return np.setdiff1d(unknowns, self.on_walls)

    @functools.cached_property
    def on_walls(self) -> Integers:
        """The unknowns that lie on the boundary, in rising order."""
        walls = self._skfem_mesh.boundary_facets()
        return np.unique(self._numbering.get_facet_dofs(walls).all())

    def wall_mass(self) -> Any:
        """The sparse matrix of ∮uv."""
        basis = library("skfem").FacetBasis(
            self._skfem_mesh,
            element(self.mesh.dimension, self.degree),
            intorder=2 * self.degree,
            dofs=self._numbering,
        )
        return library("skfem.models.poisson").mass.assemble(basis)

    def matrices(self, rate: float = 0.0) -> tuple[Any, Any]:
        """The sparse matrices of stiffness, ∫∇u·∇v + rate·∮uv, and of mass, ∫uv."""
        mesh = self.mesh
        places, weights = cell_rule(mesh.dimension, 2 * self.degree)
        shapes, slopes = shape_functions(self.degree, places)
        functions = shapes.shape[1]
        reference_mass = shapes.T * weights @ shapes
        weighted_slopes = (slopes * np.sqrt(weights)[:, None]).reshape(mesh.dimension, -1)
        count = len(mesh.cells)
        stiffness = 0
        mass = 0
        for cells in np.array_split(np.arange(count), math.ceil(count / _CELLS_AT_ONCE)):
            volumes = mesh.volumes[cells, None, None]
            gradients = (mesh.inverses[cells] @ weighted_slopes).reshape(len(cells), -1, functions)
            stiffness += self._summed(cells, volumes * (gradients.mT @ gradients))
            mass += self._summed(cells, volumes * reference_mass)
        if rate:
            stiffness += rate * self.wall_mass()
        return stiffness, mass

    def _summed(self, cells: Integers, blocks: Floats) -> Any:
        """The sparse sum of these cells' matrices, of the shape (cells, functions, functions)."""
        from scipy.sparse import csr_matrix

        unknowns = self._numbering.element_dofs.T[cells]
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        size = self._numbering.N
        return csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))


def interpolation(mesh: Mesh, degree: int, unknowns: Integers, points: Floats) -> tuple[Any, Any]:
    """The sparse matrix from the unknowns to the values at these points, and which are inside."""
    from scipy.sparse import csr_array

    cells, places = mesh.locate(points)
    inside = cells >= 0
    values, _ = shape_functions(degree, places)
    values[~inside] = 0
    row_starts = np.arange(len(points) + 1) * values.shape[1]
    shape = (len(points), unknowns.max() + 1)
    matrix = csr_array((values.ravel(), unknowns[cells].ravel(), row_starts), shape)
    return matrix, inside
