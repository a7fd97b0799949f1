"""A matrix of blocks times the paths of the noise, interval by interval."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.tiles import SMALL_BLOCK, by_tiles

NO_MATRIX = -1
"""For an interval that has no product."""


@dataclass(frozen=True)
class PathProduct:
    """In each row, paths[columns] ← matrix @ paths[columns].

    With `addends` it is a recurrence: the product reads the row before, and those paths are added.
    """

    columns: Integers
    """Shape (blocks, size)."""
    matrices: Sequence[Floats]
    """Each of the shape (blocks, size, size)."""
    matrix_of_interval: Integers
    zero_column: int
    """A path that is always 0."""
    addends: Integers | None = None

    def apply(self, drawn: Floats, intervals: slice) -> None:
        """In place, on a window's array. A recurrence has its first interval in the second row."""
        matrix_of_row = self.matrix_of_interval[intervals]
        rows_back = 0 if self.addends is None else 1
        size = self.columns.shape[1]
        if size <= SMALL_BLOCK:
            from tfspde.spde.kernels.blocks import multiply_paths
            from tfspde.spde.kernels.simd import LANES

            strides = tuple(stride // drawn.itemsize for stride in drawn.strides)
            scratch = np.empty(LANES * (size + 1))
            rows = matrix_of_row, rows_back
            multiply_paths(drawn.ravel("K"), strides, len(drawn), *rows, *self._by_fours, scratch)
            return

        for row, matrix in enumerate(matrix_of_row):
            paths = drawn[:, row + rows_back]
            result: Floats | float = 0.0 if self.addends is None else paths[:, self.addends]
            if matrix != NO_MATRIX:
                result = result + by_tiles(self.matrices[matrix], drawn[:, row][:, self.columns])
            paths[:, self.columns] = result

    @functools.cached_property
    def _by_fours(self) -> tuple[Integers, Integers, Floats]:
        """The columns, the addends and the matrices as `multiply_paths` takes them."""
        from tfspde.spde.kernels.simd import LANES

        blocks, size = self.columns.shape
        spare = [(0, 0), (0, -size % LANES)]
        columns = np.pad(self.columns, spare, constant_values=self.zero_column)
        addends = np.full_like(columns, self.zero_column)
        if self.addends is not None:
            addends[:, :size] = self.addends
        matrices = np.pad(self.matrices, [(0, 0), *spare, (0, 0)])
        by_group = matrices.reshape(len(matrices), blocks, -1, LANES, size).mT
        return columns, addends, np.ascontiguousarray(by_group)
