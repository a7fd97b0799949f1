"""`export --all`: every trajectory's fields, initial data and noise, a few trajectories at a time.

A store keeps no noise. It is drawn again from the seed, by the sampler that the store names.
"""

import itertools
import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution import tasks
from tfspde.pipeline.execution.plan import size_text
from tfspde.pipeline.output.array_files import NETCDF, ZARR, Blank, filling
from tfspde.pipeline.output.grid_files import file_attributes
from tfspde.pipeline.query.fields import Points
from tfspde.pipeline.query.many_fields import (
    BLOCK_VALUES,
    StoredFields,
    stored_indices,
    time_coordinate,
)
from tfspde.pipeline.query.noise import NOISE_TIME, noise_attributes, noise_names
from tfspde.pipeline.query.store import Store, reader_of
from tfspde.pipeline.store.manifest import sampling_id
from tfspde.pipeline.study.compatibility import may_be_solved_wrongly
from tfspde.pipeline.study.coordinates import grid_coordinates
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.choice import EXACT_LAW, choose_solver
from tfspde.spde.solvers.driving import Driving, TooManyStepsError
from tfspde.spde.solvers.earlier_legs import NOISE_SUM
from tfspde.spde.solvers.engine import Engine

_STEP = "noise_step"
# For drawing the noise. Less costs time, and changes no result.
_SPARE_BYTES = 2**27


def write_data_set(
    store: Store,
    out: Path,
    level: int,
    points: Points,
    trajectories: Sequence[int] | None,
    *,
    noise: bool,
    float32: bool,
) -> Path:
    if out.suffix.lower() not in (ZARR, NETCDF):
        raise InputError(f"cannot write {out}: all trajectories go to {ZARR} or to {NETCDF}")
    reader = reader_of(store)
    stored = StoredFields.of(reader, level, points)
    contents = _Contents(stored, stored_indices(reader.selection, trajectories), noise)
    dtype = np.float32 if float32 else np.float64
    _check_disk(out, np.dtype(dtype).itemsize * contents.size)

    labels = contents.labels().assign_attrs(file_attributes(store, stored.level))
    with filling(out, labels, contents.blanks, dtype) as arrays:
        for case, place in enumerate(np.ndindex(contents.study.shape)):
            for name, index, block in contents.blocks(case):
                with np.errstate(over="ignore"):
                    arrays[name][*place, *index] = block.astype(dtype)
    return out


def _check_disk(out: Path, needed: int) -> None:
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise InputError(
            f"the data set takes {size_text(needed)}, and {folder} has {size_text(free)} free; "
            "take fewer points or trajectories, --float32 or --no-noise"
        )


