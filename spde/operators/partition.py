"""Which unknowns a linear operator couples.

Along each axis the modes fall into groups. A *block* is a product of one group from each axis, with
all fields. For 6 modes along one axis, where - stands for an absent member:

    SINGLE   0 │ 1 │ 2 │ 3 │ 4 │ 5
    PAIRS    - 0 │ 1 2 │ 3 4 │ 5 -       the sine and the cosine of each wave on a circle
    ALL      0 1 2 3 4 5
"""

import functools
import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tfspde.spde.arrays import Floats, Integers

MAX_UNKNOWNS = 5000
"""Of one dense matrix, which then takes 200 MB. Its functions take some 100 of its products."""
ABSENT = -1
"""In place of a member that a level does not have. Its row and its column hold zeros."""


class Reach(IntEnum):
    """Which modes along an axis are coupled. Each takes in the one before."""

    SINGLE = 0
    PAIRS = 1
    ALL = 2


@dataclass(frozen=True)
class Partition:
    shape: tuple[int, ...]
    """The modes along each axis."""
    reaches: tuple[Reach, ...]
    fields: int

    @property
    def group_counts(self) -> tuple[int, ...]:
        return tuple(groups for groups, _ in self._extents)

    @property
    def group_sizes(self) -> tuple[int, ...]:
        return tuple(size for _, size in self._extents)

    @property
    def _extents(self) -> list[tuple[int, int]]:
        """The number of groups along each axis, and their size."""
        extents = []
        for count, reach in zip(self.shape, self.reaches, strict=True):
            by_reach = {
                Reach.SINGLE: (count, 1),
                Reach.PAIRS: (count // 2 + 1, 2),
                Reach.ALL: (1, count),
            }
            extents.append(by_reach[reach])
        return extents

    @property
    def blocks(self) -> int:
        return math.prod(self.group_counts)

    @property
    def size(self) -> int:
        """The members of a block."""
        return self.fields * math.prod(self.group_sizes)

    @property
    def entries(self) -> int:
        """The numbers in a matrix."""
        return self.blocks * self.size**2

    @property
    def fits(self) -> bool:
        """Whether it is within the limit. Pairs have none."""
        return Reach.ALL not in self.reaches or self.entries <= MAX_UNKNOWNS**2

    def groups(self, axis: int) -> Integers:
        """The modes along one axis, with the shape (groups, members)."""
        count, size = self._extents[axis]
        first = ABSENT if self.reaches[axis] == Reach.PAIRS else 0
        modes = first + np.arange(count * size).reshape(count, size)
        return np.where(modes < self.shape[axis], modes, ABSENT)

    @functools.cached_property
    def modes(self) -> Integers:
        """Each block's modes, as places in one field's flat coefficients; (blocks, modes)."""
        modes = np.zeros((1, 1), dtype=np.int64)
        for axis, count in enumerate(self.shape):
            earlier = modes[:, None, :, None]
            along = self.groups(axis)[None, :, None, :]
            absent = (earlier == ABSENT) | (along == ABSENT)
            joined = np.where(absent, ABSENT, earlier * count + along)
            modes = joined.reshape(len(modes) * self.group_counts[axis], -1)
        return modes

    @functools.cached_property
    def members(self) -> Integers:
        """Each block's unknowns, field by field, as places in a flat vector; (blocks, size)."""
        starts = math.prod(self.shape) * np.arange(self.fields)
        modes = self.modes[:, None, :]
        members = np.where(modes == ABSENT, ABSENT, starts[:, None] + modes)
        return members.reshape(self.blocks, self.size)

    def by_block(self, vector: np.ndarray, absent: int = 0) -> np.ndarray:
        """From the shape (fields, *shape) to (blocks, size), with `absent` for those members."""
        return np.append(vector, absent)[self.members]

    def by_field(self, values: np.ndarray) -> np.ndarray:
        """From the shape (blocks, size) back to (fields, *shape)."""
        flat = np.empty(self.fields * math.prod(self.shape) + 1, dtype=values.dtype)
        flat[self.members] = values
        return flat[:-1].reshape(self.fields, *self.shape)

    def inside(self, finer: "Partition") -> tuple[Integers, Integers]:
        """Where its blocks stand among a finer level's, and its members within one of those."""
        blocks = np.arange(finer.blocks).reshape(finer.group_counts)
        members = np.arange(finer.size).reshape(self.fields, *finer.group_sizes)
        return (
            blocks[tuple(map(slice, self.group_counts))].ravel(),
            members[:, *map(slice, self.group_sizes)].ravel(),
        )

    def padded(self, entries: Floats, finer: "Partition") -> Floats:
        """A matrix of these blocks as one of a finer level's, with zeros for the further modes."""
        if finer == self:
            return entries
        blocks, members = self.inside(finer)
        result = np.zeros((finer.blocks, finer.size, finer.size))
        result[np.ix_(blocks, members, members)] = entries
        return result
