"""An outline from a file of GeoJSON, of WKT or of vertices, or from a shapely geometry."""

import json
from pathlib import Path
from typing import Any

from tfspde.pipeline.study.geometry import geojson, vertex_table, wkt
from tfspde.pipeline.study.geometry.contents import file_bytes
from tfspde.pipeline.study.geometry.rings import Figures, nested
from tfspde.pipeline.study.toml import decoded
from tfspde.spde.space.domains.conversion import Converted
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.outline import Outline, refuse_if_invalid

_OTHER_MAPS = (".shp", ".gpkg", ".kml", ".kmz", ".gml", ".gpx", ".dxf", ".svg", ".wkb")
# Suffixes of mesh formats that outlines have too.
_SHARED_SUFFIXES = (".wkt", ".dat")


def read_outline(path: Path) -> Converted:
    """The outline in a file, and words for it. Raises `DomainError`."""
    from tfspde.pipeline.study.geometry.mesh_file import FORMATS

    data = file_bytes(path)
    suffix = path.suffix.lower()
    mesh_suffixes = " ".join(candidate.suffixes for candidate in FORMATS).split()
    if suffix in (".msh", *mesh_suffixes) and suffix not in _SHARED_SUFFIXES:
        raise DomainError('it looks like a mesh; write shape = "mesh"')
    try:
        text = decoded(data).strip().rstrip("\x1a")
    except UnicodeError:
        text = "\0"
    if suffix in _OTHER_MAPS or "\0" in text:
        raise DomainError("it is not GeoJSON, WKT or a table in text; export it as one of those")
    if text.startswith(("{", "[")):
        return _united(geojson.read(text))
    if "(" in text and wkt.START.search(text):
        return _united(wkt.read(text))
    return _united(vertex_table.read(path))


def is_shape(value: Any) -> bool:
    """Whether it is a geometry of shapely, or anything else that can give itself as GeoJSON."""
    return hasattr(value, "__geo_interface__")


def outline_of_shape(shape: Any) -> Converted:
    figures = geojson.read(json.dumps(shape.__geo_interface__, default=str))
    # GeoJSON is only the way in which it is handed over, and says nothing of its units.
    figures.in_degrees = False
    return _united(figures)


def _united(figures: Figures) -> Converted:
    """The area that any of the polygons covers, or that the lines enclose."""
    polygons = [rings for rings in figures.polygons if rings] + nested(figures.lines)
    if not polygons:
        raise DomainError("it has no polygon")
    outline = Outline.of(polygons)
    if len(polygons) > 1:
        parts = outline.shape.geoms
        for part in parts:
            refuse_if_invalid(part)
        outline = Outline.of_shape(library("shapely").union_all(list(parts)))
    outline.refuse_if_improper()

    area, _ = outline.measures
    part_count = len(outline.shape.geoms)
    summary = f"2D, {outline.vertex_count} vertices"
    if part_count > 1:
        summary += f", {part_count} parts"
    if len(outline.rings) > part_count:
        summary += f", {len(outline.rings) - part_count} hole(s)"
    summary += f", area {area:.6g}"
    if part_count != len(polygons):
        summary += f"; it is the union of {len(polygons)} polygons"
    return Converted(outline, summary, figures.in_degrees)
