"""Products with matrices of many small blocks, whose members may lie anywhere in an array.

BLAS would need one call for each block. `product_by_entries` is an instruction of the machine.
`multiply_paths` works on the noise, which it takes flat, with strides for its trajectories, its
intervals and its columns.
"""

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner, kernel
from tfspde.spde.kernels.simd import LANES, constant, entry, load, multiply_add, pack, spread, store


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
            if side_by_side:
                _four_trajectories(
                    paths, where, columns, addends, matrices, weights, terms, scratch
                )
            else:
                _one_trajectory(paths, where, columns, addends, matrices, weights, terms, scratch)


@inlined
def _four_trajectories(
    paths: Floats,
    where: tuple[int, int, int],
    columns: Integers,
    addends: Integers,
    matrices: Floats,
    weights: int,
    terms: int,
    scratch: Floats,
) -> None:
    """One row of `multiply_paths`, with a trajectory in each lane."""
    source, target, stride = where
    blocks, width = columns.shape
    for block in range(0, blocks * width, width):
        for j in range(terms):
            store(scratch, LANES * j, load(paths, source + stride * entry(columns, block + j)))
        for i in range(block, block + width, LANES):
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
            store(paths, target + stride * entry(columns, i + 2), third)
            store(paths, target + stride * entry(columns, i + 3), fourth)


@inlined
def _one_trajectory(
    paths: Floats,
    where: tuple[int, int, int],
    columns: Integers,
    addends: Integers,
    matrices: Floats,
    weights: int,
    terms: int,
    scratch: Floats,
) -> None:
    """One row of `multiply_paths`, with a row of the matrix in each lane."""
    source, target, stride = where
    blocks, width = columns.shape
    for block in range(0, blocks * width, width):
        for j in range(terms):
            member = spread(paths, source + stride * entry(columns, block + j))
            store(scratch, LANES * (j + 1), member)
        for i in range(block, block + width, LANES):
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
                paths[target + stride * entry(columns, i + lane)] = entry(scratch, lane)
