"""Multiplying each column of normals by a triangular factor of its own.

BLAS would need one call for each factor, and most factors serve only one or two columns.
"""

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import COMPILED, kernel
from tfspde.spde.kernels.simd import LANES, constant, load, multiply_add, total


def mix_columns(factors: Floats, kinds: Integers, order: Integers, normals: Floats) -> Floats:
    """normals[:, p] ← factors[kinds[p]] @ normals[:, p], for the columns p in `order`."""
    if COMPILED:
        _mix(factors, kinds, order, normals, np.empty(len(normals)))
    else:
        for path in order:
            normals[:, path] = factors[kinds[path]] @ normals[:, path]
    return normals


@kernel
def _mix(
    factors: Floats, kinds: Integers, order: Integers, normals: Floats, column: Floats
) -> None:
    """`column` is room for a contiguous copy of one column."""
    size = len(column)
    for path in order:
        for row in range(size):
            column[row] = normals[row, path]
        for row in range(size):
            # The row has row + 1 entries: whole vectors first, and then the rest one by one.
            row_start = (kinds[path] * size + row) * size
            in_vectors = (row + 1) // LANES * LANES
            sums = constant(0.0)
            for k in range(0, in_vectors, LANES):
                sums = multiply_add(load(factors, row_start + k), load(column, k), sums)
            value = total(sums)
            for k in range(in_vectors, row + 1):
                value += factors[kinds[path], row, k] * column[k]
            normals[row, path] = value
