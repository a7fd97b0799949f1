"""The stepping engine: every level of a trajectory, driven by one noise path.

Trajectories are solved one at a time. That keeps a level in the processor's cache, and makes a
trajectory's result independent of its neighbours down to the last bit.
"""

import math
from collections.abc import Callable

import numpy as np

from .arrays import Floats, Integers
from .basis import corner
from .driftgrid import DriftGrid
from .kernels.advance import Recurrence, Transforms, advance
from .kernels.normals import normal_source
from .kernels.pointwise import Program, assemble
from .kernels.products import run_table
from .paths import TYPICAL_TRAJECTORIES, choose_sampler
from .problem import Level, Outcome, Problem
from .streams import stream_state
from .timegrid import TimeGrid
from .transforms import (
    fourier_projection,
    layout_size,
    matrix_coordinates,
    matrix_plan,
    parity_layout,
)
from .workspace import Workspace

_NO_TABLE = np.empty((0, 8), dtype=np.int64)
_NO_TRANSFORMS = Transforms(_NO_TABLE, _NO_TABLE, 0)
_NO_PROGRAM = Program(_NO_TABLE, 0, np.empty((0, 0)))


class Stepper:
    """The set-up of one problem. It is not changed by `solve`, so threads may share it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.columns = _noise_columns(problem)
        rates = np.zeros(self.columns.size)
        if problem.scheme.convolved:
            rates[self.columns] = problem.rates
        self.sampler = choose_sampler(
            problem.noise, problem.grid, rates, draws=TYPICAL_TRAJECTORIES
        )

    def solve(self, seed: int, trajectories: list[int]) -> list[Outcome]:
        problem = self.problem
        levels = [
            _Level(problem, level, self.sampler.grid, self.columns) for level in problem.levels
        ]
        outcomes = [
            Outcome.blank(len(trajectories), len(problem.snapshots), level.layout.shape)
            for level in levels
        ]
        for row, index in enumerate(trajectories):
            for level, outcome in zip(levels, outcomes, strict=True):
                level.begin(outcome, row)
            first = 0
            for window in self.sampler.windows(normal_source(stream_state(seed, index))):
                for level in levels:
                    level.take(window, first)
                first += len(window)
        return outcomes


def _noise_columns(problem: Problem) -> Integers:
    """Each mode's column of the noise, so that every level reads a leading stretch in order."""
    modes, dimension = problem.levels[-1].modes, problem.box.dimension
    highest = np.indices((modes,) * dimension).max(axis=0)
    shell = np.searchsorted([level.modes for level in problem.levels], highest, side="right")
    order = np.lexsort((parity_layout(modes, dimension).ravel(), shell.ravel()))
    return np.argsort(order).reshape(highest.shape)


