"""The compiled engine: every level of a batch of trajectories, driven by one path of noise each.

A scheme's step is traced once into a program, which the compiled loop then repeats. Where the
modes have one axis, the loop takes eight trajectories at a time as the lanes of its vectors, and
otherwise one. It returns to Python only where a state is to be recorded, or where Python has a
part in the step.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.machine import advance, finish_step
from tfspde.spde.model.observables import measured
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.interface import Window
from tfspde.spde.solvers.engine import Engine, Starts
from tfspde.spde.solvers.jumps import jump
from tfspde.spde.solvers.level_program import LevelProgram
from tfspde.spde.solvers.progress import Progress
from tfspde.spde.solvers.saving import Saved

# The coefficients of a series' states that are gathered before they are measured together.
_MEASURED_AT_ONCE = 2**17
# In place of the step at which a trajectory blew up.
_NOT_BLOWN_UP = -1


class Stepper(Engine):
    """The compiled engine.

    Attributes:
        levels: The program of each level that it solves.
        batch: How many trajectories it steps together.
    """

    def __init__(
        self, problem: Problem, spare_bytes: float = math.inf, *, finest_only: bool = False
    ) -> None:
        super().__init__(problem, spare_bytes, finest_only=finest_only)
        self.levels = [
            LevelProgram(problem, level, self.sampler.grid, self.columns)
            for level in self.solved_levels
        ]
        self.batch = min(program.batch for program in self.levels)

    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
    ) -> list[Outcome]:
        return self.begin(seed, trajectories, path_request).finish()

    def begin(
        self, seed: int, trajectories: Sequence[int], path_request: PathRequest = NO_PATHS
    ) -> Progress:
        """The trajectories at their start, to be advanced in pieces."""
        runs = [_LevelRun(program, len(trajectories), path_request) for program in self.levels]
        return Progress(self, seed, trajectories, runs, self.batch)


class _LevelRun:
    """Steps one level, a batch at a time. It has a work array for each group of lanes."""

    def __init__(self, program: LevelProgram, count: int, path_request: PathRequest) -> None:
        self.program = program
        self.recorder = _Recorder(program, count, path_request)
        self.lanes = len(program.places)
        self.shape = program.problem.state_shape(program.level.modes)
        largest_batch = min(count, program.batch)
        self.all_works = program.routine.program.works(math.ceil(largest_batch / self.lanes))
        self.prelude = program.routine.prelude()

    @property
    def outcome(self) -> Outcome:
        return self.recorder.outcome

    def begin(self, first_row: int, starts: Starts) -> None:
        """Start a batch from these data. Its results go to the outcome from `first_row` on."""
        count = len(starts["initial"])
        self.first_row = first_row
        self.works = self.all_works[: math.ceil(count / self.lanes)]
        self._load(starts)

        self.blow_up_steps = np.full(count, _NOT_BLOWN_UP)
        self.any_alive = True
        self.groups = [
            (work, self.blow_up_steps[first : first + self.lanes])
            for work, first in zip(self.works, range(0, count, self.lanes), strict=True)
        ]

        self.intervals_done = 0
        # The numbers of steps after which Python has something to do.
        if self.program.routine.callbacks:
            self.stops: Iterator[int] = iter(range(len(self.program.ends)))
        else:
            self.stops = self.recorder.stops(first_row)
        self.next_stop: int | None = next(self.stops)

    def _load(self, starts: Starts) -> None:
        """Clear what a step hands on, and put the initial data into the states."""
        program = self.program
        for part in program.carried:
            self.works[:, part] = 0
        # Spare lanes repeat the last trajectory, so that they hold nothing slow to compute.
        rows = np.minimum(np.arange(len(self.works) * self.lanes), len(starts["initial"]) - 1)
        level_modes = program.problem.space.within(program.level.modes)
        for key, arrays in program.starts:
            data = starts[key][rows]
            for field, offset in enumerate(arrays):
                by_group = data[:, field][level_modes].reshape(-1, *program.places.shape)
                self.works[:, offset + program.places] = by_group

    def held(self) -> Saved:
        """The very arrays, beside the outcome's, on which the rest of the batch depends."""
        parts = enumerate(self.program.saved_parts)
        arrays = {f"work_{number}": self.works[:, part] for number, part in parts}
        return arrays | {"blow_up_steps": self.blow_up_steps}

    def skip_to(self, intervals: int) -> None:
        """Take it that so many intervals have passed, since `held` was filled for that place."""
        self.intervals_done = intervals
        while intervals and self.next_stop is not None:
            if self.program.ends[self.next_stop] > intervals:
                break
            self.next_stop = next(self.stops, None)

    def assign(self, rows: np.ndarray, states: Floats) -> None:
        """Let the batch's trajectories in these rows jump to these stored states."""
        jump(self.program, self.works, rows, states, self.blow_up_steps[rows] != _NOT_BLOWN_UP)
        self.blow_up_steps[rows] = _NOT_BLOWN_UP
        self.any_alive = True

    def take(self, window: Window, first_interval: int, until: int) -> None:
        """Advance until so many intervals have passed, in a window that begins at the first."""
        program = self.program
        routine = program.routine
        # The loop takes the noise flat, with strides in numbers and the interval of its row 0.
        drawn = window.drawn.ravel("K")
        strides = tuple(stride // drawn.itemsize for stride in window.drawn.strides)
        origin = first_interval - window.rows.start
        # If Python has a part in the step, the loop only takes in the noise.
        table = routine.table[:0] if routine.callbacks else routine.table
        code = routine.indices, table, program.loop

        while self.next_stop is not None:
            stop_interval = int(program.ends[self.next_stop])
            reached = stop_interval <= until
            end = stop_interval if reached else until
            if self.intervals_done < end and self.any_alive:
                intervals = origin, self.intervals_done, end
                self.any_alive = advance(
                    self.works, *code, drawn, strides, *intervals, self.blow_up_steps
                )
                if routine.callbacks and reached:
                    self._finish_with_python(self.next_stop - 1)
            self.intervals_done = end
            if not reached:
                return
            if self.recorder.wants(self.next_stop):
                self.recorder.record(
                    self.next_stop, self.first_row, self.states(), self.blow_up_steps
                )
            self.next_stop = next(self.stops, None)

    def _finish_with_python(self, step: int) -> None:
        """Take a step whose noise is in place, and in which Python has a part."""
        program = self.program
        code = program.routine.indices, program.routine.table, program.loop
        time = program.problem.start_time + step * program.tau
        self.prelude(self.works, time, self.blow_up_steps == _NOT_BLOWN_UP)
        self.any_alive = False
        for work, blow_up_steps in self.groups:
            self.any_alive |= finish_step(work, *code, step, blow_up_steps)

    def states(self) -> Floats:
        """The batch's stored states, which are +∞ after a blow-up."""
        places = self.program.places
        parts = []
        with np.errstate(all="ignore"):
            for factors in self.program.stored:
                terms = (
                    factor * self.works.take(offset + places, axis=1)
                    for offset, factor in factors.items()
                )
                parts.append(sum(terms))
        # The axes are the group, the lane, the part of the state and then the modes.
        by_lane = np.stack(parts, axis=2).reshape(-1, *self.shape)
        states = by_lane[: len(self.blow_up_steps)]
        states[self.blow_up_steps != _NOT_BLOWN_UP] = math.inf
        return states


class _Recorder:
    """Fills one level's outcome from the states of its batches."""

    def __init__(self, program: LevelProgram, count: int, path_request: PathRequest) -> None:
        self.problem = program.problem
        self.level = program.level
        self.tau = program.tau
        self.outcome = self.problem.blank_outcome(self.level, count, path_request)
        self.series_steps = self.problem.series_steps(self.level.steps)
        self.destinations = self.problem.destinations(self.level, self.outcome, path_request)
        self.unwatched_stops = sorted(self.problem.destinations(self.level, self.outcome, NO_PATHS))
        self.unmeasured: list[Floats] = []

    def stops(self, first_row: int) -> Iterator[int]:
        """The numbers of steps after which the batch that begins at this row is recorded."""
        watched = first_row < len(self.outcome.path)
        for_states = sorted(self.destinations) if watched else self.unwatched_stops
        merged = heapq.merge(for_states, self.series_steps)
        return (stop for stop, _ in itertools.groupby(merged))

    def wants(self, steps: int) -> bool:
        return steps in self.series_steps or steps in self.destinations

    def record(self, steps: int, first_row: int, states: Floats, blow_up_steps: Integers) -> None:
        """Take a batch's states after so many steps."""
        rows = slice(first_row, first_row + len(states))
        if steps in self.series_steps:
            self.unmeasured.append(states)
            enough = len(self.unmeasured) * states.size > _MEASURED_AT_ONCE
            if enough or steps == self.series_steps[-1]:
                self._measure(rows, self.series_steps.index(steps) + 1)
        if steps in self.destinations:
            times = (blow_up_steps + 1) * self.tau
            self.outcome.blow_up_time[rows] = np.where(
                blow_up_steps == _NOT_BLOWN_UP, np.nan, times
            )
            for array in self.destinations[steps]:
                # The array of the watched trajectories may end inside this batch.
                array[rows] = states[: len(array[rows])]

    def _measure(self, rows: slice, end: int) -> None:
        """Measure the states that wait, which are the entries of the series before `end`."""
        states = np.stack(self.unmeasured, axis=1)
        self.unmeasured = []
        count, times, *shape = states.shape
        flat = states.reshape(count * times, *shape)
        for number, observable in enumerate(self.problem.series):
            values = measured(observable, self.problem.space, self.level.modes, flat)
            self.outcome.series[rows, end - times : end, number] = values.reshape(count, times)
