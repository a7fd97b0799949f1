"""Measurements on a lattice of times."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats


@dataclass(frozen=True)
class Times:
    """Evenly spaced times, and whether a likelihood takes the differences of the values there."""

    first: float
    step: float
    count: int
    differenced: bool = True

    @property
    def span(self) -> float:
        return self.step * (self.count - 1)

    @property
    def points(self) -> Floats:
        return self.first + self.step * np.arange(self.count)

    @property
    def size(self) -> int:
        """The length of a series that a likelihood sees."""
        return self.count - 1 if self.differenced else self.count

    def as_seen(self, values: Floats, axis: int = -1) -> Floats:
        """What a likelihood sees of values at these times."""
        return np.diff(values, axis=axis) if self.differenced else values


@dataclass(frozen=True)
class Record:
    times: Times
    values: Floats
    """Of the shape (replicates, times, sensors), with NaN in the gaps."""

    @property
    def observed(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def has_partial_gaps(self) -> bool:
        """Whether some sensors, but not all, are missing at some time."""
        observed = self.observed
        return bool((observed.any(axis=2) & ~observed.all(axis=2)).any())

    def without_first(self, count: int) -> "Record":
        first = self.times.first + count * self.times.step
        times = dataclasses.replace(self.times, first=first, count=self.times.count - count)
        return Record(times, self.values[:, count:])

    def interpolated(self) -> Floats:
        """The values with straight lines across the gaps, and 0 where a series has no value."""
        values = self.values.copy()
        missing = np.isnan(values)
        steps = np.arange(self.times.count)
        for replicate, sensor in np.argwhere(missing.any(axis=1)):
            series = values[replicate, :, sensor]
            seen = ~missing[replicate, :, sensor]
            series[:] = np.interp(steps, steps[seen], series[seen]) if seen.any() else 0
        return values
