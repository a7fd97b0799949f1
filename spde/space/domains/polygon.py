"""A polygon with holes, and its first mesh."""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.mesh import MAX_MODES, Mesh

Ring = tuple[tuple[float, float], ...]
MAX_VERTICES = 2048
_MAX_ADDED_POINTS = 20_000
_REASONS = {
    "Self-intersection": "its edges cross",
    "Ring Self-intersection": "its boundary touches itself",
    "Hole lies outside shell": "a hole lies outside it",
    "Holes are nested": "a hole lies inside another",
    "Interior is disconnected": "its holes cut it apart",
}


@dataclass(frozen=True)
class Polygon:
    """Make one with `of`. The vertices run anticlockwise, and those of the holes clockwise."""

    vertices: Ring
    holes: tuple[Ring, ...] = ()
    dimension = 2
    max_modes = MAX_MODES[2]

    @classmethod
    def of(cls, vertices: Ring, holes: Sequence[Ring] = ()) -> "Polygon":
        """The same polygon gives the same object, whatever its sense and first vertex."""
        if len(vertices) + sum(map(len, holes)) > MAX_VERTICES:
            raise DomainError(f"it has more than {MAX_VERTICES} vertices")
        found = cls(_ring(vertices, 1), tuple(sorted(_ring(hole, -1) for hole in holes)))
        shapely = library("shapely")
        if not found._shape.is_valid:
            reason, _, place = shapely.is_valid_reason(found._shape).partition("[")
            numbers = ", ".join(f"{float(x):.6g}" for x in re.findall(r"[^ \]]+", place))
            raise DomainError(f"{_REASONS.get(reason, reason.lower())} at ({numbers})")
        if found._shape.minimum_clearance < 1e-9 * math.dist(*zip(*found.bounds, strict=True)):
            raise DomainError("a vertex all but touches another edge; move it, or leave it out")
        if not found._shape.boundary.is_simple:
            raise DomainError("a hole touches the boundary or another hole")
        return found

    @functools.cached_property
    def _shape(self) -> Any:
        return library("shapely").Polygon(self.vertices, self.holes)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple((min(x), max(x)) for x in zip(*self.vertices, strict=True))

    @property
    def description(self) -> str:
        holes = f" and {len(self.holes)} hole(s)" if self.holes else ""
        return f"polygon with {len(self.vertices)} vertices{holes}"

    @property
    def settings(self) -> dict[str, Any]:
        vertices = [list(vertex) for vertex in self.vertices]
        holes = [[list(vertex) for vertex in hole] for hole in self.holes]
        return {"shape": "polygon", "vertices": vertices, "holes": holes or None}

    @property
    def measures(self) -> tuple[float, float]:
        """The area, and the length of the boundary."""
        return self._shape.area, self._shape.length

    def contains(self, points: Floats) -> np.ndarray:
        shapely = library("shapely")
        margin = 1e-13 * np.abs(self.bounds).max()
        return shapely.distance(self._shape, shapely.points(points)) <= margin

    def mesh(self, spacing: float) -> Mesh:
        """Equilateral triangles of this side, which Delaunay refinement joins to the boundary."""
        cdt, shapely = library("pythoncdt"), library("shapely")
        rings = [_divided(np.array(ring), spacing) for ring in (self.vertices, *self.holes)]
        ends = itertools.pairwise(np.cumsum([0, *map(len, rings)]))
        edges = [np.column_stack([own := np.arange(*end), np.roll(own, -1)]) for end in ends]
        (left, right), (bottom, top) = self.bounds
        lattice = []
        for row, y in enumerate(np.arange(bottom, top, spacing * math.sqrt(0.75))):
            x = np.arange(left + row % 2 * spacing / 2, right, spacing)
            x = x[shapely.contains_xy(self._shape, x, y)]
            clear = shapely.distance(self._shape.boundary, shapely.points(x, y)) > 0.45 * spacing
            lattice.append(np.column_stack([x[clear], np.full(clear.sum(), y)]))
        found = cdt.Triangulation(
            cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
        )
        found.insert_vertices(np.concatenate([*rings, *lattice]))
        found.insert_edges(np.concatenate(edges).astype(np.uintc))
        outside = found.collect_outer_triangles_and_holes()
        found.refine_triangles(
            _MAX_ADDED_POINTS,
            cdt.RefinementCriterion.SMALLEST_ANGLE,
            math.radians(20),
            outside,
            1e-6 * spacing,
        )
        found.finalize_triangulation(outside)
        points = found.vertices_array()
        cells = found.triangles_array()["vertices"]
        return Mesh.of(np.column_stack([points["x"], points["y"]]), cells)


def _ring(given: Ring, sense: int) -> Ring:
    size = np.ptp(given, axis=0).max() if given else 0.0
    following = (*given[1:], *given[:1])
    kept = [b for a, b in zip(given, following, strict=True) if math.dist(a, b) > 1e-12 * size]
    if len(kept) < 3:
        raise DomainError("an outline takes at least 3 different vertices")
    x, y = np.subtract(kept, kept[0]).T
    if sense * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) < 0:
        kept.reverse()
    first = kept.index(min(kept))
    return (*kept[first:], *kept[:first])


def _divided(ring: Floats, spacing: float) -> Floats:
    parts = [
        np.linspace(a, b, math.ceil(math.dist(a, b) / spacing), endpoint=False)
        for a, b in zip(ring, np.roll(ring, -1, axis=0), strict=True)
    ]
    return np.concatenate(parts)
