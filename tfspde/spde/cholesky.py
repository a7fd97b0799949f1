"""Sampling by a Cholesky factor, on any grid."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Integers
from .circulant import Fill
from .covariance import Noise, toeplitz
from .timegrid import TimeGrid

_BLOCK = 32
_MOST_RANK = 64
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class DenseSampler:
    """One whole factor per kind of path: O(M²) a path."""

    grid: TimeGrid
    kinds: Integers
    factors: Floats

    def windows(self, fill: Fill) -> Iterator[Floats]:
        noise = np.empty((self.grid.size, len(self.kinds)))
        fill(noise)
        yield self._multiply(noise)

    @functools.cached_property
    def _multiply(self) -> Callable[[Floats], Floats]:
        if len(self.factors) > 1:
            from .kernels.mixing import mix_columns

            return functools.partial(mix_columns, self.factors, self.kinds, np.argsort(self.kinds))
        return functools.partial(_triangular_product, self.factors[0])


def _triangular_product(factor: Floats, normals: Floats) -> Floats:
    from scipy.linalg.blas import dtrmm

    return dtrmm(1.0, factor.T, normals.T, side=1, overwrite_b=True).T


def dense_sampler(noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers) -> DenseSampler:
    factors = np.empty((len(rates), grid.size, grid.size))
    for start in range(0, len(rates), 128):
        part = rates[start : start + 128]
        if grid.uniform:
            matrices = map(toeplitz, noise.autocovariance(grid.lengths[0], grid.size, part))
        else:
            matrices = map(lambda rate: noise.covariance(grid, rate), part)  # noqa: C417
        for index, matrix in enumerate(matrices, start):
            factors[index] = _factor(matrix)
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

    def windows(self, fill: Fill) -> Iterator[Floats]:
        rows = max(max(matrix.shape) for matrix in self.matrices) + _BLOCK
        source, target = np.empty((2, rows, len(self.kinds)))
        rank = 0
        for matrix in self.matrices:
            outputs, inputs = matrix.shape
            fill(source[rank:inputs])
            np.matmul(matrix, source[:inputs], out=target[:outputs])
            rank = outputs - (inputs - rank)
            yield target[rank:outputs]
            source, target = target, source


def streaming_sampler(noise: Noise, grid: TimeGrid, kinds: Integers) -> StreamingSampler | None:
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
        future = np.hstack([reach[width:], np.linalg.solve(block, columns[width:].T).T])
        _, values, directions = np.linalg.svd(np.linalg.qr(future, mode="r"), full_matrices=False)
        carry = directions[values > 4 * _EPSILON * math.sqrt(grid.size)]
        if len(carry) > _MOST_RANK:
            return None
        matrices.append(np.vstack([carry, deviations[now] * np.hstack([reach[:width], block])]))
        reach = future @ carry.T
    return StreamingSampler(grid, kinds, tuple(matrices))
