"""The exact joint law of all levels' final states, for a drift slope·u + g(x).

Modes decouple, and a mode's final value is a number plus a weighted sum of the noise. So the
levels' values are jointly Gaussian, with a covariance that depends on the mode only through its
decay rate and sigma.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.model.solution import NO_OFFSET, Offset
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.streams import generators
from tfspde.spde.solvers.law_covariance import (
    covariance_by_rate,
    distinct_steps,
)
from tfspde.spde.solvers.linear_step import LinearStep
from tfspde.spde.space.interface import Space, squared_distance

# Few enough for the processor's cache.
_NORMALS_AT_ONCE = 2**15
# The engines take a state with a larger square to have blown up, as its variance would overflow.
_MAX_MEAN_SQUARE = 1e140


@dataclass(frozen=True)
class LinearLaw:
    """On each level, u = mean + Σ factor·normal, with normals that all levels share."""

    space: Space
    levels: tuple[Level, ...]
    means: tuple[Floats, ...]
    """For each level, on its own modes."""
    factor: Floats
    """For each distinct time grid, on the finest modes. The shape is (grids, normals, *state)."""

    def level_factor(self, index: int) -> Floats:
        """The factor of one level, with the shape (normals, *state)."""
        modes, steps = self.levels[index]
        grid = distinct_steps(self.levels).index(steps)
        return self.factor[grid][self.space.within(modes)]

    def weighted(self, weights: Floats) -> "LinearLaw":
        """The law of the states times these weights, which are given for the finest level."""
        weights = np.broadcast_to(weights, self.means[-1].shape)
        means = [
            mean * weights[self.space.within(level.modes)]
            for mean, level in zip(self.means, self.levels, strict=True)
        ]
        return dataclasses.replace(self, means=tuple(means), factor=self.factor * weights)

    def variance(self, index: int) -> Floats:
        """The variance of each coefficient of one level."""
        return np.square(self.level_factor(index)).sum(axis=0)

    def mean_square(self, index: int, offset: Offset = NO_OFFSET) -> float:
        """E‖u‖² on one level."""
        means = self.means[index] + offset.shift
        return float(np.sum(self.variance(index) + means**2)) + offset.tail

    def squared_error(self, coarse: int, fine: int, offset: Offset = NO_OFFSET) -> float:
        """E‖u_fine - u_coarse‖² for two levels."""
        of_noise = squared_distance(self.level_factor(coarse), self.level_factor(fine)).sum()
        (of_means,) = offset.of_distances(self.means[coarse][None], self.means[fine][None])
        return float(of_noise + of_means)

    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
    ) -> list[Outcome]:
        """Draw each level's final states. There is no path to watch."""
        outcomes = [Outcome.blank(len(trajectories), mean.shape) for mean in self.means]
        factors = [self.level_factor(index) for index in range(len(self.levels))]
        streams = generators(seed, trajectories)
        batch = max(1, _NORMALS_AT_ONCE // self.factor[0].size)
        for start in range(0, len(trajectories), batch):
            count = min(batch, len(trajectories) - start)
            normals = np.empty((count, *self._shape_of_normals))
            for of_trajectory in normals:
                next(streams).standard_normal(out=of_trajectory)

            for index, level in enumerate(self.levels):
                level_normals = normals[self.space.within(level.modes)]
                states = outcomes[index].final_state[start : start + count]
                states[:] = self.means[index]
                for number, factor in enumerate(factors[index]):
                    states += factor * level_normals[:, number]
        return outcomes

    @property
    def _shape_of_normals(self) -> tuple[int, ...]:
        """For one trajectory. The parts of a state, such as u and its velocity, share theirs."""
        _, count, *state_shape = self.factor.shape
        modes = self.space.shape(self.levels[-1].modes)
        if len(state_shape) > len(modes):
            return count, 1, *modes
        return count, *modes


def linear_law(problem: Problem) -> LinearLaw:
    """Raises OverflowError if the solution grows beyond float64."""
    slope = problem.equation.slope
    assert slope is not None
    (all_rates,) = problem.decay_rates
    (sigma,) = problem.sigma
    rates, rate_of_mode = np.unique(all_rates, return_inverse=True)
    rate_of_mode = rate_of_mode.reshape(all_rates.shape)
    step_counts = distinct_steps(problem.levels)

    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        covariance = covariance_by_rate(problem, rates, slope)
        means, by_data = _without_noise(problem, rates, rate_of_mode, slope)
        largest = np.abs(covariance).max() * np.square(sigma).max()
        if not largest + np.square(means).sum() + np.square(by_data).sum() < _MAX_MEAN_SQUARE:
            raise OverflowError("the solution grows beyond what float64 can hold")

    # The axes are the rate, the time grid, the part of the state and the normal.
    normals = covariance.shape[-1]
    of_differences = _square_root(covariance).reshape(len(rates), len(step_counts), -1, normals)
    of_levels = np.cumsum(of_differences, axis=1)
    by_noise = _by_mode(of_levels.swapaxes(2, 3), rate_of_mode) * sigma

    shape = problem.state_shape(problem.modes)
    factor = np.concatenate([by_noise, by_data], axis=1).reshape(len(step_counts), -1, *shape)
    means = means.reshape(len(step_counts), *shape)
    level_means = [
        means[step_counts.index(steps)][problem.space.within(modes)]
        for modes, steps in problem.levels
    ]
    if problem.lift:
        level_means = stepped_means(problem)
    return LinearLaw(problem.space, problem.levels, tuple(level_means), factor)


def stepped_means(problem: Problem) -> list[Floats]:
    """Each level's mean, as the trajectory with no noise. It follows boundary values in time."""
    from tfspde.spde.solvers.choice import stepper_for

    fields = [
        dataclasses.replace(field, sigma=0.0, initial_spectrum=0.0)
        for field in problem.equation.fields
    ]
    # The noise is drawn even though nothing uses it, and white noise is the cheapest.
    quiet = dataclasses.replace(problem.equation, fields=tuple(fields), noise=Noise(0.5, 0.0))
    means = []
    for level in problem.levels:
        alone = Problem(
            quiet,
            problem.final_time,
            problem.scheme,
            levels=(level,),
            stop_one_step_short=problem.stop_one_step_short,
            direct_white_noise=True,
            start_time=problem.start_time,
        )
        (outcome,) = stepper_for(alone).solve(seed=0, trajectories=[0])
        if not np.isfinite(outcome.final_state).all():
            raise OverflowError("the solution grows beyond what float64 can hold")
        means.append(outcome.final_state[0])
    return means


def _without_noise(
    problem: Problem, rates: Floats, rate_of_mode: Integers, slope: float
) -> tuple[Floats, Floats]:
    """The means on each time grid, and the factor of the normal of any random initial data.

    Their shapes are (grids, stored, modes, ...) and (grids, 0 or 1, stored, modes, ...).
    """
    responses = [
        LinearStep(problem, rates, slope, steps).response()
        for steps in distinct_steps(problem.levels)
    ]
    to_initial, to_velocity, to_forcing = (
        _by_mode(np.stack(by_grid, axis=1), rate_of_mode)
        for by_grid in zip(*responses, strict=True)
    )
    means = to_initial * problem.initial
    if problem.initial_velocity.any():
        means += to_velocity * problem.initial_velocity
    if problem.forcing.any():
        means += to_forcing * problem.forcing

    if problem.initial_deviations is None:
        return means, np.empty((len(means), 0, *means.shape[1:]))
    return means, to_initial[:, None] * problem.initial_deviations


def _by_mode(by_rate: Floats, rate_of_mode: Integers) -> Floats:
    """From the shape (rates, ...) to (..., modes, ...)."""
    return np.moveaxis(by_rate, 0, -1).take(rate_of_mode, axis=-1)


def _square_root(covariance: Floats) -> Floats:
    """The symmetric root of each correlation matrix, scaled back.

    Unlike a Cholesky factor it exists for singular matrices, and unlike eigenvectors it is
    unique, so all machines draw the same samples.
    """
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    deviations = np.sqrt(np.maximum(variances, 0))[:, :, None]
    divisors = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(covariance / divisors / divisors.mT)
    roots = np.sqrt(np.maximum(values, 0))
    return deviations * (vectors * roots[:, None]) @ vectors.mT
