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

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner, on_demand
from tfspde.spde.kernels.simd import (
    LANES,
    ROW,
    constant_row,
    entry,
    load,
    load_row,
    multiply_add,
    prefetch,
    spread_row,
    store,
    transposed,
)

# A row's offset, shifted down by so many bits, is the number of the row.
_ROW_BITS = 3
# The columns of a block in the matrices before and after an FFT, which get loops of their own.
_COLUMNS_BEFORE_AN_FFT = 2
_COLUMNS_AFTER_AN_FFT = 4


@on_demand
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
        columns = entry(indices, at)
        if columns == _COLUMNS_BEFORE_AN_FFT:
            _block_of_four(work, indices, to, source, at, weights, _COLUMNS_BEFORE_AN_FFT)
        else:
            _block_of_four(work, indices, to, source, at, weights, columns)
        at += 5 + columns
        weights += 4 * columns


@inlined
def _block_of_four(
    work: Floats, indices: Integers, to: int, source: int, at: int, weights: int, columns: int
) -> None:
    first = second = third = fourth = constant_row(0.0)
    for k in range(columns):
        row = load_row(work, source + entry(indices, at + 5 + k))
        first = multiply_add(row, spread_row(work, weights + 4 * k), first)
        second = multiply_add(row, spread_row(work, weights + 4 * k + 1), second)
        third = multiply_add(row, spread_row(work, weights + 4 * k + 2), third)
        fourth = multiply_add(row, spread_row(work, weights + 4 * k + 3), fourth)
    store(work, to + entry(indices, at + 1), first)
    store(work, to + entry(indices, at + 2), second)
    store(work, to + entry(indices, at + 3), third)
    store(work, to + entry(indices, at + 4), fourth)


@on_demand
def product_by_twos(
    work: Floats, indices: Integers, to: int, source: int, at: int, weights: int, blocks: int
) -> None:
    """A sparse matrix times a panel, laid out as for `product_by_fours` but in blocks of two."""
    for _ in range(blocks):
        columns = entry(indices, at)
        if columns == _COLUMNS_AFTER_AN_FFT:
            _block_of_two(work, indices, to, source, at, weights, _COLUMNS_AFTER_AN_FFT)
        else:
            _block_of_two(work, indices, to, source, at, weights, columns)
        at += 3 + columns
        weights += 2 * columns


@inlined
def _block_of_two(
    work: Floats, indices: Integers, to: int, source: int, at: int, weights: int, columns: int
) -> None:
    first = second = constant_row(0.0)
    for k in range(columns):
        row = load_row(work, source + entry(indices, at + 3 + k))
        first = multiply_add(row, spread_row(work, weights + 2 * k), first)
        second = multiply_add(row, spread_row(work, weights + 2 * k + 1), second)
    store(work, to + entry(indices, at + 1), first)
    store(work, to + entry(indices, at + 2), second)


@inner
def fold(work: Floats, first: int, size: int) -> None:
    """P, Q ← P + Q, P - Q, where P is `size` numbers from `first` on, and Q the next as many."""
    for i in range(first, first + size, ROW):
        p = load_row(work, i)
        q = load_row(work, i + size)
        store(work, i, p + q)
        store(work, i + size, p - q)


@inner
def copy_rows(
    work: Floats, to: int, source: int, rows: int, to_stride: int, source_stride: int
) -> None:
    """Copy rows that lie `source_stride` apart to places that lie `to_stride` apart."""
    for n in range(rows):
        store(work, to + n * to_stride, load_row(work, source + n * source_stride))


@on_demand
def transpose_tiles(
    work: Floats, to: int, source: int, tiles: int, to_stride: int, source_stride: int
) -> None:
    """Copy tiles of 8 rows with these strides, and exchange the rows and the lanes of each."""
    for n in range(tiles):
        source_tile = source + n * source_stride
        to_tile = to + n * to_stride
        # Once a slice has been put back, the tiles behind its own are gathered next.
        following_tile = to_tile + ROW * ROW
        for row in range(ROW):
            prefetch(work, following_tile + row * ROW)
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


@on_demand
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
    squares = load_row(work, norms)
    # Two rows at a time, so that the processor has four sums to work on.
    for i in range(0, size, 2 * ROW):
        upper = lower = constant_row(0.0)
        for k in range(at, at + 2 * terms, 2):
            factors = entry(indices, k)
            array = entry(indices, k + 1)
            upper_term = load_row(work, array + i)
            lower_term = load_row(work, array + i + ROW)
            if shared:
                factor = factors + (i >> _ROW_BITS)
                upper = multiply_add(upper_term, spread_row(work, factor), upper)
                lower = multiply_add(lower_term, spread_row(work, factor + 1), lower)
            else:
                upper = multiply_add(upper_term, load_row(work, factors + i), upper)
                lower = multiply_add(lower_term, load_row(work, factors + i + ROW), lower)
        store(work, to + i, upper)
        store(work, to + i + ROW, lower)
        squares = multiply_add(upper, upper, squares)
        squares = multiply_add(lower, lower, squares)
    store(work, norms, squares)


@on_demand
def combine_alike(
    work: Floats, indices: Integers, to: int, at: int, terms: int, size: int, norms: int
) -> None:
    """`combine` where all rows have the first one's factors. It takes four rows at a time."""
    # With two sums of squares, each addition need not wait for the one before.
    squares = load_row(work, norms)
    more_squares = constant_row(0.0)
    for i in range(0, size, 4 * ROW):
        first = second = third = fourth = constant_row(0.0)
        for k in range(at, at + 2 * terms, 2):
            factor = spread_row(work, entry(indices, k))
            array = entry(indices, k + 1) + i
            first = multiply_add(load_row(work, array), factor, first)
            second = multiply_add(load_row(work, array + ROW), factor, second)
            third = multiply_add(load_row(work, array + 2 * ROW), factor, third)
            fourth = multiply_add(load_row(work, array + 3 * ROW), factor, fourth)
        store(work, to + i, first)
        store(work, to + i + ROW, second)
        store(work, to + i + 2 * ROW, third)
        store(work, to + i + 3 * ROW, fourth)
        squares = multiply_add(first, first, squares)
        more_squares = multiply_add(second, second, more_squares)
        squares = multiply_add(third, third, squares)
        more_squares = multiply_add(fourth, fourth, more_squares)
    store(work, norms, squares + more_squares)


@on_demand
def remember(
    work: Floats, to: int, source: int, states: int, numbers: int, terms: int, size: int
) -> None:
    """Update a sum over the past whose weights are a sum of `terms` geometric sequences.

    Each term has a state: state ← ratio·state + source. Then `to` ← Σ weight·state.

    `numbers` has each term's ratio and weight. The states lie in the order in which they are
    used: every term's rows 0 and 1, then every term's rows 2 and 3, and so on.
    """
    for i in range(0, size, 2 * ROW):
        upper_new = load_row(work, source + i)
        lower_new = load_row(work, source + i + ROW)
        upper_sum = lower_sum = constant_row(0.0)
        for k in range(numbers, numbers + 2 * terms, 2):
            ratio = spread_row(work, k)
            weight = spread_row(work, k + 1)
            upper = multiply_add(load_row(work, states), ratio, upper_new)
            lower = multiply_add(load_row(work, states + ROW), ratio, lower_new)
            store(work, states, upper)
            store(work, states + ROW, lower)
            upper_sum = multiply_add(upper, weight, upper_sum)
            lower_sum = multiply_add(lower, weight, lower_sum)
            states += 2 * ROW
        store(work, to + i, upper_sum)
        store(work, to + i + ROW, lower_sum)
