"""Parameters, and the coordinates in which they are searched for.

A coordinate is such that a step of 1 is a large change, but no absurd one.
"""

import math
from dataclasses import dataclass
from typing import Protocol


class Scale(Protocol):
    def coordinate(self, value: float) -> float: ...

    def value(self, coordinate: float) -> float: ...


@dataclass(frozen=True)
class Linear:
    unit: float

    def coordinate(self, value: float) -> float:
        return value / self.unit

    def value(self, coordinate: float) -> float:
        return coordinate * self.unit


@dataclass(frozen=True)
class Logarithmic:
    """For a value that is not negative. It is logarithmic in value^power, above the knee."""

    knee: float
    power: int = 1

    def coordinate(self, value: float) -> float:
        return math.log1p((value / self.knee) ** self.power)

    def value(self, coordinate: float) -> float:
        return float(self.knee * math.expm1(coordinate) ** (1 / self.power))


@dataclass(frozen=True)
class Signed:
    """Linear within the knee, and logarithmic beyond it on both sides."""

    knee: float

    def coordinate(self, value: float) -> float:
        return math.asinh(value / self.knee)

    def value(self, coordinate: float) -> float:
        return self.knee * math.sinh(coordinate)


@dataclass(frozen=True)
class End:
    """Where the search for a parameter stops."""

    searched: float
    limit: float
    """What an interval that reaches this end is said to reach, such as infinity."""
    is_ordinary: bool = False
    """Whether the limit is a value like any other, as no tempering is."""


@dataclass(frozen=True)
class Parameter:
    name: str
    start: float
    scale: Scale
    low: End
    high: End
    widest: float = math.inf
    """In its coordinate, the width of an interval that says nothing."""
    held: bool = False
    """Whether it keeps its start, and is only tested for being wrong."""
    is_amplitude: bool = False
    """Whether it only scales the noise."""
