"""A mesh of segments, triangles or tetrahedra. A facet is a cell's end, side or face."""

import functools
import hashlib
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.locate import locate
from tfspde.spde.space.interface import Bounds

MAX_MODES = {1: 1024, 2: 54, 3: 8}
"""The largest `modes` on a polygon or a mesh, by dimension."""
MAX_COORDINATE = 1e12


class Facets(NamedTuple):
    """Every facet of every cell, sorted so that the copies of a shared facet follow each other."""

    corners: Integers
    cells: Integers
    opposite: Integers
    """Which of the cell's corners, from 0 on, is not on the facet."""
    sharing: Integers
    """How many cells have this facet."""

    def where(self, chosen: np.ndarray) -> "Facets":
        return Facets(*(array[chosen] for array in self))


@dataclass(frozen=True, eq=False)
class Mesh:
    points: Floats
    """Shape (points, dimension)."""
    cells: Integers
    """Shape (cells, dimension + 1), each in rising order."""

    @classmethod
    def of(cls, points: Floats, cells: Integers) -> "Mesh":
        """The mesh of these cells, without the points that none of them uses."""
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

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def bounds(self) -> Bounds:
        return tuple((float(x.min()), float(x.max())) for x in self.points.T)

    @functools.cached_property
    def edges(self) -> Floats:
        """From each cell's first corner to its others; shape (cells, corners, coordinates)."""
        return self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]

    @functools.cached_property
    def inverses(self) -> Floats:
        """For each cell, the matrix from an offset to coordinates along its edges."""
        return np.linalg.inv(self.edges)

    @functools.cached_property
    def volumes(self) -> Floats:
        return np.abs(np.linalg.det(self.edges)) / math.factorial(self.dimension)

    @functools.cached_property
    def diameters(self) -> Floats:
        pairs = itertools.combinations(self.points[self.cells.T], 2)
        return np.max([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0)

    @functools.cached_property
    def facets(self) -> Facets:
        without_each = [np.delete(self.cells, n, axis=1) for n in range(self.dimension + 1)]
        corners = np.concatenate(without_each)
        order = np.lexsort(corners.T[::-1])
        corners = corners[order]
        differs = (corners[1:] != corners[:-1]).any(axis=1)
        numbers = np.append(0, np.cumsum(differs))
        opposite, cells = np.divmod(order, len(self.cells))
        return Facets(corners, cells, opposite, np.bincount(numbers)[numbers])

    @property
    def walls(self) -> Facets:
        """The facets that only one cell has."""
        return self.facets.where(self.facets.sharing == 1)

    @property
    def boundary(self) -> Integers:
        """The corners of each wall."""
        return self.walls.corners

    @property
    def measures(self) -> tuple[float, float]:
        """The volume, and the size of the boundary."""
        corners = self.points[self.boundary]
        spans = corners[:, 1:] - corners[:, :1]
        parallelograms = np.sqrt(np.abs(np.linalg.det(spans @ spans.mT)))
        surface = parallelograms.sum() / math.factorial(self.dimension - 1)
        return float(self.volumes.sum()), float(surface)

    @functools.cached_property
    def parts(self) -> Integers:
        """For each point, the number of the connected part that it is in."""
        return connected_parts(len(self.points), [self.cells])

    def separated(self) -> "Mesh":
        """The same cells, sharing a point only where a chain of facets around it joins them.

        No flux passes through a point, or through an edge of a body. Elements that shared an
        unknown there would let some through.
        """
        corner_count = self.dimension + 1
        shared = self.facets.where(self.facets.sharing == 2)
        # Corners are numbered cell by cell. These are those of each copy of a shared facet.
        on_facet = np.array([np.delete(range(corner_count), n) for n in range(corner_count)])
        corners = corner_count * shared.cells[:, None] + on_facet[shared.opposite]
        same_point = np.column_stack([corners[0::2].ravel(), corners[1::2].ravel()])
        point_of_corner = connected_parts(self.cells.size, [same_point])
        _, first_corners = np.unique(point_of_corner, return_index=True)
        if len(first_corners) == len(self.points):
            return self
        points = self.points[self.cells.ravel()[first_corners]]
        return Mesh.of(points, point_of_corner.reshape(self.cells.shape))

    def in_cells(self, places: Floats, cells: slice = slice(None)) -> Floats:
        """Places of the reference cell in each of these cells; shape (cells, places, dimension)."""
        return self.points[self.cells[cells, :1]] + places @ self.edges[cells]

    def locate(self, points: Floats) -> tuple[Integers, Floats]:
        """Each point's cell, or -1, and its coordinates along that cell's edges."""
        return locate(self.points[self.cells], self.inverses, points)

    def contains(self, points: Floats) -> np.ndarray:
        cells, _ = self.locate(points)
        return cells >= 0


def connected_parts(point_count: int, cell_arrays: list[Integers]) -> Integers:
    """For each point, the number of its part. The points of a cell belong to one part."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    firsts = np.concatenate([cells[:, 0].repeat(cells.shape[1]) for cells in cell_arrays])
    others = np.concatenate([cells.ravel() for cells in cell_arrays])
    graph = coo_array((np.ones(len(firsts)), (firsts, others)), shape=(point_count, point_count))
    _, parts = connected_components(graph, directed=False)
    return parts


def distinct_rows(rows: np.ndarray) -> tuple[Integers, Integers]:
    """Where each distinct row first stands, in rising order, and each row's place in that list."""
    _, firsts, which = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    kept = np.sort(firsts)
    return kept, np.searchsorted(kept, firsts[which.ravel()])


def diagonal(bounds: Bounds) -> float:
    """The distance between opposite corners of these bounds."""
    lows, highs = zip(*bounds, strict=True)
    return math.dist(lows, highs)
