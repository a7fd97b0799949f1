"""Sparse products and triangular solves for eight vectors at once.

SciPy takes the vectors one by one, and so spends its time on the matrix's indices.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tfspde.spde.arrays import Floats
from tfspde.spde.kernels.cache import kernel
from tfspde.spde.kernels.simd import (
    ROW,
    constant_row,
    entry,
    load_row,
    multiply_add,
    spread_row,
    store,
)

COLUMNS = ROW
"""The vectors that are taken at once."""


def add_product(matrix: Any, source: Floats, target: Floats, *, backwards: bool = False) -> None:
    """target += matrix @ source, a row at a time, for contiguous arrays (rows, COLUMNS).

    The matrix is in CSR form. If it is strictly triangular and `source` is `target`, this solves
    (I - matrix) x = target in place. An upper triangle is then taken `backwards`.
    """
    starts = matrix.indptr.astype(np.int32, copy=False)
    columns = matrix.indices.astype(np.int32, copy=False)
    _add_product(starts, columns, matrix.data, source, target, backwards)


@kernel
def _add_product(
    starts: NDArray[np.int32],
    columns: NDArray[np.int32],
    entries: Floats,
    source: Floats,
    target: Floats,
    backwards: bool,
) -> None:
    rows = len(starts) - 1
    # A row's entries go the same way as the rows, so that the processor can fetch them ahead.
    direction = -1 if backwards else 1
    for turn in range(rows):
        row = rows - 1 - turn if backwards else turn
        first = starts[row + 1] - 1 if backwards else starts[row]
        # Each entry adds to the sum that the one before did not, and so need not wait for it.
        newer = constant_row(0.0)
        older = constant_row(0.0)
        for number in range(starts[row + 1] - starts[row]):
            k = first + direction * number
            values = load_row(source, COLUMNS * entry(columns, k))
            newest = multiply_add(spread_row(entries, k), values, older)
            older = newer
            newer = newest
        store(target, COLUMNS * row, load_row(target, COLUMNS * row) + (newer + older))
