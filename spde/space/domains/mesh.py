"""A mesh of triangles or tetrahedra: checking it, and finding points in it."""

import functools
import hashlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.interface import Bounds

MAX_MODES = {2: 32, 3: 8}
"""The largest `modes` on a meshed domain, by dimension."""
# A point counts as in a cell up to this share of the cell's size.
_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class Mesh:
    points: Floats
    """Shape (points, dimension)."""
    cells: Integers
    """Shape (cells, dimension + 1), each in rising order."""

    @classmethod
    def of(cls, points: Floats, cells: Integers) -> "Mesh":
        """Without the points that no cell uses."""
        used, renumbered = np.unique(cells, return_inverse=True)
        ordered = np.sort(renumbered.reshape(cells.shape), axis=1).astype(np.int64)
        return cls(np.ascontiguousarray(points[used], dtype=float), ordered)

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @functools.cached_property
    def digest(self) -> str:
        content = self.points.astype("<f8").tobytes() + self.cells.astype("<i8").tobytes()
        return hashlib.sha256(content).hexdigest()[:32]

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple((float(x.min()), float(x.max())) for x in self.points.T)

    @functools.cached_property
    def edges(self) -> Floats:
        """From each cell's first corner to its others; shape (cells, corners, coordinates)."""
        return self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]

    @functools.cached_property
    def inverses(self) -> Floats:
        return np.linalg.inv(self.edges)

    @functools.cached_property
    def volumes(self) -> Floats:
        return np.abs(np.linalg.det(self.edges)) / math.factorial(self.dimension)

    @functools.cached_property
    def diameters(self) -> Floats:
        pairs = itertools.combinations(self.points[self.cells.T], 2)
        return np.max([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0)

    @functools.cached_property
    def _facets(self) -> tuple[Integers, Integers, Integers]:
        """Each distinct facet, the corner across from it in one of its cells, and their number."""
        corners = range(self.dimension + 1)
        every = np.concatenate([np.delete(self.cells, n, axis=1) for n in corners])
        facets, first, counts = np.unique(every, axis=0, return_index=True, return_counts=True)
        return facets, self.cells.T.ravel()[first], counts

    @property
    def boundary(self) -> Integers:
        """The facets that only one cell has."""
        facets, _, counts = self._facets
        return facets[counts == 1]

    @property
    def measures(self) -> tuple[float, float]:
        """The volume, and the size of the boundary."""
        spans = self.points[self.boundary[:, 1:]] - self.points[self.boundary[:, :1]]
        surface = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT))).sum() / (self.dimension - 1)
        return float(self.volumes.sum()), float(surface)

    @functools.cached_property
    def parts(self) -> Integers:
        """For each point, the number of the connected part that it is in."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        ends = self.cells[:, 0].repeat(self.dimension), self.cells[:, 1:].ravel()
        graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(self.points),) * 2)
        return connected_components(graph, directed=False)[1]

    def in_cells(self, places: Floats, cells: slice = slice(None)) -> Floats:
        """Places of the reference cell in each of these cells; shape (cells, places, dimension)."""
        return self.points[self.cells[cells, :1]] + places @ self.edges[cells]

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """Each point's cell, or -1, and its coordinates along that cell's edges."""
        from scipy.spatial import KDTree

        corners = self.points[self.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = KDTree(points).query_ball_point(centres, radii * (1 + 1e-6))
        cell = np.arange(len(centres)).repeat([len(each) for each in near])
        point = np.fromiter(itertools.chain.from_iterable(near), np.int64, len(cell))
        local = np.einsum("pi,pij->pj", points[point] - corners[cell, 0], self.inverses[cell])
        inside = (local.min(axis=1) >= -_MARGIN) & (local.sum(axis=1) <= 1 + _MARGIN)
        found, places = np.full(len(points), -1), np.zeros(points.shape)
        found[point[inside]], places[point[inside]] = cell[inside], local[inside]
        return found, places

    def contains(self, points: Floats) -> np.ndarray:
        return self.locate(points)[0] >= 0


def diagonal(bounds: Bounds) -> float:
    """The distance between opposite corners of these bounds."""
    lows, highs = zip(*bounds, strict=True)
    return math.dist(lows, highs)


def checked_mesh(points: Floats, cells: Integers) -> Mesh:
    """As mesh files have them: a flat mesh may have a third coordinate, and cells may repeat."""
    if cells.min() < 0 or cells.max() >= len(points):
        raise DomainError("a cell names a point that the mesh does not have")
    mesh = Mesh.of(points, np.unique(np.sort(cells, axis=1), axis=0))
    if not (np.abs(mesh.points) < 1e12).all():
        raise DomainError("its coordinates must be finite and below 1e12")
    dimension, size = cells.shape[1] - 1, np.ptp(mesh.points, axis=0).max()
    if mesh.dimension < dimension or (np.ptp(mesh.points[:, dimension:], 0) > 1e-9 * size).any():
        raise DomainError(
            "its triangles must lie in a plane of constant z; for a body, mesh it with tetrahedra"
        )
    mesh = Mesh(mesh.points[:, :dimension].copy(), mesh.cells)
    _refuse_at(
        mesh.points[mesh.cells[mesh.volumes <= 1e-12 * mesh.diameters**dimension]],
        "a cell has no " + ("area" if dimension == 2 else "volume"),
    )
    if mesh.parts.max():
        # Some programs give each cell, or each part, points of its own.
        keys = np.round(mesh.points / (1e-10 * size))
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        mesh = Mesh.of(mesh.points[first], same.ravel()[mesh.cells])
    facets, across, counts = mesh._facets
    _refuse_at(mesh.points[facets[counts > 2]], "cells overlap")
    walls = mesh.points[facets[counts == 1]]
    beyond = walls.mean(axis=1) + 1e-5 * (walls.mean(axis=1) - mesh.points[across[counts == 1]])
    _refuse_at(
        walls[mesh.contains(beyond)],
        "cells overlap or touch without sharing their corners, which would be a wall inside it,",
    )
    return mesh


def _refuse_at(culprits: Floats, reason: str) -> None:
    if len(culprits):
        place = ", ".join(f"{x:.6g}" for x in culprits[0].mean(axis=0))
        raise DomainError(f"{reason} near ({place})")
