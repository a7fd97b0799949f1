"""The polygons in a GeoJSON text (RFC 7946)."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError


def polygons(text: str) -> list[list[Floats]]:
    """For each polygon, its outer ring and its holes."""
    try:
        return list(_within(json.loads(text)))
    except json.JSONDecodeError as error:
        raise DomainError(f"it is not whole JSON: in line {error.lineno}, {error.msg}") from None
    except DomainError:
        raise
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise DomainError(
            'it is not GeoJSON, which reads {"type": "Polygon", "coordinates": [[[0, 0], …]]}'
        ) from None


def _within(entry: Any) -> Iterator[list[Floats]]:
    if isinstance(entry, list):
        # A bare list of vertices, as json.dump writes one.
        yield [_ring(entry)]
        return
    kind = entry["type"]
    if kind == "FeatureCollection":
        for feature in entry["features"]:
            yield from _within(feature)
    elif kind == "GeometryCollection":
        for geometry in entry["geometries"]:
            yield from _within(geometry)
    elif kind == "Feature":
        if entry["geometry"] is not None:
            yield from _within(entry["geometry"])
    elif kind == "Polygon":
        yield [_ring(ring) for ring in entry["coordinates"]]
    elif kind == "MultiPolygon":
        for rings in entry["coordinates"]:
            yield [_ring(ring) for ring in rings]
    elif kind in ("LineString", "LinearRing") and _is_closed(entry["coordinates"]):
        yield [_ring(entry["coordinates"])]
    else:
        raise DomainError(
            f"it has a {str(kind)[:30]}, which encloses no area; keep polygons and closed lines"
        )


def _is_closed(positions: list[Any]) -> bool:
    return bool(positions[0] == positions[-1])


def _ring(positions: list[Any]) -> Floats:
    """A position may have a height as well, which has no bearing on the outline."""
    return np.array([(position[0], position[1]) for position in positions], dtype=float)
