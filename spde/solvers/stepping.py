"""The stepping engine: every level of a trajectory, driven by one noise path.

A scheme's step is traced once into a program, which the compiled loop then repeats. Where the
modes have one axis it takes eight trajectories at a time, and otherwise one.
"""

import heapq
import itertools
import math

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.machine import Loop, advance, finish_step
from tfspde.spde.kernels.normals import Normals
from tfspde.spde.model.observables import measured
from tfspde.spde.model.problem import UNWATCHED, Level, Outcome, Problem, Watch
from tfspde.spde.noise.interface import Window
from tfspde.spde.noise.streams import stream_state
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.tracing import TracedStep, offsets

_MEASURED_AT_ONCE = 2**17


class Stepper(Engine):
    """The compiled engine."""

    def __init__(
        self, problem: Problem, spare_bytes: float = math.inf, *, finest_only: bool = False
    ) -> None:
        super().__init__(problem, spare_bytes, finest_only=finest_only)
        self.levels = [
            _Level(problem, level, self.sampler.grid, self.columns) for level in self.solved_levels
        ]

    def solve(self, seed: int, trajectories: list[int], watch: Watch = UNWATCHED) -> list[Outcome]:
        walks = [_Walk(level, len(trajectories), watch) for level in self.levels]
        lanes = self.problem.space.batch
        for start in range(0, len(trajectories), lanes):
            batch = trajectories[start : start + lanes]
            initial = self.initial_states(seed, batch)
            for walk in walks:
                walk.begin(start, initial)
            first, normals = 0, Normals.of([stream_state(seed, index) for index in batch])
            for window in self.sampler.windows(normals, self.spare_bytes):
                for walk in walks:
                    walk.take(window, first)
                first += len(window.rows)
        return [walk.outcome for walk in walks]


class _Level:
    """One level's program."""

    def __init__(self, problem: Problem, level: Level, grid: TimeGrid, columns: Integers) -> None:
        step = TracedStep(problem, level)
        assembler, layout, scheme = step.assembler, step.assembler.layout, problem.scheme
        self.problem, self.own, self.tau = problem, step.own, step.tau
        self.modes, self.steps = level
        self.shape, self.places = problem.state_shape(level.modes), layout.places
        self.ends = grid.positions(level.steps)[: problem.steps_taken(level.steps) + 1]
        """The interval at which each step begins, and that at which the last has ended."""
        states = [step.state() for _ in range(scheme.states)]
        self.starts = dict(zip(map(tuple, map(offsets, states)), scheme.starts, strict=False))
        self.solution = [part for stored in scheme.stored(*states) for part in stored.parts]
        self.carried = step.assign(states, scheme.step(step, *states))

        def by_field(values: np.ndarray) -> np.ndarray:
            return np.concatenate([layout.spread(own) for own in values])

        decays = np.full(grid.size, -1)
        inside = np.setdiff1d(np.arange(self.ends[-1]), self.ends, assume_unique=True)
        rates = step.decay_rates[problem.equation.driven]
        lengths, kinds = np.unique(
            grid.lengths[inside] * problem.resolves_noise, return_inverse=True
        )
        placed = [assembler.program.place(by_field(np.exp(-rates * h))) for h in lengths]
        decays[inside] = np.array(placed, dtype=int)[kinds]
        steps = np.full(grid.size, -1)
        steps[self.ends[1:] - 1] = np.arange(len(self.ends) - 1)
        self.routine = assembler.finish()
        clock = self.routine.clock
        self.loop = Loop(
            noise=step.drawn,
            columns=by_field(columns[self.own]),
            decays=decays,
            steps=steps,
            batched=layout.batched,
            clock=np.array(list(clock.offsets.values()), dtype=np.int64),
            by_step=clock.values(np.arange(level.steps) * self.tau),
            norms=assembler.norms,
        )


