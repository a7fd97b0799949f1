"""The arrays that a study was given, kept in its store: initial data and a mesh."""

import dataclasses
import json

import numpy as np

from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.study.arrays import GivenArray, array_digest
from tfspde.pipeline.study.model import Study
from tfspde.spde.space.domains.given_mesh import GivenMesh
from tfspde.spde.space.domains.mesh import Mesh

GROUP = "input"
_POINTS = f"{GROUP}/points"
_CELLS = f"{GROUP}/cells"
_MESH_DIMENSIONS = {_POINTS: ("point", "axis"), _CELLS: ("cell", "corner")}


def paths(study: Study) -> list[str]:
    """Of all the inputs that the study has, whether or not their values are at hand."""
    of_arrays = [_path(field, key) for field, key in study.given_arrays]
    return [*of_arrays, _POINTS, _CELLS] if isinstance(study.domain, GivenMesh) else of_arrays


def arrays_of(study: Study) -> dict[ArraySpec, np.ndarray]:
    """The inputs whose values are at hand."""
    arrays: dict[str, np.ndarray] = {}
    for (field, key), given in study.given_arrays.items():
        if given.values is not None:
            arrays[_path(field, key)] = given.values
    if isinstance(study.domain, GivenMesh) and study.domain.mesh:
        arrays[_POINTS] = study.domain.mesh.points
        arrays[_CELLS] = study.domain.mesh.cells
    return {_spec(path, array.shape): array for path, array in arrays.items()}


def with_stored(study: Study, location: Location) -> Study:
    """With the store's copy of each input that the study lacks, if its digest is right."""
    restored = {}
    for (field, key), given in study.given_arrays.items():
        values = _read(_path(field, key), location) if given.values is None else None
        if values is not None and array_digest(values) == given.digest:
            restored[field, key] = GivenArray(given.name, given.digest, values)
    study = study.with_arrays(restored)
    region = study.domain
    if isinstance(region, GivenMesh) and region.mesh is None:
        mesh = _read_mesh(location)
        if mesh and mesh.digest == region.digest:
            study = study.replace(domain=dataclasses.replace(region, mesh=mesh))
    return study


def _path(field: str, key: str) -> str:
    if key == "initial_velocity":
        return f"{GROUP}/{key}"
    return f"{GROUP}/initial" if field == "u" else f"{GROUP}/initial_{field}"


def _spec(path: str, shape: tuple[int, ...]) -> ArraySpec:
    # Arrays may differ in size, and then xarray needs their dimensions to differ in name.
    ending = path.removeprefix(f"{GROUP}/initial")
    axes = tuple(f"axis_{number}{ending}" for number in range(len(shape)))
    dimensions = _MESH_DIMENSIONS.get(path, axes)
    return ArraySpec(path, dimensions, shape, shape, integer=path == _CELLS)


def _read(path: str, location: Location) -> np.ndarray | None:
    """The manifest has only an input's digest, so its shape comes from its own metadata."""
    try:
        shape = json.loads(location.read(f"{path}/zarr.json") or "")["shape"]
        return _spec(path, tuple(shape)).read(location)
    except (ValueError, KeyError, TypeError):
        return None


def _read_mesh(location: Location) -> Mesh | None:
    points = _read(_POINTS, location)
    cells = _read(_CELLS, location)
    return None if points is None or cells is None else Mesh(points, cells)
