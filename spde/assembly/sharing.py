"""A finished program, cut into tasks that threads can run side by side on one work array.

A table becomes a row of phases, each of which begins when the last has ended:

    to_grid(0)       slices: to the grid and back      from_grid(0)      COMBINE
    panel by panel   slice by slice                    panel by panel    stretch by stretch

The first three are marked as such (see `phases`). An instruction that goes number by number is cut
into stretches here. Any other is a phase with one task.

A region in which two tasks write to the same place is a buffer. Each further thread has copies of
the buffers behind the program's own regions, and a table of its own that names those. So every
number comes from the same arithmetic as with one thread, whichever thread takes its task.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tfspde.spde.arrays import Integers
from tfspde.spde.assembly.assembler import Routine
from tfspde.spde.assembly.operands import Decoder, Operand, ProgramError
from tfspde.spde.assembly.phases import Phase
from tfspde.spde.assembly.program import Instruction, Program, Region, padded, table_of
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.pointwise import BLOCK, PANEL, Formula
from tfspde.spde.kernels.simd import ROW

Tasks = list[list[Instruction]]
"""The instructions of each task of a phase."""

# For each operation, the columns of a row that may name a buffer.
_BUFFER_COLUMNS = {
    machine.BY_FOURS: (1, 2),
    machine.BY_TWOS: (1, 2),
    machine.FFT: (1,),
    machine.FOLD: (1,),
    machine.COPY: (1, 2),
    machine.TRANSPOSE: (1, 2),
    machine.COMBINE: (6,),
    machine.REMEMBER: (),
    machine.BY_ENTRIES: (),
}
# The shortest task is about so many times shorter than a thread's part of its phase. Shorter ones
# would have neighbouring threads fetch the same lines of the cache.
_TASKS_A_THREAD = 16


class SharedPhase(NamedTuple):
    tasks: int
    """How many it has."""
    regions: frozenset[int]
    """The offsets of those that it reads or writes."""


class SharedRoutine(NamedTuple):
    """It holds no work array, but its program makes ones that the original routine can use too."""

    program: Program
    indices: Integers
    tables: list[Integers]
    """For each thread, the instructions of all tasks."""
    tasks: Integers
    """As `kernels.team` takes them."""
    phases: list[list[SharedPhase]]
    """Those of each table of the original routine."""
    copies: dict[int, list[int]]
    """For the offset of each buffer, those of the further threads' copies."""


def shared_routine(routine: Routine, threads: int) -> SharedRoutine:
    """The routine, for so many threads."""
    program = routine.program.copy()
    tables = [*(table for table, _ in routine.callbacks), routine.table]
    by_table = list(map(_Cutter(program, threads).phases, tables, routine.phases))
    phases = list(itertools.chain.from_iterable(by_table))
    all_tasks = itertools.chain.from_iterable(phases)
    table = table_of(list(itertools.chain.from_iterable(all_tasks)))

    survey = _Survey(program)
    described = [[survey.of_phase(tasks) for tasks in of_table] for of_table in by_table]
    movers = [_Mover(program, survey) for _ in range(threads - 1)]
    moved_tables = [mover.table(table) for mover in movers]
    copies = {offset: [mover.copies[offset] for mover in movers] for offset in survey.buffers}
    return SharedRoutine(
        program, program.indices(), [table, *moved_tables], _task_rows(phases), described, copies
    )


def _task_rows(phases: Sequence[Tasks]) -> Integers:
    rows: list[tuple[int, int, int]] = []
    end = 0
    for tasks in phases:
        first_task = len(rows)
        for task in tasks:
            rows.append((end, end + len(task), first_task))
            end += len(task)
    return np.array(rows, dtype=np.int64)


