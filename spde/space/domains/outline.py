"""A flat domain by the rings of vertices around it. It may have holes and several parts."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.mesh import MAX_COORDINATE, Mesh, diagonal
from tfspde.spde.space.domains.mesher import mesh_within, ring_segments
from tfspde.spde.space.interface import Bounds

MAX_VERTICES = 100_000
# As shares of the size: how near two vertices are one, and how near a vertex may be to an edge.
SAME_VERTEX = 1e-12
_LEAST_CLEARANCE = 1e-9
# A point on the boundary may be outside by this share of its coordinates, through rounding.
_ROUNDING = 1e-13
# Plainer words for shapely's reasons.
_REASONS = {
    "Self-intersection": "its edges cross",
    "Ring Self-intersection": "its boundary touches itself",
    "Hole lies outside shell": "a hole lies outside it",
    "Holes are nested": "a hole lies inside another",
    "Interior is disconnected": "its holes cut it apart",
}


@dataclass(frozen=True, eq=False)
class Outline:
    """Make one with `of`. The same domain gives the same rings, however it was written."""

    rings: tuple[Floats, ...]
    """Each part's outer ring, anticlockwise, and then its holes, clockwise. None is closed."""
    dimension = 2

    @classmethod
    def of(cls, parts: Iterable[Sequence[ArrayLike]]) -> "Outline":
        """From each part's outer ring and holes, in either sense, and closed or not."""
        ordered = []
        for outer, *holes in parts:
            inner = sorted((_ring(hole, sense=-1) for hole in holes), key=_first_vertex)
            ordered.append([_ring(outer, sense=1), *inner])
        ordered.sort(key=lambda rings: _first_vertex(rings[0]))
        outline = cls(tuple(ring for rings in ordered for ring in rings))
        if outline.vertex_count > MAX_VERTICES:
            raise DomainError(
                f"it has {outline.vertex_count} vertices, and the limit is {MAX_VERTICES}; "
                "simplify it first, as shapely.simplify does"
            )
        return outline

    @classmethod
    def of_shape(cls, shape: Any) -> "Outline":
        """From a Polygon or a MultiPolygon of shapely."""
        return cls.of(rings_of(shape))

    @classmethod
    def enclosed_by(cls, lines: Iterable[Floats]) -> "Outline":
        """From the walls of a domain, as lines that meet end to end."""
        shapely = library("shapely")
        walls = shapely.MultiLineString(list(lines))
        shape = shapely.build_area(walls)
        if not (shape.is_valid and np.isclose(shape.length, walls.length, rtol=1e-9, atol=0)):
            raise DomainError("its walls cross each other")
        return cls.of_shape(shape)

    @classmethod
    def of_segments(cls, segments: Mesh) -> "Outline":
        """The outline whose `segments` these are."""
        closing = segments.cells[:, 1] < segments.cells[:, 0]
        ring_starts = np.flatnonzero(closing)[:-1] + 1
        return cls(tuple(np.split(segments.points, ring_starts)))

    @functools.cached_property
    def segments(self) -> Mesh:
        """The vertices, with a segment from each to the next for cells. A store keeps this."""
        return Mesh(np.concatenate(self.rings), ring_segments(self.rings))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Outline) and self.segments.digest == other.segments.digest

    def __hash__(self) -> int:
        return hash(self.segments.digest)

    @functools.cached_property
    def shape(self) -> Any:
        """The same as a MultiPolygon of shapely."""
        parts: list[tuple[Floats, list[Floats]]] = []
        for ring in self.rings:
            if _signed_area(ring) >= 0 or not parts:
                parts.append((ring, []))
            else:
                parts[-1][1].append(ring)
        return library("shapely").MultiPolygon(parts)

    @property
    def vertex_count(self) -> int:
        return sum(map(len, self.rings))

    @property
    def bounds(self) -> Bounds:
        return self.segments.bounds

    @property
    def measures(self) -> tuple[float, float]:
        """The area, and the length of the boundary."""
        return self.shape.area, self.shape.length

    def contains(self, points: Floats) -> np.ndarray:
        shapely = library("shapely")
        margin = _ROUNDING * np.abs(self.bounds).max()
        return shapely.distance(self.shape, shapely.points(points)) <= margin

    def mesh(self, spacing: float) -> Mesh:
        """Triangles with sides of about this length."""
        return mesh_within(self.rings, spacing)

    def refuse_if_improper(self) -> None:
        """Rings may neither cross nor touch, and holes must lie inside."""
        refuse_if_invalid(self.shape)
        if self.shape.minimum_clearance < _LEAST_CLEARANCE * diagonal(self.bounds):
            x, y = library("shapely").minimum_clearance_line(self.shape).coords[0]
            raise DomainError(
                f"a vertex all but touches another edge at ({x:.6g}, {y:.6g}); move it, or leave "
                "it out"
            )
        if not self.shape.boundary.is_simple:
            raise DomainError("a hole or a part touches the boundary, or another hole")


def rings_of(shape: Any) -> list[list[Floats]]:
    """For each polygon in a shapely geometry, its outer ring and its holes."""
    shapely = library("shapely")
    return [
        [shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
        for part in shapely.get_parts(shape)
    ]


def refuse_if_invalid(shape: Any) -> None:
    """Raise with shapely's reason, and the place, if it finds fault with a polygon."""
    if shape.is_valid:
        return
    reason, _, place = library("shapely").is_valid_reason(shape).partition("[")
    numbers = ", ".join(f"{float(x):.6g}" for x in re.findall(r"[^ \]]+", place))
    raise DomainError(f"{_REASONS.get(reason, reason.lower())} at ({numbers})")


def _ring(given: ArrayLike, sense: int) -> Floats:
    """Without repeated vertices, from the lowest x on; anticlockwise for a sense of 1."""
    vertices = np.array(given, dtype=float).reshape(-1, 2) + 0.0
    if not (np.abs(vertices) <= MAX_COORDINATE).all():
        raise DomainError(f"coordinates must be finite and below {MAX_COORDINATE:g}")
    if len(vertices):
        steps = np.linalg.norm(vertices - np.roll(vertices, 1, axis=0), axis=1)
        vertices = vertices[steps > SAME_VERTEX * np.ptp(vertices, axis=0).max()]
    if len(vertices) < 3:
        raise DomainError("an outline takes at least 3 different vertices")
    if sense * _signed_area(vertices) < 0:
        vertices = vertices[::-1]
    first = np.lexsort(vertices.T[::-1])[0]
    return np.roll(vertices, -first, axis=0)


def _signed_area(ring: Floats) -> float:
    """The area within a ring, which is negative if the ring runs clockwise."""
    x, y = (ring - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _first_vertex(ring: Floats) -> tuple[float, ...]:
    return tuple(ring[0])
