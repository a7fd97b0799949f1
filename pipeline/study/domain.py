"""The section [domain]: from its keys to a region and a space, and what a run says of those."""

import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study import values
from tfspde.pipeline.study.shapes import SHAPES, KeyMistake, blaming
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains.basis import Basis, compute_basis, geometry_to_mesh
from tfspde.spde.space.domains.given_mesh import GivenMesh
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.line import Line
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.domains.mesh import diagonal
from tfspde.spde.space.domains.meshed import Meshed
from tfspde.spde.space.domains.polygon import Polygon
from tfspde.spde.space.domains.progress import reporting_to
from tfspde.spde.space.domains.refinement import is_stretched
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.domains.simplification import Simplified
from tfspde.spde.space.interface import Space

_OTHER_WORDS = {"disk": "disc", "circle": "disc"}
# There is only sea within so many degrees of longitude and latitude 0.
_OPEN_SEA = 4
# Maps give degrees with so many decimals, which are from 100 m to 1 mm.
_MAP_DECIMALS = (3, 8)


def read_region(keys: Mapping[str, Any], folder: Path, mistakes: list[str]) -> Region | None:
    """The region that the keys of [domain] give. None if there are none, or after a mistake."""
    if not keys:
        return None
    try:
        name = _shape_name(keys)
        shape = SHAPES[name]
        for key in keys:
            if key != "shape" and key not in shape.keys:
                raise KeyMistake(key, f"a {name} has no {key}; it takes {', '.join(shape.keys)}")
        return shape.read(keys, folder)
    except KeyMistake as mistake:
        written = f" = {values.shown(keys[mistake.key])}" if mistake.key in keys else ""
        mistakes.append(f"domain.{mistake.key}{written}: {mistake}")
        return None


def _shape_name(keys: Mapping[str, Any]) -> str:
    with blaming("shape"):
        if "shape" not in keys:
            raise ValueError(f"it is missing; it is one of {', '.join(SHAPES)}")
        if hasattr(keys["shape"], "__geo_interface__"):
            raise ValueError('write shape = "polygon", and give the Polygon as its vertices')
        word = str(keys["shape"]).strip().lower()
        return values.choice(SHAPES)(_OTHER_WORDS.get(word, word))


def written_keys(region: Region | None) -> dict[str, Any]:
    """The keys of [domain] that give this region."""
    return region.settings if region else {}


def space_of(
    region: Region, boundary: str | Boundary, modes: int, basis: Basis | None
) -> ListedSpace:
    """The eigenfunctions on a region. `modes` are the finest level's, and `basis` a store's."""
    if isinstance(region, GivenMesh) and region.dimension == 1:
        return Line(region, boundary)
    if isinstance(region, Polygon | GivenMesh):
        return Meshed(region, boundary, modes, basis)
    space = SHAPES[region.settings["shape"]].space
    assert space, "a shape that is not meshed must name its space"
    return space(region, boundary)


def basis_of(
    space: Meshed, notify: Callable[[str], None] | None = None, replacing: Basis | None = None
) -> Basis:
    """The space's basis. If that takes long, `notify` gets a line every few seconds.

    `replacing` is a store's basis whose functions are damaged. If that was built on a mesh's own
    stretched cells, this one is too, so that the store's trajectories stay valid.
    """
    try:
        with reporting_to(notify or (lambda line: None)):
            basis = space.basis
            if replacing and not basis.same_as(replacing) and _has_stretched_cells(space):
                on_its_cells = compute_basis(
                    space.geometry, space.boundary, space.modes, keep_cells=True
                )
                if on_its_cells.same_as(replacing):
                    return on_its_cells
            return basis
    except DomainError as error:
        raise _unusable(space, error) from None


def what_was_read(space: Space) -> Iterator[str]:
    """Sentences on what the domain's file held, and on how its outline is simplified."""
    region = getattr(space, "region", None)
    if isinstance(region, GivenMesh) and region.summary:
        yield f"read the {region.description}: {region.summary}"
    if simplification := _simplification(space):
        yield (
            f"the outline is simplified from {simplification.original.vertex_count} to "
            f"{simplification.outline.vertex_count} vertices, to within "
            f"{simplification.tolerance:.2g}; the basis's error counts this"
        )


def basis_advice(space: Space) -> str:
    """What to do about a basis whose error may show in the figures."""
    if _simplification(space):
        return "the outline was simplified, and more modes keep more of it"
    return "give a finer mesh, or take fewer modes"


def degrees_warning(region: Region | None) -> Iterator[str]:
    """A message if a polygon's coordinates look like longitude and latitude."""
    if region is None or not _looks_like_degrees(region):
        return
    (west, east), (south, north) = region.bounds
    squeeze = math.cos(math.radians(max(-south, north)))
    yield (
        f"the polygon lies within {west:.4g} to {east:.4g} and {south:.4g} to {north:.4g}, "
        "which look like degrees of longitude and latitude. They are taken as lengths, though a "
        f"degree eastward is as little as {squeeze:.2f} of one northward there. If they are "
        "degrees, project them, to kilometres say; if not, give them as WKT, around the origin"
    )


def _looks_like_degrees(region: Region) -> bool:
    """Whether a polygon fits on the globe, and its file, or else its place, suggests a map."""
    if isinstance(region, Polygon):
        is_declared = False
        if not _has_the_digits_of_a_map(np.array(region.vertices)):
            return False
    elif isinstance(region, GivenMesh) and region.shape == "polygon":
        # Of a file, a store keeps only the name.
        is_stored_geojson = not region.summary and region.name.lower().endswith(".geojson")
        is_declared = region.in_degrees or is_stored_geojson
    else:
        return False
    (west, east), (south, north) = region.bounds
    if west < -180 or east > 360 or south < -90 or north > 90:
        return False
    if is_declared:
        return bool(np.abs(region.bounds).max() > _OPEN_SEA)
    distance = math.hypot(max(west, -east, 0), max(south, -north, 0))
    return distance > max(diagonal(region.bounds) / 2, _OPEN_SEA)


def _has_the_digits_of_a_map(vertices: np.ndarray) -> bool:
    """Lengths that are typed have fewer decimals than a map gives, and computed ones more."""
    fewest, most = _MAP_DECIMALS
    is_typed = (vertices == vertices.round(fewest - 1)).all()
    is_computed = (vertices != vertices.round(most)).any()
    return not is_typed and not is_computed


def _has_stretched_cells(space: Meshed) -> bool:
    return is_stretched(space.geometry, space.modes**space.dimension)


def _simplification(space: Space) -> Simplified | None:
    if not isinstance(space, Meshed) or space.region.geometry is None:
        return None
    try:
        _, simplification = geometry_to_mesh(space.geometry, space.modes, keep_cells=False)
    except DomainError as error:
        raise _unusable(space, error) from None
    return simplification


def _unusable(space: Meshed, error: DomainError) -> InputError:
    return InputError(f"cannot use the {space.region.description}: {error}")
