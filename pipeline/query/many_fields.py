"""The fields of many stored trajectories on a grid, a block at a time."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.selection import Selection, checked_rows, nearest
from tfspde.pipeline.query.fields import Points, grid_axes
from tfspde.pipeline.query.reader import Reader, Times
from tfspde.pipeline.store.chunks import FINAL_STATE, SNAPSHOT
from tfspde.pipeline.study import values
from tfspde.pipeline.study.coordinates import grid_coordinates
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import as_tuples
from tfspde.spde.arrays import Floats
from tfspde.spde.model.solution import FieldsOnPoints, fields_on_grid

BLOCK_VALUES = 2**20
"""A block of trajectories has about so many values, or else one trajectory."""
_SAME_TIME = 1e-9


@dataclass(frozen=True)
class StoredFields:
    """Reads some times of one level onto a grid.

    A store's times are numbered: first its snapshots, and then the final state.
    """

    selection: Selection
    level: int
    axes: dict[str, Floats]
    places: tuple[int, ...]
    """The numbers of the times that are read."""

    @classmethod
    def of(cls, reader: Reader, level: int, points: Points, times: Times = None) -> "StoredFields":
        level = reader.level_index(level)
        places = _places(_stored_times(reader.study, level), times)
        copies = len(places) * len(reader.study.field_names)
        axes = grid_axes(reader.study.space, points, reader.modes(level), copies)
        # Blocks are read on the workers, to which a client cannot be sent.
        return cls(dataclasses.replace(reader.selection, client=None), level, axes, places)

    @functools.cached_property
    def times(self) -> Floats:
        """Shape (cases, times)."""
        return _stored_times(self.selection.study, self.level)[:, list(self.places)]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one trajectory: the times, the parts of a state, and the points."""
        parts = len(self.selection.study.field_names)
        return len(self.places), parts, *map(len, self.axes.values())

    def on_grid(self, case: int) -> FieldsOnPoints:
        problem = study_cases(self.selection.study)[case].problem
        modes = problem.levels[self.level].modes
        return fields_on_grid(problem.equation, modes, list(self.axes.values()))

    def read(self, case: int, trajectories: Sequence[int]) -> Floats:
        """Shape (trajectories, *shape). NaN if not stored, and infinite after a blow-up."""
        size = self.selection.layout.manifest.chunk
        by_chunk = itertools.groupby(trajectories, lambda trajectory: trajectory // size)
        states = np.concatenate([self._states(case, index, list(each)) for index, each in by_chunk])
        fields = self.on_grid(case).with_blow_ups(states, self.times[case])
        return fields.reshape(-1, *self.shape)

    def _states(self, case: int, index: int, trajectories: list[int]) -> Floats:
        """Of some trajectories in one chunk; shape (trajectories, times, *state)."""
        selection = self.selection
        chunk = selection.layout.chunk(selection.cases[case], index)
        rows = np.array(trajectories) - chunk.rows.start
        stored_rows = max(0, selection.targets[case] - chunk.rows.start)
        due = slice(rows.min(), min(rows.max() + 1, stored_rows))

        @functools.cache
        def array(name: str) -> Floats:
            return checked_rows(chunk, due, self.level, name, partial=selection.partial)[rows]

        final = len(selection.study.snapshots)
        by_time = [
            array(FINAL_STATE) if place == final else array(SNAPSHOT)[:, place]
            for place in self.places
        ]
        return np.stack(by_time, axis=1)


def _stored_times(study: Study, level: int) -> Floats:
    """Shape (cases, snapshots + 1)."""
    rows = []
    for study_case in study_cases(study):
        problem = study_case.problem
        rows.append([*problem.snapshot_times, problem.end_time(problem.levels[level])])
    return np.array(rows)


def _places(stored: Floats, times: Times) -> tuple[int, ...]:
    """The numbers of the wanted times. By default all, with the final time once."""
    count = stored.shape[1]
    if times is None:
        ends_twice = count > 1 and np.allclose(stored[:, -2], stored[:, -1], _SAME_TIME, 0)
        return tuple(range(count - 1 if ends_twice else count))
    ends_alike = np.allclose(stored[:, -1], stored[0, -1], _SAME_TIME, 0)
    options = tuple(stored[0].tolist() if ends_alike else stored[0, :-1].tolist())
    if not options:
        raise InputError("the cases end at different times, and have no snapshots; leave times out")
    given = values.plain(times)
    wanted = given if values.is_list(given) else [given]
    if not len(wanted):
        raise InputError("times = [] selects nothing")
    return tuple(options.index(nearest("times", each, options)) for each in wanted)


def stored_indices(selection: Selection, trajectories: Any) -> Sequence[int]:
    """From a count, a list of indices, or None for all."""
    count = max(selection.targets)
    if trajectories is None:
        return range(count)
    given = values.plain(trajectories)
    if isinstance(given, numbers.Integral) and 0 < int(given) <= count:
        return range(int(given))
    entries = list(given) if values.is_list(given) else []
    if not entries or not all(
        isinstance(n, numbers.Integral) and 0 <= int(n) < count for n in entries
    ):
        raise InputError(
            f"trajectories = {values.shown(given)} must be a count up to {count}, or a list of "
            f"indices from 0 to {count - 1}"
        )
    return [int(entry) for entry in entries]


def time_coordinate(study: Study, times: Floats, prefix: str = "") -> dict[str, Any]:
    """From each case's times: `time`, or `elapsed` if they differ. Both names get the prefix."""
    if np.allclose(times, times[0], _SAME_TIME, 0):
        return {f"{prefix}time": times[0]}
    return {f"{prefix}elapsed": ((*study.swept, f"{prefix}time"), times.reshape(*study.shape, -1))}


def fields(
    reader: Reader, trajectories: Any, times: Times, points: Points, level: int
) -> xr.DataArray:
    """Lazily. A block has some trajectories of one chunk of one case."""
    import dask.array

    study = reader.study
    stored = StoredFields.of(reader, level, points, times)
    indices = stored_indices(reader.selection, trajectories)
    rows = max(1, BLOCK_VALUES // int(np.prod(stored.shape)))
    size = reader.selection.layout.manifest.chunk
    blocks = []
    for _, in_one_chunk in itertools.groupby(indices, lambda trajectory: trajectory // size):
        group = list(in_one_chunk)
        blocks += [group[start : start + rows] for start in range(0, len(group), rows)]

    grid_shape = study.shape

    def read(block_id: tuple[int, ...] = ()) -> Floats:
        swept = len(grid_shape)
        case = int(np.ravel_multi_index(block_id[:swept], grid_shape)) if swept else 0
        return np.expand_dims(stored.read(case, blocks[block_id[swept]]), tuple(range(swept)))

    chunks = [(1,) * count for count in grid_shape]
    chunks.append(tuple(map(len, blocks)))
    chunks += [(length,) for length in stored.shape]
    meta = np.empty((0,) * len(chunks))
    lazy = dask.array.map_blocks(read, chunks=tuple(chunks), dtype=float, meta=meta)

    # A parameter may be called field, unless there are several fields.
    parts: dict[str, Any] = {"field": list(study.field_names)}
    if len(study.field_names) == 1:
        parts = {}
        lazy = lazy.squeeze(len(grid_shape) + 2)
    coordinates = as_tuples(grid_coordinates(study)) | time_coordinate(study, stored.times)
    coordinates |= {"trajectory": np.array(indices), **parts, **stored.axes}
    dimensions = (*study.swept, "trajectory", "time", *parts, *stored.axes)
    result = xr.DataArray(lazy, coordinates, dimensions, "u")
    is_one_time = not study.snapshots if times is None else not values.is_list(values.plain(times))
    return result.isel(time=0) if is_one_time else result
