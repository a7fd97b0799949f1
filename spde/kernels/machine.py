"""Running a table of instructions, and the time loop around it.

A program is three arrays:

    work      float64   All its numbers: states, the step's noise, matrices, values on a grid.
    indices   int64     Lists that instructions refer to, such as the columns of a sparse matrix.
    table     int64     One row for each instruction: an operation, then up to six arguments.

An argument is a count, or an offset into `work` or `indices`. There are no jumps. Running the
table once takes one time step, and leaves the new state where the old one was.

The loop goes through the intervals of the noise. A coarse level has several in each step:

    interval   │ 0 │ 1 │ 2 │ 3 │ 4 │ 5 │
    noise        =   +   +   =   +   +       = takes what was drawn, + adds it to what has decayed
    table                run         run

Nothing here checks bounds. `assembly.operands` does that once, when a program is finished.
"""

from typing import NamedTuple

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.blocks import product_by_entries
from tfspde.spde.kernels.cache import inlined, kernel, on_demand
from tfspde.spde.kernels.fourier import fft
from tfspde.spde.kernels.panels import (
    combine,
    combine_alike,
    copy_rows,
    fold,
    product_by_fours,
    product_by_twos,
    remember,
    transpose_tiles,
)
from tfspde.spde.kernels.pointwise import BLOCK, pointwise
from tfspde.spde.kernels.simd import (
    LANES,
    ROW,
    constant_row,
    entry,
    load,
    load_row,
    multiply_add,
    pack,
    spread,
    spread_row,
    store,
    total,
)
from tfspde.spde.kernels.white import WhiteNoise, copy_streams, draw

# The operations. The rest of a row is the arguments of the function that `run_table` calls.
BY_FOURS = 0
BY_TWOS = 1
FFT = 2
FOLD = 3
COPY = 4
TRANSPOSE = 5
POINTWISE = 6
REMEMBER = 7
COMBINE = 8
BY_ENTRIES = 9

ALIKE = 2
"""As `shared` in a COMBINE: all rows have the same factors, and they come in fours."""
COLUMNS = 7
"""The length of a table's row."""
MAX_SQUARED_NORM = 1e140
"""Beyond this a state counts as blown up: the variance of its square would overflow."""


@kernel
def run_table(work: Floats, indices: Integers, table: Integers) -> None:
    """Carry out each instruction in turn."""
    for row in range(0, table.size, COLUMNS):
        operation = entry(table, row)
        a = entry(table, row + 1)
        b = entry(table, row + 2)
        c = entry(table, row + 3)
        d = entry(table, row + 4)
        e = entry(table, row + 5)
        f = entry(table, row + 6)
        if operation == BY_FOURS:
            product_by_fours(work, indices, a, b, c, d, e)
        elif operation == BY_TWOS:
            product_by_twos(work, indices, a, b, c, d, e)
        elif operation == FFT:
            fft(work, indices, a, b, c, d, e)
        elif operation == FOLD:
            fold(work, a, b)
        elif operation == COPY:
            copy_rows(work, a, b, c, d, e)
        elif operation == TRANSPOSE:
            transpose_tiles(work, a, b, c, d, e)
        elif operation == POINTWISE:
            pointwise(work, indices, a, b, c, d)
        elif operation == REMEMBER:
            remember(work, a, b, c, d, e, f)
        elif operation == COMBINE and e == ALIKE:
            combine_alike(work, indices, a, b, c, d, f)
        elif operation == COMBINE:
            combine(work, indices, a, b, c, d, e, f)
        elif operation == BY_ENTRIES:
            product_by_entries(work, indices, a, b, c, d, e, f)


class Loop(NamedTuple):
    """One level's way through the intervals of the noise. Offsets are into its work array."""

    noise: int
    """The offset of the step's noise. Over an interval it becomes decay·noise + what was drawn."""
    columns: Integers
    """For each coefficient of the noise, its column among those drawn."""
    decays: Integers
    """For each interval, the offset of its decay, or -1 if it begins a step."""
    steps: Integers
    """For each interval, the step that it ends, or -1."""
    trajectories: int
    """How many a work array holds: 1, or 8 in the lanes, or with no space whole arrays of them."""
    clock: Integers
    """The offsets of the registers that hold the parts of expressions that depend on t alone."""
    by_step: Floats
    """The values of those parts; shape (steps, parts)."""
    norms: int
    """The offset of the row in which the table sums each lane's squares of the new state."""
    states: Integers
    """The offsets of the arrays whose squares those are."""
    places: Integers
    """Where each trajectory's coefficients lie within an array; shape (trajectories, modes)."""
    terms: Integers
    """A stored state's parts are sums of arrays. For each term, its part and its array's offset."""
    factors: Floats
    """What those are multiplied by; shape (terms, modes)."""


