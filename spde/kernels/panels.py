"""Arithmetic on panels: regions of the work array, in rows of 8 numbers.

A panel holds 8 lines of a field, or one line of 8 trajectories, side by side. No operation mixes
the lanes of a row, so a trajectory does not depend on its neighbours even in the last bit.
"""

from typing import Any

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner
from tfspde.spde.kernels.simd import (
    ROW,
    constant,
    entry,
    load,
    multiply_add,
    spread,
    store,
    transposed,
)


@inlined
def _zero_row() -> Any:
    return constant(0.0), constant(0.0)


@inlined
def _row(work: Floats, at: int) -> Any:
    return load(work, at), load(work, at + 4)


@inlined
def _store_row(work: Floats, at: int, row: Any) -> None:
    store(work, at, row[0])
    store(work, at + 4, row[1])


@inlined
def _added(sums: Any, row: Any, factor: Any) -> Any:
    return multiply_add(row[0], factor, sums[0]), multiply_add(row[1], factor, sums[1])


@inner
def product_by_fours(
    work: Floats, indices: Integers, to: int, source: int, at: int, weights: int, blocks: int
) -> None:
    """A sparse matrix times a panel.

    From `at`, `indices` has for each block its number of columns, then the offsets of its rows and
    of its columns. The entries follow each other from `weights`, column by column.
    """
    for _ in range(blocks):
        first = second = third = fourth = _zero_row()
        end = at + 5 + entry(indices, at)
        for k in range(at + 5, end):
            row = _row(work, source + entry(indices, k))
            first = _added(first, row, spread(work, weights))
            second = _added(second, row, spread(work, weights + 1))
            third = _added(third, row, spread(work, weights + 2))
            fourth = _added(fourth, row, spread(work, weights + 3))
            weights += 4
        _store_row(work, to + entry(indices, at + 1), first)
        _store_row(work, to + entry(indices, at + 2), second)
        _store_row(work, to + entry(indices, at + 3), third)
        _store_row(work, to + entry(indices, at + 4), fourth)
        at = end


@inner
def product_by_twos(
    work: Floats, indices: Integers, to: int, source: int, at: int, weights: int, blocks: int
) -> None:
    """The same, for a matrix whose rows share their columns in pairs only."""
    for _ in range(blocks):
        first = second = _zero_row()
        end = at + 3 + entry(indices, at)
        for k in range(at + 3, end):
            row = _row(work, source + entry(indices, k))
            first = _added(first, row, spread(work, weights))
            second = _added(second, row, spread(work, weights + 1))
            weights += 2
        _store_row(work, to + entry(indices, at + 1), first)
        _store_row(work, to + entry(indices, at + 2), second)
        at = end


@inner
def fold(work: Floats, first: int, size: int) -> None:
    """P, Q ← P + Q, P - Q for two neighbouring regions of this size."""
    for i in range(first, first + size, 4):
        p, q = load(work, i), load(work, i + size)
        store(work, i, p + q)
        store(work, i + size, p - q)


@inner
def copy_rows(work: Floats, to: int, source: int, rows: int, to_step: int, step: int) -> None:
    for n in range(rows):
        _store_row(work, to + n * to_step, _row(work, source + n * step))


@inner
def transpose_tiles(
    work: Floats, to: int, source: int, tiles: int, to_step: int, step: int
) -> None:
    """Copy tiles of 8 rows, and transpose each."""
    for n in range(tiles):
        for across in (0, 4):
            for down in (0, 4):
                at, there = source + n * step + down * ROW + across, to + n * to_step
                columns = transposed(
                    load(work, at),
                    load(work, at + ROW),
                    load(work, at + 2 * ROW),
                    load(work, at + 3 * ROW),
                )
                for lane in range(4):
                    store(work, there + (across + lane) * ROW + down, columns[lane])


@inner
def combine(
    work: Floats,
    indices: Integers,
    to: int,
    at: int,
    terms: int,
    size: int,
    shared: int,
    norms: int,
) -> None:
    """Σ coefficient·array, with each lane's sum of squares added to the row `norms`.

    `indices` has the offsets of the pairs. If `shared`, a row's lanes share one coefficient.
    """
    squares = _row(work, norms)
    for i in range(0, size, 2 * ROW):
        upper = lower = _zero_row()
        for k in range(at, at + 2 * terms, 2):
            factor, array = entry(indices, k), entry(indices, k + 1) + i
            if shared:
                upper = _added(upper, _row(work, array), spread(work, factor + (i >> 3)))
                lower = _added(lower, _row(work, array + ROW), spread(work, factor + (i >> 3) + 1))
            else:
                upper = _added_by_lane(upper, _row(work, array), _row(work, factor + i))
                lower = _added_by_lane(lower, _row(work, array + ROW), _row(work, factor + i + ROW))
        _store_row(work, to + i, upper)
        _store_row(work, to + i + ROW, lower)
        squares = _added_by_lane(_added_by_lane(squares, upper, upper), lower, lower)
    _store_row(work, norms, squares)


@inlined
def _added_by_lane(sums: Any, row: Any, factors: Any) -> Any:
    return multiply_add(row[0], factors[0], sums[0]), multiply_add(row[1], factors[1], sums[1])


@inner
def remember(
    work: Floats, to: int, source: int, states: int, numbers: int, terms: int, size: int
) -> None:
    """Each state ← ratio·state + source, and `to` ← Σ weight·state.

    `numbers` has each term's ratio and weight. The states of two rows lie together.
    """
    for i in range(0, size, 2 * ROW):
        upper, lower = _row(work, source + i), _row(work, source + i + ROW)
        upper_sum = lower_sum = _zero_row()
        for k in range(numbers, numbers + 2 * terms, 2):
            ratio, weight = spread(work, k), spread(work, k + 1)
            first = _added(upper, _row(work, states), ratio)
            second = _added(lower, _row(work, states + ROW), ratio)
            _store_row(work, states, first)
            _store_row(work, states + ROW, second)
            upper_sum, lower_sum = (
                _added(upper_sum, first, weight),
                _added(lower_sum, second, weight),
            )
            states += 2 * ROW
        _store_row(work, to + i, upper_sum)
        _store_row(work, to + i + ROW, lower_sum)
