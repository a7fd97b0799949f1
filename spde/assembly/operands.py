"""What each instruction reads and writes, and the check that all of it stays within its region.

The kernels check no bounds, so a wrong offset would give wrong numbers in silence. The operands
here are read back from the instructions and the indices, as the kernels will read them.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Integers
from tfspde.spde.assembly.program import Instruction, Program
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.fourier import ENTRY, NO_TWIDDLES, PASS_LENGTH, RADICES, Pass
from tfspde.spde.kernels.pointwise import BLOCK, FORMULA_LENGTH, GRID, REGISTER, Formula
from tfspde.spde.kernels.simd import LANES, ROW


class ProgramError(RuntimeError):
    """A program would touch memory that it should not. The fault is in the code that wrote it."""


class Operand(NamedTuple):
    """The stretch of the work array within which an instruction reads or writes one array."""

    offset: int
    size: int
    written: bool = False


class MatrixExtent(NamedTuple):
    """How far a sparse matrix reaches."""

    rows: int
    columns: int
    weights: int


class Decoder:
    """Reads the instructions of a program whose indices are complete."""

    def __init__(self, indices: Integers) -> None:
        self._indices = indices
        # One matrix or FFT serves many panels.
        self._matrices: dict[tuple[int, int, int], MatrixExtent] = {}
        self._passes: dict[tuple[int, int], list[Pass]] = {}

    def operands(self, instruction: Instruction) -> Iterator[Operand]:
        """The arguments are those of the functions that `machine.run_table` calls."""
        match instruction:
            case machine.BY_FOURS | machine.BY_TWOS, to, source, _, weights, *_:
                matrix = self.matrix(instruction)
                yield Operand(to, matrix.rows * ROW, written=True)
                yield Operand(source, matrix.columns * ROW)
                yield Operand(weights, matrix.weights)

            case machine.BY_ENTRIES, to, source, at, weights, groups, width:
                records = self._indices[at : at + groups * (width + LANES)].reshape(groups, -1)
                # Its scratch, and the place for results that are not wanted, lie before `to`.
                first = min(int(records[:, width:].min()), -LANES)
                yield Operand(to + first, int(records[:, width:].max()) + 1 - first, written=True)
                yield Operand(source, int(records[:, :width].max()) + 1)
                yield Operand(weights, LANES * groups * width)

            case machine.FFT, panel, at, count, *_:
                passes = self.passes(at, count)
                yield Operand(panel, fft_length(passes) * ENTRY, written=True)
                for each in passes:
                    if each.twiddles != NO_TWIDDLES:
                        yield Operand(each.twiddles, 2 * (each.radix - 1) * each.span)

            case machine.FOLD, first, size, *_:
                yield Operand(first, 2 * size, written=True)

            case machine.COPY | machine.TRANSPOSE, to, source, count, to_stride, source_stride, *_:
                tile = ROW if instruction[0] == machine.COPY else ROW * ROW
                yield Operand(to, (count - 1) * to_stride + tile, written=True)
                yield Operand(source, (count - 1) * source_stride + tile)

            case machine.POINTWISE, at, count, size, shift, *_:
                for formula in self.formulas(at, count):
                    result = _pointwise_operand(formula.to, formula.to_kind, size, shift)
                    yield result._replace(written=True)
                    yield _pointwise_operand(formula.a, formula.a_kind, size, shift)
                    yield _pointwise_operand(formula.b, formula.b_kind, size, shift)
                    yield Operand(formula.numbers, 4)

            case machine.REMEMBER, to, source, states, numbers, terms, size:
                yield Operand(to, size, written=True)
                yield Operand(source, size)
                yield Operand(states, terms * size, written=True)
                yield Operand(numbers, 2 * terms)

            case machine.COMBINE, to, at, terms, size, shared, norms:
                yield Operand(to, size, written=True)
                yield Operand(norms, ROW, written=True)
                for factors, array in self.terms(at, terms):
                    yield Operand(factors, size // ROW if shared else size)
                    yield Operand(array, size)

            case _:
                raise ProgramError(f"{instruction} is no instruction of the machine")

    def matrix(self, product: Instruction) -> MatrixExtent:
        """The extent of the matrix of a BY_FOURS or a BY_TWOS."""
        operation, _, _, at, _, blocks, *_ = product
        height = 4 if operation == machine.BY_FOURS else 2
        key = at, blocks, height
        if key not in self._matrices:
            self._matrices[key] = self._measure_matrix(at, blocks, height)
        return self._matrices[key]

    def passes(self, at: int, count: int) -> list[Pass]:
        """The passes of an FFT."""
        if (at, count) not in self._passes:
            records = self._records(at, count, PASS_LENGTH)
            self._passes[at, count] = [Pass(*record) for record in records]
            for each in self._passes[at, count]:
                if each.radix not in RADICES:
                    raise ProgramError(f"the machine has no FFT pass of the radix {each.radix}")
        return self._passes[at, count]

    def formulas(self, at: int, count: int) -> list[Formula]:
        """The formulas of a POINTWISE."""
        return [Formula(*record) for record in self._records(at, count, FORMULA_LENGTH)]

    def terms(self, at: int, count: int) -> list[list[int]]:
        """The offsets of the factors and of the array, for each term of a COMBINE."""
        return self._records(at, count, 2)

    def _records(self, at: int, count: int, length: int) -> list[list[int]]:
        return self._indices[at : at + count * length].reshape(count, length).tolist()

    def _measure_matrix(self, at: int, blocks: int, height: int) -> MatrixExtent:
        """`kernels.panels.product_by_fours` draws the layout that is read here."""
        heads = []
        end = at
        for _ in range(blocks):
            heads.append(end - at)
            end += 1 + height + self._indices.item(end)

        numbers = self._indices[at:end]
        in_heads = np.add.outer(heads, np.arange(1 + height))
        row_offsets = numbers[in_heads[:, 1:]]
        column_offsets = np.delete(numbers, in_heads.ravel())
        return MatrixExtent(
            rows=int(row_offsets.max()) // ROW + 1,
            columns=int(column_offsets.max(initial=0)) // ROW + 1,
            weights=height * len(column_offsets),
        )


def fft_length(passes: Iterable[Pass]) -> int:
    """The number of complex entries that these passes reach."""
    ends = [each.first_entry + each.blocks * each.radix * each.span for each in passes]
    return max(ends, default=1)


def _pointwise_operand(offset: int, kind: int, size: int, shift: int) -> Operand:
    if kind == REGISTER:
        return Operand(offset, min(size, BLOCK))
    if kind == GRID:
        return Operand(offset + shift, size)
    return Operand(offset, size)


def check_operands(program: Program, instructions: Iterable[Instruction]) -> None:
    """Raise ProgramError if an operand leaves its region, or if fixed values are written to."""
    decoder = Decoder(program.indices())
    # The instructions for one slice of a grid come again for every other.
    for instruction in dict.fromkeys(instructions):
        for offset, size, written in decoder.operands(instruction):
            region = program.region_at(offset)
            start = offset - region.offset
            if start < 0 or start + size > region.size:
                raise ProgramError(
                    f"the instruction {instruction} takes {region.name}[{start}:{start + size}], "
                    f"but that region has {region.size} numbers"
                )
            if written and region.values is not None:
                raise ProgramError(
                    f"the instruction {instruction} writes to {region.name}, whose values are fixed"
                )