@kernel
def advance(
    works: Floats,
    indices: Integers,
    table: Integers,
    loop: Loop,
    drawn: Floats,
    strides: tuple[int, int, int],
    first: int,
    start: int,
    stop: int,
    blown: Integers,
    keep_after: Integers,
    kept: Floats,
    white: WhiteNoise,
) -> bool:
    """Go through the intervals from `start` to `stop`, and run `table` at the end of each step.

    `works` has a work array for each group of trajectories.
    `drawn` is flat, with these strides for trajectories, intervals from `first` on, and columns.
    Unless `white` is `NOT_DRAWN`, the noise is drawn from that instead, a step to an interval.
    A trajectory that blows up gets the step in `blown`, where the others have -1. Returns whether
    any is left.

    `keep_after` has rising counts of intervals, from `start` to `stop`. The stored states after so
    many are added to `kept`, of the shape (trajectories, those counts, parts, modes). What it gets
    of a trajectory that has blown up means nothing.
    """
    trajectory_stride, interval_stride, column_stride = strides
    draws = len(white.targets) > 0
    any_alive = False
    for group in range(len(works)):
        work = works[group]
        first_trajectory = group * loop.trajectories
        group_blown = blown[first_trajectory : first_trajectory + loop.trajectories]
        count = len(group_blown)
        alive = True
        slot = 0
        if draws:
            copy_streams(white.eight, 0, white.words, first_trajectory, count)
        for interval in range(start, stop + 1):
            if slot < len(keep_after) and keep_after[slot] == interval:
                _keep(work, loop, kept, first_trajectory, count, slot)
                slot += 1
            if interval == stop:
                break
            if draws:
                draw(work, white, interval, count, loop.trajectories)
            else:
                at = first_trajectory * trajectory_stride + (interval - first) * interval_stride
                _take(work, loop, drawn[at:], trajectory_stride, column_stride, count, interval)
            step = loop.steps[interval]
            if alive and step >= 0:
                alive = _finish(work, indices, table, loop, step, group_blown)
            # The streams must keep their place in time, as a trajectory may be given a new state.
            if not (alive or draws):
                break
        if draws:
            copy_streams(white.words, first_trajectory, white.eight, 0, count)
        any_alive |= alive
    return any_alive


@on_demand
def _keep(work: Floats, loop: Loop, kept: Floats, first: int, count: int, slot: int) -> None:
    """Add the stored states of a group's trajectories to their rows of `kept`, from `first` on."""
    for term in range(len(loop.terms)):
        part = loop.terms[term, 0]
        offset = loop.terms[term, 1]
        if loop.trajectories > ROW:
            # With no space, the trajectories follow each other, and each is one number.
            factor = loop.factors[term, 0]
            of_the_slot = kept[first : first + count, slot, part, 0]
            for lane in range(count):
                of_the_slot[lane] += factor * entry(work, offset + lane)
            continue
        for lane in range(count):
            for mode in range(loop.places.shape[1]):
                coefficient = entry(work, offset + loop.places[lane, mode])
                kept[first + lane, slot, part, mode] += loop.factors[term, mode] * coefficient


@inlined
def _take(
    work: Floats,
    loop: Loop,
    drawn: Floats,
    trajectory_stride: int,
    column_stride: int,
    trajectories: int,
    interval: int,
) -> None:
    """Take in this interval's noise, with which `drawn` begins."""
    decay = entry(loop.decays, interval)
    strides = trajectory_stride, column_stride
    if loop.trajectories == 1:
        _take_one(work, loop.noise, loop.columns, drawn, decay)
    elif loop.trajectories > ROW:
        width = loop.trajectories
        _take_wide(work, loop.noise, loop.columns, drawn, decay, strides, trajectories, width)
    elif trajectory_stride == 1 and trajectories == ROW:
        _take_rows(work, loop.noise, loop.columns, drawn, decay, column_stride)
    else:
        _take_batch(work, loop.noise, loop.columns, drawn, decay, strides, trajectories)


@inlined
def _take_rows(
    work: Floats, to: int, columns: Integers, drawn: Floats, decay: int, column_stride: int
) -> None:
    """Take in one interval's noise, where that of eight trajectories lies side by side."""
    for row in range(len(columns)):
        noise = load_row(drawn, column_stride * entry(columns, row))
        at = to + ROW * row
        if decay >= 0:
            noise = multiply_add(spread_row(work, decay + row), load_row(work, at), noise)
        store(work, at, noise)


