"""The polygons and closed lines in a GeoJSON text (RFC 7946)."""

import json
from typing import Any

import numpy as np

from tfspde.pipeline.study.geometry.rings import Figures
from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError


def read(text: str) -> Figures:
    figures = Figures()
    try:
        entry = json.loads(text)
        _add(entry, figures)
        figures.in_degrees = _is_in_degrees(entry)
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            raise DomainError("it has several JSON texts; make them a FeatureCollection") from None
        raise DomainError(f"it is not whole JSON: in line {error.lineno}, {error.msg}") from None
    except DomainError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise DomainError(
            'it is not GeoJSON, which reads {"type": "Polygon", "coordinates": [[[0, 0], …]]}'
        ) from None
    return figures


def _is_in_degrees(entry: Any) -> bool:
    """The standard says so, unless the file names another system, as was allowed before 2016."""
    if isinstance(entry, list):
        return False
    system = json.dumps(entry.get("crs") or "CRS84")
    return "CRS84" in system or "4326" in system


def _add(entry: Any, figures: Figures) -> None:
    if isinstance(entry, list):
        # Bare vertices, or rings of them, as json.dump writes them.
        has_rings = isinstance(entry[0][0], list)
        figures.lines += map(_ring, entry if has_rings else [entry])
        return
    kind = entry["type"]
    if kind == "FeatureCollection":
        for feature in entry["features"]:
            _add(feature, figures)
    elif kind == "GeometryCollection":
        for geometry in entry["geometries"]:
            _add(geometry, figures)
    elif kind == "Feature":
        if entry["geometry"] is not None:
            _add(entry["geometry"], figures)
    elif kind == "Polygon":
        figures.polygons.append([_ring(ring) for ring in entry["coordinates"]])
    elif kind == "MultiPolygon":
        for rings in entry["coordinates"]:
            figures.polygons.append([_ring(ring) for ring in rings])
    elif kind in ("LineString", "LinearRing"):
        figures.lines.append(_closed_line(entry["coordinates"]))
    elif kind == "MultiLineString":
        figures.lines += map(_closed_line, entry["coordinates"])
    elif kind == "Topology":
        raise DomainError("it is TopoJSON, which is not read; export it as GeoJSON")
    else:
        raise _no_area(f"a {str(kind)[:30]}")


def _no_area(geometry: str) -> DomainError:
    return DomainError(f"it has {geometry}, which encloses no area; keep polygons and closed lines")


def _closed_line(positions: list[Any]) -> Floats:
    ring = _ring(positions)
    if (ring[0] != ring[-1]).any():
        raise _no_area("an open line")
    return ring


def _ring(positions: list[Any]) -> Floats:
    """A position may have a height as well, which has no bearing on the outline."""
    return np.array([(float(position[0]), float(position[1])) for position in positions])
