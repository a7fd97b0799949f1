"""One trajectory at a time, one step at a time: the scheme's own file, called on arrays."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import FINITE, Call
from tfspde.spde.kernels.machine import MAX_SQUARED_NORM
from tfspde.spde.model.calculus import partial_derivative
from tfspde.spde.model.equation import STRATONOVICH
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.schemes.interface import UNCHANGED, History
from tfspde.spde.schemes.moving_frame import step_with_walls
from tfspde.spde.solvers.coupled.step import with_linear
from tfspde.spde.solvers.earlier_legs import NOISE_SUM
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.plain.galerkin import Galerkin
from tfspde.spde.solvers.recording import NOT_BLOWN_UP, Recorder
from tfspde.spde.solvers.wall_terms import PlainWalls, WallArrays


class PlainStep:
    """A `Step` whose vectors are arrays of the shape (fields, modes, ...)."""

    def __init__(self, problem: Problem, level: Level, galerkin: Galerkin) -> None:
        self.problem = problem
        self.galerkin = galerkin
        self.evolution = problem.equation.evolution
        self.tau = problem.final_time / level.steps
        self.noise_tau = problem.final_time / (problem.noise_steps or level.steps)
        level_modes = problem.space.within(level.modes)
        self.decay_rates = problem.decay_rates[level_modes]
        self.sigma = problem.sigma[level_modes]
        self._level_modes = level_modes
        self._wall_arrays = WallArrays.of(problem, level.modes)
        self._records: list[list[Floats]] = []
        self.begin(0.0, np.zeros_like(self.sigma))

    def begin(self, time: float, drawn: Floats) -> None:
        """Start the step from this time, with this noise of each mode for sigma = 1."""
        self.time = time
        self.drawn = drawn
        self.walls = PlainWalls(self._wall_arrays, time) if self._wall_arrays else None
        self._histories_opened = 0

    def drift(self, u: Floats, elapsed: float = 0.0, through: str = UNCHANGED) -> Floats:
        return self.galerkin.drift(u, self.time + elapsed, through)

    def noise(self, u: Floats, gain: float | Floats = 1.0, elapsed: float = 0.0) -> Floats:
        """Milstein's step. With η_n what additive noise would add to the field n, it adds

            g_n η_n + ½ Σ_m ∂g_n/∂u_m g_m (η_n η_m - c_nm).

        A wave has no such sum, as its noise moves the velocity, on which g does not depend.
        """
        additive = gain * self.sigma * self.drawn
        if self.problem.equation.additive:
            return additive
        galerkin = self.galerkin
        fields = self.problem.equation.fields
        state = galerkin.state(u, self.time + elapsed)
        eta = [galerkin.rule.values(coefficients, galerkin.underived) for coefficients in additive]
        g = [galerkin.values(field.varying_multiplier, state) for field in fields]

        driven = self.problem.equation.driven
        in_milsteins_sum = driven if self.evolution.has_milstein_term else []
        result = np.zeros_like(additive)
        for n in driven:
            added = g[n] * eta[n]
            for m in in_milsteins_sum:
                derivative = partial_derivative(fields[n].multiplier, fields[m].name)
                # The slope of a square root is infinite where the root itself is 0.
                slope = galerkin.values(Call(FINITE, (derivative,)), state)
                square = eta[n] * eta[m]
                if not self.problem.equation.has_independent_modes(fields[n]):
                    square = square - self._correlated_offset(n, m, gain)
                elif m == n:
                    square = square - galerkin.rule.variance(self._offsets(gain)[n])
                added = added + slope * g[m] * square / 2
            result[n] = galerkin.rule.integrals(added, galerkin.underived)
        return result

    def as_drawn(self) -> Floats:
        """The step's paths with no amplitude."""
        return self.drawn

    def _offsets(self, gain: float | Floats) -> Floats:
        """Each mode's part in c: E η² for Itô, less the quadratic variation for Stratonovich."""
        equation = self.problem.equation
        variation = equation.noise.quadratic_variation * self.tau
        mean_square = (gain * self.sigma) ** 2 * variation
        if self.problem.scheme.convolved:
            mean_square = mean_square * mean_decay(2 * self.decay_rates * self.tau)
        if equation.calculus == STRATONOVICH:
            return mean_square - self.sigma**2 * variation
        return mean_square

    def _correlated_offset(self, n: int, m: int, gain: float | Floats) -> Floats:
        """c_nm at each point, as Σ_ij φ_i c_ij φ_j over the modes of the two fields."""
        problem = self.problem
        finest = problem.space.shape(problem.modes)
        kept = np.arange(math.prod(finest)).reshape(finest)[self._level_modes].ravel()
        variation = problem.equation.noise.quadratic_variation * self.tau
        correlation = variation * problem.correlation(n, m, kept)[:, kept]

        amplitudes = gain * self.sigma
        matrix = correlation * np.outer(amplitudes[n], amplitudes[m])
        if problem.scheme.convolved:
            rates = np.add.outer(self.decay_rates[n].ravel(), self.decay_rates[m].ravel())
            matrix *= mean_decay(rates * self.tau)
        if problem.equation.calculus == STRATONOVICH:
            matrix -= correlation * np.outer(self.sigma[n], self.sigma[m])

        def values(coefficients: Floats) -> Floats:
            shaped = coefficients.reshape(self.sigma[n].shape)
            return self.galerkin.rule.values(shaped, self.galerkin.underived)

        pairs = zip(np.eye(len(kept)), matrix, strict=True)
        return np.sum([values(unit) * values(row) for unit, row in pairs], axis=0)

    def history(self, order: float) -> History:
        """τ^order Σ w_j g_(n-j) over all earlier steps, where Σ w_j ζ^j = (1 - ζ)^-order.

        A step's first call continues the first history of the step before, and so on.
        """
        if self._histories_opened == len(self._records):
            self._records.append([])
        records = self._records[self._histories_opened]
        self._histories_opened += 1

        lags = np.arange(1, len(records) + 1)
        weights = np.cumprod((lags - 1 + order) / lags)
        latest_first = np.reshape(records[::-1], (len(records), *self.sigma.shape))
        past = self.tau**order * np.tensordot(weights, latest_first, axes=1)
        return History(past, records.append)