@on_demand
def _take_wide(
    work: Floats,
    to: int,
    columns: Integers,
    drawn: Floats,
    decay: int,
    strides: tuple[int, int],
    trajectories: int,
    width: int,
) -> None:
    """Take in one interval's noise, where each array has a number for each trajectory."""
    trajectory_stride, column_stride = strides
    last = trajectories - 1
    side_by_side = trajectory_stride == 1 and trajectories == width
    for row in range(0, len(columns), width // ROW):
        source = column_stride * entry(columns, row)
        target = to + ROW * row
        if side_by_side and decay < 0:
            for first in range(0, width, 4 * ROW):
                for vector in range(4):
                    lane = first + ROW * vector
                    store(work, target + lane, load_row(drawn, source + lane))
            continue
        for lane in range(0, width, LANES):
            noise = pack(
                entry(drawn, source + trajectory_stride * min(lane, last)),
                entry(drawn, source + trajectory_stride * min(lane + 1, last)),
                entry(drawn, source + trajectory_stride * min(lane + 2, last)),
                entry(drawn, source + trajectory_stride * min(lane + 3, last)),
            )
            if decay >= 0:
                noise = multiply_add(spread(work, decay + row), load(work, target + lane), noise)
            store(work, target + lane, noise)


@on_demand
def _take_batch(
    work: Floats,
    to: int,
    columns: Integers,
    drawn: Floats,
    decay: int,
    strides: tuple[int, int],
    trajectories: int,
) -> None:
    """Take in one interval's noise, a trajectory to a lane. Spare lanes repeat the last one."""
    trajectory_stride, column_stride = strides
    last = trajectories - 1
    for lane in range(0, ROW, LANES):
        a = trajectory_stride * min(lane, last)
        b = trajectory_stride * min(lane + 1, last)
        c = trajectory_stride * min(lane + 2, last)
        d = trajectory_stride * min(lane + 3, last)
        for row in range(len(columns)):
            column = column_stride * entry(columns, row)
            noise = pack(
                entry(drawn, a + column),
                entry(drawn, b + column),
                entry(drawn, c + column),
                entry(drawn, d + column),
            )
            at = to + ROW * row + lane
            if decay >= 0:
                noise = multiply_add(spread(work, decay + row), load(work, at), noise)
            store(work, at, noise)


@on_demand
def _take_one(work: Floats, to: int, columns: Integers, drawn: Floats, decay: int) -> None:
    """Take in one interval's noise, for a single trajectory that fills all lanes."""
    for i in range(0, len(columns), LANES):
        noise = pack(
            entry(drawn, entry(columns, i)),
            entry(drawn, entry(columns, i + 1)),
            entry(drawn, entry(columns, i + 2)),
            entry(drawn, entry(columns, i + 3)),
        )
        if decay >= 0:
            noise = multiply_add(load(work, decay + i), load(work, to + i), noise)
        store(work, to + i, noise)


@kernel
def finish_step(
    work: Floats, indices: Integers, table: Integers, loop: Loop, step: int, blown: Integers
) -> bool:
    """Set the clock, run `table`, and note in `blown` what blew up. True if anything is left."""
    return _finish(work, indices, table, loop, step, blown)


# What `advance` calls at every step is inlined, since a call would copy the whole `Loop`.
@inlined
def _finish(
    work: Floats, indices: Integers, table: Integers, loop: Loop, step: int, blown: Integers
) -> bool:
    for part in range(loop.by_step.shape[1]):
        register = loop.clock[part]
        for at in range(register, register + BLOCK, ROW):
            store(work, at, constant_row(loop.by_step[step, part]))

    run_table(work, indices, table)

    all_lanes = total(load_row(work, loop.norms))
    # NaN fails these tests too. While the sum passes, no trajectory need be looked at.
    alive = all_lanes < MAX_SQUARED_NORM and blown[0] < 0
    if not alive:
        for trajectory in range(len(blown)):
            if blown[trajectory] >= 0:
                continue
            if _squared_norm(work, loop, trajectory, all_lanes) < MAX_SQUARED_NORM:
                alive = True
            else:
                blown[trajectory] = step
    store(work, loop.norms, constant_row(0.0))
    return alive


@inlined
def _squared_norm(work: Floats, loop: Loop, trajectory: int, all_lanes: float) -> float:
    """Of one trajectory's new state."""
    if loop.trajectories == 1:
        return all_lanes
    if loop.trajectories == ROW:
        return entry(work, loop.norms + trajectory)
    squares = 0.0
    for state in range(len(loop.states)):
        value = entry(work, entry(loop.states, state) + trajectory)
        squares += value * value
    return squares
