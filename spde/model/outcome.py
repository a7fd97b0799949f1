"""What solving one level gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables.paths import PathObservable, blank_running


class PathRequest(NamedTuple):
    """Asks for the first few trajectories' states at these shares of each level's steps."""

    trajectories: int = 0
    shares: Sequence[float] = ()


NO_PATHS = PathRequest()


class Outcome(NamedTuple):
    """One level's results for some trajectories."""

    final_state: Floats
    """Shape (trajectories, *state). All +inf after a blow-up."""
    snapshots: Floats
    """Shape (trajectories, times, *state)."""
    blow_up_time: Floats
    """Shape (trajectories,). NaN where there was none."""
    path: Floats
    """The states that a `PathRequest` asked for. Shape (its trajectories, its shares, *state)."""
    series: Floats
    """Shape (trajectories, times, observables)."""
    followed: Floats
    """The observables of the path, up to each snapshot and then up to the end. Shape (trajectories,
    snapshots + 1, those observables)."""
    running: Floats
    """What those keep from step to step. Shape (trajectories, those observables, a few)."""

    @classmethod
    def blank(
        cls,
        count: int,
        shape: tuple[int, ...],
        times: int = 0,
        path_request: PathRequest = NO_PATHS,
        series: tuple[int, int] = (0, 0),
        followed: tuple[PathObservable, ...] = (),
    ) -> "Outcome":
        """Room for `count` trajectories whose states have this shape, with no blow-up so far.

        `times` counts the snapshots, and `series` the times and the observables of the series.
        """
        return cls(
            final_state=np.empty((count, *shape)),
            snapshots=np.empty((count, times, *shape)),
            blow_up_time=np.full(count, np.nan),
            path=np.empty((path_request.trajectories, len(path_request.shares), *shape)),
            series=np.empty((count, *series)),
            followed=np.empty((count, times + 1, len(followed))),
            running=blank_running(followed, count),
        )

    def only(self, rows: Any) -> "Outcome":
        """Some of the trajectories, with all that was watched."""
        return Outcome(
            final_state=self.final_state[rows],
            snapshots=self.snapshots[rows],
            blow_up_time=self.blow_up_time[rows],
            path=self.path,
            series=self.series[rows],
            followed=self.followed[rows],
            running=self.running[rows],
        )
