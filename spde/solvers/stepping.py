"""The compiled engine: every level of a batch of trajectories, driven by one path of noise each.

A scheme's step is traced once into a program, which the compiled loop then repeats. Where the
modes have one axis, the loop takes eight trajectories at a time as the lanes of its vectors, and
otherwise one. It copies the states that are to be recorded into a block, and returns to Python only
when that is full, when the noise that is drawn runs out, or where Python has a part in the step.
A large trajectory goes a step at a time instead, if threads may share it (see `shared_step`).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.sharing import SharedRoutine, shared_routine
from tfspde.spde.kernels.machine import advance, finish_step
from tfspde.spde.kernels.normals import Normals, room_for_eight
from tfspde.spde.kernels.white import NOT_DRAWN, WhiteNoise
from tfspde.spde.kernels.ziggurat import ziggurat
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.cholesky import WhiteSampler
from tfspde.spde.noise.interface import Window
from tfspde.spde.solvers.costs import useful_threads
from tfspde.spde.solvers.earlier_legs import NOISE_SUM
from tfspde.spde.solvers.engine import Engine, Starts
from tfspde.spde.solvers.jumps import Jumps
from tfspde.spde.solvers.level_program import LevelProgram
from tfspde.spde.solvers.progress import Progress
from tfspde.spde.solvers.recording import NOT_BLOWN_UP
from tfspde.spde.solvers.saving import Saved
from tfspde.spde.solvers.shared_step import SharedStep
from tfspde.spde.threads import threads_allowed, threads_now


class _FlatNoise(NamedTuple):
    """A window of the noise, as the compiled loop takes it."""

    drawn: Floats
    strides: tuple[int, ...]
    """In numbers: for trajectories, intervals and columns."""
    origin: int
    """The interval of its row 0."""

    @classmethod
    def of(cls, window: Window, first_interval: int) -> "_FlatNoise":
        drawn = window.drawn.ravel("K")
        strides = tuple(stride // drawn.itemsize for stride in window.drawn.strides)
        return cls(drawn, strides, first_interval - window.rows.start)


_NO_NOISE = _FlatNoise(np.zeros(0), (0, 0, 0), 0)
_NO_STOPS = np.zeros(0, dtype=np.int64)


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
            LevelProgram(problem, level, self.sampler.grid, self.columns_of(level))
            for level in self.solved_levels
        ]
        self.batch = min(program.batch for program in self.levels)
        self._shared: dict[tuple[Level, int], SharedRoutine] = {}

    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
    ) -> list[Outcome]:
        return self.begin(seed, trajectories, path_request).finish()

    def begin(
        self,
        seed: int,
        trajectories: Sequence[int],
        path_request: PathRequest = NO_PATHS,
        batch: int | None = None,
    ) -> Progress:
        """The trajectories at their start, to be advanced in pieces.

        They are laid out for as many threads as are allowed now.
        """
        batch = batch or self.batch
        outcomes = self.blank_outcomes(trajectories, path_request)
        runs = [
            _LevelRun(program, outcome, batch, path_request, self._for_threads(program))
            for program, outcome in zip(self.levels, outcomes, strict=True)
        ]
        if self._white_noise is None or self.given:
            return Progress(self, seed, trajectories, runs, batch)
        runs[0].white = self._white_noise._replace(eight=room_for_eight())
        return Progress(self, seed, trajectories, runs, batch, draws_in_loop=True)

    @functools.cached_property
    def _white_noise(self) -> WhiteNoise | None:
        """What the loop needs to draw the noise itself, but for the streams. None if it cannot."""
        sampler = self.sampler
        if not isinstance(sampler, WhiteSampler) or len(self.levels) > 1 or self.memory:
            return None
        targets = self.levels[0].noise_targets
        if targets is None or len(targets) != sampler.deviations.shape[1]:
            return None
        return NOT_DRAWN._replace(
            ziggurat=ziggurat(),
            targets=targets,
            deviations=np.ascontiguousarray(sampler.deviations),
            length_of_interval=sampler.length_of_interval,
        )

    def _for_threads(self, program: LevelProgram) -> SharedRoutine | None:
        """The level's routine for the threads that are allowed. None if it would get only one."""
        threads = threads_allowed()
        if threads > 1:
            threads = min(threads, useful_threads(self.problem, program.level))
        if threads == 1:
            return None
        key = program.level, threads
        if key not in self._shared:
            self._shared[key] = shared_routine(program.routine, threads)
        return self._shared[key]


