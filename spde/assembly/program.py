"""The memory of a program: one flat work array, cut into named regions, and a list of indices.

    work   │ norms │ noise │ u │ projected │ values │ to_grid │ ...
             each region begins on a line of the processor's cache

Instructions name their operands by offsets into these two. `kernels.machine` runs them.
"""

import bisect
import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW

Instruction = tuple[int, ...]
"""An operation of `kernels.machine`, and then its arguments."""


def padded(count: int, multiple: int = ROW) -> int:
    """`count`, rounded up to a multiple."""
    return -(-count // multiple) * multiple


def staggered(count: int) -> int:
    """Room for `count` numbers, in an odd number of rows.

    Arrays that lie a power of two apart compete for the same few places in the cache.
    """
    rows = padded(count) // ROW
    if rows % 2 == 0:
        rows += 1
    return rows * ROW


def table_of(instructions: Sequence[Instruction]) -> Integers:
    """The instructions as the rows of an array, filled up with zeros."""
    zeros = (0,) * machine.COLUMNS
    rows = [instruction + zeros[len(instruction) :] for instruction in instructions]
    return np.array(rows, dtype=np.int64).reshape(-1, machine.COLUMNS)


class Region(NamedTuple):
    """A stretch of the work array."""

    name: str
    """For listings and errors. No two regions of a program have the same."""
    offset: int
    size: int
    values: Floats | None
    """Its numbers, if they are fixed. Otherwise it begins as zeros."""


class Program:
    """Hands out the regions and the indices. It holds no work array, but makes fresh ones."""

    def __init__(self) -> None:
        self.size = 0
        """The length of the work array."""
        self.regions: list[Region] = []
        self._offsets: list[int] = []
        self._name_counts: dict[str, int] = {}
        # It begins with a spare entry, so that the array is never empty.
        self._indices = [np.zeros(1, dtype=np.int64)]
        self._index_count = 1

    def copy(self) -> "Program":
        """One with the same regions and indices, to which more can be added."""
        twin = copy.copy(self)
        twin.regions = list(self.regions)
        twin._offsets = list(self._offsets)
        twin._name_counts = dict(self._name_counts)
        twin._indices = list(self._indices)
        return twin

    def reserve(self, count: int, name: str = "array") -> int:
        """The offset of a new region of `count` zeros. A name that is taken gets a number."""
        return self._add_region(name, count, None)

    def place(self, values: Floats, name: str = "numbers") -> int:
        """The offset of a new region that holds these fixed values."""
        return self._add_region(name, values.size, np.ravel(values))

    def index(self, values: ArrayLike) -> int:
        """Append these numbers to the indices, and give their offset there."""
        offset = self._index_count
        numbers = np.asarray(values, dtype=np.int64).ravel()
        self._indices.append(numbers)
        self._index_count += numbers.size
        return offset

    def indices(self) -> Integers:
        """All the indices so far."""
        if len(self._indices) > 1:
            self._indices = [np.concatenate(self._indices)]
        return self._indices[0]

    def region_at(self, offset: int) -> Region:
        """The last region that begins at or before this offset, or else the first."""
        return self.regions[max(bisect.bisect_right(self._offsets, offset) - 1, 0)]

    def work(self) -> Floats:
        """A fresh work array, which begins on a line of the cache."""
        return self.works(1)[0]

    def works(self, count: int) -> Floats:
        """So many fresh work arrays, as the rows of one array."""
        memory = np.zeros(count * self.size + ROW)
        start = -memory.ctypes.data // memory.itemsize % ROW
        works = memory[start : start + count * self.size].reshape(count, self.size)
        for region in self.regions:
            if region.values is not None:
                works[:, region.offset : region.offset + region.size] = region.values
        return works

    def _add_region(self, name: str, size: int, values: Floats | None) -> int:
        uses = self._name_counts.get(name, 0) + 1
        self._name_counts[name] = uses
        offset = self.size
        self.regions.append(Region(name if uses == 1 else f"{name}#{uses}", offset, size, values))
        self._offsets.append(offset)
        self.size += staggered(size)
        return offset
