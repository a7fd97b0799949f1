"""What the compiled and the plain engine share: how a seed becomes noise and initial data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.choice import candidate_methods, choose_sampler
from tfspde.spde.noise.streams import INITIAL, generators


class Engine(ABC):
    """Steps every level of a trajectory on one path of the noise.

    An engine is not changed by `solve`, so threads may share it.

    Args:
        problem: What to solve.
        spare_bytes: Memory for holding more noise at once. Less costs time, and changes no result.
        finest_only: Whether to solve the last level alone, on the noise that it has among them all.

    Attributes:
        columns: For each driven field and each mode, the number of its path among those drawn.
        rates: For each path, the decay rate that it is convolved with; 0 for plain increments.
        sampler: What draws the paths.
        solved_levels: The levels that `solve` gives an outcome for.
    """

    def __init__(
        self, problem: Problem, spare_bytes: float = math.inf, *, finest_only: bool = False
    ) -> None:
        self.problem = problem
        self.spare_bytes = spare_bytes
        self.solved_levels = problem.levels[-1:] if finest_only else problem.levels

        driven = problem.equation.driven
        order = problem.space.noise_order([level.modes for level in problem.levels])
        first_columns = order.size * np.arange(len(driven))
        self.columns = np.add.outer(first_columns, order)

        self.rates = np.zeros(self.columns.size)
        if problem.scheme.convolved:
            self.rates[self.columns] = problem.decay_rates[driven]

        self._shared_kinds = 0
        if problem.shared_noise:
            self._shared_kinds = len(np.unique(problem.decay_rates[driven]))
        self.sampler = choose_sampler(
            problem.equation.noise,
            problem.time_grid,
            self.rates,
            draws=problem.expected_trajectories,
            direct=problem.direct_white_noise,
            shared_kinds=self._shared_kinds,
            method=problem.noise_method,
        )

    def candidate_methods(self) -> list[str]:
        """The samplers that any processor might choose for this problem, with this one's first."""
        return candidate_methods(
            self.problem.equation.noise,
            self.problem.time_grid,
            self.rates,
            draws=self.problem.expected_trajectories,
            direct=self.problem.direct_white_noise,
            shared_kinds=self._shared_kinds,
        )

    @abstractmethod
    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
    ) -> list[Outcome]:
        """One outcome for each level. A trajectory depends on the seed and its index alone."""

    def initial_states(self, seed: int, trajectories: Sequence[int]) -> Floats:
        """The finest level's initial data, with the shape (trajectories, fields, modes, ...)."""
        mean = self.problem.initial
        deviations = self.problem.initial_deviations
        if deviations is None:
            return np.broadcast_to(mean, (len(trajectories), *mean.shape))
        streams = generators(seed, trajectories, INITIAL)
        normals = np.array([stream.standard_normal(mean.shape) for stream in streams])
        return mean + deviations * normals
