"""Some of the cases of a store, and reading their trajectories back with every check."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
import operator
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.errors import IncompleteStoreError, InputError
from tfspde.pipeline.execution import tasks
from tfspde.pipeline.execution.dispatch import cluster_window, in_order, single, submit
from tfspde.pipeline.store.chunks import Chunk, chunk_parts, first_entries
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.location import storage_errors
from tfspde.pipeline.study import values
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.schema import axis_named
from tfspde.spde.arrays import Floats

# Loose enough for float32 and for 1/3 typed as 0.3333333.
_SAME_VALUE = 1e-6
_MAX_THREADS = 4


@dataclass(frozen=True)
class Selection:
    layout: Layout
    study: Study
    """The stored study, with the grid cut down to the selection."""
    partial: bool
    client: Any

    def narrowed(self, wanted: Mapping[str, Any]) -> Selection:
        """A list of values keeps its axis, and a single value drops it."""
        grid = dict(self.study.grid)
        swept = list(self.study.swept)
        for key, given in wanted.items():
            name = axis_named(self.study, key)
            if name not in grid:
                hint = values.suggestion(name, grid) or f"; it has {', '.join(grid)}"
                raise InputError(f"the store has no parameter {key}{hint}")
            value = values.plain(given)
            listed = value if values.is_list(value) else [value]
            grid[name] = tuple(dict.fromkeys(nearest(name, each, grid[name]) for each in listed))
            if not grid[name]:
                raise InputError(f"{key} = [] selects nothing")
            if name in swept and not values.is_list(value):
                swept.remove(name)
        return dataclasses.replace(self, study=self.study.replace(grid=grid, swept=tuple(swept)))

    @functools.cached_property
    def cases(self) -> list[int]:
        """Where the selected cases stand among the stored ones."""
        stored = self.layout.manifest.study.cases
        places = {frozenset(case.items()): index for index, case in enumerate(stored)}
        return [places[frozenset(case.items())] for case in self.study.cases]

    @property
    def targets(self) -> list[int]:
        return [self.layout.manifest.targets[case] for case in self.cases]

    def fold(self, tasks: Sequence[Callable[[Chunk, slice], Any]]) -> list[Any]:
        """For each case, the sum of its task over its chunks, with a few in memory at once."""
        size = self.layout.manifest.chunk
        sums = []
        with storage_errors(self.layout.location), self._submitter() as (start, window):
            jobs = (
                single(functools.partial(start, task, self.layout.chunk(case, index), part))
                for task, case, target in zip(tasks, self.cases, self.targets, strict=True)
                for index, part in chunk_parts(range(target), size)
            )
            with contextlib.closing(in_order(jobs, lambda: window)) as results:
                for target in self.targets:
                    of_the_case = itertools.islice(results, math.ceil(target / size))
                    sums.append(functools.reduce(operator.add, of_the_case))
        return sums

    @contextlib.contextmanager
    def _submitter(self) -> Iterator[tuple[Callable[..., Future[Any]], int]]:
        """A way to start a task, and how many to keep in flight."""
        if self.client is not None:
            threads = sum(self.client.nthreads().values())
            yield functools.partial(submit, self.client), cluster_window(threads)
        else:
            threads = min(os.cpu_count() or 1, _MAX_THREADS)
            with ThreadPoolExecutor(threads) as pool:
                yield pool.submit, 2 * threads

    def lazy(self, level: int, name: str) -> Any:
        """One array as a Dask array. Rows beyond a case's own number of trajectories are NaN."""
        import dask.array

        manifest = self.layout.manifest
        rows = [part.stop for _, part in chunk_parts(range(max(self.targets)), manifest.chunk)]
        row_shape = self.layout.levels[level][name].shape[len(manifest.study.swept) + 1 :]
        # A block is one chunk of one case.
        chunks = [(1,) * count for count in self.study.shape]
        chunks.append(tuple(rows))
        chunks += [(length,) for length in row_shape]
        # The blocks are read on the workers, to which a client cannot be sent.
        without_client = dataclasses.replace(self, client=None)

        def read(block_id: tuple[int, ...] = ()) -> Floats:
            return without_client._block(level, name, rows, block_id)

        meta = np.empty((0,) * len(chunks))
        return dask.array.map_blocks(read, chunks=tuple(chunks), dtype=float, meta=meta)

    def _block(self, level: int, name: str, rows: list[int], block: tuple[int, ...]) -> Floats:
        """`block` has an index along each axis of the grid, and then that of the chunk."""
        axes = len(self.study.shape)
        selected = int(np.ravel_multi_index(block[:axes], self.study.shape)) if axes else 0
        case = self.cases[selected]
        chunk = self.layout.chunk(case, block[axes])
        due = slice(0, max(0, self.layout.manifest.targets[case] - chunk.rows.start))
        array = checked_rows(chunk, due, level, name, partial=self.partial)
        return np.expand_dims(array[: rows[block[axes]]], tuple(range(axes)))


def checked_rows(chunk: Chunk, due: slice, level: int, name: str, *, partial: bool) -> Floats:
    """All rows of one array of a chunk. Unless `partial`, the rows `due` must be there."""
    spec = chunk.levels[level][name]
    array = chunk.read_array(spec)
    if not partial and (array is None or np.isnan(first_entries(array[due])).any()):
        state = "is damaged" if array is None else "lacks trajectories"
        raise incomplete(f"{chunk.location}/{spec.chunk_key(*chunk.case, chunk.index)} {state}")
    return chunk.blank_array(spec) if array is None else array


def incomplete(finding: str) -> IncompleteStoreError:
    return IncompleteStoreError(
        f"{finding}. Run the study again to complete the store, or use what is there with "
        "--partial (partial=True in Python)."
    )


def nearest(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    """The stored value that `value` means, allowing for rounding."""
    plain = value.item() if hasattr(value, "item") else value
    try:
        if isinstance(options[0], str):
            return values.choice(options)(plain)
        number = values.number(plain)
    except ValueError as error:
        raise InputError(f"{name} = {values.shown(value)}: {error}") from None
    best = min(options, key=lambda option: abs(option - number))
    floor = 1e-15 * max(map(abs, options))
    if abs(best - number) > _SAME_VALUE * abs(best) + floor:
        raise InputError(
            f"{name} = {number:g} is not stored; the store has {values.shown(options)}"
        )
    return best


def summaries_of(selection: Selection, norm: Norm = L2, *, finest: bool = False) -> list[Summary]:
    """For each selected case, of all its stored trajectories."""
    reductions = Reduction.of_each_case(selection.study, norm, finest=finest)
    inspections = [functools.partial(tasks.inspect, reduction=each) for each in reductions]
    return selection.fold(inspections)