class _LevelRun:
    """Steps one level, a batch at a time. It has a work array for each group of lanes."""

    def __init__(
        self,
        program: LevelProgram,
        outcome: Outcome,
        batch: int,
        path_request: PathRequest,
        shared: SharedRoutine | None,
    ) -> None:
        self.program = program
        self.recorder = program.recorder(path_request)
        self.outcome = outcome
        self.lanes = len(program.places)
        self.shape = program.problem.state_shape(program.level.modes)
        largest_batch = min(len(outcome.final_state), batch)
        self.shared_step = None
        if shared and largest_batch == 1:
            self.all_works = shared.program.works(1)
            self.shared_step = SharedStep(program, shared, self.all_works)
        else:
            self.all_works = program.routine.program.works(math.ceil(largest_batch / self.lanes))
        self.prelude = program.routine.prelude()
        self.white = NOT_DRAWN

    def begin(self, first_row: int, starts: Starts) -> None:
        """Start a batch from these data. Its results go to the outcome from `first_row` on."""
        count = len(starts["initial"])
        self.first_row = first_row
        self.works = self.all_works[: math.ceil(count / self.lanes)]
        self._load(starts)

        self.blow_up_steps = np.full(count, NOT_BLOWN_UP)
        self.any_alive = True
        self.groups = [
            (work, self.blow_up_steps[first : first + self.lanes])
            for work, first in zip(self.works, range(0, count, self.lanes), strict=True)
        ]

        self.intervals_done = 0
        # The numbers of steps after which states are recorded, and the intervals passed by then.
        self.stops = self.recorder.stops(first_row)
        self.stop_intervals = self.program.ends[self.stops]
        self.stops_done = 0
        self.block_length = self.recorder.block_length(count)

    def _load(self, starts: Starts) -> None:
        """Clear what a step hands on, and put the initial data into the states."""
        program = self.program
        for part in program.carried:
            self.works[:, part] = 0
        # Spare lanes repeat the last trajectory, so that they hold nothing slow to compute.
        rows = np.minimum(np.arange(len(self.works) * self.lanes), len(starts["initial"]) - 1)
        level_modes = program.problem.space.within(program.level.modes)
        loaded = program.starts
        if NOISE_SUM in starts:
            loaded = [*loaded, (NOISE_SUM, program.noise_sum)]
        for key, arrays in loaded:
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
        self.intervals_done = min(intervals, int(self.program.ends[-1]))
        if intervals:
            self.stops_done = int(np.searchsorted(self.stop_intervals, intervals, side="right"))

    def assign(self, rows: np.ndarray, states: Floats) -> None:
        """Let the batch's trajectories in these rows jump to these stored states."""
        blown = rows[self.blow_up_steps[rows] != NOT_BLOWN_UP]
        if len(blown):
            self._jumps.forget(blown)
            self.blow_up_steps[blown] = NOT_BLOWN_UP
            self.any_alive = True
        self._jumps.assign(rows, states)

    @functools.cached_property
    def _jumps(self) -> Jumps:
        return Jumps(self.program, self.all_works)

    def take(self, window: Window, first_interval: int, until: int) -> None:
        """Advance until so many intervals have passed, in a window that begins at the first."""
        if self.lanes == 1:
            # The loop then needs each trajectory's paths side by side.
            window = window._replace(drawn=np.ascontiguousarray(window.drawn))
        self._take(_FlatNoise.of(window, first_interval), until)

    def take_white(self, normals: Normals, until: int) -> None:
        """Advance until so many intervals have passed, drawing white noise from these streams."""
        self.white = self.white._replace(words=normals.words)
        self._take(_NO_NOISE, until)

    def _take(self, noise: _FlatNoise, until: int) -> None:
        until = min(until, int(self.program.ends[-1]))
        due = int(np.searchsorted(self.stop_intervals, until, side="right"))
        while self.stops_done < due:
            block = slice(self.stops_done, min(self.stops_done + self.block_length, due))
            keep_after = self.stop_intervals[block]
            # The last block takes the steps after its last stop too, which saves a call.
            end = until if block.stop == due else int(keep_after[-1])
            states = self._advance(noise, end, keep_after)
            self.recorder.record(
                self.outcome, self.first_row, self.stops[block], states, self.blow_up_steps
            )
            self.stops_done = block.stop
        if self.intervals_done < until:
            self._advance(noise, until, _NO_STOPS)

    def _advance(self, noise: _FlatNoise, end: int, keep_after: Integers) -> Floats:
        """Go on to so many intervals. Gives the states after those counts of them, on the way."""
        if not (self.program.routine.callbacks or self.shared_step):
            return self._run_loop(noise, end, keep_after)
        ends = self.program.ends
        states = np.empty((len(self.blow_up_steps), len(keep_after), *self.shape))
        for slot, stop in enumerate([*keep_after.tolist(), end]):
            steps_done, steps_due = np.searchsorted(ends, [self.intervals_done, stop], "right") - 1
            for step in range(steps_done, steps_due):
                if not self.any_alive:
                    break
                self._take_step(noise, step)
            if slot < len(keep_after):
                states[:, slot] = self.states()
        if self.intervals_done < end:
            self._run_loop(noise, end, _NO_STOPS)
        return states

    def _take_step(self, noise: _FlatNoise, step: int) -> None:
        """Go through the intervals that are left of this step, by threads if there is room."""
        end = int(self.program.ends[step + 1])
        if self.shared_step and threads_now() > 1:
            last = end - 1
            if self.intervals_done < last:
                self._run_loop(noise, last, _NO_STOPS)
            self.any_alive = self.shared_step.take(noise, self.white, last, self.blow_up_steps)
            self.intervals_done = end
            return
        self._run_loop(noise, end, _NO_STOPS)
        if self.program.routine.callbacks:
            self._finish_with_python(step)

    def _run_loop(self, noise: _FlatNoise, end: int, keep_after: Integers) -> Floats:
        """As `_advance`. If Python has a part in the step, the loop only takes in the noise."""
        routine = self.program.routine
        loop = self.program.loop
        table = routine.table[:0] if routine.callbacks else routine.table
        count = len(self.blow_up_steps)
        kept = np.zeros((count, len(keep_after), len(self.program.stored), loop.places.shape[1]))
        # Without intervals nothing is drawn, and there may be no streams yet.
        white = self.white if end > self.intervals_done else NOT_DRAWN
        if self.any_alive or white is not NOT_DRAWN:
            code = routine.indices, table, loop
            intervals = self.intervals_done, end
            self.any_alive = advance(
                self.works, *code, *noise, *intervals, self.blow_up_steps, keep_after, kept, white
            )
        self.intervals_done = end
        return kept.reshape(count, len(keep_after), *self.shape)

    def _finish_with_python(self, step: int) -> None:
        """Take a step whose noise is in place, and in which Python has a part."""
        program = self.program
        code = program.routine.indices, program.routine.table, program.loop
        time = program.problem.start_time + step * program.tau
        self.prelude(self.works, time, self.blow_up_steps == NOT_BLOWN_UP)
        self.any_alive = False
        for work, blow_up_steps in self.groups:
            self.any_alive |= finish_step(work, *code, step, blow_up_steps)

    def states(self) -> Floats:
        """The batch's stored states, which are +∞ after a blow-up."""
        now = self.intervals_done
        states = self._run_loop(_NO_NOISE, now, np.array([now]))[:, 0]
        states[self.blow_up_steps != NOT_BLOWN_UP] = math.inf
        return states
