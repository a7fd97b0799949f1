"""Where the coefficients of one field lie within their region.

They lie in panels (see `kernels.panels`), so that a transform along the first axis runs down the
rows. With one axis there is one panel, whose lanes are 8 trajectories:

              trajectory 0 ... 7
    row 0     u[0] u[0]   ...  u[0]
    row 1     u[1] u[1]   ...  u[1]

With more axes a region holds one trajectory, and the lanes run along the last axis. For 3 × 10:

    panel 0   row 0    u[0,0] u[0,1] u[0,2] ... u[0,7]
              row 1    u[1,0] u[1,1] u[1,2] ... u[1,7]
              row 2    u[2,0] u[2,1] u[2,2] ... u[2,7]
    panel 1   row 0    u[0,8] u[0,9]   0    ...   0
              row 1    u[1,8] u[1,9]   0    ...   0
              row 2    u[2,8] u[2,9]   0    ...   0

With three axes, u[:, j, 0:8] is panel j, and the panels of u[:, j, 8:16] follow all those.
"""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Integers
from tfspde.spde.assembly.program import padded
from tfspde.spde.kernels.simd import ROW


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    """The modes along each axis."""

    @property
    def batched(self) -> bool:
        """Whether the lanes are trajectories."""
        return len(self.shape) == 1

    @property
    def panels(self) -> int:
        if self.batched:
            return 1
        return math.prod(self.shape[1:-1]) * padded(self.shape[-1]) // ROW

    @property
    def size(self) -> int:
        """The length of a region. Its rows are even in number, as sums take two at a time."""
        return padded(self.panels * self.shape[0], 2) * ROW

    @property
    def places(self) -> Integers:
        """The offset of each coefficient within the region; shape (trajectories, *shape)."""
        first, *others = np.indices(self.shape, sparse=True)
        if self.batched:
            return first * ROW + np.arange(ROW)[:, None]

        *middle, last = others
        panel = last // ROW
        for index, modes in reversed(list(zip(middle, self.shape[1:-1], strict=True))):
            panel = panel * modes + index
        row = panel * self.shape[0] + first
        return (row * ROW + last % ROW)[None]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A number for each mode, laid out to multiply a region: one a row, if it is `batched`."""
        if self.batched:
            result = np.zeros(self.size // ROW, dtype=values.dtype)
            result[: self.shape[0]] = values
        else:
            result = np.zeros(self.size, dtype=values.dtype)
            result[self.places[0]] = values
        return result


@dataclass(frozen=True)
class WideLayout(Layout):
    """With no space a field is one number, so all the rows of its region hold trajectories."""

    trajectories: int
    """A multiple of 32, as its sums take four rows at a time."""

    @property
    def size(self) -> int:
        return self.trajectories

    @property
    def places(self) -> Integers:
        return np.arange(self.trajectories)[:, None]

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.full(self.size // ROW, values)
