"""One flat array that holds everything a level's time loop touches."""

import numpy as np

from .arrays import Floats

_LINE = 8


class Workspace:
    """Collects regions, each starting on a cache line."""

    def __init__(self) -> None:
        self.size = 0
        self._filled: list[tuple[int, Floats]] = []

    def reserve(self, count: int) -> int:
        """The offset of `count` zeros."""
        offset = self.size
        # An odd number of lines keeps regions of equal size out of each other's cache sets.
        self.size += (-(-count // _LINE) | 1) * _LINE
        return offset

    def place(self, values: Floats) -> int:
        """The offset of a copy of `values`."""
        offset = self.reserve(values.size)
        self._filled.append((offset, np.ravel(values)))
        return offset

    def build(self) -> Floats:
        padded = np.zeros(self.size + _LINE)
        skip = -padded.ctypes.data // 8 % _LINE
        work = padded[skip : skip + self.size]
        for offset, values in self._filled:
            work[offset : offset + values.size] = values
        return work