class PlainStepper(Engine):
    """The plain engine. Raises `TooLargeError` if its dense matrices would not fit."""

    def __init__(
        self, problem: Problem, spare_bytes: float = math.inf, *, finest_only: bool = False
    ) -> None:
        levels = problem.levels[-1:] if finest_only else problem.levels
        self.galerkins = {modes: Galerkin(problem.equation, modes) for modes, _ in levels}
        super().__init__(problem, spare_bytes, finest_only=finest_only)

    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
    ) -> list[Outcome]:
        outcomes = self.blank_outcomes(trajectories, path_request)
        for level, outcome in zip(self.solved_levels, outcomes, strict=True):
            recorder = Recorder(self.problem, level, path_request)
            for row, trajectory in enumerate(trajectories):
                # An overflow is a blow-up, which `states` looks for.
                with np.errstate(all="ignore"):
                    self._record(self.states(level, seed, trajectory), recorder, outcome, row)
        return outcomes

    def states(self, level: Level, seed: int, trajectory: int) -> Iterator[Floats]:
        """One trajectory's state at the start and after each step, until it blows up."""
        problem = self.problem
        scheme = problem.scheme
        shape = problem.state_shape(level.modes)
        step = PlainStep(problem, level, self.galerkins[level.modes])

        states = [np.zeros_like(step.sigma) for _ in range(scheme.states)]
        starts = self.starts(seed, [trajectory])[self.solved_levels.index(level)]
        keys = dict(enumerate(scheme.starts))
        if scheme.noise_state is not None and NOISE_SUM in starts:
            keys[scheme.noise_state] = NOISE_SUM
        for number, key in keys.items():
            (data,) = starts[key]
            states[number] = data[problem.space.within(level.modes)]
        yield np.reshape(scheme.stored(*states), shape)

        for number, drawn in enumerate(self._noise_by_step(level, seed, trajectory)):
            step.begin(problem.start_time + number * step.tau, drawn)
            whole_step = with_linear(step, problem, level)
            states = list(step_with_walls(scheme, whole_step, step.walls, states))
            if not np.square(states).sum() < MAX_SQUARED_NORM:
                return
            yield np.reshape(scheme.stored(*states), shape)

    def _noise_by_step(self, level: Level, seed: int, trajectory: int) -> Iterator[Floats]:
        """Each step's noise for sigma = 1: the sum over the sampler's intervals inside it."""
        problem = self.problem
        level_modes = problem.space.within(level.modes)
        rates = problem.decay_rates[level_modes]
        driven = problem.equation.driven
        columns = self.columns_of(level)
        grid = self.sampler.grid
        intervals = zip(grid.lengths, self.noise_by_interval(seed, trajectory), strict=True)

        counts = np.diff(grid.positions(level.steps))
        for count in counts[: problem.steps_taken(level.steps)]:
            total = np.zeros_like(rates)
            for length, paths in itertools.islice(intervals, count):
                if problem.resolves_noise:
                    total[driven] *= np.exp(-rates[driven] * length)
                total[driven] += paths[columns]
            yield total

    def noise_by_interval(self, seed: int, trajectory: int) -> Iterator[Floats]:
        """What the sampler draws for all paths, one interval of its grid after the other."""
        for window in self.windows(seed, [trajectory]):
            yield from window.drawn[0, window.rows]

    def _record(
        self, states: Iterator[Floats], recorder: Recorder, outcome: Outcome, row: int
    ) -> None:
        """Put what is asked for of one trajectory's states into a row of the outcome."""
        shape = self.problem.state_shape(recorder.level.modes)
        stops = recorder.stops(row)
        block_length = recorder.block_length(1)
        blow_up_step = NOT_BLOWN_UP
        seen = 0
        for first in range(0, len(stops), block_length):
            steps = stops[first : first + block_length]
            block = np.empty((1, len(steps), *shape))
            for slot, stop in enumerate(steps):
                for state in itertools.islice(states, stop + 1 - seen):
                    block[0, slot] = state
                    seen += 1
                if seen <= stop:
                    # The states have ended, and the last of them is that before the fatal step.
                    blow_up_step = seen - 1
            recorder.record(outcome, row, steps, block, np.array([blow_up_step]))


class PlainDrift:
    """The projected drift of one level, as a function of states and the time."""

    def __init__(self, problem: Problem, level: Level) -> None:
        self._galerkin = Galerkin(problem.equation, level.modes)

    def __call__(self, states: Floats, time: float) -> Floats:
        """For states of the shape (trajectories, fields, modes, ...)."""
        with np.errstate(all="ignore"):
            drifts = [self._galerkin.drift(state, time) for state in states]
        return np.reshape(drifts, states.shape)
