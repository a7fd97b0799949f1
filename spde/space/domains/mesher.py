"""Triangles within rings of vertices, by pythoncdt's constrained Delaunay triangulation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.mesh import Mesh, distinct_rows

# Points are added until no angle is smaller than this, or until there are so many.
_SMALLEST_ANGLE = math.radians(20)
_MAX_ADDED_POINTS = 20_000
# As shares of the spacing: the shortest edge that is divided, and the lattice's gap to the walls.
_SHORTEST_EDGE = 1e-6
_CLEARANCE = 0.45


def mesh_within(rings: Sequence[Floats], spacing: float) -> Mesh:
    """Equilateral triangles of this side, which Delaunay refinement joins to the rings."""
    cdt = library("pythoncdt")
    divided = [_divided(ring, spacing) for ring in rings]
    points = np.concatenate([*divided, _lattice(rings, spacing)])
    triangulation = _triangulation(points, ring_segments(divided))
    outside = triangulation.collect_outer_triangles_and_holes()
    triangulation.refine_triangles(
        _MAX_ADDED_POINTS,
        cdt.RefinementCriterion.SMALLEST_ANGLE,
        _SMALLEST_ANGLE,
        outside,
        _SHORTEST_EDGE * spacing,
    )
    triangulation.finalize_triangulation(outside)
    vertices = triangulation.vertices_array()
    cells = triangulation.triangles_array()["vertices"]
    return Mesh.of(np.column_stack([vertices["x"], vertices["y"]]), cells)


def triangles_within(ring: Floats) -> Integers:
    """Triangles that fill one ring, by the numbers of its own vertices."""
    triangulation = _triangulation(ring, ring_segments([ring]))
    triangulation.erase_outer_triangles_and_holes()
    different, _ = distinct_rows(ring)
    return different[triangulation.triangles_array()["vertices"]]


def ring_segments(rings: Sequence[Floats]) -> Integers:
    """The two ends of each segment, with the vertices of all rings numbered in turn."""
    segments = []
    first = 0
    for ring in rings:
        starts = first + np.arange(len(ring))
        segments.append(np.column_stack([starts, np.roll(starts, -1)]))
        first += len(ring)
    return np.concatenate(segments)


def _triangulation(points: Floats, segments: Integers) -> Any:
    cdt = library("pythoncdt")
    # Where rings touch, they have the same vertex twice.
    different, renumbering = distinct_rows(points)
    segments = renumbering[segments]
    segments = segments[segments[:, 0] != segments[:, 1]]
    triangulation = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    try:
        triangulation.insert_vertices(points[different])
        triangulation.insert_edges(segments.astype(np.uintc))
    except RuntimeError:
        place = ", ".join(f"{x:.6g}" for x in points[0])
        raise DomainError(f"edges cross in the outline that starts at ({place})") from None
    return triangulation


def _divided(ring: Floats, spacing: float) -> Floats:
    """The ring, with vertices added so that no edge is longer than the spacing."""
    edges = []
    for start, end in zip(ring, np.roll(ring, -1, axis=0), strict=True):
        pieces = math.ceil(math.dist(start, end) / spacing)
        edges.append(np.linspace(start, end, pieces, endpoint=False))
    return np.concatenate(edges)


def _lattice(rings: Sequence[Floats], spacing: float) -> Floats:
    """The corners of equilateral triangles that lie inside the rings and clear of them."""
    shapely = library("shapely")
    vertices = np.concatenate(rings)
    segments = vertices[ring_segments(rings)]
    left, bottom = vertices.min(axis=0)
    right, top = vertices.max(axis=0)
    rows = [np.empty((0, 2))]
    for number, y in enumerate(np.arange(bottom, top, spacing * math.sqrt(0.75))):
        x = np.arange(left + number % 2 * spacing / 2, right, spacing)
        # A row is inside from each odd crossing of a wall to the next.
        for start, stop in np.searchsorted(x, _crossings(segments, y)).reshape(-1, 2):
            rows.append(np.column_stack([x[start:stop], np.full(stop - start, y)]))
    points = np.concatenate(rows)
    walls = shapely.STRtree(shapely.linestrings(segments))
    too_near, _ = walls.query(shapely.points(points), "dwithin", _CLEARANCE * spacing)
    return np.delete(points, too_near, axis=0)


def _crossings(segments: Floats, y: float) -> Floats:
    """The x at which segments cross this height, in rising order."""
    above = segments[:, :, 1] > y
    starts, ends = segments[above[:, 0] != above[:, 1]].swapaxes(0, 1)
    shares = (y - starts[:, 1]) / (ends[:, 1] - starts[:, 1])
    return np.sort(starts[:, 0] + shares * (ends[:, 0] - starts[:, 0]))
