"""The eigenbasis of a polygon or a mesh, as a store keeps it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from tfspde.pipeline.errors import IncompleteStoreError
from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location
from tfspde.spde.space.domains.basis import Basis, Functions

GROUP = "basis"
_DIMENSIONS = ("point", "axis"), ("cell", "corner"), ("cell", "node"), ("unknown", "mode")
Shapes = tuple[tuple[int, ...], ...]


def basis_arrays(shapes: Shapes) -> list[ArraySpec]:
    return [
        ArraySpec(f"{GROUP}/{name}", dimensions, shape, shape, integer=dimensions[0] == "cell")
        for name, dimensions, shape in zip(Functions._fields, _DIMENSIONS, shapes, strict=True)
    ]


def basis_description(basis: Basis) -> dict[str, Any]:
    """For the manifest, from which rates can be worked out without the functions."""
    return {name: value for name, value in vars(basis).items() if name != "fetch"}


def described_basis(description: Mapping[str, Any], location: Location) -> Basis:
    found = {k: tuple(v) if isinstance(v, list) else v for k, v in description.items()}
    found["shapes"] = tuple(map(tuple, found["shapes"]))
    fetch = functools.partial(_remembered, location, found["shapes"], found["checksum"])
    return Basis(**found, fetch=fetch)  # type: ignore[arg-type]


def as_kept(basis: Basis, location: Location) -> Basis:
    """The same basis, which each process then reads from this store."""
    fetch = functools.partial(_remembered, location, basis.shapes, basis.checksum)
    return dataclasses.replace(basis, fetch=fetch)


def is_whole(basis: Basis, location: Location) -> bool:
    return _read(location, basis.shapes, basis.checksum) is not None


def write_basis(basis: Basis, location: Location) -> None:
    for spec, array in zip(basis_arrays(basis.shapes), basis.fetch(), strict=True):
        location.delete(spec.chunk_key())
        spec.open(location)[...] = array


def _read(location: Location, shapes: Shapes, checksum: str) -> Functions | None:
    try:
        found = Functions(*(spec.open(location)[...] for spec in basis_arrays(shapes)))
    except ValueError:
        return None
    return found if found.checksum == checksum else None


@functools.lru_cache(maxsize=2)
def _remembered(location: Location, shapes: Shapes, checksum: str) -> Functions:
    if (found := _read(location, shapes, checksum)) is None:
        raise IncompleteStoreError(
            f"the eigenbasis in {location}/{GROUP} is damaged or missing. Run the study again to "
            "mend it."
        )
    return found
