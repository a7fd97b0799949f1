"""Lagrange finite elements on a mesh, by scikit-fem."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.libraries import library
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.quadrature import Rule

DEGREES = {2: (2, 3, 4), 3: (2,)}
"""In each dimension."""
_CELLS_AT_ONCE = 20_000


@functools.cache
def element(dimension: int, degree: int) -> Any:
    return getattr(library("skfem"), f"Element{'Tri' if dimension == 2 else 'Tet'}P{degree}")()


def shape_functions(degree: int, places: Floats) -> tuple[Floats, Floats]:
    """On the reference cell: values (places, functions), and slopes (axes, places, functions)."""
    own = element(places.shape[1], degree)
    found = [own.lbasis(places.T, n) for n in range(len(own.doflocs))]
    return np.stack([v for v, _ in found], axis=-1), np.stack([g for _, g in found], axis=-1)


@functools.cache
def cell_rule(dimension: int, order: int) -> Rule:
    """Places in the reference cell, and weights that sum to 1. Exact up to this degree."""
    from scipy.special import roots_jacobi

    quadrature = library("skfem.quadrature")
    if dimension == 2 and order <= 19:
        places, weights = quadrature.get_quadrature_tri(order + (order in (3, 7)))
    elif dimension == 3 and order <= 6:
        # From 5 on, scikit-fem 12's rules for tetrahedra are exact to a degree less than asked.
        places, weights = quadrature.get_quadrature_tet(max(order, 4) + 1)
    else:
        # Gauss points of a cube, collapsed onto the cell.
        places, weights = np.empty((0, 1)), np.ones(1)
        for power in range(dimension):
            x, w = roots_jacobi(order // 2 + 1, power, 0)
            shrunk = (places[:, :, None] * (1 - x) / 2).reshape(power, len(weights) * len(x))
            places = np.vstack([shrunk, np.tile((1 + x) / 2, len(weights))])
            weights = np.outer(weights, w).ravel()
    return places.T, weights / weights.sum()


def as_skfem(mesh: Mesh) -> Any:
    kind = library("skfem").MeshTri if mesh.dimension == 2 else library("skfem").MeshTet
    return kind(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells.T))


def refined(mesh: Mesh, marked: Integers | None = None) -> Mesh:
    """With these cells divided, or all."""
    finer = as_skfem(mesh).refined(1 if marked is None else marked)
    return Mesh.of(finer.p.T, finer.t.T)


@dataclass(frozen=True, eq=False)
class Elements:
    mesh: Mesh
    degree: int

    @functools.cached_property
    def _basis(self) -> Any:
        return self._on_cells(np.arange(1))

    @functools.cached_property
    def _skfem_mesh(self) -> Any:
        return as_skfem(self.mesh)

    def _on_cells(self, cells: Integers, dofs: Any = None) -> Any:
        dimension = self.mesh.dimension
        places, weights = cell_rule(dimension, 2 * self.degree)
        return library("skfem").Basis(
            self._skfem_mesh,
            element(dimension, self.degree),
            elements=cells,
            quadrature=(places.T, weights / (2 if dimension == 2 else 6)),
            dofs=dofs,
            disable_doflocs=True,
        )

    @property
    def unknowns(self) -> Integers:
        """Those of each cell; shape (cells, functions)."""
        return self._basis.dofs.element_dofs.T.astype(np.int64)

    @functools.cached_property
    def nodes(self) -> Floats:
        """The point at which each unknown is the value."""
        mesh, places = self.mesh, element(self.mesh.dimension, self.degree).doflocs
        result = np.empty((self._basis.N, mesh.dimension))
        result[self.unknowns] = mesh.points[mesh.cells[:, :1]] + places @ mesh.edges
        return result

    def free(self, boundary: str) -> Integers:
        walls = self._skfem_mesh.boundary_facets()
        fixed = self._basis.dofs.get_facet_dofs(walls).all() if boundary == "dirichlet" else []
        return np.setdiff1d(np.arange(self._basis.N), fixed).astype(np.int64)

    def matrices(self) -> tuple[Any, Any]:
        """Of stiffness and of mass."""
        forms, count = library("skfem.models.poisson"), len(self.mesh.cells)
        stiffness = mass = 0
        for cells in np.array_split(np.arange(count), -(-count // _CELLS_AT_ONCE)):
            basis = self._on_cells(cells, self._basis.dofs)
            stiffness += forms.laplace.assemble(basis)
            mass += forms.mass.assemble(basis)
        return stiffness, mass


def interpolation(mesh: Mesh, degree: int, unknowns: Integers, points: Floats) -> tuple[Any, Any]:
    """The sparse matrix from the unknowns to the values at these points, and which are inside."""
    from scipy.sparse import csr_array

    cells, places = mesh.locate(points)
    values = shape_functions(degree, places)[0] * (cells >= 0)[:, None]
    starts = np.arange(len(points) + 1) * values.shape[1]
    shape = len(points), unknowns.max() + 1
    return csr_array((values.ravel(), unknowns[cells].ravel(), starts), shape), cells >= 0
