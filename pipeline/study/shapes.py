"""The shapes of [domain]: for each, its keys, how they give a region, and its space."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study import values
from tfspde.pipeline.study.geometry.outline_file import is_shape, outline_of_shape, read_outline
from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.conversion import Converted
from tfspde.spde.space.domains.disc import Circle, Disc
from tfspde.spde.space.domains.given_mesh import GivenMesh
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.domains.outline import MAX_VERTICES
from tfspde.spde.space.domains.polygon import Polygon
from tfspde.spde.space.domains.region import Region

_TRIANGLE = "[[0, 0], [1, 0], [0, 1]]"


class KeyMistake(Exception):
    """What is wrong with one key of [domain]."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(reason)
        self.key = key


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Within this block, a `ValueError` is a mistake in this key."""
    try:
        yield
    except ValueError as error:
        raise KeyMistake(key, str(error)) from None


@dataclass(frozen=True)
class Shape:
    keys: tuple[str, ...]
    """Its keys besides `shape`."""
    read: Callable[[Mapping[str, Any], Path], Region]
    """From the written keys, and the folder that paths start from. Raises `KeyMistake`."""
    space: Callable[[Any, Any], ListedSpace] | None = None
    """From the region and the boundary condition. None if finite elements give the basis."""


def _read_disc(keys: Mapping[str, Any], folder: Path) -> Circle:
    with blaming("radius"):
        radius = values.number(keys.get("radius", 1))
        if not 1e-12 <= radius <= 1e12:
            raise ValueError("it must be between 1e-12 and 1e12")
    return Circle(radius)


def _read_polygon(keys: Mapping[str, Any], folder: Path) -> Polygon | GivenMesh:
    if "file" in keys:
        for key in ("vertices", "holes"):
            if key in keys:
                raise KeyMistake(
                    key, "domain.file gives the whole outline, with its holes; keep one"
                )
        return _given(keys, "file", folder, "polygon", read_outline)
    if "vertices" not in keys:
        raise KeyMistake(
            "vertices", f'it is missing; add, say, vertices = {_TRIANGLE} or file = "lake.geojson"'
        )
    if is_shape(keys["vertices"]):
        if "holes" in keys:
            raise KeyMistake("holes", "a shapely Polygon has its holes itself; put them there")
        return _given(keys, "vertices", folder, "polygon", read_outline)
    with blaming("vertices"):
        vertices = _ring(keys["vertices"])
        without_holes = Polygon.of(vertices)
    with blaming("holes"):
        holes = _rings(keys.get("holes", []))
        return Polygon.of(vertices, holes) if holes else without_holes


def _read_mesh(keys: Mapping[str, Any], folder: Path) -> GivenMesh:
    # It brings the readers of a dozen formats, which other studies need not wait for.
    from tfspde.pipeline.study.geometry.mesh_file import read_mesh

    if "file" not in keys:
        raise KeyMistake("file", 'it is missing; add, say, file = "part.msh"')
    return _given(keys, "file", folder, "mesh", read_mesh)


SHAPES = {
    "disc": Shape(("radius",), _read_disc, Disc),
    "polygon": Shape(("vertices", "holes", "file"), _read_polygon),
    "mesh": Shape(("file",), _read_mesh),
}


def _given(
    keys: Mapping[str, Any], key: str, folder: Path, shape: str, read: Callable[[Path], Converted]
) -> GivenMesh:
    """The geometry that a key gives: by a path, as a shapely Polygon, or from a store."""
    value = keys[key]
    with blaming(key):
        if isinstance(value, GivenMesh):
            return dataclasses.replace(value, shape=shape)
        if isinstance(value, str | Path):
            name = str(value).strip()
            content = read(folder / Path(name).expanduser())
        elif shape == "polygon" and is_shape(value):
            name = f"<{type(value).__name__}>"
            content = outline_of_shape(value)
        else:
            raise ValueError("it must be the path of a file")
    return GivenMesh.of(name, content.geometry, shape, content.summary, content.in_degrees)


def _ring(given: Any) -> Floats:
    if isinstance(given, str):
        raise ValueError(f"it takes pairs, as in {_TRIANGLE}; a path belongs in domain.file")
    # An outline may name each vertex twice, as the end of one edge and the start of the next.
    is_short_list = values.is_list(given) and len(given) <= 2 * MAX_VERTICES
    if not is_short_list or not all(values.is_list(pair) and len(pair) == 2 for pair in given):
        raise ValueError(f"it takes up to {MAX_VERTICES} pairs, as in {_TRIANGLE}")
    return np.array([(values.number(x), values.number(y)) for x, y in given])


def _rings(given: Any) -> list[Floats]:
    if not values.is_list(given):
        raise ValueError("it takes a list of outlines, as in [[[1, 1], [2, 1], [1, 2]]]")
    if len(given) == 0:
        return []
    is_one_ring = values.is_list(given[0]) and not any(map(values.is_list, given[0]))
    return [_ring(given)] if is_one_ring else [_ring(hole) for hole in given]
