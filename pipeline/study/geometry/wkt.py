"""The polygons in well-known text (WKT), which shapely parses."""

import re
import warnings

from tfspde.pipeline.study.geometry import geojson
from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError, library

START = re.compile(
    r"\b(?:(?:MULTI)?(?:POLYGON|LINESTRING|POINT)|LINEARRING|GEOMETRYCOLLECTION)[ ZM]*\s*\(",
    re.IGNORECASE,
)
# A collection of polygons with holes has four levels of brackets. GEOS recurses through them.
_MAX_DEPTH = 8


def polygons(text: str) -> list[list[Floats]]:
    """For each polygon, its outer ring and its holes.

    Geometries may stand among other text, such as an SRID or the other columns of a table.
    """
    shapely = library("shapely")
    parts = []
    position = 0
    while start := START.search(text, position):
        position = _closing(text, start.end())
        try:
            with warnings.catch_warnings(action="ignore"):
                shape = shapely.from_wkt(text[start.start() : position])
        except shapely.errors.ShapelyError as error:
            raise DomainError(f"it is not valid WKT: {str(error).strip()[:200]}") from None
        parts += geojson.polygons(shapely.to_geojson(shape))
    return parts


def _closing(text: str, position: int) -> int:
    """The end of the bracket that opens just before this position."""
    depth = 1
    for bracket in re.compile("[()]").finditer(text, position):
        depth += 1 if bracket[0] == "(" else -1
        if depth == 0:
            return bracket.end()
        if depth > _MAX_DEPTH:
            break
    raise DomainError("it is not whole WKT: a bracket is not closed")
