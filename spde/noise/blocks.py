"""The work of samplers on very many paths, in blocks that threads can share.

The blocks are the same for any number of threads, and so is the rounding.
"""

import functools
from typing import Self

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.interface import Streams
from tfspde.spde.threads import share, threads_now

MANY_PATHS = 2**14
"""Fewer are multiplied in one go."""

# A block of so many columns stays in the processor's cache while it is multiplied.
_COLUMNS = 512
# A triangular factor goes in bands of so many rows, which take few of its zeros along.
_BAND = 96


def column_blocks(count: int) -> list[slice]:
    return [slice(start, start + _COLUMNS) for start in range(0, count, _COLUMNS)]


def multiply(matrix: Floats, source: Floats, out: Floats) -> None:
    """out ← matrix @ source, where the last axis is the paths."""
    paths = source.shape[-1]
    if paths < MANY_PATHS:
        np.matmul(matrix, source, out=out)
        return

    def of_block(columns: slice, thread: int) -> None:
        np.matmul(matrix, source[..., columns], out=out[..., columns])

    share((functools.partial(of_block, each) for each in column_blocks(paths)), threads_now())


def multiply_by_lower(factor: Floats, normals: Floats) -> None:
    """normals ← factor @ normals, for a lower triangular factor and many paths."""

    def of_block(columns: slice, thread: int) -> None:
        block = normals[:, columns].copy()
        for top in range(0, len(factor), _BAND):
            band = slice(top, top + _BAND)
            np.matmul(factor[band, : band.stop], block[: band.stop], out=normals[band, columns])

    blocks = column_blocks(normals.shape[1])
    share((functools.partial(of_block, each) for each in blocks), threads_now())


class DrawnAhead:
    """The next normals of one stream, drawn now so that another thread can take them later."""

    def __init__(self, numbers: Floats) -> None:
        self._numbers = numbers

    @classmethod
    def of(cls, stream: Streams, count: int) -> Self:
        numbers = np.empty((1, 1, count))
        stream.fill(numbers)
        return cls(numbers.ravel())

    def __len__(self) -> int:
        return 1

    def fill(self, out: Floats, first: int = 0, stop: int | None = None) -> None:
        rows = out[0, first:stop]
        rows[:] = self._numbers[: rows.size].reshape(rows.shape)
        self._numbers = self._numbers[rows.size :]

    def only(self, index: int) -> Self:
        return self

    def copy(self) -> Self:
        return type(self)(self._numbers)
