"""The groups and arrays that a manifest implies, and bringing a store in line with them."""

import dataclasses
import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.store import basis
from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.chunks import BLOW_UP_TIME, FINAL_STATE, SNAPSHOT, Chunk, series_of
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import COPY, Manifest
from tfspde.pipeline.study.arrays import GivenArray, array_digest
from tfspde.pipeline.study.coordinates import (
    coordinates,
    level_coordinates,
    series_coordinates,
    state_axes,
)
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import ESTIMATE_DIMENSIONS, result_dimensions
from tfspde.pipeline.variables import Variable
from tfspde.spde.space.domains.basis import Basis
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.meshed import GivenMesh


def _input_spec(name: str, shape: tuple[int, ...]) -> ArraySpec:
    mesh = {"points": ("point", "axis"), "cells": ("cell", "corner")}
    dimensions = mesh.get(name) or tuple(f"axis_{n}" for n in range(len(shape)))
    return ArraySpec(f"input/{name}", dimensions, shape, shape, integer=name == "cells")


def whole_array(path: str, variable: Variable, attached: tuple[str, ...] = ()) -> ArraySpec:
    """A small array in one chunk."""
    shape, integer = variable.values.shape, variable.values.dtype.kind in "iub"
    return ArraySpec(path, variable.dimensions, shape, shape, attached, integer)


