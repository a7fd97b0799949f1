"""Small matrix products and butterflies inside one flat array, run from a table.

The matrices have some tens of rows. BLAS spends as long packing such matrices as multiplying
them; these tiles read them in place.
"""

from typing import Any

from ..arrays import Floats, Integers
from .simd import constant, kernel, load, multiply_add, spread, store

PRODUCT, BUTTERFLY = 0, 1
"""The first entry of a table's row.

(PRODUCT, c, a, b, rows, columns, depth, a_stride): C = A·B at the offsets c, a and b. `columns` is
a multiple of 4 and the stride of both B and C.
(BUTTERFLY, p, q, size, ...): P, Q = P + Q, P - Q.
"""


@kernel
def run_table(work: Floats, table: Integers) -> None:
    for n in range(len(table)):
        if table[n, 0] == PRODUCT:
            c, a, b = table[n, 1], table[n, 2], table[n, 3]
            _product(work, c, a, b, table[n, 4], table[n, 5], table[n, 6], table[n, 7])
        else:
            first, second = table[n, 1], table[n, 2]
            for i in range(0, table[n, 3], 4):
                p, q = load(work, first + i), load(work, second + i)
                store(work, first + i, p + q)
                store(work, second + i, p - q)


@kernel
def _product(
    work: Floats, c: int, a: int, b: int, rows: int, columns: int, depth: int, stride: int
) -> None:
    tiled = rows // 4 * 4
    column = 0
    while column < columns:
        left = columns - column
        width = 12 if left >= 12 and left != 16 else min(left, 8)
        for row in range(0, tiled, 4):
            places = (c + row * columns + column, a + row * stride, b + column)
            if width == 12:
                _tile_12(work, places, columns, depth, stride)
            elif width == 8:
                _tile_8(work, places, columns, depth, stride)
            else:
                _tile_4(work, places, columns, depth, stride)
        column += width
    for row in range(tiled, rows):
        _row(work, c + row * columns, a + row * stride, b, columns, depth)


@kernel
def _zeros() -> Any:
    return constant(0.0), constant(0.0), constant(0.0), constant(0.0)


@kernel
def _four(work: Floats, start: int, stride: int) -> Any:
    """Four entries down a column of A, each in every lane."""
    return (
        spread(work, start),
        spread(work, start + stride),
        spread(work, start + 2 * stride),
        spread(work, start + 3 * stride),
    )


@kernel
def _accumulate(sums: Any, left: Any, right: Any) -> Any:
    return (
        multiply_add(left[0], right, sums[0]),
        multiply_add(left[1], right, sums[1]),
        multiply_add(left[2], right, sums[2]),
        multiply_add(left[3], right, sums[3]),
    )


@kernel
def _store_four(work: Floats, start: int, stride: int, sums: Any) -> None:
    store(work, start, sums[0])
    store(work, start + stride, sums[1])
    store(work, start + 2 * stride, sums[2])
    store(work, start + 3 * stride, sums[3])


@kernel
def _tile_12(work: Floats, places: Any, columns: int, depth: int, stride: int) -> None:
    """Row by row: twelve sums, three vectors of B and one entry of A fill sixteen registers."""
    c, a, b = places
    first = second = third = fourth = _zeros()[:3]
    for k in range(depth):
        at = b + k * columns
        right = load(work, at), load(work, at + 4), load(work, at + 8)
        first = _accumulate_three(first, right, spread(work, a + k))
        second = _accumulate_three(second, right, spread(work, a + k + stride))
        third = _accumulate_three(third, right, spread(work, a + k + 2 * stride))
        fourth = _accumulate_three(fourth, right, spread(work, a + k + 3 * stride))
    _store_four(work, c, columns, (first[0], second[0], third[0], fourth[0]))
    _store_four(work, c + 4, columns, (first[1], second[1], third[1], fourth[1]))
    _store_four(work, c + 8, columns, (first[2], second[2], third[2], fourth[2]))


@kernel
def _accumulate_three(sums: Any, vectors: Any, factor: Any) -> Any:
    return (
        multiply_add(vectors[0], factor, sums[0]),
        multiply_add(vectors[1], factor, sums[1]),
        multiply_add(vectors[2], factor, sums[2]),
    )


@kernel
def _tile_8(work: Floats, places: Any, columns: int, depth: int, stride: int) -> None:
    c, a, b = places
    first = second = _zeros()
    for k in range(depth):
        left = _four(work, a + k, stride)
        first = _accumulate(first, left, load(work, b + k * columns))
        second = _accumulate(second, left, load(work, b + k * columns + 4))
    _store_four(work, c, columns, first)
    _store_four(work, c + 4, columns, second)


@kernel
def _tile_4(work: Floats, places: Any, columns: int, depth: int, stride: int) -> None:
    c, a, b = places
    sums = _zeros()
    for k in range(depth):
        sums = _accumulate(sums, _four(work, a + k, stride), load(work, b + k * columns))
    _store_four(work, c, columns, sums)


@kernel
def _row(work: Floats, c: int, a: int, b: int, columns: int, depth: int) -> None:
    """One row of C, which in one dimension is all there is."""
    wide = columns // 16 * 16
    for column in range(0, wide, 16):
        sums = _zeros()
        for k in range(depth):
            at = b + k * columns + column
            right = (load(work, at), load(work, at + 4), load(work, at + 8), load(work, at + 12))
            sums = _accumulate(sums, right, spread(work, a + k))
        _store_four(work, c + column, 4, sums)
    for column in range(wide, columns, 4):
        one = constant(0.0)
        for k in range(depth):
            one = multiply_add(spread(work, a + k), load(work, b + k * columns + column), one)
        store(work, c + column, one)
