"""Sampling by a Cholesky factor, on any grid."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.covariance import Noise, mean_decay, toeplitz
from tfspde.spde.noise.interface import DENSE, STREAMING, WHITE, Streams, Window
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.timegrid import TimeGrid

_BLOCK = 32
_CACHED = 2**15
_MAX_RANK = 64
STREAMS_BELOW = 0.95
"""The Hurst index below which the factor is sure to have a low rank."""
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class WhiteSampler:
    """For Brownian motion the factor is diagonal."""

    grid: TimeGrid
    deviations: Floats
    """Shape (distinct lengths, paths)."""
    kind_of_interval: Integers
    method: str = WHITE

    def windows(self, normals: Streams, spare_bytes: float) -> Iterator[Window]:
        from tfspde.spde.kernels.normals import Normals, fill_across, ziggurat

        paths = self.deviations.shape[1]
        noise = np.empty((len(normals), max(1, _CACHED // paths // len(normals)), paths))
        for start in range(0, self.grid.size, noise.shape[1]):
            kinds = self.kind_of_interval[start : start + noise.shape[1]]
            if isinstance(normals, Normals) and len(normals) == 8:
                fill_across(
                    normals.words, ziggurat(), noise.ravel(), 0, self.deviations[kinds].ravel(), 0
                )
                yield Window(noise.reshape(-1, paths, 8).transpose(2, 0, 1), range(len(kinds)))
            else:
                normals.fill(noise, 0, len(kinds))
                noise[:, : len(kinds)] *= self.deviations[0 if self.grid.uniform else kinds]
                yield Window(noise, range(len(kinds)))


def white_sampler(grid: TimeGrid, rates: Floats, kinds: Integers) -> WhiteSampler:
    lengths, kind_of_interval = np.unique(grid.lengths, return_inverse=True)
    variances = lengths[:, None] * mean_decay(2 * lengths[:, None] * rates)
    return WhiteSampler(grid, np.sqrt(variances)[:, kinds], kind_of_interval)


@dataclass(frozen=True)
class DenseSampler:
    """One whole factor per kind of path: O(M²) a path."""

    grid: TimeGrid
    kinds: Integers
    factors: Floats
    method: str = DENSE

    def windows(self, normals: Streams, spare_bytes: float) -> Iterator[Window]:
        noise = np.empty((len(normals), self.grid.size, len(self.kinds)))
        normals.fill(noise)
        for own in noise:
            self._multiply(own)
        yield Window(noise, range(self.grid.size))

    @functools.cached_property
    def _multiply(self) -> Callable[[Floats], object]:
        """In place."""
        if len(self.factors) > 1:
            from tfspde.spde.kernels.mixing import mix_columns

            return functools.partial(mix_columns, self.factors, self.kinds, np.argsort(self.kinds))
        return functools.partial(_triangular_product, self.factors[0])


def _triangular_product(factor: Floats, normals: Floats) -> Floats:
    from scipy.linalg.blas import dtrmm

    return dtrmm(1.0, factor.T, normals.T, side=1, overwrite_b=True).T


def dense_sampler(noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers) -> DenseSampler:
    table = RateTable.of(rates, grid.lengths.max())
    if grid.uniform:
        known = noise.autocovariance(grid.lengths[0], grid.size, table.nodes)
    else:
        known = np.array([noise.covariance(grid, rate).ravel() for rate in table.nodes])
    factors = np.empty((len(rates), grid.size, grid.size))
    for start in range(0, len(rates), 128):
        rows = table.at(known, np.arange(start, min(start + 128, len(rates))))
        for index, row in enumerate(rows, start):
            factors[index] = _factor(toeplitz(row) if grid.uniform else row.reshape(grid.size, -1))
    return DenseSampler(grid, kinds, factors)


def _factor(covariance: Floats) -> Floats:
    """The lower Cholesky factor.

    For very smooth noise the least eigenvalue is smaller than the matrix's own rounding error, of
    up to size·ε. The diagonal is then raised by as little of that as will do.
    """
    size = len(covariance)
    matrix, diagonal = covariance.copy(), covariance.diagonal()
    for roundings in (0, 4 * math.sqrt(size), 16 + size, 8 * (16 + size)):
        matrix[np.diag_indices(size)] = diagonal * (1 + roundings * _EPSILON)
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
    raise FloatingPointError("the noise covariance is not positive definite to rounding")


@dataclass(frozen=True)
class StreamingSampler:
    """The same factor as a recurrence over blocks of time: O(M) a path, in constant memory.

    The past acts on the future through some thirty numbers, because the factor's blocks below the
    diagonal have that rank to rounding. Each matrix takes those numbers and a block of normals to
    the next such numbers and a block of noise.
    """

    grid: TimeGrid
    kinds: Integers
    matrices: tuple[Floats, ...]
    method: str = STREAMING

    def windows(self, normals: Streams, spare_bytes: float) -> Iterator[Window]:
        rows = max(max(matrix.shape) for matrix in self.matrices)
        source, target = np.empty((2, len(normals), rows, len(self.kinds)))
        rank = 0
        for matrix in self.matrices:
            outputs, inputs = matrix.shape
            normals.fill(source, rank, inputs)
            np.matmul(matrix, source[:, :inputs], out=target[:, :outputs])
            rank = outputs - (inputs - rank)
            yield Window(target, range(rank, outputs))
            source, target = target, source


def surely_streams(noise: Noise) -> bool:
    """Whether the noise is rough enough for rounding not to hide its factor's low rank."""
    return noise.hurst < STREAMS_BELOW


