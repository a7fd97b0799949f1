"""The eigenbasis of a polygon or a mesh, as a store keeps it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from tfspde.pipeline.errors import IncompleteStoreError
from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location
from tfspde.spde.space.domains.basis import Basis, Functions

GROUP = "basis"
# The names of the dimensions of each array of `Functions`.
_DIMENSIONS = {
    "points": ("point", "axis"),
    "cells": ("cell", "corner"),
    "unknowns": ("cell", "node"),
    "vectors": ("unknown", "mode"),
}
_INTEGER_ARRAYS = ("cells", "unknowns")
# From so many numbers on, an array is used where it was read, without a copy.
_LARGE = 2**25
Shapes = tuple[tuple[int, ...], ...]


def basis_arrays(shapes: Shapes) -> list[ArraySpec]:
    """The store's arrays for functions of these shapes. Each is one chunk."""
    specs = []
    for name, shape in zip(Functions._fields, shapes, strict=True):
        integer = name in _INTEGER_ARRAYS
        specs.append(ArraySpec(f"{GROUP}/{name}", _DIMENSIONS[name], shape, shape, integer=integer))
    return specs


def basis_description(basis: Basis) -> dict[str, Any]:
    """What the manifest holds of a basis. It gives rates, without the functions."""
    return {name: value for name, value in vars(basis).items() if name != "fetch"}


def described_basis(description: Mapping[str, Any], location: Location) -> Basis:
    """The basis that a manifest describes. Its functions are read when they are first needed."""
    shapes = tuple(tuple(shape) for shape in description["shapes"])
    checksum = description["checksum"]
    return Basis(
        counts=tuple(description["counts"]),
        degree=description["degree"],
        shapes=shapes,
        checksum=checksum,
        eigenvalues=tuple(description["eigenvalues"]),
        errors=tuple(description["errors"]),
        signature=tuple(description["signature"]),
        fetch=_reader(location, shapes, checksum),
    )


def as_kept(basis: Basis, location: Location) -> Basis:
    """The same basis, which each process then reads from this store."""
    return dataclasses.replace(basis, fetch=_reader(location, basis.shapes, basis.checksum))


def is_whole(basis: Basis, location: Location) -> bool:
    """Whether the store holds the functions of this basis, undamaged."""
    return _read(location, basis.shapes, basis.checksum) is not None


def write_basis(basis: Basis, location: Location) -> None:
    for spec, array in zip(basis_arrays(basis.shapes), basis.fetch(), strict=True):
        spec.write(location, array)


def _reader(location: Location, shapes: Shapes, checksum: str) -> Callable[[], Functions]:
    """A `fetch` that can be sent to workers."""
    return functools.partial(_read_once, location, shapes, checksum)


@functools.lru_cache(maxsize=2)
def _read_once(location: Location, shapes: Shapes, checksum: str) -> Functions:
    functions = _read(location, shapes, checksum)
    if functions is None:
        raise IncompleteStoreError(
            f"the eigenbasis in {location}/{GROUP} is damaged or missing. Run the study again to "
            "mend it."
        )
    return functions


def _read(location: Location, shapes: Shapes, checksum: str) -> Functions | None:
    """The stored functions, or None if they are missing or damaged."""
    arrays: list[Any] = []
    for spec in basis_arrays(shapes):
        is_large = math.prod(spec.shape) >= _LARGE
        array = spec.read_in_place(location) if is_large else spec.read(location)
        if array is None:
            return None
        arrays.append(array)
    functions = Functions(*arrays)
    return functions if functions.checksum == checksum else None
