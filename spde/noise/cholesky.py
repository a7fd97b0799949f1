"""Sampling by a Cholesky factor, on any grid.

If the covariance of a path is L Lᵀ, then L times standard normals has its law. The three samplers
here apply the same L to the same normals, which they take interval by interval and, within an
interval, path by path. They differ in how they hold L.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.blocks import MANY_PATHS, column_blocks, multiply, multiply_by_lower
from tfspde.spde.noise.covariance import Noise, mean_decay, toeplitz
from tfspde.spde.noise.interface import (
    DENSE,
    STREAMING,
    WHITE,
    Bookmark,
    ForeignBookmarkError,
    Streams,
    Window,
)
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.threads import share, threads_now

STREAMS_BELOW = 0.95
"""The Hurst index below which the factor is sure to have a low rank."""

_EPSILON = float(np.finfo(float).eps)
# The numbers in a window of white noise, which then stays in the processor's cache.
_CACHED_NUMBERS = 2**15
# With more streams than this, each gives at least so many normals whenever its state is fetched.
_MANY_STREAMS = 64
_NORMALS_A_VISIT = 64
# With so few paths a step costs next to nothing, and a window must be larger to repay its call.
_FEW_PATHS = 8
_NUMBERS_OF_FEW_PATHS = 2**19
_CACHE_LINE_BYTES = 64
# The covariance matrices that are held at once, on their way to being factored.
_RATES_AT_ONCE = 128
# The intervals that one matrix of a `StreamingSampler` gives.
_BLOCK = 32
# A true rank is about half of this. One beyond it is rounding error.
_MAX_RANK = 64
# The rows of the far future from which the rank is found.
_TELLING_ROWS = 256


@dataclass(frozen=True)
class WhiteSampler:
    """For Brownian motion the factor is diagonal."""

    grid: TimeGrid
    deviations: Floats
    """Shape (distinct lengths, paths)."""
    length_of_interval: Integers
    """Each interval's row of `deviations`."""
    method: str = WHITE

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        from tfspde.spde.kernels.normals import side_by_side

        trajectories = len(normals)
        paths = self.deviations.shape[1]
        rows = white_window_rows(trajectories, paths, self.grid.size)
        noise = aligned_empty((trajectories, rows, paths))
        first = bookmark.interval if bookmark else 0
        for start in range(first, self.grid.size, rows):
            lengths = self.length_of_interval[start : start + rows]
            count = len(lengths)
            if side_by_side(normals):
                across = noise.reshape(rows, paths, trajectories)
                normals.fill_across(across, self.deviations[lengths])
                yield Window(across.transpose(2, 0, 1), range(count))
            else:
                normals.fill(noise, 0, count)
                noise[:, :count] *= self.deviations[0 if self.grid.uniform else lengths]
                yield Window(noise, range(count))


