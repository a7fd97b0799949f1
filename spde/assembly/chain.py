"""A transform along one axis, as instructions.

`space.factors` describes the transform as a product of sparse matrices, folds and FFTs. Here their
numbers are put into a program, in the forms that `kernels.panels` and `kernels.fourier` read.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Integers
from tfspde.spde.assembly.program import Instruction, Program
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.fourier import NO_TWIDDLES, NOTHING_AHEAD, Pass
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.factors import Factor, Fold, Fourier, Sparse

# Complex entries of a panel that fit the processor's first cache, with room to spare.
_CACHED_ENTRIES = 128
# With more entries a row than this, a matrix is dense enough for blocks of four rows.
_FEW_ENTRIES = 10
# A column of a block of four rows takes about as long as so many of blocks of two.
_FOURS_OVER_TWOS = 1.4


class _Link(NamedTuple):
    """One factor's instruction, but for the panels on which it acts."""

    operation: int
    arguments: tuple[int, ...]
    in_place: bool
    buffer: int | None = None
    """Where a product puts its result. The last has none: it writes to the chain's target."""


class Chain:
    """A product of factors, to be applied to any number of panels.

    The result is padded with zeros to `rows`. A factor that works in place spoils the source if
    it comes first. `name` is that of the regions that hold the matrices.
    """

    def __init__(
        self, program: Program, factors: Sequence[Factor], rows: int = 0, name: str = "matrix"
    ) -> None:
        products = [factor for factor in factors if isinstance(factor, Sparse)]
        self._links: list[_Link] = []
        for factor in factors:
            if isinstance(factor, Fold):
                link = _Link(machine.FOLD, (factor.size // 2 * ROW,), in_place=True)
            elif isinstance(factor, Fourier):
                link = _fft(program, factor)
            elif factor is products[-1]:
                link = _product(program, factor, rows, name)
            else:
                link = _product(program, factor, 0, name)
                link = link._replace(buffer=program.reserve(len(factor.row_order) * ROW, "midway"))
            self._links.append(link)

    def __call__(self, target: int, source: int, ahead: int = NOTHING_AHEAD) -> list[Instruction]:
        """The instructions that transform the panel at `source` into that at `target`.

        An FFT among them fetches the panel at `ahead` into the cache while it works.
        """
        instructions: list[Instruction] = []
        for link in self._links:
            if link.operation == machine.FFT:
                instructions.append((link.operation, source, *link.arguments, ahead))
            elif link.in_place:
                instructions.append((link.operation, source, *link.arguments))
            else:
                result = target if link.buffer is None else link.buffer
                instructions.append((link.operation, result, source, *link.arguments))
                source = result
        return instructions


class _Blocks(NamedTuple):
    """A matrix's rows in blocks, each of which holds every column that any of its rows needs."""

    height: int
    keys: Integers
    """block·width + column, for each column of each block. They rise."""
    key_of_entry: Integers
    """For each entry of the matrix, its place among the keys."""

    @classmethod
    def of(cls, matrix: Sparse, ranks: Integers, height: int) -> "_Blocks":
        """`ranks` has the place of each entry's row in the order in which rows are blocked."""
        width = len(matrix.column_order)
        keys, key_of_entry = np.unique(
            ranks // height * width + matrix.columns, return_inverse=True
        )
        return cls(height, keys, key_of_entry)


def _product(program: Program, matrix: Sparse, rows: int, name: str) -> _Link:
    """Put a matrix into the program, with rows of zeros added up to `rows`.

    `kernels.panels.product_by_fours` draws the layout.
    """
    zero_rows = np.arange(len(matrix.row_order), rows)
    order = np.concatenate([matrix.row_order, zero_rows])
    ranks = np.argsort(order)[matrix.rows]
    height, keys, key_of_entry = _quicker_blocks(matrix, ranks, len(order))
    block_of_key, column_of_key = np.divmod(keys, len(matrix.column_order))

    # For each column of each block, one weight a row. Entries at the same place add up.
    places = key_of_entry * height + ranks % height
    weights = np.bincount(places, matrix.values, len(keys) * height).astype(float)

    # The last block is filled up by repeating its last row, with weights of zero.
    spare = -len(order) % height
    block_rows = np.pad(order, (0, spare), "edge").reshape(-1, height)
    column_counts = np.bincount(block_of_key, minlength=len(block_rows))
    if spare:
        # The repeats come first, so that the real row overwrites their zeros.
        block_rows[-1] = np.roll(block_rows[-1], spare)
        last_weights = weights[len(weights) - height * column_counts[-1] :].reshape(-1, height)
        last_weights[:] = np.roll(last_weights, spare, axis=1)

    # Before each block's columns stands its head: their number, and its rows.
    heads = np.column_stack([column_counts, block_rows * ROW])
    first_columns = np.cumsum(column_counts) - column_counts
    indices = np.insert(column_of_key * ROW, np.repeat(first_columns, height + 1), heads.ravel())

    operation = machine.BY_FOURS if height == 4 else machine.BY_TWOS
    arguments = program.index(indices), program.place(weights, name), len(block_rows)
    return _Link(operation, arguments, in_place=False)


def _quicker_blocks(matrix: Sparse, ranks: Integers, rows: int) -> _Blocks:
    """Blocks of four rows, or of two if that saves many zeros."""
    by_fours = _Blocks.of(matrix, ranks, 4)
    if len(matrix.values) >= _FEW_ENTRIES * rows:
        return by_fours
    by_twos = _Blocks.of(matrix, ranks, 2)
    return by_twos if len(by_twos.keys) < _FOURS_OVER_TWOS * len(by_fours.keys) else by_fours


class _Stage(NamedTuple):
    """The butterflies of an FFT that act on blocks of one length."""

    radix: int
    length: int
    twiddles: int

    def on(self, first: int, entries: int) -> Pass:
        """The pass of this stage over so many entries from `first` on."""
        blocks = entries // self.length
        return Pass(self.radix, first, blocks, self.length // self.radix, self.twiddles)


def _fft(program: Program, transform: Fourier) -> _Link:
    """Put an FFT's twiddle factors and passes into the program."""
    entries = transform.size // 2
    stages = []
    length = entries
    for group in transform.groups:
        for number, radix in enumerate(group):
            span = length // radix
            parts = math.prod(group[number + 1 :])
            twiddles = NO_TWIDDLES
            if parts > 1:
                # Entries that differ only along the later groups' axes share their factors.
                along_axis = np.arange(parts).repeat(span // parts)
                turns = np.outer(along_axis, np.arange(1, radix)) / (radix * parts)
                twiddles = program.place(np.exp(2j * np.pi * turns).view(float), "twiddles")
            stages.append(_Stage(radix, length, twiddles))
            length = span

    passes = _passes(stages, 0, entries)
    arguments = program.index(passes), len(passes), int(transform.back)
    return _Link(machine.FFT, arguments, in_place=True)


def _passes(stages: Sequence[_Stage], first: int, entries: int) -> list[Pass]:
    """The passes of these stages over some whole blocks of the first.

    They go depth first, so that a part that fits the cache is finished while it is there.
    """
    if entries <= _CACHED_ENTRIES:
        return [stage.on(first, entries) for stage in stages]
    passes = [stages[0].on(first, entries)]
    part = entries // stages[0].radix
    at_a_time = part * max(_CACHED_ENTRIES // part, 1)
    end = first + entries
    for start in range(first, end, at_a_time):
        passes += _passes(stages[1:], start, min(at_a_time, end - start))
    return passes
