"""A polygon or a mesh as a `Space`, with eigenfunctions from finite elements."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains.basis import Basis, Functions, compute_basis
from tfspde.spde.space.domains.elements import cell_rule, interpolation, refined, shape_functions
from tfspde.spde.space.domains.given_mesh import GivenMesh
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.domains.polygon import Polygon
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.points import PointGrid

# The values at so many points stay in the processor's cache.
_POINTS_A_PIECE = 512


@dataclass(frozen=True)
class Meshed(ListedSpace):
    region: Polygon | GivenMesh
    boundary: str | Boundary
    modes: int
    """The `modes` of the finest level, which decide the mesh."""
    known: Basis | None = None
    """The basis that a store has fixed. Without one, it is computed when it is first needed."""

    @property
    def basis(self) -> Basis:
        return self.known or compute_basis(self.geometry, self.boundary, self.modes)

    @property
    def geometry(self) -> Outline | Mesh:
        if self.region.geometry is None:
            raise DomainError("it is not at hand; name its file again")
        return self.region.geometry

    @property
    def mesh(self) -> Mesh:
        """The mesh on which the eigenfunctions were computed."""
        return _mesh_of(self.basis)

    def contains(self, points: Floats) -> np.ndarray:
        return self.mesh.contains(points)

    def count(self, modes: int) -> int:
        return self.basis.counts[modes - 1]

    def eigenvalues(self, modes: int) -> Floats:
        return np.array(self.basis.eigenvalues[: self.count(modes)])

    def eigenvalue_errors(self, modes: int) -> Floats:
        return np.array(self.basis.errors[: self.count(modes)])

    def _cell_rule(self, degree: float) -> tuple[Floats, Floats]:
        return cell_rule(self.dimension, math.ceil(degree * self.basis.degree))

    def rule(self, count: int, degree: float, *, kept: bool) -> Iterator["_Cells"]:
        mesh = self.mesh
        functions = self.basis.fetch()
        places, weights = self._cell_rule(degree)
        shapes, slopes = shape_functions(self.basis.degree, places)
        cells_a_piece = math.ceil(_POINTS_A_PIECE / len(weights))
        kind = _KeptCells if kept else _Cells
        for start in range(0, len(mesh.cells), cells_a_piece):
            cells = slice(start, start + cells_a_piece)
            yield kind(
                points=mesh.in_cells(places, cells).reshape(-1, self.dimension),
                weights=np.outer(mesh.volumes[cells], weights).ravel(),
                vectors=functions.vectors[:, :count],
                unknowns=functions.unknowns[cells],
                inverses=mesh.inverses[cells],
                shapes=shapes,
                slopes=slopes,
            )

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        _, (cells, _), _, _ = self.basis.shapes
        _, weights = self._cell_rule(degree)
        points = cells * len(weights)
        return points, points * count, points * count

    def drift_grid(self, count: int, degree: float, polynomial: bool) -> PointGrid:
        """The mesh resolves the modes, so a rule for half the degree comes close to exact."""
        return PointGrid(self, count, max(degree / 2, 2), polynomial and degree <= 2)

    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        basis = self.basis
        matrix, inside = interpolation(self.mesh, basis.degree, basis.fetch().unknowns, points)
        return functools.partial(_interpolated, basis.fetch, matrix, inside)

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        return super().at_point(modes, self.on_the_mesh(np.array(point, dtype=float)).tolist())

    def on_the_mesh(self, point: Floats) -> Floats:
        """A point of the domain that simplifying has cut off counts as the nearest of the wall."""
        points = point[None]
        if self.dimension == 2 and not self.contains(points)[0] and self.region.contains(points)[0]:
            return _just_inside(self.mesh, point)
        return point

    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        """The mesh, halved until it has about a point for each unknown."""
        mesh = self.mesh
        for _ in range(self.basis.degree // 2):
            mesh = refined(mesh)
        return mesh.points, mesh.cells

    def walls(self) -> Floats:
        return self.mesh.points[self.mesh.boundary]


@functools.lru_cache(maxsize=2)
def _mesh_of(basis: Basis) -> Mesh:
    functions = basis.fetch()
    return Mesh(functions.points, functions.cells)


def _just_inside(mesh: Mesh, point: Floats) -> Floats:
    """The nearest point on the walls of a flat mesh, moved a little into its cell."""
    walls = mesh.walls
    starts, ends = mesh.points[walls.corners.T]
    spans = ends - starts
    shares = np.clip(np.vecdot(point - starts, spans) / np.vecdot(spans, spans), 0, 1)
    feet = starts + shares[:, None] * spans
    nearest = np.linalg.norm(feet - point, axis=1).argmin()
    centre = mesh.points[mesh.cells[walls.cells[nearest]]].mean(axis=0)
    return feet[nearest] + 1e-6 * (centre - feet[nearest])


def _interpolated(
    fetch: Callable[[], Functions], matrix: Floats, inside: np.ndarray, coefficients: Floats
) -> Floats:
    at_nodes = fetch().vectors[:, : len(coefficients)] @ coefficients
    return np.where(inside[:, None], matrix @ at_nodes, np.nan)


@dataclass(frozen=True, eq=False)
class _Cells:
    """A `Piece` of a few cells. It goes through their unknowns, and keeps no matrix."""

    points: Floats
    weights: Floats
    vectors: Floats
    """The eigenfunctions on the whole mesh; shape (unknowns, modes)."""
    unknowns: Integers
    """Shape (cells, shape functions)."""
    inverses: Floats
    """From each cell to the reference cell; shape (cells, axes, axes)."""
    shapes: Floats
    """The shape functions at a cell's points; shape (points of a cell, shape functions)."""
    slopes: Floats
    """Their derivatives along each axis of the reference cell."""

    def _from_unknowns(self, orders: Orders) -> Floats:
        """The matrix from a cell's unknowns to this derivative at its points."""
        if not any(orders):
            return self.shapes
        axis = orders.index(1)
        return np.tensordot(self.inverses[:, axis], self.slopes, 1)

    def _by_cell(self, rows: Floats) -> Floats:
        """A view with the first axis split in two, of which the first is the cell."""
        return rows.reshape(len(self.unknowns), -1, rows.shape[1])

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        if out is None:
            out = np.empty((len(self.points), coefficients.shape[1]))
        at_nodes = self.vectors[self.unknowns.ravel()] @ coefficients
        np.matmul(self._from_unknowns(orders), self._by_cell(at_nodes), out=self._by_cell(out))
        return out

    def sums(self, values: Floats, orders: Orders) -> Floats:
        at_nodes = self._from_unknowns(orders).mT @ self._by_cell(values)
        return self.vectors[self.unknowns.ravel()].T @ at_nodes.reshape(self.unknowns.size, -1)

    def variance(self, variances: Floats) -> Floats:
        functions = self.shapes @ self.vectors[self.unknowns]
        return (functions**2 @ variances).ravel()


@dataclass(frozen=True, eq=False)
class _KeptCells(_Cells):
    """A `Piece` of a few cells that keeps one matrix, which is faster to apply many times."""

    _matrices: dict[Orders, Floats] = field(default_factory=dict)

    def _matrix(self, orders: Orders) -> Floats:
        if orders not in self._matrices:
            by_cell = self._from_unknowns(orders) @ self.vectors[self.unknowns]
            self._matrices[orders] = by_cell.reshape(len(self.points), -1)
        return self._matrices[orders]

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        return np.matmul(self._matrix(orders), coefficients, out)

    def sums(self, values: Floats, orders: Orders) -> Floats:
        return self._matrix(orders).T @ values
