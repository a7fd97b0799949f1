"""Reading the states of some cases as labelled arrays, and their moments."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.execution.selection import Selection, checked_rows, incomplete, nearest
from tfspde.pipeline.query.fields import Points, grid_axes
from tfspde.pipeline.store.chunks import FINAL_STATE, SNAPSHOT, Chunk, first_entries
from tfspde.pipeline.study import values
from tfspde.pipeline.study.coordinates import (
    grid_coordinates,
    level_coordinates,
    level_index,
    series_coordinates,
)
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import as_tuples
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.model.solution import FieldsOnPoints

Times = float | Sequence[float] | None
"""One snapshot's time, a list of them, or None for the final state."""

# The values that a task transforms at once: 8 MB, whatever the grid.
_BATCH_VALUES = 2**20


class When(NamedTuple):
    """Where a store keeps the times that were asked for."""

    array: str
    place: tuple[Any, ...] = ()
    """What picks them from one trajectory's row of that array. Empty for the whole row."""
    times: tuple[float, ...] = ()
    """The coordinate `time` of the result. Empty if it has no such dimension."""

    @property
    def count_of_times(self) -> int:
        return max(len(self.times), 1)


@dataclass(frozen=True)
class Reader:
    """Reads the selected cases of a store. A list that it gives has an entry for each."""

    selection: Selection

    @property
    def study(self) -> Study:
        return self.selection.study

    def level_index(self, level: int) -> int:
        """From 0, for a level that may be counted from the end."""
        if values.is_list(values.plain(level)) or isinstance(level, str):
            _check_index("level", level)
        return level_index(self.study, level)

    def modes(self, level: int) -> int:
        return self.study.levels[self.level_index(level)].modes

    def when(self, time: Times) -> When:
        if time is None:
            return When(FINAL_STATE)
        stored = self.study.snapshots
        if not stored:
            raise InputError("the study has no snapshots; they are set by output.snapshots")
        wanted = values.plain(time)
        if not values.is_list(wanted):
            position = stored.index(nearest("time", wanted, stored))
            return When(SNAPSHOT, (position,))
        times = tuple(nearest("time", each, stored) for each in wanted)
        if not times:
            raise InputError("time = [] selects nothing")
        return When(SNAPSHOT, (np.searchsorted(stored, times),), times)

    def with_tails(
        self,
        sums: Sequence[Floats],
        level: int,
        when: When,
        coordinates: Sequence[Floats],
        on_points: Callable[[Floats], Floats],
    ) -> list[Floats]:
        """Each case's fields, from what `on_points` made of its states or of their mean."""
        if not self.study.has_boundary_values:
            return list(sums)
        fields = []
        for study_case, of_case in zip(study_cases(self.study), sums, strict=True):
            problem = study_case.problem
            times: Any = problem.end_time(problem.levels[level])
            if when.array == SNAPSHOT:
                times = problem.snapshot_times[when.place]
            values = FieldsOnPoints(problem.equation, self.modes(level), coordinates, on_points)
            fields.append(values.with_tail(of_case, times))
        return fields

    def space_axes(self, level: int, points: Points, times: int = 1) -> dict[str, Floats]:
        """The coordinates of a grid, if every case's fields fit on it at this many times."""
        copies = len(self.study.cases) * len(self.study.field_names) * times
        return grid_axes(self.study.space, points, self.modes(level), copies)

    def leading_axes(self, when: When) -> dict[str, Any]:
        """The coordinates that a state has before those of its modes: `time` and `field`."""
        axes: dict[str, Any] = {}
        if when.times:
            axes["time"] = list(when.times)
        if len(self.study.field_names) > 1:
            axes["field"] = list(self.study.field_names)
        return axes

    def lazy(self, level: int, name: str) -> xr.DataArray:
        """One of a level's arrays, whose chunks are read and verified when they are needed."""
        level = self.level_index(level)
        layout = self.selection.layout
        stored_grid_axes = len(layout.manifest.study.swept)
        inner_dimensions = layout.levels[level][name].dimensions[stored_grid_axes:]
        dimensions = (*self.study.swept, *inner_dimensions)

        if dimensions[-1] == "step":
            candidates = series_coordinates(self.study, level)
        else:
            candidates = level_coordinates(self.study, level)
        coordinates: dict[str, Any] = {}
        for key, variable in candidates.items():
            if set(variable.dimensions) <= set(dimensions):
                coordinates[key] = tuple(variable)
        if "field" in dimensions:
            coordinates["field"] = list(self.study.field_names)
        return xr.DataArray(self.selection.lazy(level, name), coordinates, dimensions, name)

    def states_of(self, trajectory: int, level: int, when: When) -> list[Floats]:
        """For each case, the coefficients of one trajectory."""
        self._check_trajectory(trajectory)
        level = self.level_index(level)
        layout = self.selection.layout
        chunk_index, row = divmod(trajectory, layout.manifest.chunk)
        states = []
        for case in self.selection.cases:
            chunk = layout.chunk(case, chunk_index)
            rows = checked_rows(chunk, slice(row, row + 1), level, when.array, partial=False)
            state = rows[row][when.place]
            if np.isinf(state).any():
                raise BlowUpError(f"trajectory {trajectory} blew up, so it has no field")
            states.append(state)
        return states

    def _check_trajectory(self, trajectory: int) -> None:
        count = min(self.selection.targets)
        _check_index("trajectory", trajectory)
        if not 0 <= trajectory < count:
            raise InputError(f"trajectory = {trajectory}: the store has 0 to {count - 1}")

    def moments(
        self,
        level: int,
        when: When,
        transform: Callable[[Floats], Floats],
        size: int,
        *,
        skewed: bool = False,
    ) -> list[Moments]:
        """For each case, the mean and variance over its trajectories of `transform(states)`.

        `size` is how many values that gives for one state. `skewed` adds the third moment.
        """
        task = functools.partial(
            _chunk_moments,
            level=self.level_index(level),
            when=when,
            partial=self.selection.partial,
            transform=transform,
            batch=max(1, _BATCH_VALUES // size // when.count_of_times),
            skewed=skewed,
        )
        by_case = self.selection.fold([task] * len(self.study.cases))
        for case, moments in zip(self.study.cases, by_case, strict=True):
            if not moments.count:
                raise incomplete(f"no trajectory is stored at {self.study.describe(case)}")
        return by_case

    def labelled(
        self,
        name: str,
        cases: Sequence[Floats],
        axes: Mapping[str, Any],
        moments: Sequence[Moments] = (),
    ) -> xr.DataArray:
        """The cases' arrays as one, with the axes of the study's grid and then `axes`.

        If they come from `moments`, the coordinate `trajectories` says how many they rest on.
        """
        study = self.study
        coordinates = as_tuples(grid_coordinates(study))
        if moments:
            counts = np.reshape([each.count for each in moments], study.shape)
            coordinates["trajectories"] = (study.swept, counts)
        array = np.reshape(cases, (*study.shape, *cases[0].shape))
        return xr.DataArray(array, coordinates | dict(axes), (*study.swept, *axes), name)


def _check_index(name: str, index: Any) -> None:
    """Raise `InputError` unless it is one whole number."""
    if values.is_list(values.plain(index)):
        raise InputError(
            f"{name} = {values.shown(values.plain(index))} must be one index, not a list; "
            f"ask for each {name} in turn"
        )
    if not isinstance(index, numbers.Integral):
        raise InputError(f"{name} = {values.shown(index)} must be an integer, such as 0")


def _chunk_moments(
    chunk: Chunk,
    part: slice,
    *,
    level: int,
    when: When,
    partial: bool,
    transform: Callable[[Floats], Floats],
    batch: int,
    skewed: bool,
) -> Moments:
    """The moments of the rows `part` of one chunk, without any that are missing."""
    rows = checked_rows(chunk, part, level, when.array, partial=partial)
    states = rows[part, *when.place]
    blew_up = np.isinf(states.reshape(len(states), -1)).any(axis=1)
    if blew_up.any():
        trajectory = chunk.rows.start + part.start + int(blew_up.argmax())
        raise BlowUpError(f"trajectory {trajectory} blew up, so its case has no mean")
    stored = states[~np.isnan(first_entries(states))]
    moments = Moments.of(np.empty(0), joint=False)
    for start in range(0, len(stored), batch):
        transformed = transform(stored[start : start + batch])
        moments += Moments.of(transformed, joint=False, skewed=skewed)
    return moments
