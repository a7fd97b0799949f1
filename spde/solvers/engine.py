"""What the compiled and the plain engine share: how a seed becomes noise and initial data."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.model.start import Start
from tfspde.spde.noise.choice import candidate_methods, choose_sampler
from tfspde.spde.noise.interface import Bookmark, Sampler, Window
from tfspde.spde.noise.streams import INITIAL, generators, stream_states
from tfspde.spde.solvers import earlier_legs
from tfspde.spde.solvers.correlated import CorrelatedSampler, correlated_sampler
from tfspde.spde.solvers.coupled.sampler import ConvolutionSampler
from tfspde.spde.solvers.earlier_legs import NOISE_SUM

if TYPE_CHECKING:
    from tfspde.spde.kernels.normals import Normals

Starts = Mapping[str, Floats]
"""The data that one level's states start from, under the keys of `Scheme.starts`. Each has the
shape (trajectories, fields, modes, ...), on that level's modes or more."""

# So many trajectories repay loading the kernel. Both ways give the same streams.
_SEEDED_BY_A_KERNEL_FROM = 256


class NoiseSource:
    """Draws the noise of a problem.

    Attributes:
        columns: For each driven field and each mode, the number of its path among those drawn.
        rates: For each path, the decay rate that it is convolved with; 0 for plain increments.
        sampler: What draws the paths.
        given: For some trajectories, paths of the shape (intervals, paths) to take in its place.
    """

    def __init__(self, problem: Problem, spare_bytes: float = math.inf) -> None:
        self.problem = problem
        self.spare_bytes = spare_bytes
        self.given: Mapping[int, Floats] = {}

        driven = problem.equation.driven
        order = problem.space.noise_order([level.modes for level in problem.levels])
        first_columns = order.size * np.arange(len(driven))
        self.columns = np.add.outer(first_columns, order)

        self.rates = np.zeros(self.columns.size)
        self.sampler: Sampler
        if problem.draws_through_generator:
            self.sampler = ConvolutionSampler(problem, self.columns)
            return
        if problem.convolves_paths:
            self.rates[self.columns] = problem.decay_rates[driven]

        self._shared_kinds = 0
        if problem.shared_noise:
            self._shared_kinds = len(np.unique(problem.decay_rates[driven]))
        if problem.independent_noise:
            self.sampler = self._independent_sampler(self.rates)
        else:
            self.sampler = correlated_sampler(problem, self.columns, self._independent_sampler)

    def _independent_sampler(self, rates: Floats) -> Sampler:
        return choose_sampler(
            self.problem.equation.noise,
            self.problem.time_grid,
            rates,
            draws=self.problem.expected_trajectories,
            direct=self.problem.direct_white_noise,
            recurrent=self.problem.recurrent_noise,
            shared_kinds=self._shared_kinds,
            embedded_first=not self.problem.space.dimension,
            method=self.problem.noise_method,
        )

    def columns_of(self, level: Level) -> Integers:
        """For each driven field and each of a level's modes, its path among those drawn."""
        if isinstance(self.sampler, ConvolutionSampler):
            return self.sampler.columns_of(level)
        return self.columns[self.problem.space.within(level.modes)]

    def candidate_methods(self) -> list[str]:
        """The samplers that any processor might choose for this problem, with this one's first."""
        if isinstance(self.sampler, ConvolutionSampler):
            return [self.sampler.method]
        rates = self.rates
        if isinstance(self.sampler, CorrelatedSampler):
            if self.sampler.rates > 1:
                return [self.sampler.method]
            rates = np.zeros(self.sampler.source_count)
        return candidate_methods(
            self.problem.equation.noise,
            self.problem.time_grid,
            rates,
            draws=self.problem.expected_trajectories,
            direct=self.problem.direct_white_noise,
            recurrent=self.problem.recurrent_noise,
            shared_kinds=self._shared_kinds,
            embedded_first=not self.problem.space.dimension,
        )

    @property
    def purpose(self) -> bytes:
        """That of its streams. Each leg of a run that goes on has its own."""
        return self.problem.start.purpose if self.problem.start else b""

    @functools.cached_property
    def memory(self) -> earlier_legs.NoiseMemory | None:
        """None unless the noise goes on from that of an earlier run."""
        legs = earlier_legs.remembered_legs(self.problem)
        if not legs:
            return None
        sources = [NoiseSource(problem, self.spare_bytes) for problem, _ in legs]
        return earlier_legs.NoiseMemory([*sources, self], [seed for _, seed in legs])

    def normals(self, seed: int, trajectories: Sequence[int]) -> "Normals":
        """The streams from which the noise of these trajectories is drawn, at their start."""
        from tfspde.spde.kernels import cache, seeding
        from tfspde.spde.kernels.normals import Normals

        if cache.COMPILED and not self.purpose and len(trajectories) >= _SEEDED_BY_A_KERNEL_FROM:
            return Normals.of(seeding.hashed_states(seed, trajectories))
        return Normals.of(stream_states(seed, trajectories, self.purpose))

    def windows(
        self,
        seed: int,
        trajectories: Sequence[int],
        normals: "Normals | None" = None,
        bookmark: Bookmark | None = None,
    ) -> Iterator[Window]:
        """The noise of a batch: from its start, or from a bookmark and the normals there."""
        if self.given:
            paths = np.stack([self.given[trajectory] for trajectory in trajectories])
            return iter([Window(paths, range(paths.shape[1]))])
        normals = normals or self.normals(seed, trajectories)
        windows = self.sampler.windows(normals, self.spare_bytes, bookmark)
        if self.memory is None:
            return windows
        first = bookmark.interval if bookmark else 0
        return self.memory.shifted(windows, first, seed, trajectories)


