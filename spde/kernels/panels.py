"""Linear algebra on panels.

A *panel* is a stretch of the work array, read as rows of 8 numbers. Each of its 8 *lanes* holds
one line of coefficients or of values, which runs down the rows:

               lane 0   lane 1   ...   lane 7
    row 0      mode 1   mode 1         mode 1      In one dimension the lanes are 8 trajectories.
    row 1      mode 2   mode 2         mode 2      In more they are 8 neighbouring lines of one
    ...                                            trajectory's field.

A transform along the line is then arithmetic on whole rows, with the same number in every lane.
Only `transpose_tiles` mixes lanes, and it is never used on trajectories. So a trajectory does not
depend on its neighbours, even in the last bit.

Arguments such as `to` and `source` are offsets into `work`, and `at` is one into `indices`.
"""

from typing import Any

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner
from tfspde.spde.kernels.simd import (
    LANES,
    ROW,
    constant,
    entry,
    load,
    multiply_add,
    spread,
    store,
    transposed,
)

# A row's offset, shifted down by so many bits, is the number of the row.
_ROW_BITS = 3


@inlined
def _zero_row() -> Any:
    return constant(0.0), constant(0.0)


@inlined
def _load_row(work: Floats, offset: int) -> Any:
    """A row, as a pair of vectors."""
    return load(work, offset), load(work, offset + LANES)


@inlined
def _store_row(work: Floats, offset: int, row: Any) -> None:
    store(work, offset, row[0])
    store(work, offset + LANES, row[1])


@inlined
def _added(sums: Any, row: Any, factor: Any) -> Any:
    """sums + row·factor, where one vector is the factor of both halves."""
    return multiply_add(row[0], factor, sums[0]), multiply_add(row[1], factor, sums[1])


@inlined
def _added_by_lane(sums: Any, row: Any, factors: Any) -> Any:
    """sums + row·factors, for three rows."""
    return multiply_add(row[0], factors[0], sums[0]), multiply_add(row[1], factors[1], sums[1])


@inner
def product_by_fours(
    work: Floats, indices: Integers, to: int, source: int, at: int, weights: int, blocks: int
) -> None:
    """A sparse matrix times a panel, in blocks of four rows that have the same columns.

    A row of the source is loaded once for all four. The blocks follow each other:

        indices, from `at`       n │ 4 rows of the result │ n rows of the source
        work, from `weights`     4 entries for the first of those n │ 4 for the second │ ...

    Rows are given as offsets from `to` and from `source`.
    """
    for _ in range(blocks):
        first = second = third = fourth = _zero_row()
        columns = at + 5
        end = columns + entry(indices, at)
        for k in range(columns, end):
            row = _load_row(work, source + entry(indices, k))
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
    """A sparse matrix times a panel, laid out as for `product_by_fours` but in blocks of two."""
    for _ in range(blocks):
        first = second = _zero_row()
        columns = at + 3
        end = columns + entry(indices, at)
        for k in range(columns, end):
            row = _load_row(work, source + entry(indices, k))
            first = _added(first, row, spread(work, weights))
            second = _added(second, row, spread(work, weights + 1))
            weights += 2
        _store_row(work, to + entry(indices, at + 1), first)
        _store_row(work, to + entry(indices, at + 2), second)
        at = end


@inner
def fold(work: Floats, first: int, size: int) -> None:
    """P, Q ← P + Q, P - Q, where P is `size` numbers from `first` on, and Q the next as many."""
    for i in range(first, first + size, LANES):
        p = load(work, i)
        q = load(work, i + size)
        store(work, i, p + q)
        store(work, i + size, p - q)


@inner
def copy_rows(
    work: Floats, to: int, source: int, rows: int, to_stride: int, source_stride: int
) -> None:
    """Copy rows that lie `source_stride` apart to places that lie `to_stride` apart."""
    for n in range(rows):
        _store_row(work, to + n * to_stride, _load_row(work, source + n * source_stride))


