"""A program under construction: one flat work array, a list of indices, and instructions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.factors import Factor, Fold, Fourier, Sparse

Instruction = tuple[int, ...]
# Complex entries of a panel that fit the processor's first cache, with room to spare.
_CACHED_ENTRIES = 128


def padded(count: int, multiple: int = ROW) -> int:
    return -(-count // multiple) * multiple


def region(count: int) -> int:
    """Room for `count` numbers. An odd number of lines keeps regions out of each other's way."""
    return (padded(count) // ROW | 1) * ROW


def table_of(instructions: Sequence[Instruction]) -> Integers:
    rows = [row + (0,) * (machine.COLUMNS - len(row)) for row in instructions]
    return np.array(rows, dtype=np.int64).reshape(-1, machine.COLUMNS)


class Program:
    def __init__(self) -> None:
        self.size = 0
        self._filled: list[tuple[int, Floats]] = []
        self._indices = [np.zeros(1, dtype=np.int64)]
        self._index_count = 1

    def reserve(self, count: int) -> int:
        """The offset of `count` zeros."""
        self.size += region(count)
        return self.size - region(count)

    def place(self, values: Floats) -> int:
        """The offset of a copy of `values`."""
        offset = self.reserve(values.size)
        self._filled.append((offset, np.ravel(values)))
        return offset

    def index(self, values: ArrayLike) -> int:
        """The offset of these numbers among the indices."""
        self._indices.append(np.asarray(values, dtype=np.int64).ravel())
        self._index_count += self._indices[-1].size
        return self._index_count - self._indices[-1].size

    def indices(self) -> Integers:
        if len(self._indices) > 1:
            self._indices = [np.concatenate(self._indices)]
        return self._indices[0]

    def work(self) -> Floats:
        """A fresh work array, which begins on a line of the cache."""
        return self.works(1)[0]

    def works(self, count: int) -> Floats:
        whole = np.zeros(count * self.size + ROW)
        skip = -whole.ctypes.data // 8 % ROW
        works = whole[skip : skip + count * self.size].reshape(count, self.size)
        for offset, values in self._filled:
            works[:, offset : offset + values.size] = values
        return works


class Chain:
    """A product of factors, to be applied to any number of panels.

    The result is padded with zeros to `rows`. A factor that works in place spoils the source if
    it comes first.
    """

    def __init__(self, program: Program, factors: Sequence[Factor], rows: int = 0) -> None:
        products = [factor for factor in factors if isinstance(factor, Sparse)]
        self._stages: list[tuple[int, int | None, Instruction]] = []
        for factor in factors:
            if isinstance(factor, Fold):
                self._stages.append((machine.FOLD, None, (factor.size // 2 * ROW,)))
            elif isinstance(factor, Fourier):
                passes = _passes(program, factor)
                arguments = program.index(passes), len(passes), int(factor.back)
                self._stages.append((machine.FFT, None, arguments))
            else:
                last = factor is products[-1]
                operation, *packed = _packed(program, factor, rows if last else 0)
                to = -1 if last else program.reserve(len(factor.row_order) * ROW)
                self._stages.append((operation, to, tuple(packed)))

    def __call__(self, target: int, source: int) -> list[Instruction]:
        instructions: list[Instruction] = []
        for operation, to, arguments in self._stages:
            if to is None:
                instructions.append((operation, source, *arguments))
            else:
                instructions.append((operation, target if to < 0 else to, source, *arguments))
                source = target if to < 0 else to
        return instructions


def _packed(program: Program, matrix: Sparse, rows: int) -> Instruction:
    """The matrix in blocks of four rows, or of two if that saves many zeros."""
    order = np.concatenate([matrix.row_order, np.arange(len(matrix.row_order), rows)])
    rank, width = np.argsort(order)[matrix.rows], len(matrix.column_order)
    keys, where = np.unique(rank // 4 * width + matrix.columns, return_inverse=True)
    height = 4
    if len(matrix.values) < 10 * len(order):
        by_twos = np.unique(rank // 2 * width + matrix.columns, return_inverse=True)
        if len(by_twos[0]) < 1.4 * len(keys):
            height, (keys, where) = 2, by_twos
    weights = np.bincount(where * height + rank % height, matrix.values, len(keys) * height)
    # Spare rows of the last block come first, so that its last real row overwrites their zeros.
    spare = -len(order) % height
    blocks = np.concatenate([order, [order[-1]] * spare]).astype(int).reshape(-1, height)
    counts = np.bincount(keys // width, minlength=len(blocks))
    if spare:
        blocks[-1] = np.roll(blocks[-1], spare)
        last = weights[len(weights) - height * counts[-1] :].reshape(-1, height)
        last[:] = np.roll(last, spare, axis=1)
    heads = np.column_stack([counts, blocks * ROW])
    starts = np.repeat(np.cumsum(counts) - counts, height + 1)
    stream = np.insert(keys % width * ROW, starts, heads.ravel())
    operation = machine.BY_FOURS if height == 4 else machine.BY_TWOS
    return operation, program.index(stream), program.place(weights * 1.0), len(blocks)


def _passes(program: Program, transform: Fourier) -> list[Instruction]:
    """Depth first, so that a part that fits the cache is finished while it is there."""
    length, stages = transform.size // 2, []
    for radix in transform.radices:
        turns = np.outer(np.arange(length // radix), np.arange(1, radix)) / length
        stages.append((radix, length, program.place(np.exp(2j * np.pi * turns).view(float))))
        length //= radix

    def from_stage(depth: int, first: int, entries: int) -> list[Instruction]:
        whole = [(r, first, entries // n, n // r, at) for r, n, at in stages[depth:]]
        if entries <= _CACHED_ENTRIES:
            return list(whole)
        starts = range(first, first + entries, part := entries // stages[depth][0])
        return [whole[0], *(row for start in starts for row in from_stage(depth + 1, start, part))]

    return from_stage(0, 0, transform.size // 2)
