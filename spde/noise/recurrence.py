"""Sampling by the filter of `innovations`: one normal a step, and some thirty numbers a path.

A trajectory's first normals start the filters of its paths. The others are taken interval by
interval and, within an interval, path by path.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.cholesky import aligned_empty
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.innovations import Filter, innovations_filter
from tfspde.spde.noise.interface import RECURRENCE, Bookmark, ForeignBookmarkError, Streams, Window
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.threads import share, threads_now

# The columns that the kernel filters together.
_GROUP = 8
# With fewer intervals in a window, fetching the states would cost as much as filtering.
_FEWEST_ROWS = 32
# A window has so many numbers for each trajectory, to repay its calls. With very few paths the
# batch is large instead, hence the limit.
_NUMBERS_A_WINDOW = 2**17
_MOST_ROWS = 512
# So that a thread that is held up leaves its work to the others.
_PARTS_A_THREAD = 4
# These bound the length of a state by the octaves of the steps. They are part of what a seed means.
_SPARE_NUMBERS = 16
_NUMBERS_AN_OCTAVE = 2
_FEWEST_OCTAVES = 6


def start_normals(intervals: int) -> int:
    """Those that start a path. They are as many for any law, so that a sweep's cases share all."""
    return _SPARE_NUMBERS + _NUMBERS_AN_OCTAVE * max(intervals.bit_length(), _FEWEST_OCTAVES)


def window_rows(paths: int, intervals: int) -> int:
    """The intervals of a window. The batch has no say, as sums over windows must round alike."""
    multiple = max(_NUMBERS_A_WINDOW // (paths * _FEWEST_ROWS), 1)
    return min(multiple * _FEWEST_ROWS, _MOST_ROWS, intervals)


@dataclass(frozen=True)
class RecurrenceSampler:
    """O(M log M) a path of M intervals, for any decay rates, in memory that grows as log M.

    The kernel takes *sheets* with a row for each interval. A sheet is one trajectory, with a column
    for each path. But if the streams are drawn side by side, all trajectories are in one sheet, and
    a path has a column for each of them.
    """

    grid: TimeGrid
    kinds: Integers
    """Which row of the filter's weights each path has."""
    filter: Filter
    method: str = RECURRENCE

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        from tfspde.spde.kernels.filtering import ColumnFilter, filter_columns
        from tfspde.spde.kernels.normals import side_by_side

        trajectories = len(normals)
        paths = len(self.kinds)
        rows = window_rows(paths, self.grid.size)
        if side_by_side(normals):
            sheets = aligned_empty((1, rows, paths * trajectories))
            noise = sheets.reshape(rows, paths, trajectories).transpose(2, 0, 1)
            weights = self._weights(trajectories)
            unscaled = np.ones((rows, paths))
        else:
            sheets = noise = aligned_empty((trajectories, rows, paths))
            weights = self._weights_of_one_trajectory
        terms = self.filter.terms
        column_filter = ColumnFilter(terms.poles, terms.depths, weights)

        groups = math.ceil(sheets.shape[2] / _GROUP)
        before, after = aligned_empty((2, len(sheets), groups, len(terms), _GROUP))
        bookmark = bookmark or Bookmark()
        before[:] = self._resumed(bookmark, before) if bookmark.interval else self._start(normals)

        for first in range(bookmark.interval, self.grid.size, rows):
            bookmark.memory = {"poles": terms.poles, "states": before}
            count = min(rows, self.grid.size - first)
            if side_by_side(normals):
                normals.fill_across(sheets, unscaled[:count])
            else:
                normals.fill(sheets, 0, count)
            _in_threads(
                functools.partial(filter_columns, column_filter, before, after, sheets, count),
                groups,
            )
            yield Window(noise, range(count))
            before, after = after, before

    def _start(self, normals: Streams) -> Floats:
        """States from their stationary law; shape (sheets, groups, numbers, 8)."""
        from tfspde.spde.kernels.normals import side_by_side

        factor = self.filter.start
        drawn = np.empty((len(normals), start_normals(self.grid.size), len(self.kinds)))
        normals.fill(drawn)
        # One product for each trajectory, so that it rounds alike in any batch.
        states = factor @ drawn[:, : len(factor)]
        if side_by_side(normals):
            states = states.transpose(1, 2, 0).reshape(1, len(factor), -1)
        return _in_groups(states)

    def _resumed(self, bookmark: Bookmark, like: Floats) -> Floats:
        """The bookmark's states. They are those of its own poles, which rounding moves."""
        states = bookmark.memory["states"]
        has_our_poles = np.array_equal(bookmark.memory["poles"], self.filter.terms.poles)
        if not has_our_poles or states.shape != like.shape:
            raise ForeignBookmarkError
        return states

    def _weights(self, columns_a_path: int) -> Floats:
        """As a `ColumnFilter` has them."""
        weights = self.filter.weights
        kinds = np.repeat(self.kinds, columns_a_path) if len(weights) > 1 else np.zeros(_GROUP, int)
        by_group = _in_groups(weights[kinds].T)
        aligned = aligned_empty(by_group.shape)
        aligned[:] = by_group
        return aligned

    @functools.cached_property
    def _weights_of_one_trajectory(self) -> Floats:
        return self._weights(1)


def _in_threads(filter_part: Callable[[range], None], groups: int) -> None:
    """Filter all groups. They are independent, so how they are shared out changes no bit."""
    threads = threads_now()
    if threads == 1:
        filter_part(range(groups))
        return
    size = math.ceil(groups / (_PARTS_A_THREAD * threads))

    def task(first: int, thread: int) -> None:
        filter_part(range(groups)[first : first + size])

    share((functools.partial(task, first) for first in range(0, groups, size)), threads)


def _in_groups(columns: Floats) -> Floats:
    """From the shape (..., numbers, columns) to (..., groups, numbers, 8), filled up with zeros."""
    *leading, count = columns.shape
    padded = np.zeros((*leading, count + -count % _GROUP))
    padded[..., :count] = columns
    return padded.reshape(*leading, -1, _GROUP).swapaxes(-2, -3)


def recurrence_sampler(
    noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers, slack: float = 1.0
) -> RecurrenceSampler | None:
    """A sampler on the uniform grid that holds `grid`, or None if it would not be exact."""
    steps = grid.lattice
    recursive = innovations_filter(noise, grid.final_time / steps, steps, rates, slack)
    if recursive is None or len(recursive.terms) > start_normals(steps):
        return None
    return RecurrenceSampler(grid.filled(), kinds, recursive)
