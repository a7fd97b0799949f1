"""A polygon with holes whose vertices stand in the study itself."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.mesh import MAX_MODES
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.interface import Bounds

Ring = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Polygon:
    """Make one with `of`. The vertices run anticlockwise, and those of the holes clockwise."""

    vertices: Ring
    holes: tuple[Ring, ...] = ()
    dimension = 2
    max_modes = MAX_MODES[2]

    @classmethod
    def of(cls, vertices: ArrayLike, holes: Sequence[ArrayLike] = ()) -> "Polygon":
        """The same polygon gives the same object, whatever its sense and first vertex."""
        rings = []
        for ring in Outline.of([[vertices, *holes]]).rings:
            rings.append(tuple((x, y) for x, y in ring.tolist()))
        polygon = cls(rings[0], tuple(rings[1:]))
        polygon.geometry.refuse_if_improper()
        return polygon

    @functools.cached_property
    def geometry(self) -> Outline:
        return Outline(tuple(np.array(ring) for ring in (self.vertices, *self.holes)))

    @property
    def bounds(self) -> Bounds:
        return self.geometry.bounds

    @property
    def description(self) -> str:
        holes = f" and {len(self.holes)} hole(s)" if self.holes else ""
        return f"polygon with {len(self.vertices)} vertices{holes}"

    @property
    def settings(self) -> dict[str, Any]:
        vertices = [list(vertex) for vertex in self.vertices]
        holes = [[list(vertex) for vertex in hole] for hole in self.holes]
        return {"shape": "polygon", "vertices": vertices, "holes": holes or None}

    def contains(self, points: Floats) -> np.ndarray:
        return self.geometry.contains(points)
