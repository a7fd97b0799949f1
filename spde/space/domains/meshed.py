"""A polygon or a mesh as a `Space`, with eigenfunctions from finite elements."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.basis import Basis, Functions, compute_basis
from tfspde.spde.space.domains.elements import cell_rule, interpolation, refined, shape_functions
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.polygon import Polygon
from tfspde.spde.space.interface import Bounds, Orders
from tfspde.spde.space.points import PointGrid

_POINTS_A_PIECE = 512


@dataclass(frozen=True)
class GivenMesh:
    """A mesh by its description, which a store can give without reading it."""

    name: str = field(compare=False)
    digest: str
    bounds: Bounds
    mesh: Mesh | None = field(default=None, compare=False, repr=False)

    @property
    def dimension(self) -> int:
        return len(self.bounds)


@dataclass(frozen=True)
class Meshed(ListedSpace):
    region: Polygon | GivenMesh
    boundary: str
    modes: int
    """Of the finest level."""
    known: Basis | None = None
    """Without one, it is computed when it is first needed."""

    @property
    def basis(self) -> Basis:
        if self.known:
            return self.known
        region = self.region if isinstance(self.region, Polygon) else self.region.mesh
        if region is None:
            raise DomainError("its mesh is not at hand; name the mesh file again")
        return compute_basis(region, self.boundary, self.modes)

    @property
    def mesh(self) -> Mesh:
        return _mesh_of(self.basis)

    @property
    def bounds(self) -> Bounds:
        return self.region.bounds

    def contains(self, points: Floats) -> np.ndarray:
        return self.mesh.contains(points)

    def eigenvalues(self, modes: int) -> Floats:
        return np.array(self.basis.eigenvalues[: self.basis.counts[modes - 1]])

    def eigenvalue_errors(self, modes: int) -> Floats:
        return np.array(self.basis.errors[: self.basis.counts[modes - 1]])

    def _cell_rule(self, degree: float) -> tuple[Floats, Floats]:
        return cell_rule(self.dimension, math.ceil(degree * self.basis.degree))

    def rule(self, count: int, degree: float, *, kept: bool) -> Iterator["_Cells"]:
        mesh, functions, (places, weights) = self.mesh, self.basis.fetch(), self._cell_rule(degree)
        shapes, step = (
            shape_functions(self.basis.degree, places),
            -(-_POINTS_A_PIECE // len(weights)),
        )
        for start in range(0, len(mesh.cells), step):
            cells = slice(start, start + step)
            points = mesh.points[mesh.cells[cells, :1]] + places @ mesh.edges[cells]
            yield (_KeptCells if kept else _Cells)(
                points.reshape(-1, self.dimension),
                np.outer(mesh.volumes[cells], weights).ravel(),
                functions.vectors[:, :count],
                functions.unknowns[cells],
                mesh.inverses[cells],
                *shapes,
            )

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        points = self.basis.shapes[1][0] * len(self._cell_rule(degree)[1])
        return points, points * count, points * count + math.prod(self.basis.shapes[-1])

    def drift_grid(self, count: int, degree: float, polynomial: bool) -> PointGrid:
        """The mesh resolves the modes, so a rule for half the degree comes close to exact."""
        return PointGrid(self, count, max(degree / 2, 2), polynomial and degree <= 2)

    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        found = interpolation(self.mesh, self.basis.degree, self.basis.fetch().unknowns, points)
        return functools.partial(_interpolated, self.basis.fetch, *found)

    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        mesh = self.mesh
        for _ in range(self.basis.degree // 2):
            mesh = refined(mesh)
        return mesh.points, mesh.cells

    def walls(self) -> Floats:
        return self.mesh.points[self.mesh.boundary]


@functools.lru_cache(maxsize=2)
def _mesh_of(basis: Basis) -> Mesh:
    return Mesh(*basis.fetch()[:2])


def _interpolated(
    fetch: Callable[[], Functions], matrix: Floats, inside: np.ndarray, coefficients: Floats
) -> Floats:
    values = matrix @ (fetch().vectors[:, : len(coefficients)] @ coefficients)
    return np.where(inside[:, None], values, np.nan)


@dataclass(frozen=True, eq=False)
class _Cells:
    """A `Piece` of a few cells. It goes through their unknowns, and keeps no matrix."""

    points: Floats
    weights: Floats
    vectors: Floats
    unknowns: Integers
    inverses: Floats
    shapes: Floats
    slopes: Floats

    def local(self, orders: Orders) -> Floats:
        """From a cell's unknowns to the values at its points."""
        if not any(orders):
            return self.shapes
        return np.tensordot(self.inverses[:, orders.index(1)], self.slopes, 1)

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        at_nodes = self.vectors[self.unknowns.ravel()] @ coefficients
        by_cell = None if out is None else out.reshape(len(self.unknowns), -1, out.shape[1])
        found = np.matmul(self.local(orders), at_nodes.reshape(*self.unknowns.shape, -1), by_cell)
        return found.reshape(len(self.points), -1)

    def sums(self, values: Floats, orders: Orders) -> Floats:
        by_cell = self.local(orders).mT @ values.reshape(len(self.unknowns), -1, values.shape[1])
        return self.vectors[self.unknowns.ravel()].T @ by_cell.reshape(self.unknowns.size, -1)

    def variance(self, variances: Floats) -> Floats:
        return ((self.shapes @ self.vectors[self.unknowns]) ** 2 @ variances).ravel()


@dataclass(frozen=True, eq=False)
class _KeptCells(_Cells):
    """The same as one matrix, which is faster to apply many times."""

    _matrices: dict[Orders, Floats] = field(default_factory=dict)

    def _matrix(self, orders: Orders) -> Floats:
        if orders not in self._matrices:
            whole = self.local(orders) @ self.vectors[self.unknowns]
            self._matrices[orders] = whole.reshape(len(self.points), -1)
        return self._matrices[orders]

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        return np.matmul(self._matrix(orders), coefficients, out)

    def sums(self, values: Floats, orders: Orders) -> Floats:
        return self._matrix(orders).T @ values
