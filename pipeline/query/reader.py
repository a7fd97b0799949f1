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
from tfspde.pipeline.variables import as_tuples
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats

Times = float | Sequence[float] | None


class Moment(NamedTuple):
    """The array that holds some times, and their index after the trajectory's."""

    array: str
    places: tuple[Any, ...] = ()
    times: tuple[float, ...] = ()
    """Those of the dimension `time`, if there is one."""


@dataclass(frozen=True)
class Reader:
    selection: Selection

    @property
    def study(self) -> Study:
        return self.selection.study

    @property
    def fields(self) -> dict[str, Any]:
        """The coordinate `field`, if there are several."""
        names = self.study.field_names
        return {"field": list(names)} if len(names) > 1 else {}

    def modes(self, level: int) -> int:
        return self.study.levels[level_index(self.study, level)].modes

    def axes(self, level: int, points: Points, times: int = 1) -> dict[str, Floats]:
        arrays = len(self.study.cases) * len(self.study.field_names) * max(times, 1)
        return grid_axes(self.study.space, points, self.modes(level), arrays)

    def moment(self, time: Times) -> Moment:
        if time is None:
            return Moment(FINAL_STATE)
        if not (stored := self.study.snapshots):
            raise InputError("the study has no snapshots; they are set by output.snapshots")
        if not values.is_list(wanted := values.plain(time)):
            return Moment(SNAPSHOT, (stored.index(nearest("time", wanted, stored)),))
        if not (times := tuple(nearest("time", each, stored) for each in wanted)):
            raise InputError("time = [] selects nothing")
        return Moment(SNAPSHOT, (np.searchsorted(stored, times),), times)

    def lazy(self, level: int, name: str) -> xr.DataArray:
        level, stored = level_index(self.study, level), self.selection.layout
        own = stored.levels[level][name].dimensions[len(stored.manifest.study.swept) :]
        dimensions = (*self.study.swept, *own)
        labels = (series_coordinates if own[-1] == "step" else level_coordinates)(self.study, level)
        coordinates = {k: tuple(v) for k, v in labels.items() if {*v.dimensions} <= {*dimensions}}
        coordinates |= self.fields if "field" in dimensions else {}
        return xr.DataArray(self.selection.lazy(level, name), coordinates, dimensions, name)

    def one(self, trajectory: int, level: int, moment: Moment) -> list[Floats]:
        """For each case, the state of one trajectory."""
        layout, count, states = self.selection.layout, min(self.selection.targets), list[Floats]()
        if not isinstance(trajectory, numbers.Integral) or not 0 <= trajectory < count:
            raise InputError(f"trajectory = {trajectory!r}: the store has 0 to {count - 1}")
        index, row = divmod(trajectory, layout.manifest.chunk)
        for case in self.selection.cases:
            place = layout.chunk(case, index), slice(row, row + 1), level_index(self.study, level)
            states.append(checked_rows(*place, moment.array, partial=False)[row][moment.places])
            if np.isinf(states[-1]).any():
                raise BlowUpError(f"trajectory {trajectory} blew up, so it has no field")
        return states

    def moments(
        self,
        level: int,
        moment: Moment,
        transform: Callable[[Floats], Floats],
        size: int,
        *,
        skewed: bool = False,
    ) -> list[Moments]:
        """For each case, of `transform` of its states, which gives `size` values for each."""
        task = functools.partial(
            _chunk_moments,
            level=level_index(self.study, level),
            moment=moment,
            partial=self.selection.partial,
            transform=transform,
            batch=max(1, 2**20 // size // max(len(moment.times), 1)),
            skewed=skewed,
        )
        moments = self.selection.fold([task] * len(self.study.cases))
        for case, each in zip(self.study.cases, moments, strict=True):
            if not each.count:
                raise incomplete(f"no trajectory is stored at {self.study.describe(case)}")
        return moments

    def labelled(
        self,
        name: str,
        cases: Sequence[Floats],
        axes: Mapping[str, Any],
        moments: Sequence[Moments] = (),
    ) -> xr.DataArray:
        study = self.study
        coordinates = as_tuples(grid_coordinates(study))
        if moments:
            counts = np.reshape([each.count for each in moments], study.shape)
            coordinates["trajectories"] = study.swept, counts
        array = np.reshape(cases, (*study.shape, *cases[0].shape))
        return xr.DataArray(array, coordinates | dict(axes), (*study.swept, *axes), name)

    def leading(self, moment: Moment) -> dict[str, Any]:
        """The dimensions of a state before those of its modes."""
        return ({"time": list(moment.times)} if moment.times else {}) | self.fields


def _chunk_moments(
    chunk: Chunk,
    part: slice,
    *,
    level: int,
    moment: Moment,
    partial: bool,
    transform: Callable[[Floats], Floats],
    batch: int,
    skewed: bool,
) -> Moments:
    states = checked_rows(chunk, part, level, moment.array, partial=partial)[part, *moment.places]
    if (blown := np.isinf(states.reshape(len(states), -1)).any(axis=1)).any():
        trajectory = chunk.rows.start + part.start + int(blown.argmax())
        raise BlowUpError(f"trajectory {trajectory} blew up, so its case has no mean")
    first = first_entries(states)
    states, moments = states[~np.isnan(first)], Moments.of(first[:0], joint=False)
    for start in range(0, len(states), batch):
        moments += Moments.of(transform(states[start : start + batch]), joint=False, skewed=skewed)
    return moments
