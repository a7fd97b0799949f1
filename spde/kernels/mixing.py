"""A different triangular factor for each column."""

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import kernel
from tfspde.spde.kernels.simd import constant, load, multiply_add, total


def mix_columns(factors: Floats, kinds: Integers, order: Integers, normals: Floats) -> Floats:
    """normals[:, p] ← factors[kinds[p]] @ normals[:, p], for the columns p in `order`."""
    _mix(factors, kinds, order, normals, np.empty(len(normals)))
    return normals


@kernel
def _mix(
    factors: Floats, kinds: Integers, order: Integers, normals: Floats, column: Floats
) -> None:
    size = len(column)
    for path in order:
        for row in range(size):
            column[row] = normals[row, path]
        for row in range(size):
            start = (kinds[path] * size + row) * size
            whole = (row + 1) // 4 * 4
            sums = constant(0.0)
            for k in range(0, whole, 4):
                sums = multiply_add(load(factors, start + k), load(column, k), sums)
            value = total(sums)
            for k in range(whole, row + 1):
                value += factors[kinds[path], row, k] * column[k]
            normals[row, path] = value