def _dwindling(count: int, threads: int) -> list[int]:
    """The bounds of runs that cover `count` equal items.

    The runs get shorter, so that threads that take them in turn end at about the same time.
    """
    shortest = math.ceil(count / (_TASKS_A_THREAD * threads))
    bounds = [0]
    while left := count - bounds[-1]:
        length = max(left // (2 * threads), shortest)
        bounds.append(bounds[-1] + min(length, left))
    return bounds


def _stretches(size: int, threads: int) -> Iterator[tuple[int, int]]:
    """The start and the length of each task's part of an array."""
    bounds = _dwindling(padded(size, BLOCK) // BLOCK, threads)
    for first, end in itertools.pairwise(bounds):
        yield first * BLOCK, min(end * BLOCK, size) - first * BLOCK


class _Cutter:
    """Cuts tables into phases and tasks."""

    def __init__(self, program: Program, threads: int) -> None:
        self._program = program
        self._threads = threads
        self._decoder = Decoder(program.indices())

    def phases(self, table: Integers, marked: Sequence[Phase]) -> list[Tasks]:
        rows: list[Instruction] = list(map(tuple, table.tolist()))
        phases = []
        done = 0
        for bounds in marked:
            phases += self._unmarked_phases(rows[done : bounds[0]])
            runs = itertools.pairwise(_dwindling(len(bounds) - 1, self._threads))
            phases.append([rows[bounds[first] : bounds[end]] for first, end in runs])
            done = bounds[-1]
        return phases + self._unmarked_phases(rows[done:])

    def _unmarked_phases(self, rows: Sequence[Instruction]) -> list[Tasks]:
        """A task takes its stretch through all neighbouring instructions of one size."""
        phases = []
        for size, group in itertools.groupby(rows, _size_by_numbers):
            run = list(group)
            if size is None:
                phases.append([run])
                continue
            tasks = []
            for start, length in _stretches(size, self._threads):
                tasks.append([self._stretch(row, start, length) for row in run])
            phases.append(tasks)
        return phases

    def _stretch(self, instruction: Instruction, start: int, size: int) -> Instruction:
        """The instruction for `size` of its numbers, from `start` on."""
        match instruction:
            case machine.COMBINE, to, at, terms, _, shared, norms:
                offsets = self._program.index(np.add(self._decoder.terms(at, terms), start))
                return machine.COMBINE, to + start, offsets, terms, size, shared, norms

            case machine.REMEMBER, to, source, states, numbers, terms, _:
                arrays = to + start, source + start, states + terms * start
                return machine.REMEMBER, *arrays, numbers, terms, size

            case machine.COPY, to, source, *_:
                return machine.COPY, to + start, source + start, size // ROW, ROW, ROW

            case machine.POINTWISE, at, count, _, shift, *_:
                formulas = [_further_on(each, start) for each in self._decoder.formulas(at, count)]
                return machine.POINTWISE, self._program.index(formulas), count, size, shift + start

        raise ProgramError(f"{instruction} does not go number by number")


def _size_by_numbers(instruction: Instruction) -> int | None:
    """The length of its arrays, if each number depends on those at the same place alone."""
    match instruction:
        case machine.COMBINE, _, _, _, size, shared, _ if not shared:
            return size
        case machine.REMEMBER, *_, size:
            return size
        case machine.COPY, _, _, rows, to_stride, stride, *_ if to_stride == stride == ROW:
            return rows * ROW
        case machine.POINTWISE, _, _, size, *_:
            return size
    return None


def _further_on(formula: Formula, start: int) -> Formula:
    """With its panels from `start` on."""

    def moved(offset: int, kind: int) -> int:
        return offset + start if kind == PANEL else offset

    return formula._replace(
        to=moved(formula.to, formula.to_kind),
        a=moved(formula.a, formula.a_kind),
        b=moved(formula.b, formula.b_kind),
    )


class _Survey:
    """What the tasks read and write.

    Attributes:
        buffers: By their offsets, the regions in which two tasks of a phase write to one place.
    """

    def __init__(self, program: Program) -> None:
        self.buffers: dict[int, Region] = {}
        self._operands: dict[Instruction, list[Operand]] = {}
        self.decoder = Decoder(program.indices())
        self._program = program

    def of_phase(self, tasks: Tasks) -> SharedPhase:
        touched: set[int] = set()
        written: set[int] = set()
        contested: set[int] = set()
        for task in tasks:
            operands = [operand for row in set(task) for operand in self._operands_of(row)]
            touched.update(operand.offset for operand in operands)
            of_the_task = {operand.offset for operand in operands if operand.written}
            contested |= written & of_the_task
            written |= of_the_task
        region_at = self._program.region_at
        self.buffers |= {region.offset: region for region in map(region_at, sorted(contested))}
        return SharedPhase(len(tasks), frozenset(region_at(offset).offset for offset in touched))

    def _operands_of(self, instruction: Instruction) -> list[Operand]:
        if instruction[0] == machine.POINTWISE:
            # Its place in the grid moves only fixed values, and would make every one distinct.
            instruction = (*instruction[:4], 0)
        if instruction not in self._operands:
            self._operands[instruction] = list(self.decoder.operands(instruction))
        return self._operands[instruction]


class _Mover:
    """Gives a further thread its copies of the buffers, and instructions that name them.

    Attributes:
        copies: For the offset of each buffer, that of its copy.
    """

    def __init__(self, program: Program, survey: _Survey) -> None:
        self._program = program
        self._survey = survey
        self.copies = {
            offset: program.reserve(region.size, region.name)
            for offset, region in survey.buffers.items()
        }
        self._offsets = np.array([region.offset for region in program.regions])
        moved = [self.copies.get(region.offset, region.offset) for region in program.regions]
        self._shifts = moved - self._offsets

    def table(self, table: Integers) -> Integers:
        moved = table.copy()
        for operation in np.unique(table[:, 0]).tolist():
            rows = np.flatnonzero(table[:, 0] == operation)
            if operation == machine.POINTWISE:
                moved[rows, 1] = self._formulas(table[rows, 1], table[rows, 2])
            elif operation in _BUFFER_COLUMNS:
                places = np.ix_(rows, np.array(_BUFFER_COLUMNS[operation], dtype=int))
                moved[places] = self._moved(table[places])
            else:
                raise ProgramError(f"_BUFFER_COLUMNS lacks the operation {operation}")
        return moved

    def _moved(self, offsets: ArrayLike) -> Integers:
        regions = np.searchsorted(self._offsets, offsets, side="right") - 1
        return offsets + self._shifts[regions]

    def _formulas(self, starts: Integers, counts: Integers) -> Integers:
        """For lists of formulas among the indices, the offsets of ones that name the copies."""
        distinct, firsts, which = np.unique(starts, return_index=True, return_inverse=True)
        placed = []
        for at, count in zip(distinct, counts[firsts], strict=True):
            formulas = []
            for formula in self._survey.decoder.formulas(at, count):
                to, a, b = self._moved([formula.to, formula.a, formula.b]).tolist()
                formulas.append(formula._replace(to=to, a=a, b=b))
            placed.append(self._program.index(formulas))
        return np.array(placed)[which]