def white_window_rows(trajectories: int, paths: int, intervals: int) -> int:
    """How many of the intervals a window of white noise has room for."""
    cached_rows = max(1, _CACHED_NUMBERS // paths // trajectories)
    if trajectories <= _MANY_STREAMS:
        return cached_rows
    rows_a_visit = _NORMALS_A_VISIT // paths
    if paths > _FEW_PATHS:
        return max(cached_rows, rows_a_visit)
    visits = _NUMBERS_OF_FEW_PATHS // (rows_a_visit * paths * trajectories)
    return min(rows_a_visit * max(visits, 1), intervals)


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """An array that begins on a line of the cache, so that no row of 8 numbers lies in two."""
    size = math.prod(shape)
    memory = np.empty(size + _CACHE_LINE_BYTES)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES // memory.itemsize
    return memory[start : start + size].reshape(shape)


def white_sampler(grid: TimeGrid, rates: Floats, kinds: Integers) -> WhiteSampler:
    """Over a length h, ξ has the variance (1 - exp(-2·rate·h)) / (2·rate)."""
    lengths, length_of_interval = np.unique(grid.lengths, return_inverse=True)
    variances = lengths[:, None] * mean_decay(2 * lengths[:, None] * rates)
    return WhiteSampler(grid, np.sqrt(variances)[:, kinds], length_of_interval)


@dataclass(frozen=True)
class DenseSampler:
    """One whole factor for each kind of path: O(M²) a path of M intervals."""

    grid: TimeGrid
    kinds: Integers
    """Which of the factors each path has."""
    factors: Floats
    """Shape (kinds, intervals, intervals)."""
    method: str = DENSE

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        noise = np.empty((len(normals), self.grid.size, len(self.kinds)))
        normals.fill(noise)
        for trajectory in noise:
            self._multiply_in_place(trajectory)
        yield Window(noise, range(self.grid.size))

    def _multiply_in_place(self, normals: Floats) -> None:
        """Multiply each column of `normals`, of the shape (intervals, paths), by its factor."""
        if len(self.factors) > 1:
            from tfspde.spde.kernels.mixing import mix_columns

            def mix(part: slice, thread: int) -> None:
                mix_columns(self.factors, self.kinds, self._paths_by_kind[part], normals)

            parts = column_blocks(len(self.kinds))
            share((functools.partial(mix, part) for part in parts), threads_now())
        elif len(self.kinds) >= MANY_PATHS:
            multiply_by_lower(self.factors[0], normals)
        else:
            from scipy.linalg.blas import dtrmm

            # Transposed, both arrays are in Fortran's order, so BLAS copies neither.
            dtrmm(1.0, self.factors[0].T, normals.T, side=1, overwrite_b=True)

    @functools.cached_property
    def _paths_by_kind(self) -> Integers:
        """An order in which a factor serves all its paths while it is in the cache."""
        return np.argsort(self.kinds)


def dense_sampler(noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers) -> DenseSampler:
    """Raises FloatingPointError if a covariance is indefinite beyond rounding."""
    table = RateTable.of(rates, grid.lengths.max())
    if grid.uniform:
        at_nodes = noise.autocovariance(grid.lengths[0], grid.size, table.nodes)
    else:
        at_nodes = np.array([noise.covariance(grid, rate).ravel() for rate in table.nodes])

    factors = np.empty((len(rates), grid.size, grid.size))
    for start in range(0, len(rates), _RATES_AT_ONCE):
        wanted = np.arange(start, min(start + _RATES_AT_ONCE, len(rates)))
        for kind, entries in zip(wanted, table.at(at_nodes, wanted), strict=True):
            covariance = toeplitz(entries) if grid.uniform else entries.reshape(grid.size, -1)
            factors[kind] = _factor(covariance)
    return DenseSampler(grid, kinds, factors)


def _factor(covariance: Floats) -> Floats:
    """The lower Cholesky factor.

    For very smooth noise the least eigenvalue is smaller than the matrix's own rounding error, of
    up to size·ε. The diagonal is then raised by as little of that as will do.
    """
    size = len(covariance)
    matrix = covariance.copy()
    for roundings in (0, 4 * math.sqrt(size), 16 + size, 8 * (16 + size)):
        matrix[np.diag_indices(size)] = covariance.diagonal() * (1 + roundings * _EPSILON)
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
    raise FloatingPointError("the noise covariance is not positive definite to rounding")


@dataclass(frozen=True)
class StreamingSampler:
    """The Cholesky factor as a recurrence over blocks of time: O(M) a path, in constant memory.

    The past acts on the future through some thirty carried numbers, because the factor's blocks
    below the diagonal have that rank to rounding. Each block of time has a matrix:

        [ carried on ]              [ carried so far ]
        [ its noise  ]  =  matrix @ [ its normals    ]
    """

    grid: TimeGrid
    kinds: Integers
    """One for each path. All are the same, as this sampler serves the rate 0 alone."""
    matrices: tuple[Floats, ...]
    method: str = STREAMING

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        rows = max(max(matrix.shape) for matrix in self.matrices)
        source, target = np.empty((2, len(normals), rows, len(self.kinds)))
        bookmark = bookmark or Bookmark()
        matrices = self.matrices[bookmark.interval // _BLOCK :]
        carried = 0
        if bookmark.interval:
            # Rounding decides in which basis the carried numbers are, and the matrix shows it.
            if not np.array_equal(bookmark.memory["matrix"], matrices[0]):
                raise ForeignBookmarkError
            carried = bookmark.memory["carried"].shape[1]
            source[:, :carried] = bookmark.memory["carried"]
        for matrix in matrices:
            bookmark.memory = {"matrix": matrix, "carried": source[:, :carried]}
            outputs, inputs = matrix.shape
            intervals = inputs - carried
            normals.fill(source, carried, inputs)
            multiply(matrix, source[:, :inputs], target[:, :outputs])
            carried = outputs - intervals
            yield Window(target, range(carried, outputs))
            source, target = target, source


def surely_streams(noise: Noise) -> bool:
    """Whether the noise is rough enough for rounding not to hide its factor's low rank."""
    return noise.roughness < STREAMS_BELOW


def streaming_sampler(
    noise: Noise, grid: TimeGrid, kinds: Integers, slack: float = 1.0
) -> StreamingSampler | None:
    """Factor the correlation matrix block by block, and compress what the future needs of it.

    None if the noise is so smooth that rounding error hides the low rank: that is, if what lies
    beyond the greatest rank is more than `slack` times rounding.
    """
    if grid.uniform:
        covariance = toeplitz(noise.autocovariance(grid.lengths[0], grid.size, np.zeros(1))[0])
    else:
        covariance = noise.covariance(grid)
    deviations = np.sqrt(covariance.diagonal())[:, None]
    rounding = 4 * _EPSILON * math.sqrt(grid.size)

    # The correlation of the intervals still to come with the carried numbers, which are white.
    reach = np.empty((grid.size, 0))
    matrices = []
    for start in range(0, grid.size, _BLOCK):
        now = slice(start, start + _BLOCK)
        width = len(deviations[now])

        # This block's columns of the correlation matrix, less what the past explains.
        columns = covariance[start:, now] / deviations[start:] / deviations[now].T
        columns -= reach @ reach[:width].T
        try:
            block = np.linalg.cholesky(columns[:width])
        except np.linalg.LinAlgError:
            return None

        # `future` is how the later intervals depend on the carried numbers and the new normals.
        if grid.uniform and surely_streams(noise):
            future = np.hstack([reach[width:], columns[width:] @ np.linalg.inv(block).T])
            telling = _telling_rows(future)
        else:
            # Here rounding decides whether the rank is low, so the slower, careful way is taken.
            future = np.hstack([reach[width:], np.linalg.solve(block, columns[width:].T).T])
            telling = future

        triangle = np.linalg.qr(telling, mode="r")
        _, singular_values, directions = np.linalg.svd(triangle, full_matrices=False)
        if (singular_values[_MAX_RANK:] > slack * rounding).any():
            return None
        to_carried = directions[singular_values > rounding][:_MAX_RANK]
        to_noise = deviations[now] * np.hstack([reach[:width], block])
        matrices.append(np.vstack([to_carried, to_noise]))
        reach = future @ to_carried.T
    return StreamingSampler(grid, kinds, tuple(matrices))


def _telling_rows(future: Floats) -> Floats:
    """Rows that span what all do: far ahead they vary slowly, so one can stand for many."""
    if len(future) <= _TELLING_ROWS:
        return future
    rows = np.unique(np.geomspace(1, len(future), _TELLING_ROWS).round().astype(int)) - 1
    stands_for = np.gradient(rows)
    return future[rows] * np.sqrt(stands_for)[:, None]
