"""Reading and writing the trajectories of one chunk of one case."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline.store.arrays import ArraySpec
from tfspde.pipeline.store.location import Location
from tfspde.spde.arrays import Floats

FINAL_STATE, SNAPSHOT, BLOW_UP_TIME = "final_state", "snapshot", "blow_up_time"

Records = list[dict[str, Floats]]
"""For each level, its arrays by name, with trajectories along the first axis."""


class Reading(NamedTuple):
    records: Records
    present: np.ndarray
    """For each row, whether every array holds it."""
    damaged: tuple[str, ...]
    """The files that fail their checksum."""


@dataclass(frozen=True)
class Chunk:
    """All that a task needs to know of a store. Only one task at a time writes a chunk."""

    location: Location
    levels: tuple[dict[str, ArraySpec], ...]
    case: tuple[int, ...]
    """The index along each axis of the grid."""
    index: int

    @property
    def rows(self) -> range:
        """The trajectories that the chunk has room for."""
        spec, axis = self.levels[0][FINAL_STATE], len(self.case)
        first = self.index * spec.chunks[axis]
        return range(first, min(first + spec.chunks[axis], spec.shape[axis]))

    def started(self) -> bool:
        """Whether any row can be present."""
        key = self.levels[0][FINAL_STATE].chunk_key(*self.case, self.index)
        return self.location.exists(key)

    def blank(self) -> Records:
        return [
            {name: self.blank_array(spec) for name, spec in level.items()} for level in self.levels
        ]

    def blank_array(self, spec: ArraySpec) -> Floats:
        return np.full((len(self.rows), *spec.shape[len(self.case) + 1 :]), np.nan)

    @property
    def _selection(self) -> tuple[slice, ...]:
        # Slices rather than indices: zarr copies less when a selection has the chunk's shape.
        return *(slice(i, i + 1) for i in self.case), slice(self.rows.start, self.rows.stop)

    def read_array(self, spec: ArraySpec) -> Floats | None:
        """None if the file is damaged. Rows that were never written are NaN."""
        if self.location.local and not self.location.exists(spec.chunk_key(*self.case, self.index)):
            return self.blank_array(spec)
        try:
            return spec.open(self.location)[self._selection][(0,) * len(self.case)]
        except ValueError:
            return None

    def read(self) -> Reading:
        records: Records = []
        present, damaged = np.ones(len(self.rows), bool), []
        for level in self.levels:
            records.append({})
            for name, spec in level.items():
                values = self.read_array(spec)
                if values is None:
                    damaged.append(spec.chunk_key(*self.case, self.index))
                records[-1][name] = self.blank_array(spec) if values is None else values
            # A row is written whole or not at all, so its first entry speaks for it.
            first = {name: first_entries(values) for name, values in records[-1].items()}
            time, blown = first.pop(BLOW_UP_TIME), np.isinf(first[FINAL_STATE])
            present &= ~np.isnan(list(first.values())).any(axis=0) & ~(blown & np.isnan(time))
        return Reading(records, present, tuple(damaged))

    def delete(self) -> None:
        for spec in (spec for level in self.levels for spec in level.values()):
            self.location.delete(spec.chunk_key(*self.case, self.index))

    def write(self, records: Records) -> None:
        for level, arrays in zip(self.levels, records, strict=True):
            for name, spec in level.items():
                if np.isnan(first_entries(arrays[name])).all():
                    self.location.delete(spec.chunk_key(*self.case, self.index))
                else:
                    spec.open(self.location)[self._selection] = arrays[name][
                        (None,) * len(self.case)
                    ]


def first_entries(values: Floats) -> Floats:
    index: tuple[Any, ...] = (slice(None), *[0] * (values.ndim - 1))
    return values[index]


def chunk_parts(rows: range, size: int) -> Iterator[tuple[int, slice]]:
    """The chunks that hold these rows, and where in each they lie."""
    for index in range(rows.start // size, -(-rows.stop // size)) if rows else ():
        yield index, slice(max(rows.start - index * size, 0), min(rows.stop - index * size, size))
