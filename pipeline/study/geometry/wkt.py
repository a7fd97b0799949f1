"""The polygons and closed lines in well-known text (WKT), which shapely parses."""

import json
import re
import warnings

from tfspde.pipeline.study.geometry import geojson
from tfspde.pipeline.study.geometry.rings import Figures
from tfspde.spde.space.domains.libraries import DomainError, library

_READ = "(?:MULTI)?(?:POLYGON|LINESTRING|POINT)|LINEARRING|GEOMETRYCOLLECTION"
# TRIANGLE and TIN are common words too, so they count only before the brackets of a polygon.
_UNREAD = (
    "CURVEPOLYGON|(?:MULTI|COMPOUND)CURVE|CIRCULARSTRING|(?:MULTI|POLYHEDRAL)SURFACE|"
    r"(?:TRIANGLE|TIN)(?=[ ZM]*\(\s*\()"
)
START = re.compile(rf"\b(?:{_READ}|{_UNREAD})[ ZM]*\s*\(", re.IGNORECASE)
_UNREAD_START = re.compile(rf"\b({_UNREAD})[ ZM]*\s*\(", re.IGNORECASE)
_IN_DEGREES = re.compile(r"\bSRID=4326;", re.IGNORECASE)
# A collection of polygons with holes has four levels of brackets. GEOS recurses through them.
_MAX_DEPTH = 8


def read(text: str) -> Figures:
    """Geometries may stand among other text, such as an SRID or the other columns of a table."""
    if unread := _UNREAD_START.search(text):
        raise DomainError(
            f"it has a {unread[1].upper()}, which is not read; export it as GeoJSON, which has "
            "only straight polygons"
        )
    shapely = library("shapely")
    figures = Figures(in_degrees=bool(_IN_DEGREES.search(text)))
    position = 0
    while start := START.search(text, position):
        position = _closing(text, start.end())
        try:
            with warnings.catch_warnings(action="ignore"):
                shape = shapely.from_wkt(text[start.start() : position])
        except shapely.errors.ShapelyError as error:
            raise DomainError(f"it is not valid WKT: {str(error).strip()[:200]}") from None
        within = geojson.read(json.dumps(shape.__geo_interface__))
        figures.polygons += within.polygons
        figures.lines += within.lines
    return figures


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
