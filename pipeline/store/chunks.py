"""Reading and writing the trajectories of one chunk of one case."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location
from tfspde.spde.arrays import Floats

# The names of the arrays that every level has.
FINAL_STATE = "final_state"
SNAPSHOT = "snapshot"
BLOW_UP_TIME = "blow_up_time"

Records = list[dict[str, Floats]]
"""For each level, its arrays by name, with a row for each trajectory.

A row that was never written is NaN. The state of a trajectory that blew up is infinite.
"""


def series_of(observable: str) -> str:
    """The name of the array with an observable's values over time."""
    return f"series of {observable}"


class Reading(NamedTuple):
    """All that a chunk holds."""

    records: Records
    present: np.ndarray
    """For each row, whether every array holds it."""
    damaged: tuple[str, ...]
    """The files that fail their checksum."""


@dataclass(frozen=True)
class Chunk:
    """All that a task needs to know of a store. Only one task at a time writes a chunk.

    Every array has the axes of the study's grid first, and then that of the trajectories.
    """

    location: Location
    levels: tuple[dict[str, ArraySpec], ...]
    case: tuple[int, ...]
    """The index along each axis of the grid."""
    index: int
    """Which of the case's chunks this is."""

    @property
    def rows(self) -> range:
        """The trajectories that the chunk has room for."""
        spec = self.levels[0][FINAL_STATE]
        trajectory_axis = len(self.case)
        size = spec.chunks[trajectory_axis]
        first = self.index * size
        return range(first, min(first + size, spec.shape[trajectory_axis]))

    def started(self) -> bool:
        """Whether any row can be present."""
        return self.location.exists(self._key(self.levels[0][FINAL_STATE]))

    def blank(self) -> Records:
        """Records in which no row is written yet."""
        return [
            {name: self.blank_array(spec) for name, spec in level.items()} for level in self.levels
        ]

    def blank_array(self, spec: ArraySpec) -> Floats:
        row_shape = spec.shape[len(self.case) + 1 :]
        return np.full((len(self.rows), *row_shape), np.nan)

    def read_array(self, spec: ArraySpec) -> Floats | None:
        """This chunk's rows of one array, or None if their file is damaged."""
        block = spec.read(self.location, *self.case, self.index)
        if block is None:
            return None
        return block.reshape(block.shape[len(self.case) :])

    def read(self) -> Reading:
        """Every array. One whose file is damaged is given as blank."""
        records: Records = []
        present = np.ones(len(self.rows), bool)
        damaged = []
        for level in self.levels:
            arrays = {}
            for name, spec in level.items():
                values = self.read_array(spec)
                if values is None:
                    damaged.append(self._key(spec))
                    values = self.blank_array(spec)
                arrays[name] = values
            records.append(arrays)
            present &= _rows_present(arrays)
        return Reading(records, present, tuple(damaged))

    def write(self, records: Records) -> None:
        """Replace the chunk's files. An array with no row written gets none."""
        for level, arrays in zip(self.levels, records, strict=True):
            for name, spec in level.items():
                values = arrays[name]
                if np.isnan(first_entries(values)).all():
                    self.location.delete(self._key(spec))
                else:
                    spec.write(self.location, values, *self.case, self.index)

    def delete(self) -> None:
        for level in self.levels:
            for spec in level.values():
                self.location.delete(self._key(spec))

    def _key(self, spec: ArraySpec) -> str:
        """The file that holds this chunk of an array."""
        return spec.chunk_key(*self.case, self.index)


def _rows_present(arrays: dict[str, Floats]) -> np.ndarray:
    """For each row, whether all the arrays of a level hold it."""
    blew_up = np.isinf(first_entries(arrays[FINAL_STATE]))
    present = np.ones(len(blew_up), bool)
    for name, values in arrays.items():
        is_written = ~np.isnan(first_entries(values))
        if name == BLOW_UP_TIME:
            # Only a trajectory that blew up has one.
            present &= is_written | ~blew_up
        else:
            present &= is_written
    return present


def first_entries(values: Floats) -> Floats:
    """The first entry of each row. A row is written whole or not at all, so that speaks for it."""
    first_along_others: list[Any] = [0] * (values.ndim - 1)
    return values[:, *first_along_others]


def chunk_parts(rows: range, size: int) -> Iterator[tuple[int, slice]]:
    """The index of each chunk of `size` rows that holds some of these, and where in it they lie."""
    if not rows:
        return
    for index in range(rows.start // size, math.ceil(rows.stop / size)):
        first = index * size
        yield index, slice(max(rows.start - first, 0), min(rows.stop - first, size))
