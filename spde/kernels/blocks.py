"""Products with matrices of many small blocks, whose members may lie anywhere in an array.

BLAS would need one call for each block. `product_by_entries` is an instruction of the machine. The
other two work on the noise, which they take flat, with strides for its trajectories, its intervals
and its columns.
"""

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inner, kernel
from tfspde.spde.kernels.simd import LANES, constant, entry, load, multiply_add, spread, store


@inner
def product_by_entries(
    work: Floats,
    indices: Integers,
    to: int,
    source: int,
    at: int,
    weights: int,
    groups: int,
    width: int,
) -> None:
    """A sparse matrix times all numbers of a region, in groups of four rows with the same columns.

        indices, from `at`       `width` places in the source │ 4 places in the result
        work, from `weights`     4 entries for the first of those columns │ 4 for the second │ ...

    The four numbers before `to` are scratch.
    """
    scratch = to - LANES
    for _ in range(groups):
        sums = constant(0.0)
        for k in range(at, at + width):
            sums = multiply_add(spread(work, source + entry(indices, k)), load(work, weights), sums)
            weights += LANES
        store(work, scratch, sums)
        at += width
        for lane in range(LANES):
            work[to + entry(indices, at + lane)] = entry(work, scratch + lane)
        at += LANES


@kernel
def mix_blocks(
    drawn: Floats,
    strides: tuple[int, int, int],
    trajectories: int,
    rows: Integers,
    columns: Integers,
    factors: Floats,
    scratch: Floats,
) -> None:
    """In these rows, drawn[columns[b]] ← factors[b] @ drawn[columns[b]] for each block b."""
    trajectory_stride, row_stride, column_stride = strides
    blocks, size = columns.shape
    for row in rows:
        for trajectory in range(trajectories):
            start = trajectory * trajectory_stride + row * row_stride
            for first in range(0, blocks * size, size):
                for j in range(size):
                    scratch[j] = entry(drawn, start + column_stride * entry(columns, first + j))
                for i in range(first, first + size):
                    value = 0.0
                    for j in range(size):
                        value += entry(factors, i * size + j) * entry(scratch, j)
                    drawn[start + column_stride * entry(columns, i)] = value


@kernel
def sum_over_steps(
    drawn: Floats,
    strides: tuple[int, int, int],
    columns: Integers,
    decays: Floats,
    decay_of_row: Integers,
    sum_of_row: Integers,
    sums: Floats,
    scratch: Floats,
) -> None:
    """For each row in turn, sum ← decay @ sum + drawn[columns], block by block.

    `decays` has the shape (lengths, blocks, size, size), and `sums` (trajectories, steps,
    blocks·size). A row that begins a step has the decay -1.
    """
    trajectory_stride, row_stride, column_stride = strides
    blocks, size = columns.shape
    trajectories, steps, members = sums.shape
    for trajectory in range(trajectories):
        for row in range(len(decay_of_row)):
            start = trajectory * trajectory_stride + row * row_stride
            step = sum_of_row[row]
            target = (trajectory * steps + step) * members
            decay = decay_of_row[row] * members * size
            for first in range(0, blocks * size, size):
                for j in range(size):
                    scratch[j] = entry(sums, target + first + j)
                for i in range(first, first + size):
                    value = entry(drawn, start + column_stride * entry(columns, i))
                    if decay >= 0:
                        for j in range(size):
                            value += entry(decays, decay + i * size + j) * entry(scratch, j)
                    sums[trajectory, step, i] = value
