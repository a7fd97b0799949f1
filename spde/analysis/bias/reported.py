"""What a user is shown of one case."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.observables.paths import Arrival
from tfspde.spde.model.problem import Level, Problem

NORM = "norm"
"""‖u‖², summed over the fields."""
SQUARE = "square"
"""The integral of one field's square."""
FIELD = "field"
"""The mean of one field as a function of place, compared in L²."""
OBSERVABLE = "observable"
ERROR = "error"
"""The squared distance of two neighbouring levels, in a study that refines the modes."""

MOST_FIELD_TIMES = 16
"""Whole fields are costly to compare, and only decide on a warning, so a few times will do."""


class Figure(NamedTuple):
    kind: str
    name: str = ""
    """Of the field or the observable. For an error, the index of its pair of levels."""


@dataclass(frozen=True)
class Reported:
    problem: Problem
    observables: Mapping[str, Observable]
    trajectories: int
    """How many stand behind the means. A bias need only be known beside their sampling error."""
    field_times: tuple[float, ...] = ()
    """Those at which whole fields are shown."""
    series_times: tuple[float, ...] = ()
    """Those at which the observables are compared."""
    shows_end: bool = True
    """Whether the figures at the final time stand by themselves."""
    tolerated_step_share: float = math.inf
    """If the step moves a figure by more than this share of it, other schemes are tried."""
    vague_share: float = math.inf
    """Where biases are not shown with their errors: the share of the norm from which such an
    error is reported as a gap in the checks."""
    blows_up: bool = False
    """Whether trajectories may blow up once they have arrived. Their states then show nothing."""

    def of_arrivals(self) -> "Reported":
        """What is left to show if trajectories blow up: first times, and who reached them."""
        arrivals = {
            name: each for name, each in self.observables.items() if isinstance(each, Arrival)
        }
        return dataclasses.replace(self, observables=arrivals, field_times=(), blows_up=True)

    @property
    def level(self) -> Level:
        """The finest, whose biases are measured."""
        return self.problem.levels[-1]

    @property
    def compared_times(self) -> Floats:
        fields = thinned(self.field_times, MOST_FIELD_TIMES)
        return np.union1d(fields, self.series_times)


def thinned(times: Sequence[float], most: int) -> Sequence[float]:
    """About so many of the times, with the first and the last.

    They are spaced a little unevenly, so that they do not all meet an oscillation at one phase.
    """
    if len(times) <= most:
        return times
    places = np.linspace(0, len(times) - 1, most)
    jitter = (np.arange(most) ** 2 * math.sqrt(2)) % 1 - 0.5
    places[1:-1] += jitter[1:-1] * (places[1] - 1)
    return tuple(times[index] for index in np.unique(places.round().astype(int)))