@inner
def transpose_tiles(
    work: Floats, to: int, source: int, tiles: int, to_stride: int, source_stride: int
) -> None:
    """Copy tiles of 8 rows with these strides, and exchange the rows and the lanes of each."""
    for n in range(tiles):
        source_tile = source + n * source_stride
        to_tile = to + n * to_stride
        # A quarter of the tile at a time.
        for lane in (0, LANES):
            for row in (0, LANES):
                corner = source_tile + row * ROW + lane
                columns = transposed(
                    load(work, corner),
                    load(work, corner + ROW),
                    load(work, corner + 2 * ROW),
                    load(work, corner + 3 * ROW),
                )
                for k in range(LANES):
                    store(work, to_tile + (lane + k) * ROW + row, columns[k])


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
    """`to` ← Σ factors·array, entry by entry. Each lane's squares are added to the row `norms`.

    From `at`, `indices` has the offsets of each term's factors and of its array. If `shared`,
    there is one factor for each row, and otherwise one for each number.
    """
    squares = _load_row(work, norms)
    # Two rows at a time, so that the processor has four sums to work on.
    for i in range(0, size, 2 * ROW):
        upper = lower = _zero_row()
        for k in range(at, at + 2 * terms, 2):
            factors = entry(indices, k)
            array = entry(indices, k + 1)
            upper_term = _load_row(work, array + i)
            lower_term = _load_row(work, array + i + ROW)
            if shared:
                factor = factors + (i >> _ROW_BITS)
                upper = _added(upper, upper_term, spread(work, factor))
                lower = _added(lower, lower_term, spread(work, factor + 1))
            else:
                upper = _added_by_lane(upper, upper_term, _load_row(work, factors + i))
                lower = _added_by_lane(lower, lower_term, _load_row(work, factors + i + ROW))
        _store_row(work, to + i, upper)
        _store_row(work, to + i + ROW, lower)
        squares = _added_by_lane(squares, upper, upper)
        squares = _added_by_lane(squares, lower, lower)
    _store_row(work, norms, squares)


@inner
def combine_alike(
    work: Floats, indices: Integers, to: int, at: int, terms: int, size: int, norms: int
) -> None:
    """`combine` where all rows have the first one's factors. It takes four rows at a time."""
    # With two sums of squares, each addition need not wait for the one before.
    squares = _load_row(work, norms)
    more_squares = _zero_row()
    for i in range(0, size, 4 * ROW):
        first = second = third = fourth = _zero_row()
        for k in range(at, at + 2 * terms, 2):
            factor = spread(work, entry(indices, k))
            array = entry(indices, k + 1) + i
            first = _added(first, _load_row(work, array), factor)
            second = _added(second, _load_row(work, array + ROW), factor)
            third = _added(third, _load_row(work, array + 2 * ROW), factor)
            fourth = _added(fourth, _load_row(work, array + 3 * ROW), factor)
        _store_row(work, to + i, first)
        _store_row(work, to + i + ROW, second)
        _store_row(work, to + i + 2 * ROW, third)
        _store_row(work, to + i + 3 * ROW, fourth)
        squares = _added_by_lane(squares, first, first)
        more_squares = _added_by_lane(more_squares, second, second)
        squares = _added_by_lane(squares, third, third)
        more_squares = _added_by_lane(more_squares, fourth, fourth)
    _store_row(work, norms, _added(squares, more_squares, constant(1.0)))


@inner
def remember(
    work: Floats, to: int, source: int, states: int, numbers: int, terms: int, size: int
) -> None:
    """Update a sum over the past whose weights are a sum of `terms` geometric sequences.

    Each term has a state: state ← ratio·state + source. Then `to` ← Σ weight·state.

    `numbers` has each term's ratio and weight. The states lie in the order in which they are
    used: every term's rows 0 and 1, then every term's rows 2 and 3, and so on.
    """
    for i in range(0, size, 2 * ROW):
        upper_new = _load_row(work, source + i)
        lower_new = _load_row(work, source + i + ROW)
        upper_sum = lower_sum = _zero_row()
        for k in range(numbers, numbers + 2 * terms, 2):
            ratio = spread(work, k)
            weight = spread(work, k + 1)
            upper = _added(upper_new, _load_row(work, states), ratio)
            lower = _added(lower_new, _load_row(work, states + ROW), ratio)
            _store_row(work, states, upper)
            _store_row(work, states + ROW, lower)
            upper_sum = _added(upper_sum, upper, weight)
            lower_sum = _added(lower_sum, lower, weight)
            states += 2 * ROW
        _store_row(work, to + i, upper_sum)
        _store_row(work, to + i + ROW, lower_sum)