def streaming_sampler(
    noise: Noise, grid: TimeGrid, kinds: Integers, slack: float = 1.0
) -> StreamingSampler | None:
    """None if the noise is so smooth that rounding error hides the low rank."""
    if grid.uniform:
        covariance = toeplitz(noise.autocovariance(grid.lengths[0], grid.size, np.zeros(1))[0])
    else:
        covariance = noise.covariance(grid)
    deviations = np.sqrt(covariance.diagonal())[:, None]
    # The correlation of the intervals still to come with the carried numbers, which are white.
    reach = np.empty((grid.size, 0))
    matrices = []
    for start in range(0, grid.size, _BLOCK):
        now = slice(start, start + _BLOCK)
        width = len(deviations[now])
        columns = covariance[start:, now] / deviations[start:] / deviations[now].T
        columns -= reach @ reach[:width].T
        try:
            block = np.linalg.cholesky(columns[:width])
        except np.linalg.LinAlgError:
            return None
        if grid.uniform and noise.hurst < STREAMS_BELOW:
            future = np.hstack([reach[width:], columns[width:] @ np.linalg.inv(block).T])
            telling = _telling_rows(future)
        else:
            # Here rounding decides whether the rank is low, and with it a seed's trajectories.
            telling = future = np.hstack(
                [reach[width:], np.linalg.solve(block, columns[width:].T).T]
            )
        _, values, directions = np.linalg.svd(np.linalg.qr(telling, mode="r"), full_matrices=False)
        rounding = 4 * _EPSILON * math.sqrt(grid.size)
        if (values[_MAX_RANK:] > slack * rounding).any():
            return None
        carry = directions[values > rounding][:_MAX_RANK]
        matrices.append(np.vstack([carry, deviations[now] * np.hstack([reach[:width], block])]))
        reach = future @ carry.T
    return StreamingSampler(grid, kinds, tuple(matrices))


def _telling_rows(future: Floats) -> Floats:
    """Rows that span what all do: far ahead they vary slowly, so one can stand for many."""
    if len(future) <= 256:
        return future
    rows = np.unique(np.geomspace(1, len(future), 256).round().astype(int)) - 1
    return future[rows] * np.sqrt(np.gradient(rows))[:, None]
