"""Products with matrices of many small blocks, whose members may lie anywhere in an array.

BLAS would need one call for each block. `product_by_entries` is an instruction of the machine.
`multiply_paths` works on the noise, which it takes flat, with strides for its trajectories, its
intervals and its columns.

Most blocks are a sine and a cosine, or the four products of those in two dimensions. These sizes
are passed on as constants, so that the compiler unrolls the loops over their members.
"""

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, kernel, on_demand
from tfspde.spde.kernels.simd import LANES, constant, entry, load, multiply_add, pack, spread, store

_Operands = tuple[Floats, tuple[int, int, int], Integers, Integers, Floats, Floats]

_PAIR = 2
# An unsigned index spares the test for a negative one.
_unsigned = np.uint64


@on_demand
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
    if width == LANES:
        _by_entries(work, indices, to, source, at, weights, groups, LANES)
    else:
        _by_entries(work, indices, to, source, at, weights, groups, width)


@inlined
def _by_entries(
    work: Floats,
    indices: Integers,
    to: int,
    source: int,
    at: int,
    weights: int,
    groups: int,
    width: int,
) -> None:
    scratch = to - LANES
    for _ in range(groups):
        sums = constant(0.0)
        for k in range(width):
            member = spread(work, source + entry(indices, at + k))
            sums = multiply_add(member, load(work, weights), sums)
            weights += LANES
        store(work, scratch, sums)
        at += width
        for lane in range(LANES):
            work[_unsigned(to + entry(indices, at + lane))] = entry(work, scratch + lane)
        at += LANES


@kernel
def multiply_paths(
    paths: Floats,
    strides: tuple[int, int, int],
    trajectories: int,
    matrix_of_row: Integers,
    rows_back: int,
    columns: Integers,
    addends: Integers,
    matrices: Floats,
    scratch: Floats,
) -> None:
    """Row by row and block by block: paths[columns] ← matrix @ paths[columns] + paths[addends].

    The product reads the row `rows_back` before, so the first so many rows are only read. A row
    with the matrix -1 has no product.

    `matrices` has the shape (matrices, blocks, groups, size, 4): for each group of four rows, their
    entries column by column. `columns` and `addends` have the shape (blocks, 4·groups). `scratch`
    has room for a vector more than a block has members.
    """
    trajectory_stride, row_stride, column_stride = strides
    _, blocks, groups, size, _ = matrices.shape
    # Both ways make the same operations on each number, so they agree to the last bit.
    side_by_side = trajectory_stride == 1 and trajectories % LANES == 0
    for row in range(len(matrix_of_row)):
        weights = matrix_of_row[row] * blocks * groups * size * LANES
        terms = size if weights >= 0 else 0
        for trajectory in range(0, trajectories, LANES if side_by_side else 1):
            source = trajectory * trajectory_stride + row * row_stride
            target = source + rows_back * row_stride
            where = source, target, column_stride
            operands = paths, where, columns, addends, matrices, scratch
            if side_by_side and terms == _PAIR:
                _four_trajectories(operands, weights, _PAIR, LANES)
            elif side_by_side:
                _four_trajectories(operands, weights, terms, groups * LANES)
            elif terms == LANES:
                _one_trajectory(operands, weights, LANES, LANES)
            else:
                _one_trajectory(operands, weights, terms, groups * LANES)


@inlined
def _four_trajectories(operands: _Operands, weights: int, terms: int, width: int) -> None:
    """One row of `multiply_paths`, with a trajectory in each lane. A block has `width` rows."""
    paths, where, columns, addends, matrices, scratch = operands
    source, target, stride = where
    for block in range(0, columns.size, width):
        for j in range(terms):
            store(scratch, LANES * j, load(paths, source + stride * entry(columns, block + j)))
        for group in range(width // LANES):
            i = block + LANES * group
            first = load(paths, target + stride * entry(addends, i))
            second = load(paths, target + stride * entry(addends, i + 1))
            third = load(paths, target + stride * entry(addends, i + 2))
            fourth = load(paths, target + stride * entry(addends, i + 3))
            for j in range(terms):
                member = load(scratch, LANES * j)
                first = multiply_add(member, spread(matrices, weights), first)
                second = multiply_add(member, spread(matrices, weights + 1), second)
                third = multiply_add(member, spread(matrices, weights + 2), third)
                fourth = multiply_add(member, spread(matrices, weights + 3), fourth)
                weights += LANES
            store(paths, target + stride * entry(columns, i), first)
            store(paths, target + stride * entry(columns, i + 1), second)
            # A pair's other two rows only fill the group up.
            if terms != _PAIR:
                store(paths, target + stride * entry(columns, i + 2), third)
                store(paths, target + stride * entry(columns, i + 3), fourth)


@inlined
def _one_trajectory(operands: _Operands, weights: int, terms: int, width: int) -> None:
    """One row of `multiply_paths`, with a row of the matrix in each lane."""
    paths, where, columns, addends, matrices, scratch = operands
    source, target, stride = where
    for block in range(0, columns.size, width):
        for j in range(terms):
            member = spread(paths, source + stride * entry(columns, block + j))
            store(scratch, LANES * (j + 1), member)
        for group in range(width // LANES):
            i = block + LANES * group
            sums = pack(
                entry(paths, target + stride * entry(addends, i)),
                entry(paths, target + stride * entry(addends, i + 1)),
                entry(paths, target + stride * entry(addends, i + 2)),
                entry(paths, target + stride * entry(addends, i + 3)),
            )
            for j in range(terms):
                sums = multiply_add(load(scratch, LANES * (j + 1)), load(matrices, weights), sums)
                weights += LANES
            store(scratch, 0, sums)
            for lane in range(LANES):
                paths[_unsigned(target + stride * entry(columns, i + lane))] = entry(scratch, lane)
