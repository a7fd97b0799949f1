"""From the states that an engine hands over, a block of steps at a time, to a level's outcome.

All that lasts from one block to the next is in the outcome, so a run can stop between any two.
"""

import functools
import math

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.observables import Observable, measured
from tfspde.spde.model.observables.paths import Arrival, Reached, Stretch
from tfspde.spde.model.outcome import Outcome, PathRequest
from tfspde.spde.model.problem import Level, Problem

NOT_BLOWN_UP = -1
"""In place of the step in which a trajectory blew up."""
# The coefficients of a block. So many stay in the processor's cache while they are measured.
_BLOCK_NUMBERS = 2**17


def measured_block(
    problem: Problem, level: Level, steps: Integers, states: Floats, observable: Observable
) -> Floats:
    """Of a level's states after so many steps; their shape is (trajectories, steps, *state)."""
    count, times, *shape = states.shape
    if not times:
        return np.empty((count, 0))
    flat = states.reshape(count * times, *shape)
    lifted = None
    if problem.equation.lift:
        state_times = problem.start_time + steps * (problem.final_time / level.steps)
        lifted = problem.equation.lifted(np.tile(state_times, count))
    return measured(observable, problem.space, level.modes, flat, lifted).reshape(count, times)


class _Wanted:
    """The numbers of steps whose states or values go, in this order, along an axis of an array."""

    def __init__(self, steps: Integers) -> None:
        self._order = np.argsort(steps, kind="stable")
        self.steps = steps[self._order]

    def among(self, steps: Integers) -> tuple[Integers | slice, Integers | slice]:
        """For those in a block with these steps: their places on the axis, and in the block."""
        first = np.searchsorted(self.steps, steps[0])
        end = np.searchsorted(self.steps, steps[-1], side="right")
        in_block = np.searchsorted(steps, self.steps[first:end])
        return _as_slice(self._order[first:end]), _as_slice(in_block)

    def copy(self, steps: Integers, block: Floats, to: Floats) -> None:
        """From a block into an array. Both have trajectories first, and `to` may have fewer."""
        if len(self.steps) and len(to):
            places, in_block = self.among(steps)
            to[:, places] = block[: len(to), in_block]


def _as_slice(indices: Integers) -> Integers | slice:
    """The same, as a slice if they follow each other. That spares NumPy a copy."""
    if len(indices) and (len(indices) == 1 or (np.diff(indices) == 1).all()):
        return slice(indices[0], indices[-1] + 1)
    return indices


class Recorder:
    """Fills the outcomes of one level. It is not changed by that, so threads may share it."""

    def __init__(self, problem: Problem, level: Level, path_request: PathRequest) -> None:
        self.problem = problem
        self.level = level
        self.path_request = path_request
        self.tau = problem.final_time / level.steps
        self.last = problem.steps_taken(level.steps)

        snapshots = problem.snapshot_steps(level.steps)
        shares = np.asarray(path_request.shares, dtype=float)
        series = problem.series_steps(level.steps)
        self._snapshots = _Wanted(snapshots)
        self._watched = _Wanted((shares * self.last).astype(np.int64))
        self._series = _Wanted(np.arange(series.start, series.stop, series.step))
        self._since = problem.followed_since
        self._followed = _Wanted(np.append(snapshots, self.last))

    def stops(self, first_row: int) -> Integers:
        """The numbers of steps whose states it needs of the batch that begins at this row."""
        if first_row < self.path_request.trajectories and not self.problem.followed:
            return np.union1d(self._usual_stops, self._watched.steps)
        return self._usual_stops

    @functools.cached_property
    def _usual_stops(self) -> Integers:
        if self.problem.followed:
            return np.arange(self.last + 1)
        return np.union1d(self._followed.steps, self._series.steps)

    def block_length(self, trajectories: int) -> int:
        """The most stops that a block of so many trajectories should have."""
        numbers = trajectories * math.prod(self.problem.state_shape(self.level.modes))
        return max(1, _BLOCK_NUMBERS // max(numbers, 1))

    def record(
        self,
        outcome: Outcome,
        first_row: int,
        steps: Integers,
        states: Floats,
        blow_up_steps: Integers,
    ) -> None:
        """Take a batch's states at its next stops; shape (trajectories, steps, *state).

        `blow_up_steps` has the index of the step in which each trajectory blew up, if it has. What
        `states` holds from then on does not matter, and is overwritten.
        """
        rows = slice(first_row, first_row + len(states))
        blown = blow_up_steps != NOT_BLOWN_UP
        ended = np.zeros(states.shape[:2], dtype=bool)
        if blown.any():
            ended[blown] = steps > blow_up_steps[blown, None]
            states[ended] = math.inf
        outcome.blow_up_time[rows] = np.where(blown, self._times(blow_up_steps + 1), np.nan)

        if steps[-1] == self.last:
            outcome.final_state[rows] = states[:, -1]
        self._snapshots.copy(steps, states, outcome.snapshots[rows])
        if len(outcome.path[rows]):
            self._watched.copy(steps, states, outcome.path[rows])
        if self.problem.followed:
            self._follow(outcome, rows, steps, states, ended)
        if len(self._series.steps):
            places, in_block = self._series.among(steps)
            for number, observable in enumerate(self.problem.series):
                if observable not in self.problem.followed:
                    values = measured_block(
                        self.problem, self.level, steps[in_block], states[:, in_block], observable
                    )
                    outcome.series[rows, places, number] = values

    def _times(self, steps: Integers) -> Floats:
        return self.problem.start_time + steps * self.tau

    def _follow(
        self, outcome: Outcome, rows: slice, steps: Integers, states: Floats, ended: np.ndarray
    ) -> None:
        """Take the observables of the paths through a block, which has every step."""
        problem = self.problem
        running = dict(zip(problem.followed, outcome.running[rows].swapaxes(0, 1), strict=True))
        times = self._times(steps)
        if steps[-1] == self.level.steps:
            # A path that never arrives has the final time itself, whatever the rounding.
            times[-1] = problem.start_time + problem.final_time
        measure = functools.partial(measured_block, problem, self.level, steps, states)
        stretch = Stretch(times, self.tau, problem.start_time, self._since, ended, measure, running)
        with np.errstate(all="ignore"):
            by_observable = {each: stretch.values(each) for each in problem.followed}

        # A blow-up is an arrival's sequel, or else a failure, after which nothing is known.
        failed = ended.copy()
        for observable, values in by_observable.items():
            if isinstance(observable, Reached):
                failed &= values == 0

        def stored(observable: Observable, in_block: Integers | slice) -> Floats:
            values = stretch.values(observable)[:, in_block]
            unknown = failed if isinstance(observable, Arrival) else ended
            return np.where(unknown[:, in_block] | ~np.isfinite(values), math.inf, values)

        places, in_block = self._followed.among(steps)
        for number, observable in enumerate(problem.followed):
            outcome.followed[rows, places, number] = stored(observable, in_block)
        if len(self._series.steps):
            places, in_block = self._series.among(steps)
            for number, of_series in enumerate(problem.series):
                if of_series in by_observable:
                    outcome.series[rows, places, number] = stored(of_series, in_block)
