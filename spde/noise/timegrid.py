"""The time points at which the noise is needed."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers


@dataclass(frozen=True)
class TimeGrid:
    """The union of uniform grids on [0, final_time].

    Points are exact fractions of the final time, so that shared points coincide and equal
    intervals have equal lengths.
    """

    final_time: float
    numerators: Integers
    denominators: Integers
    lattice: int
    """The number of steps of the coarsest uniform grid that holds every point."""

    @classmethod
    def union(cls, final_time: float, steps: Iterable[int]) -> "TimeGrid":
        """The grid of all points of the uniform grids with these numbers of steps."""
        counts = sorted(set(steps))
        numerators = np.concatenate([np.arange(count + 1) for count in counts])
        denominators = np.repeat(counts, np.add(counts, 1))
        _, first = np.unique(numerators / denominators, return_index=True)
        return cls(final_time, numerators[first], denominators[first], math.lcm(*counts))

    @property
    def size(self) -> int:
        """The number of intervals."""
        return len(self.numerators) - 1

    @property
    def uniform(self) -> bool:
        """Whether all intervals are equal."""
        return self.size == self.lattice

    @property
    def times(self) -> Floats:
        """The size + 1 points."""
        return self.numerators / self.denominators * self.final_time

    @property
    def lengths(self) -> Floats:
        """The length of each interval, from the exact difference of its ends."""
        top = self.numerators
        bottom = self.denominators
        gaps = top[1:] * bottom[:-1] - top[:-1] * bottom[1:]
        return gaps / (bottom[1:] * bottom[:-1]) * self.final_time

    def filled(self) -> "TimeGrid":
        """The coarsest uniform grid that holds this one."""
        return TimeGrid.union(self.final_time, [self.lattice])

    def positions(self, steps: int) -> Integers:
        """Where the steps + 1 points of one of the united grids stand."""
        return np.searchsorted(self.numerators / self.denominators, np.arange(steps + 1) / steps)
