"""Running a table of instructions, and the time loop around it."""

from typing import NamedTuple

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inner, kernel
from tfspde.spde.kernels.fourier import fft
from tfspde.spde.kernels.panels import (
    combine,
    copy_rows,
    fold,
    product_by_fours,
    product_by_twos,
    remember,
    transpose_tiles,
)
from tfspde.spde.kernels.pointwise import BLOCK, pointwise
from tfspde.spde.kernels.simd import (
    ROW,
    constant,
    entry,
    load,
    multiply_add,
    pack,
    spread,
    store,
    total,
)

BY_FOURS, BY_TWOS, FFT, FOLD, COPY, TRANSPOSE, POINTWISE, REMEMBER, COMBINE = range(9)
"""The first entry of a table's row. The others are the arguments of the function of that name."""
COLUMNS = 7

MAX_SQUARED_NORM = 1e140
"""Beyond this a state counts as blown up: the variance of its square would overflow."""


@kernel
def run_table(work: Floats, indices: Integers, table: Integers) -> None:
    for at in range(0, table.size, COLUMNS):
        operation, a, b = entry(table, at), entry(table, at + 1), entry(table, at + 2)
        c, d, e = entry(table, at + 3), entry(table, at + 4), entry(table, at + 5)
        if operation == BY_FOURS:
            product_by_fours(work, indices, a, b, c, d, e)
        elif operation == BY_TWOS:
            product_by_twos(work, indices, a, b, c, d, e)
        elif operation == FFT:
            fft(work, indices, a, b, c, d)
        elif operation == FOLD:
            fold(work, a, b)
        elif operation == COPY:
            copy_rows(work, a, b, c, d, e)
        elif operation == TRANSPOSE:
            transpose_tiles(work, a, b, c, d, e)
        elif operation == POINTWISE:
            pointwise(work, indices, a, b, c, d)
        elif operation == REMEMBER:
            remember(work, a, b, c, d, e, entry(table, at + 6))
        else:
            combine(work, indices, a, b, c, d, e, entry(table, at + 6))


class Loop(NamedTuple):
    """One level's way through the intervals of the noise. Numbers are offsets into its work."""

    noise: int
    """The step's noise so far. Over an interval it becomes decay·noise + what was drawn."""
    columns: Integers
    """For each coefficient of the noise, its column among those drawn."""
    decays: Integers
    """For each interval, the offset of its decay, or -1 if it begins a step."""
    steps: Integers
    """For each interval, the step that it ends, or -1."""
    batched: bool
    """Whether the lanes are trajectories."""
    clock: Integers
    by_step: Floats
    """The numbers that depend on t alone, which are copied to `clock`; (steps, numbers)."""
    norms: int


@kernel
def advance(
    work: Floats,
    indices: Integers,
    table: Integers,
    loop: Loop,
    drawn: Floats,
    strides: tuple[int, int, int],
    first: int,
    start: int,
    stop: int,
    blown: Integers,
) -> bool:
    """Go through the intervals from `start` to `stop`, and run `table` at the end of each step.

    `drawn` is flat, with these strides for trajectories, intervals from `first` on, and columns.
    A trajectory that blows up gets the step in `blown`, where the others have -1. Returns whether
    any is left.
    """
    for interval in range(start, stop):
        row, decay = (interval - first) * strides[1], loop.decays[interval]
        if loop.batched:
            _take_batch(work, loop, drawn[row:], strides[0], strides[2], len(blown) - 1, decay)
        else:
            _take_one(work, loop, drawn[row:], decay)
        step = loop.steps[interval]
        if step >= 0 and not finish_step(work, indices, table, loop, step, blown):
            return False
    return True


@inner
def _take_batch(
    work: Floats, loop: Loop, drawn: Floats, gap: int, width: int, last: int, decay: int
) -> None:
    """Lanes beyond the last trajectory repeat it."""
    for lane in range(0, ROW, 4):
        a, b = gap * min(lane, last), gap * min(lane + 1, last)
        c, d = gap * min(lane + 2, last), gap * min(lane + 3, last)
        for i in range(len(loop.columns)):
            k, at = width * entry(loop.columns, i), loop.noise + ROW * i + lane
            new = pack(
                entry(drawn, a + k), entry(drawn, b + k), entry(drawn, c + k), entry(drawn, d + k)
            )
            if decay >= 0:
                new = multiply_add(spread(work, decay + i), load(work, at), new)
            store(work, at, new)


@inner
def _take_one(work: Floats, loop: Loop, drawn: Floats, decay: int) -> None:
    columns = loop.columns
    for i in range(0, len(columns), 4):
        new = pack(
            entry(drawn, entry(columns, i)),
            entry(drawn, entry(columns, i + 1)),
            entry(drawn, entry(columns, i + 2)),
            entry(drawn, entry(columns, i + 3)),
        )
        if decay >= 0:
            new = multiply_add(load(work, decay + i), load(work, loop.noise + i), new)
        store(work, loop.noise + i, new)


@kernel
def finish_step(
    work: Floats, indices: Integers, table: Integers, loop: Loop, step: int, blown: Integers
) -> bool:
    for number in range(loop.by_step.shape[1]):
        for at in range(loop.clock[number], loop.clock[number] + BLOCK, 4):
            store(work, at, constant(loop.by_step[step, number]))
    run_table(work, indices, table)
    whole, alive = total(load(work, loop.norms) + load(work, loop.norms + 4)), False
    for lane in range(len(blown)):
        if blown[lane] < 0:
            if (work[loop.norms + lane] if loop.batched else whole) < MAX_SQUARED_NORM:
                alive = True
            else:
                blown[lane] = step
    store(work, loop.norms, constant(0.0))
    store(work, loop.norms + 4, constant(0.0))
    return alive