class _Contents:
    """The arrays of a data set, and their values.

    Attributes:
        blanks: Every array, by its name.
    """

    def __init__(self, stored: StoredFields, indices: Sequence[int], noise: bool) -> None:
        selection = stored.selection
        self.study = selection.layout.with_inputs(selection.study)
        self._stored = stored
        self._indices = indices
        self._problems = [study_case.problem for study_case in study_cases(self.study)]
        self._level = self.study.levels[stored.level]
        self._steps = self._problems[0].steps_taken(self._level.steps)
        self._initial = _initial_names(self.study, self._problems)
        has_noise = any(
            field.has_noise for each in self._problems for field in each.equation.fields
        )
        self._noises = noise_names(self.study) if noise and has_noise else {}
        self._step_noises = {}
        if any(problem.looks_inside_steps for problem in self._problems):
            self._step_noises = {field: f"step_{name}" for field, name in self._noises.items()}

        self._points = math.prod(map(len, stored.axes.values()))
        self._times_at_once = max(1, BLOCK_VALUES // self._points)
        times = max(len(stored.places), self._steps + 1 if self._noises else 1)
        widest = max(self._points, math.prod(self._problems[0].state_shape(self._level.modes)))
        self._rows_at_once = max(1, BLOCK_VALUES // (times * widest))
        self.blanks = self._all_blanks()
        self._refuse_cases_drawn_from_their_law()
        self._refuse_noise_of_another_release()

    @property
    def size(self) -> int:
        return sum(math.prod(blank.shape) for blank in self.blanks.values())

    def labels(self) -> xr.Dataset:
        study = self.study
        grid = grid_coordinates(study)
        coordinates: dict[str, Any] = {name: tuple(grid[name]) for name in study.swept}
        coordinates |= {"trajectory": np.array(self._indices), **self._stored.axes}
        coordinates |= time_coordinate(study, self._stored.times)
        if self._noises:
            shares = np.arange(self._steps + 1) / self._level.steps
            times = np.array(
                [each.start_time + shares * each.final_time for each in self._problems]
            )
            coordinates |= time_coordinate(study, times, "noise_")
        return xr.Dataset(coords=coordinates)

    def _all_blanks(self) -> dict[str, Blank]:
        of_the_noise = self._blank({NOISE_TIME: self._steps + 1}, noise_attributes(self.study))
        blanks_by_names = [
            (self.study.field_names, self._blank({"time": len(self._stored.places)}, {})),
            (self._initial.values(), self._blank({}, {})),
            (self._noises.values(), of_the_noise),
            (self._step_noises.values(), self._blank({_STEP: self._steps}, {})),
        ]
        labels = ["trajectory", "time", "elapsed", NOISE_TIME, "noise_elapsed", _STEP]
        every_name = [*labels, *self.study.swept]
        every_name += [name for names, _ in blanks_by_names for name in names]
        for name in every_name:
            if every_name.count(name) > 1:
                raise InputError(f"the data set would have two arrays called {name}; rename yours")
        return {name: blank for names, blank in blanks_by_names for name in names}

    def _blank(self, in_time: Mapping[str, int], attributes: Mapping[str, str]) -> Blank:
        study = self.study
        in_space = [len(axis) for axis in self._stored.axes.values()]
        count = len(self._indices)
        chunks = [1 for _ in study.shape]
        chunks.append(min(self._rows_at_once, count))
        chunks += [max(min(length, self._times_at_once), 1) for length in in_time.values()]
        return Blank(
            dimensions=(*study.swept, "trajectory", *in_time, *self._stored.axes),
            shape=(*study.shape, count, *in_time.values(), *in_space),
            chunks=(*chunks, *in_space),
            attributes=attributes,
        )

    def _refuse_cases_drawn_from_their_law(self) -> None:
        stepping = self._stored.selection.layout.manifest.stepping
        for problem in self._problems:
            is_random = self._noises or any(
                f.initial_spectrum != 0 for f in problem.equation.fields
            )
            if is_random and choose_solver(problem, stepping=stepping) is EXACT_LAW:
                other_way = ", or export with --no-noise" if self._noises else ""
                raise InputError(
                    "this store's final states were drawn from their exact law, so no path leads "
                    "to them; run the study into a new store with --stepping (stepping=True in "
                    f"Python){other_way}"
                )

    def _refuse_noise_of_another_release(self) -> None:
        manifest = self._stored.selection.layout.manifest
        is_drawn_alike = manifest.sampling == sampling_id()
        is_solved_alike = not may_be_solved_wrongly(manifest.format_version, self.study)
        if self._noises and not (is_drawn_alike and is_solved_alike):
            raise InputError(
                "the release that made this store may have drawn or solved it differently, so its "
                "noise cannot be recovered; run the study into a new store, or use --no-noise"
            )

    def blocks(self, case: int) -> Iterator[tuple[str, tuple[slice, ...], Floats]]:
        """The parts of one case's arrays, each after its array's name and its place there."""
        engine = self._engine(case)
        driving = Driving(engine, self._level)
        on_grid = self._stored.on_grid(case)
        for start in range(0, len(self._indices), self._rows_at_once):
            batch = list(self._indices[start : start + self._rows_at_once])
            rows = slice(start, start + len(batch))
            fields = self._stored.read(case, batch)
            for part, name in enumerate(self.study.field_names):
                yield name, (rows,), fields[:, :, part]
            for name, data in self._initial_data(case, engine, batch):
                yield name, (rows,), data
            for name, coefficients in self._noise(engine, driving, batch):
                for first in range(0, coefficients.shape[1], self._times_at_once):
                    times = slice(first, min(first + self._times_at_once, coefficients.shape[1]))
                    yield name, (rows, times), on_grid.on_points(coefficients[:, times])

    def _initial_data(
        self, case: int, engine: Engine, batch: list[int]
    ) -> Iterator[tuple[str, Floats]]:
        problem = engine.problem
        on_grid = self._stored.on_grid(case)
        starts = engine.starts(self.study.seed, batch)[self._stored.level]
        # A run that goes on may hold a part of its data as the sum of the noise so far.
        values = starts["initial"] + starts.get(NOISE_SUM, 0.0)
        values = values[problem.space.within(self._level.modes)]
        velocities = starts.get("initial_velocity", np.zeros_like(values))
        velocities = velocities[problem.space.within(self._level.modes)]

        # Boundary values are added to whole states, which for a wave hold the velocity too.
        has_velocity = bool(problem.equation.evolution.further_parts)
        parts = np.concatenate([values, velocities], axis=1) if has_velocity else values
        states = parts.reshape(len(batch), *problem.state_shape(self._level.modes))
        by_part = on_grid(states, problem.start_time).reshape(len(batch), *self._stored.shape[1:])
        for (key, field), name in self._initial.items():
            if key == "initial":
                yield name, by_part[:, field]
            elif has_velocity:
                yield name, by_part[:, -1]
            else:
                yield name, on_grid.on_points(velocities[:, field])

    def _noise(
        self, engine: Engine, driving: Driving, batch: list[int]
    ) -> Iterator[tuple[str, Floats]]:
        """Each array's coefficients, with the shape (trajectories, times, modes, ...)."""
        if not self._noises:
            return
        seed = self.study.seed
        try:
            processes = [driving.process(seed, each, range(self._steps + 1)) for each in batch]
        except TooManyStepsError as error:
            raise InputError(f"{error}, or export with --no-noise") from None
        yield from _by_field(self._noises, engine.problem, np.array(processes))
        if self._step_noises:
            by_step = [driving.by_step(seed, each)[: self._steps] for each in batch]
            yield from _by_field(self._step_noises, engine.problem, np.array(by_step))

    def _engine(self, case: int) -> Engine:
        """One that draws what the case's stored trajectories were given."""
        selection = self._stored.selection
        study_case = study_cases(self.study)[case]
        manifest = selection.layout.manifest
        if choose_solver(study_case.problem, stepping=manifest.stepping) is EXACT_LAW:
            # Nothing random is asked of it.
            engine = tasks.prepare(study_case, stepping=True).solver
        else:
            stored_case = selection.cases[case]
            method = manifest.noise_methods[stored_case] if manifest.noise_methods else ""
            layout = selection.layout
            engine = tasks.prepare_for_store(
                layout, stored_case, study_case, method, _SPARE_BYTES
            ).solver
        assert isinstance(engine, Engine)
        return engine


def _by_field(
    names: Mapping[int, str], problem: Problem, coefficients: Floats
) -> Iterator[tuple[str, Floats]]:
    """A field may be driven in another case and not in this one."""
    driven = problem.equation.driven
    for field, name in names.items():
        if field in driven:
            yield name, coefficients[:, :, driven.index(field)]
        else:
            yield name, np.zeros_like(coefficients[:, :, 0])


def _initial_names(study: Study, problems: Sequence[Problem]) -> dict[tuple[str, int], str]:
    """For each key of the data and each field's number, the name of its array."""
    keys = dict.fromkeys(key for each in problems for key in each.equation.evolution.data_keys)
    fields = enumerate(("u", *study.fields))
    return {
        (key, number): f"{key}_{name}" if number else key
        for key, (number, name) in itertools.product(keys, fields)
    }
