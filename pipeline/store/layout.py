"""The groups and arrays that a manifest implies, and bringing a store in line with them."""

import functools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.store import basis, inputs
from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.chunks import BLOW_UP_TIME, FINAL_STATE, SNAPSHOT, Chunk, series_of
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import COPY, Manifest
from tfspde.pipeline.study.coordinates import (
    coordinates,
    level_coordinates,
    series_coordinates,
    state_axes,
)
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import ESTIMATE_DIMENSIONS, result_dimensions
from tfspde.pipeline.study.reserved import coordinate_folders
from tfspde.pipeline.variables import Variable
from tfspde.spde.space.domains.basis import Basis

Arrays = dict[ArraySpec, np.ndarray]


def whole_array(path: str, variable: Variable, attached: tuple[str, ...] = ()) -> ArraySpec:
    """A small array in one chunk. `attached` names the coordinates that xarray is to give it."""
    shape = variable.values.shape
    integer = variable.values.dtype.kind in "iub"
    return ArraySpec(path, variable.dimensions, shape, shape, attached, integer)


def term_location(location: Location, level: int) -> Location:
    """Of one term's store, inside that of an estimate."""
    return location / f"term_{level}"


@dataclass(frozen=True)
class Layout:
    location: Location
    manifest: Manifest

    @functools.cached_property
    def levels(self) -> tuple[dict[str, ArraySpec], ...]:
        """For each level, the arrays with a row for each trajectory. An estimate has none."""
        if self.manifest.multilevel:
            return ()
        return tuple(self._level(level) for level in range(len(self._study.levels)))

    def chunk(self, case: int, index: int) -> Chunk:
        place = np.unravel_index(case, self._study.shape)
        return Chunk(self.location, self.levels, tuple(map(int, place)), index)

    def synchronise(self, results: Mapping[str, Variable], *, keep_results: bool) -> None:
        """Create, resize or repair everything but the trajectories.

        With `keep_results`, `results` gives only the shapes, and stored values stay.
        """
        arrays = self._constants()
        if not keep_results:
            arrays |= self._result_arrays(results)
        # The root goes first: it is what marks the folder as a store.
        for key, content in self._metadata_files(results):
            if self.location.read(key) != content:
                self.location.write(key, content, durable=key == "zarr.json")
        for spec, array in arrays.items():
            if self._holds(spec, array):
                continue
            if np.isnan(array).all():
                self.location.delete(spec.chunk_key())
            else:
                spec.write(self.location, array)

    def nodes(self) -> set[str]:
        """The paths of all groups and arrays that it can have. The root's is empty."""
        results = ESTIMATE_DIMENSIONS
        if not self.manifest.multilevel:
            results = result_dimensions(self._study.observables)
        return {"", *results, *inputs.paths(self._study), *self._nodes({})}

    def keep_basis(self) -> None:
        """Write the basis, unless it is there and whole."""
        if self._own_basis and not basis.is_whole(self._own_basis, self.location):
            basis.write_basis(self._own_basis, self.location)

    def clear_trajectories(self) -> None:
        if self.manifest.multilevel:
            return
        for case, target in enumerate(self.manifest.targets):
            for index in range(math.ceil(target / self.manifest.chunk)):
                self.chunk(case, index).delete()

    def has_results(self) -> bool:
        shape = self._study.shape
        return self.location.exists(ArraySpec("trajectories", (), shape, shape).chunk_key())

    def clear_results(self, results: Mapping[str, Variable]) -> None:
        for spec in self._result_arrays(results):
            self.location.delete(spec.chunk_key())

    def damage(self, results: Mapping[str, Variable]) -> list[str]:
        """The files, other than trajectories, that differ from what `synchronise` writes.

        Results are only checked to be readable, and to be there where `results` has figures.
        """
        damaged = []
        for key, content in self._metadata_files(results):
            if self.location.read(key) != content:
                damaged.append(key)
        for spec, array in self._constants().items():
            if not self._holds(spec, array):
                damaged.append(spec.chunk_key())
        for spec, array in self._result_arrays(results).items():
            is_lost = not np.isnan(array).all() and not self.location.exists(spec.chunk_key())
            if is_lost or spec.read(self.location) is None:
                damaged.append(spec.chunk_key())
        if self._own_basis and not basis.is_whole(self._own_basis, self.location):
            damaged.append(basis.GROUP)
        return damaged

    def with_inputs(self, study: Study) -> Study:
        """With the initial arrays and the mesh that the store keeps, where they are whole."""
        return inputs.with_stored(study, self.location)

    @property
    def _study(self) -> Study:
        return self.manifest.study

    @property
    def _own_basis(self) -> Basis | None:
        return None if self.manifest.basis_above else self._study.basis

    @functools.cached_property
    def _inputs(self) -> Arrays:
        return inputs.arrays_of(self.with_inputs(self._study))

    @functools.cached_property
    def _other_folders(self) -> dict[str, str]:
        return coordinate_folders(self._study)

    def _folder(self, coordinate: str) -> str:
        return self._other_folders.get(coordinate, coordinate)

    def _level(self, level: int) -> dict[str, ArraySpec]:
        study = self._study
        axes = state_axes(study, study.levels[level].modes)
        state = {name: len(labels) for name, labels in axes.items()}
        sizes_of: dict[str, dict[str, int]] = {FINAL_STATE: state, BLOW_UP_TIME: {}}
        sizes_of |= {name: {} for name in study.observables}
        if study.snapshots:
            sizes_of[SNAPSHOT] = {"time": len(study.snapshots)} | state
        specs = {
            name: self._by_trajectory(f"level_{level}/{name}", sizes)
            for name, sizes in sizes_of.items()
        }
        if study.every:
            steps = {"step": len(series_coordinates(study, level)["step"].values)}
            for name in study.observables:
                specs[series_of(name)] = self._by_trajectory(f"series_{level}/{name}", steps)
        return specs

    def _by_trajectory(self, path: str, sizes: Mapping[str, int]) -> ArraySpec:
        """An array over the cases and trajectories, and then dimensions of these sizes."""
        study = self._study
        dimensions = (*study.swept, "trajectory", *sizes)
        shape = (*study.shape, max(self.manifest.targets), *sizes.values())
        one_case = (1,) * len(study.swept)
        chunk_shape = (*one_case, self.manifest.chunk, *sizes.values())
        attached = [
            self._folder(name) for name in study.grid if self._folder(name) not in study.swept
        ]
        if study.domain and "mode" in sizes:
            attached.append("eigenvalue")
        return ArraySpec(path, dimensions, shape, chunk_shape, tuple(attached))

    def _holds(self, spec: ArraySpec, array: np.ndarray) -> bool:
        """Whether the store has these values there. What is not written reads as NaN."""
        if not array.size:
            return True
        if not self.location.exists(spec.chunk_key()):
            return bool(np.isnan(array).all())
        stored = spec.read(self.location)
        return stored is not None and np.array_equal(stored, array, equal_nan=True)

    def _constants(self) -> Arrays:
        """The coordinates of every group, and the inputs."""
        study = self._study
        groups = {"": coordinates(study)}
        for level in range(len(self.levels)):
            groups[f"level_{level}/"] = level_coordinates(study, level)
            if study.every:
                groups[f"series_{level}/"] = series_coordinates(study, level)
        arrays = {}
        for prefix, variables in groups.items():
            for name, variable in variables.items():
                numbers = _in_numbers(variable)
                arrays[whole_array(prefix + self._folder(name), numbers)] = numbers.values
        return arrays | self._inputs

    def _result_arrays(self, results: Mapping[str, Variable]) -> Arrays:
        # xarray finds the coordinate of a dimension by its name, and must be told of the others.
        to_attach = {
            self._folder(name): set(coordinate.dimensions)
            for name, coordinate in coordinates(self._study).items()
            if self._folder(name) not in coordinate.dimensions
        }
        arrays = {}
        for name, (dimensions, values) in results.items():
            # A parameter keeps its name, even if a later result has come to have it too.
            if not self.manifest.has_result(name) or name in self._study.grid:
                continue
            attached = tuple(each for each, over in to_attach.items() if over <= set(dimensions))
            # Floats throughout, so that a result that is not there reads as NaN.
            floats = Variable(dimensions, values.astype(float))
            arrays[whole_array(name, floats, attached)] = floats.values
        return arrays

    def _nodes(self, results: Mapping[str, Variable]) -> dict[str, dict[str, Any]]:
        """The metadata of each group and array below the root, by its path."""
        specs = [*self._constants(), *self._result_arrays(results)]
        specs += [spec for level in self.levels for spec in level.values()]
        if self._own_basis:
            specs += basis.basis_arrays(self._own_basis.shapes)
        nodes = {path: _group(attributes) for path, attributes in self._groups().items()}
        nodes |= {spec.path: spec.metadata() for spec in specs}
        # zarr loses entries of the listing unless those of one group stand together.
        in_order = sorted(nodes, key=lambda path: (path.count("/"), path))
        return {path: nodes[path] for path in in_order}

    def _groups(self) -> dict[str, dict[str, Any]]:
        """The attributes of each group below the root, by its path."""
        groups: dict[str, dict[str, Any]] = {}
        for level in range(len(self.levels)):
            modes, steps = self._study.levels[level]
            groups[f"level_{level}"] = {"modes": modes, "steps": steps}
            if self._study.every:
                groups[f"series_{level}"] = {"modes": modes, "steps": steps}
        if inputs.paths(self._study):
            groups[inputs.GROUP] = {}
        if self._own_basis:
            groups[basis.GROUP] = {"degree": self._own_basis.degree}
        holder_of_copy = inputs.GROUP if self.manifest.multilevel else COPY
        groups.setdefault(holder_of_copy, {}).update(self.manifest.attributes())
        return groups

    def _metadata_files(self, results: Mapping[str, Variable]) -> Iterator[tuple[str, bytes]]:
        """Every zarr.json, the root's first. It lists the others, or else xarray warns."""
        nodes = self._nodes(results)
        listing = {"kind": "inline", "must_understand": False, "metadata": nodes}
        root = _group(self.manifest.attributes()) | {"consolidated_metadata": listing}
        yield "zarr.json", json.dumps(root, indent=1).encode()
        for path, document in nodes.items():
            yield f"{path}/zarr.json", json.dumps(document, indent=1).encode()


def _in_numbers(variable: Variable) -> Variable:
    """zarr has no settled type for text, so words are numbered in the study's order."""
    dimensions, values = variable
    if values.dtype.kind != "U":
        return variable
    return Variable(dimensions, np.arange(values.size).reshape(values.shape))


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}