class _Walk:
    """One level's way through a batch, with a work array for each group of lanes."""

    def __init__(self, level: _Level, count: int, watch: Watch) -> None:
        self.level, self.lanes, problem = level, len(level.places), level.problem
        groups = -(-min(count, problem.space.batch) // self.lanes)
        self.room, self.prelude = level.routine.program.works(groups), level.routine.prelude()
        self.moments = problem.series_steps(level.steps)
        sizes = len(self.moments), len(problem.series)
        self.outcome = Outcome.blank(count, level.shape, len(problem.snapshots), watch, sizes)
        self.unmeasured: list[Floats] = []
        """States of the series that wait to be measured together."""
        last = len(level.ends) - 1
        self.kept: dict[int, list[Floats]] = {last: [self.outcome.final_state]}
        """The arrays that get the state after so many steps."""
        for n, time in enumerate(problem.snapshots):
            self.kept.setdefault(round(time / level.tau), []).append(self.outcome.snapshots[:, n])
        self.usual = sorted(self.kept)
        for n, share in enumerate(watch.shares):
            self.kept.setdefault(int(share * last), []).append(self.outcome.path[:, n])

    def begin(self, row: int, initial: Floats) -> None:
        level, self.row, self.done = self.level, row, 0
        self.works = self.room[: -(-len(initial) // self.lanes)]
        for part in level.carried:
            self.works[:, part] = 0
        # Spare lanes repeat the last trajectory, so that they hold nothing slow to compute.
        rows = np.minimum(np.arange(len(self.works) * self.lanes), len(initial) - 1)
        for state, key in level.starts.items():
            data = (
                initial[rows] if key == "initial" else getattr(level.problem, key)[None][0 * rows]
            )
            for n, at in enumerate(state):
                values = data[:, n][level.own].reshape(-1, *level.places.shape)
                self.works[:, at + level.places] = values
        self.blown, self.alive = np.full(len(initial), -1), True
        firsts = range(0, len(initial), self.lanes)
        self.groups = [
            (work, first, self.blown[first : first + self.lanes])
            for work, first in zip(self.works, firsts, strict=True)
        ]
        # The numbers of steps after which Python has something to do.
        stops = sorted(self.kept) if row < len(self.outcome.path) else self.usual
        both = (stop for stop, _ in itertools.groupby(heapq.merge(stops, self.moments)))
        self.stops = iter(range(len(level.ends)) if level.routine.callbacks else both)
        self.stop: int | None = next(self.stops)

    def take(self, window: Window, first: int) -> None:
        """Advance through a stretch of noise that begins at the interval `first`."""
        level, routine, last = self.level, self.level.routine, first + len(window.rows)
        drawn, strides = window.drawn.ravel("K"), tuple(n // 8 for n in window.drawn.strides)
        # If Python has a part in the step, the loop only takes in the noise.
        code = (
            routine.indices,
            routine.table[:0] if routine.callbacks else routine.table,
            level.loop,
        )
        while self.stop is not None:
            end = int(level.ends[self.stop])
            if self.done < min(end, last) and self.alive:
                intervals = first - window.rows.start, self.done, min(end, last)
                self.alive = False
                for work, lane, blown in self.groups:
                    own = drawn[lane * strides[0] :]
                    self.alive |= advance(work, *code, own, strides, *intervals, blown)
                if routine.callbacks and end <= last:
                    self._finish(self.stop - 1)
            self.done = min(end, last)
            if end > last:
                return
            self._record(self.stop)
            self.stop = next(self.stops, None)

    def _finish(self, step: int) -> None:
        level, routine, self.alive = self.level, self.level.routine, False
        self.prelude(self.works, step * level.tau, self.blown < 0)
        for work, _, blown in self.groups:
            self.alive |= finish_step(work, routine.indices, routine.table, level.loop, step, blown)

    def _states(self) -> Floats:
        level = self.level
        with np.errstate(all="ignore"):
            fields = [
                sum(
                    factor * self.works.take(at + level.places, axis=1)
                    for at, factor in part.items()
                )
                for part in level.solution
            ]
        states = np.stack(fields, axis=2).reshape(-1, *level.shape)[: len(self.blown)]
        states[self.blown >= 0] = math.inf
        return states

    def _measure(self, stop: int) -> None:
        level, states, self.unmeasured = self.level, np.stack(self.unmeasured, axis=1), []
        rows = self.outcome.series[self.row : self.row + len(states), stop - states.shape[1] : stop]
        flat = states.reshape(-1, *level.shape)
        for n, observable in enumerate(level.problem.series):
            rows[..., n] = measured(observable, level.problem.space, level.modes, flat).reshape(
                len(rows), -1
            )

    def _record(self, steps: int) -> None:
        if steps in self.moments:
            self.unmeasured.append(states := self._states())
            if len(self.unmeasured) * states.size > _MEASURED_AT_ONCE or steps == self.moments[-1]:
                self._measure(self.moments.index(steps) + 1)
        if steps not in self.kept:
            return
        states = self._states()
        times = np.where(self.blown < 0, np.nan, (self.blown + 1) * self.level.tau)
        self.outcome.blow_up_time[self.row : self.row + len(times)] = times
        for array in self.kept[steps]:
            rows = array[self.row : self.row + len(states)]
            rows[:] = states[: len(rows)]
