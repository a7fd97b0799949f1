"""One level's compiled step, and the tables that lead it through the intervals of the noise."""

import functools

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.machine import Loop
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.model.outcome import NO_PATHS, PathRequest
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.schemes.moving_frame import step_with_walls
from tfspde.spde.solvers.coupled.step import with_linear
from tfspde.spde.solvers.coupled.traced import times_combination
from tfspde.spde.solvers.recording import Recorder
from tfspde.spde.solvers.tracing import TracedStep, offsets
from tfspde.spde.solvers.wall_terms import TracedWalls, WallArrays
from tfspde.spde.space.points import PointGrid

NONE = -1
"""In the loop's tables, for an interval that has no decay or ends no step."""


class LevelProgram:
    """All that the trajectories of one level share.

    Args:
        problem: What is solved.
        level: One of its levels.
        grid: The intervals on which the noise is drawn. Each step is a run of them.
        columns: For each driven field and each of its modes, its path of the noise.

    Attributes:
        ends: For n from 0 on, how many intervals have passed after n steps.
        batch: The most trajectories that a step takes together.
        places: Where each lane's coefficients of one field lie, from the offset of its array.
        starts: The key of the data that each state starts from, with its arrays' offsets.
        noise_sum: The offsets of the state that `Scheme.noise_state` names, if it names one.
        stored: For each part of a stored state, the offsets of the arrays whose sum it is, with
            their factors.
        carried: The parts of the work array that one step hands to the next.
        saved_parts: Those that stepping needs in order to go on in another process.
        noise_targets: For each path that it takes, in the order of the columns, its offset in the
            work array. None if the loop cannot draw its noise straight to those.
    """

    def __init__(self, problem: Problem, level: Level, grid: TimeGrid, columns: Integers) -> None:
        self.problem = problem
        self.level = level
        self.ends = grid.positions(level.steps)[: problem.steps_taken(level.steps) + 1]

        scheme = problem.scheme
        step = TracedStep(problem, level)
        states = [step.state() for _ in range(scheme.states)]
        self.tau = step.tau
        points = step.assembler.grid
        self.batch = points.batch if isinstance(points, PointGrid) else problem.batch
        self.places = step.assembler.layout.places
        self.starts = list(zip(scheme.starts, map(offsets, states), strict=False))
        self.noise_sum = [] if scheme.noise_state is None else offsets(states[scheme.noise_state])
        self.stored = [part for vector in scheme.stored(*states) for part in vector.parts]
        arrays = WallArrays.of(problem, level.modes)
        walls = TracedWalls(arrays, step.assembler) if arrays else None
        product = functools.partial(times_combination, step.assembler)
        whole_step = with_linear(step, problem, level, product)
        self.carried = step.assign(states, step_with_walls(scheme, whole_step, walls, states))

        decays = self._place_decays(step, grid)
        steps = np.full(grid.size, NONE)
        steps[self.ends[1:] - 1] = np.arange(len(self.ends) - 1)
        self.routine = step.assembler.finish()
        self.saved_parts = [*self.carried, *_noise_and_history_terms(step)]
        clock = self.routine.clock
        terms, factors = self._stored_terms()
        self.loop = Loop(
            noise=step.drawn,
            columns=_laid_out(step, columns),
            decays=decays,
            steps=steps,
            trajectories=len(self.places),
            clock=np.array(list(clock.offsets.values()), dtype=np.int64),
            by_step=clock.values(problem.start_time + np.arange(level.steps) * self.tau),
            norms=step.assembler.norms,
            states=np.array(step.assembler.assigned, dtype=np.int64),
            places=np.ascontiguousarray(self.places.reshape(len(self.places), -1)),
            terms=terms,
            factors=factors,
        )
        self.noise_targets = self._noise_targets(step, columns)

    def recorder(self, path_request: PathRequest) -> Recorder:
        """What fills its outcomes. Most calls ask for no paths, and share one."""
        if path_request.trajectories:
            return Recorder(self.problem, self.level, path_request)
        return self._recorder_without_paths

    @functools.cached_property
    def _recorder_without_paths(self) -> Recorder:
        return Recorder(self.problem, self.level, NO_PATHS)

    def _noise_targets(self, step: TracedStep, columns: Integers) -> Integers | None:
        """The loop draws only whole steps, for up to a row of lanes, with no Python between."""
        if self.routine.callbacks or len(self.places) > ROW or self.ends[-1] >= len(self.ends):
            return None
        fields = step.drawn + step.assembler.layout.size * np.arange(len(columns))
        return np.add.outer(fields, self.places[0]).ravel()[np.argsort(columns, axis=None)]

    def _stored_terms(self) -> tuple[Integers, Floats]:
        """`stored` as the loop takes it."""
        terms = []
        factors = []
        for number, part in enumerate(self.stored):
            for offset, factor in part.items():
                terms.append((number, offset))
                factors.append(np.broadcast_to(factor, self.places.shape[1:]).ravel())
        return np.array(terms, dtype=np.int64), np.array(factors, dtype=float)

    def _place_decays(self, step: TracedStep, grid: TimeGrid) -> Integers:
        """For each interval, the offset of the factors by which the step's noise so far decays.

        An interval that begins a step has none. Intervals of one length share theirs.
        """
        inside = np.setdiff1d(np.arange(self.ends[-1]), self.ends, assume_unique=True)
        lengths = grid.lengths[inside] if self.problem.resolves_noise else np.zeros(len(inside))
        distinct_lengths, which = np.unique(lengths, return_inverse=True)
        rates = step.decay_rates[self.problem.equation.driven]
        placed = [
            step.assembler.program.place(_laid_out(step, np.exp(-rates * length)), "decay")
            for length in distinct_lengths
        ]
        decays = np.full(grid.size, NONE)
        decays[inside] = np.array(placed, dtype=int)[which]
        return decays


def _noise_and_history_terms(step: TracedStep) -> list[slice]:
    """Where a step's noise so far is, and the numbers that its histories are in terms of.

    Another processor may find other such numbers, which make the same weights.
    """
    return [
        slice(region.offset, region.offset + region.size)
        for region in step.assembler.program.regions
        if region.offset == step.drawn or region.name.startswith("history_terms")
    ]


def _laid_out(step: TracedStep, values: np.ndarray) -> np.ndarray:
    """A number for each driven field and mode, in the order of the step's noise."""
    return np.concatenate([step.assembler.layout.spread(of_field) for of_field in values])