@dataclass(frozen=True)
class Layout:
    location: Location
    manifest: Manifest

    @functools.cached_property
    def levels(self) -> tuple[dict[str, ArraySpec], ...]:
        """The arrays with a row for each trajectory."""
        study, chunk = self.manifest.study, self.manifest.chunk
        scalars = tuple(name for name in study.grid if name not in study.swept)

        def spec(path: str, sizes: dict[str, int]) -> ArraySpec:
            return ArraySpec(
                path,
                (*study.swept, "trajectory", *sizes),
                (*study.shape, max(self.manifest.targets), *sizes.values()),
                (*[1] * len(study.swept), chunk, *sizes.values()),
                (*scalars, *["eigenvalue"] * ("mode" in sizes and bool(study.domain))),
            )

        result = []
        for level, (modes, _) in enumerate(() if self.manifest.multilevel else study.levels):
            state = {name: len(labels) for name, labels in state_axes(study, modes).items()}
            inner: dict[str, dict[str, int]] = {FINAL_STATE: state, BLOW_UP_TIME: {}}
            inner |= {name: {} for name in study.observables}
            if study.snapshots:
                inner[SNAPSHOT] = {"time": len(study.snapshots)} | state
            result.append({name: spec(f"level_{level}/{name}", own) for name, own in inner.items()})
            if study.every:
                steps = {"step": len(series_coordinates(study, level)["step"].values)}
                for name in study.observables:
                    result[-1][series_of(name)] = spec(f"series_{level}/{name}", steps)
        return tuple(result)

    def chunk(self, case: int, index: int) -> Chunk:
        place = np.unravel_index(case, self.manifest.study.shape)
        return Chunk(self.location, self.levels, tuple(map(int, place)), index)

    def synchronise(self, results: Mapping[str, Variable], *, keep_results: bool) -> None:
        """Create, resize or repair everything but the trajectories.

        With `keep_results`, `results` gives only the shapes, and stored values stay.
        """
        values = self._constants()
        values |= {} if keep_results else self._result_arrays(results)
        # The root goes first: it is what marks the folder as a store.
        for key, document in self._documents(results):
            content = json.dumps(document, indent=1).encode()
            if self.location.read(key) != content:
                self.location.write(key, content, durable=key == "zarr.json")
        for spec, array in values.items():
            if not self._holds(spec, array):
                # Deleting first spares zarr from reading a damaged file.
                self.location.delete(spec.chunk_key())
                if not np.isnan(array).all():
                    spec.open(self.location)[...] = array

    def nodes(self) -> set[str]:
        """The paths of all groups and arrays that it can have. The root's is empty."""
        study = self.manifest.study
        results = (
            ESTIMATE_DIMENSIONS
            if self.manifest.multilevel
            else result_dimensions(study.observables)
        )
        inputs = (f"input/{name}" for name in ("initial", "points", "cells"))
        return {*results, *inputs, *(key.rpartition("/")[0] for key, _ in self._documents({}))}

    def keep_basis(self) -> None:
        """Write the basis, unless it is there and whole."""
        if self._own_basis and not basis.is_whole(self._own_basis, self.location):
            basis.write_basis(self._own_basis, self.location)

    def clear_trajectories(self) -> None:
        for case, target in enumerate(self.manifest.targets if self.levels else ()):
            for index in range(-(-target // self.manifest.chunk)):
                self.chunk(case, index).delete()

    def has_results(self) -> bool:
        shape = self.manifest.study.shape
        return self.location.exists(ArraySpec("trajectories", (), shape, shape).chunk_key())

    def clear_results(self, results: Mapping[str, Variable]) -> None:
        for spec in self._result_arrays(results):
            self.location.delete(spec.chunk_key())

    def damage(self, results: Mapping[str, Variable]) -> list[str]:
        """The files, other than trajectories, that differ from what `synchronise` writes.

        Results are only checked to be readable, and to be there where `results` has figures.
        """
        found = []
        for key, document in self._documents(results):
            if self.location.read(key) != json.dumps(document, indent=1).encode():
                found.append(key)
        constants = self._constants().items()
        found += [spec.chunk_key() for spec, array in constants if not self._holds(spec, array)]
        for spec, array in self._result_arrays(results).items():
            lost = not np.isnan(array).all() and not self.location.exists(spec.chunk_key())
            found += [spec.chunk_key()] if lost or self._read(spec) is None else []
        if self._own_basis and not basis.is_whole(self._own_basis, self.location):
            found.append(basis.GROUP)
        return found

    def with_inputs(self, study: Study) -> Study:
        """With the initial array and the mesh that the store keeps, where they are whole."""
        given, region = study.given_array, study.domain
        values = self._read_input("initial") if given and given.values is None else None
        if given and values is not None and array_digest(values) == given.digest:
            key = "initial" if given is study.initial else "initial_coefficients"
            study = study.replace(**{key: GivenArray(given.name, given.digest, values)})
        if isinstance(region, GivenMesh) and region.mesh is None:
            points, cells = self._read_input("points"), self._read_input("cells")
            if (
                points is not None
                and cells is not None
                and Mesh(points, cells).digest == region.digest
            ):
                study = study.replace(domain=dataclasses.replace(region, mesh=Mesh(points, cells)))
        return study

    def _read_input(self, name: str) -> Any:
        try:
            shape = json.loads(self.location.read(f"input/{name}/zarr.json") or "")["shape"]
            return self._read(_input_spec(name, tuple(shape)))
        except (ValueError, KeyError, TypeError):
            return None

    @functools.cached_property
    def _inputs(self) -> dict[ArraySpec, np.ndarray]:
        study = self.with_inputs(self.manifest.study)
        arrays: dict[str, Any] = {"initial": study.given_array.values} if study.given_array else {}
        if isinstance(study.domain, GivenMesh) and (mesh := study.domain.mesh):
            arrays |= {"points": mesh.points, "cells": mesh.cells}
        return {_input_spec(k, v.shape): v for k, v in arrays.items() if v is not None}

    @property
    def _own_basis(self) -> Basis | None:
        return None if self.manifest.basis_above else self.manifest.study.basis

    def _read(self, spec: ArraySpec) -> Any:
        try:
            return spec.open(self.location)[...]
        except ValueError:
            return None

    def _holds(self, spec: ArraySpec, array: np.ndarray) -> bool:
        if not array.size:
            return True
        if not self.location.exists(spec.chunk_key()):
            return bool(np.isnan(array).all())
        stored = self._read(spec)
        return stored is not None and np.array_equal(stored, array, equal_nan=True)

    def _constants(self) -> dict[ArraySpec, np.ndarray]:
        study = self.manifest.study
        named = coordinates(self.manifest.study)
        for level in range(len(self.levels)):
            named |= {f"level_{level}/{k}": v for k, v in level_coordinates(study, level).items()}
            if study.every:
                own = series_coordinates(study, level)
                named |= {f"series_{level}/{name}": variable for name, variable in own.items()}
        # zarr has no settled type for text, so the schemes are numbered in the study's order.
        for path, (dimensions, values) in named.items():
            if values.dtype.kind == "U":
                named[path] = Variable(dimensions, np.arange(values.size).reshape(values.shape))
        arrays = {whole_array(path, variable): variable.values for path, variable in named.items()}
        return arrays | self._inputs

    def _result_arrays(self, results: Mapping[str, Variable]) -> dict[ArraySpec, np.ndarray]:
        known = coordinates(self.manifest.study).items()
        extra = {name: set(each.dimensions) for name, each in known if name not in each.dimensions}

        def attached(variable: Variable) -> tuple[str, ...]:
            return tuple(name for name in extra if extra[name] <= set(variable.dimensions))

        # Floats throughout, so that a result that is not there reads as NaN.
        floats = {
            name: Variable(variable.dimensions, variable.values.astype(float))
            for name, variable in results.items()
            if self.manifest.has_result(name)
        }
        return {whole_array(k, v, attached(v)): v.values for k, v in floats.items()}

    def _documents(self, results: Mapping[str, Variable]) -> Iterator[tuple[str, dict[str, Any]]]:
        """Every zarr.json. The root repeats the others, as xarray warns when it does not."""
        attributes = self.manifest.attributes()
        nodes = {}
        study = self.manifest.study
        if study.given_array or isinstance(study.domain, GivenMesh) or self.manifest.multilevel:
            nodes["input"] = _group(attributes if self.manifest.multilevel else {})
        for level, (modes, steps) in enumerate(self.manifest.study.levels[: len(self.levels)]):
            copy = attributes if f"level_{level}" == COPY else {}
            nodes[f"level_{level}"] = _group({"modes": modes, "steps": steps} | copy)
            if study.every:
                nodes[f"series_{level}"] = _group({"modes": modes, "steps": steps})
        specs = [*self._constants(), *self._result_arrays(results)]
        specs += [spec for level in self.levels for spec in level.values()]
        if self._own_basis:
            nodes[basis.GROUP] = _group({"degree": self._own_basis.degree})
            specs += basis.basis_arrays(self._own_basis.shapes)
        nodes |= {spec.path: spec.metadata() for spec in specs}
        # zarr loses entries of the listing unless those of one group stand together.
        nodes = dict(sorted(nodes.items(), key=lambda node: (node[0].count("/"), node[0])))
        listing = {"kind": "inline", "must_understand": False, "metadata": nodes}
        yield "zarr.json", _group(attributes) | {"consolidated_metadata": listing}
        for path, document in nodes.items():
            yield f"{path}/zarr.json", document


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def term_location(location: Location, level: int) -> Location:
    return location / f"term_{level}"