class Engine(NoiseSource, ABC):
    """Steps every level of a trajectory on one path of the noise.

    An engine is not changed by `solve`, so threads may share it.

    Args:
        problem: What to solve.
        spare_bytes: Memory for holding more noise at once. Less costs time, and changes no result.
        finest_only: Whether to solve the last level alone, on the noise that it has among them all.

    Attributes:
        solved_levels: The levels that `solve` gives an outcome for.
        intervals_taken: How many intervals of the noise their steps cover.
    """

    def __init__(
        self, problem: Problem, spare_bytes: float = math.inf, *, finest_only: bool = False
    ) -> None:
        super().__init__(problem, spare_bytes)
        self.solved_levels = problem.levels[-1:] if finest_only else problem.levels
        self.intervals_taken = max(
            int(self.sampler.grid.positions(steps)[problem.steps_taken(steps)])
            for _, steps in self.solved_levels
        )
        # It is worked out now, so that all tasks of a case share it.
        _ = self.memory
        summing = earlier_legs.noise_sum_problem(problem)
        self._noise_sums = type(self)(summing, spare_bytes) if summing else None

    @abstractmethod
    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
    ) -> list[Outcome]:
        """One outcome for each level. A trajectory depends on the seed and its index alone."""

    def blank_outcomes(
        self, trajectories: Sequence[int], path_request: PathRequest
    ) -> list[Outcome]:
        """For each level that is solved, with what the paths' observables saw in earlier legs."""
        problem = self.problem
        outcomes = [
            problem.blank_outcome(level, len(trajectories), path_request)
            for level in self.solved_levels
        ]
        if not (problem.start and trajectories):
            return outcomes
        levels = problem.start.levels_before(len(outcomes))
        for number, observable in enumerate(problem.followed):
            if past := problem.start.pasts.get(observable):
                for level, outcome in zip(levels, outcomes, strict=True):
                    values = past.values(level, trajectories)
                    running = outcome.running[:, number]
                    observable.go_on(running, values, past.since, problem.start_time)
        return outcomes

    def starts(self, seed: int, trajectories: Sequence[int]) -> list[Starts]:
        """For each level that is solved."""
        if self.problem.start:
            return self._stored_starts(self.problem.start, list(trajectories))
        initial = self.initial_states(seed, trajectories)
        data = {"initial": initial}
        if "initial_velocity" in self.problem.scheme.starts:
            data["initial_velocity"] = np.broadcast_to(
                self.problem.initial_velocity, np.shape(initial)
            )
        return [data for _ in self.solved_levels]

    def _stored_starts(self, start: Start, trajectories: list[int]) -> list[Starts]:
        problem = self.problem
        keys = problem.equation.evolution.data_keys
        sums = self._noise_sums.solve(start.seed, trajectories) if self._noise_sums else None
        starts: list[Starts] = []
        for level in start.levels_before(len(self.solved_levels)):
            parts = earlier_legs.with_all_modes(problem, start.final_states(level, trajectories))
            data = dict(zip(keys, np.split(parts, len(keys), axis=1), strict=True))
            if sums:
                noise_sum = earlier_legs.with_all_modes(problem, sums[level].final_state)
                data = {"initial": parts - noise_sum, NOISE_SUM: noise_sum}
            starts.append(data)
        return starts

    def initial_states(self, seed: int, trajectories: Sequence[int]) -> Floats:
        """The finest level's initial data, with the shape (trajectories, fields, modes, ...)."""
        mean = self.problem.initial
        deviations = self.problem.initial_deviations
        if deviations is None:
            return np.broadcast_to(mean, (len(trajectories), *mean.shape))
        streams = generators(seed, trajectories, INITIAL)
        normals = np.array([stream.standard_normal(mean.shape) for stream in streams])
        return mean + deviations * normals
