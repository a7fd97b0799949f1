"""Simplifying an outline that has more vertices than its modes can make use of."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.domains.refinement import shortest_wavelength

MAX_EXACT_VERTICES = 2048
"""An outline with no more vertices is meshed as it is."""
# A vertex costs about ten cells. These allow about as many cells for the walls as for the inside.
_LEAST_VERTICES = 400
_VERTICES_A_MODE = 50
# The tolerance lies between these shares of the shortest wavelength.
_FINEST = 2.0**-18
_COARSEST = 2.0**-6


@dataclass(frozen=True, eq=False)
class Simplified:
    outline: Outline
    tolerance: float
    original: Outline

    @functools.cached_property
    def _tree(self) -> Any:
        shapely = library("shapely")
        segments = self.outline.segments
        return shapely.STRtree(shapely.linestrings(segments.points[segments.cells]))

    @functools.cached_property
    def _deviations(self) -> Floats:
        """For each segment, the greatest distance of the original vertices that it stands for."""
        vertices = library("shapely").points(self.original.segments.points)
        (_, nearest), distances = self._tree.query_nearest(vertices, return_distance=True)
        deviations = np.zeros(self.outline.vertex_count)
        np.maximum.at(deviations, nearest, distances)
        return deviations

    def deviations_at(self, points: Floats) -> Floats:
        """How far the true wall may be from each of these points of the simplified one."""
        return self._deviations[self._tree.nearest(library("shapely").points(points))]

    @property
    def changed_share(self) -> float:
        """About what share of the area was cut off or added, at most."""
        lengths = library("shapely").length(self._tree.geometries)
        area, _ = self.outline.measures
        return float(lengths @ self._deviations) / area


def simplified(outline: Outline, modes: int) -> Simplified | None:
    """By Douglas and Peucker's method, with all holes and parts kept. None if there is no need.

    The tolerance is doubled until few enough vertices are left for these modes.
    """
    if outline.vertex_count <= MAX_EXACT_VERTICES:
        return None
    shapely = library("shapely")
    wavelength = shortest_wavelength(outline, modes**2)
    allowed = _LEAST_VERTICES + _VERTICES_A_MODE * modes
    walls = outline.shape.boundary
    tolerance = _FINEST * wavelength
    while tolerance < _COARSEST * wavelength:
        # Counting needs no care for crossings, and is far quicker without.
        walls = shapely.simplify(walls, tolerance, preserve_topology=False)
        if shapely.get_num_coordinates(walls) <= allowed:
            break
        tolerance *= 2
    shape = shapely.simplify(outline.shape, tolerance, preserve_topology=True)
    if not shape.is_valid:
        raise DomainError(
            f"simplifying it to {tolerance:.2g} makes its rings cross; leave out its smallest "
            f"holes and parts, or simplify it to {MAX_EXACT_VERTICES} vertices yourself"
        )
    return Simplified(Outline.of_shape(shape), tolerance, outline)
