"""Where a problem starts from, if it goes on from an earlier run."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from tfspde.spde.arrays import Floats

if TYPE_CHECKING:
    from tfspde.spde.model.observables.paths import PathObservable
    from tfspde.spde.model.problem import Problem

Stored = Callable[[int, Sequence[int]], Floats]
"""From the index of one of the earlier run's levels, and some trajectories, to a row for each."""
FINEST = -1


class Past(NamedTuple):
    """What an observable of a path has seen in the earlier legs."""

    since: float
    """The start of the first leg that followed it."""
    values: Stored


@dataclass(frozen=True, eq=False)
class Start:
    """The end of the earlier run. Each run of such a chain is a *leg*."""

    leg: int
    """How many legs come before this one."""
    final_states: Stored
    trajectories: int
    """How many the earlier run has."""
    level_by_level: bool
    """Whether each level goes on from its counterpart. Otherwise all go on from the finest."""
    remembered: Problem | None
    """The earlier run with the name of its sampler, if the noise depends on its past."""
    seed: int
    """That of the earlier run."""
    pasts: Mapping[PathObservable, Past]
    """For each observable of a path that the earlier run followed."""

    @property
    def purpose(self) -> bytes:
        """That of this leg's streams, which keeps them apart from those of the other legs."""
        return b" leg %d" % self.leg

    def for_any_levels(self) -> Start:
        """For comparing resolutions: any trajectory starts from some state of the finest level.

        The noise forgets its past, which more modes would not have had.
        """
        states = functools.partial(_repeated, self.final_states, self.trajectories)
        pasts = {
            observable: Past(since, functools.partial(_repeated, values, self.trajectories))
            for observable, (since, values) in self.pasts.items()
        }
        return dataclasses.replace(
            self, final_states=states, level_by_level=False, remembered=None, pasts=pasts
        )

    def levels_before(self, count: int) -> list[int]:
        """Those of the earlier run from which the last `count` levels of this one go on."""
        return [level if self.level_by_level else FINEST for level in range(-count, 0)]


def _repeated(stored: Stored, count: int, level: int, trajectories: Sequence[int]) -> Floats:
    return stored(level, [trajectory % count for trajectory in trajectories])