class _Level:
    """One level's work array, and its way through a trajectory."""

    def __init__(self, problem: Problem, level: Level, grid: TimeGrid, columns: Integers) -> None:
        self.problem, self.step = problem, problem.final_time / level.steps
        self.layout = parity_layout(level.modes, problem.box.dimension)
        self.modes = corner(level.modes, problem.box.dimension)
        self.ends = grid.positions(level.steps)[: problem.steps_taken(level.steps) + 1]
        space = Workspace()
        self.recurrence = self._recurrence(space, level, grid, columns)
        self.transforms, self.program = _NO_TRANSFORMS, _NO_PROGRAM
        self.python_drift: Callable[[float], None] | None = None
        if problem.drift.rest is not None:
            self._plan_drift(space, level)
        self.work = space.build()
        at = self.recurrence
        self.places, self.changing = (
            at.u + self.layout,
            slice(at.u, at.convolution_before + at.size),
        )
        self.work[self.places] = problem.initial[self.modes]
        self.start = self.work[self.changing].copy()
        self.snapshot_ends = [self.ends[round(time / self.step)] for time in problem.snapshots]
        # The intervals after which Python has something to do.
        stops = self.ends if self.python_drift else [*self.snapshot_ends, self.ends[-1]]
        self.stops: list[int] = np.unique(stops).tolist()

    def _recurrence(
        self, space: Workspace, level: Level, grid: TimeGrid, columns: Integers
    ) -> Recurrence:
        problem, size = self.problem, layout_size(level.modes, self.problem.box.dimension)
        rates = problem.rates[self.modes]
        step = problem.coefficients(rates, level.steps)

        def padded(values: np.ndarray) -> np.ndarray:
            result = np.zeros(size, dtype=values.dtype)
            result[self.layout] = values
            return result

        def place(values: Floats) -> int:
            return space.place(padded(values))

        if problem.resolves_noise:
            lengths, kinds = np.unique(grid.lengths, return_inverse=True)
            decays = np.array([place(np.exp(-rates * length)) for length in lengths])[kinds]
        else:
            decays = np.full(grid.size, place(np.ones_like(rates)))
            decays[self.ends[:-1]] = place(step.memory)
        steps = np.full(grid.size, -1)
        steps[self.ends[1:] - 1] = np.arange(len(self.ends) - 1)
        return Recurrence(
            size=size,
            u=space.reserve(size),
            f=space.reserve(size),
            convolution=space.reserve(size),
            convolution_before=space.reserve(size),
            growth=place(step.state + problem.drift.slope * step.drift),
            state=place(step.state),
            weight=place(problem.drift.scale * step.drift),
            added=place(problem.forcing[self.modes] * step.drift),
            gain=place(problem.sigma[self.modes] * step.gain),
            decays=decays,
            steps=steps,
            # Unsigned, so that the compiled loop need not allow for negative indices.
            columns=padded(columns[self.modes].astype(np.uint32)),
        )

    def _plan_drift(self, space: Workspace, level: Level) -> None:
        box, drift, at = self.problem.box, self.problem.drift, self.recurrence
        grid = DriftGrid.of(box, level.modes, drift, self.problem.drift_grid)

        def by_fourier(time: float) -> None:
            def rest(u: Floats) -> Floats:
                return np.broadcast_to(drift.rest_at({"u": u, "t": time}), u.shape)

            self.work[at.f + self.layout] = fourier_projection(box, grid.points, self.state(), rest)

        def by_callable(time: float) -> None:
            values = self.work[plan.values : plan.values + plan.transforms.points]
            run_table(self.work, plan.transforms.to_grid)
            values[:] = drift.rest_at(coordinates | {"u": values, "t": time})
            run_table(self.work, plan.transforms.from_grid)

        if grid.rule == "fourier":
            self.python_drift = by_fourier
            return
        plan = matrix_plan(box, level.modes, grid, space, at.u, at.f)
        coordinates = matrix_coordinates(box, grid)
        for array in coordinates.values():
            array.flags.writeable = False
        if drift.rest is None or callable(drift.rest):
            self.python_drift = by_callable
        else:
            times = np.arange(level.steps) * self.step
            self.transforms = plan.transforms
            self.program = assemble(drift.rest, plan.values, coordinates, times, space.place)

    def state(self) -> Floats:
        return self.work[self.places]

    def begin(self, outcome: Outcome, row: int) -> None:
        self.work[self.changing] = self.start
        self.outcome, self.row, self.next_stop = outcome, row, 0
        if self.stops[0] == 0:
            self._arrive()

    def take(self, window: Floats, first: int) -> None:
        """Advance through a stretch of noise that begins at interval `first`."""
        done, last = first, first + len(window)
        while done < last and self.next_stop < len(self.stops):
            stop = self.stops[self.next_stop]
            noise = window[done - first : stop - first]
            failed = advance(self.work, self.recurrence, self.transforms, self.program, noise, done)
            done += len(noise)
            if failed >= 0:
                self.outcome.blow_up_time[self.row] = (failed + 1) * self.step
                self.outcome.final_state[self.row] = math.inf
                self.outcome.snapshots[
                    self.row, np.greater(self.snapshot_ends, self.ends[failed])
                ] = math.inf
                self.next_stop = len(self.stops)
            elif done == stop:
                self._arrive()

    def _arrive(self) -> None:
        stop = self.stops[self.next_stop]
        for index, end in enumerate(self.snapshot_ends):
            if end == stop:
                self.outcome.snapshots[self.row, index] = self.state()
        if stop == self.stops[-1]:
            self.outcome.final_state[self.row] = self.state()
        elif self.python_drift:
            with np.errstate(all="ignore"):
                self.python_drift(self.next_stop * self.step)
        self.next_stop += 1
