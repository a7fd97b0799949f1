"""The exact joint law of all levels' final states, for a drift slope·u + g(x).

Modes decouple, and a mode's final value is a number plus a weighted sum of the noise over the
intervals of the time grid. So the levels' values are jointly Gaussian, with a covariance that is a
quadratic form in the weights and depends on the mode only through its eigenvalue and sigma.

Neighbouring levels are almost perfectly correlated. The weights are therefore subtracted first,
and what is kept is the covariance of (u_0, u_1 - u_0, u_2 - u_1, ...).
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import UNWATCHED, Level, Outcome, Problem, Watch
from tfspde.spde.noise.circulant import embedding_eigenvalues, embedding_size
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.sampling import MAX_DENSE_INTERVALS
from tfspde.spde.noise.streams import generators
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers.linear_step import LinearStep
from tfspde.spde.space.interface import Space, squared_distance

_BLOCK = 2**18


@dataclass(frozen=True)
class LinearLaw:
    space: Space
    levels: tuple[Level, ...]
    means: tuple[Floats, ...]
    """Per level, on its own modes."""
    factor: Floats
    """Shape (grids, normals, *state): u = mean + Σ factor·normal on each distinct time grid."""

    def level_factor(self, index: int) -> Floats:
        modes, steps = self.levels[index]
        grid = _distinct_steps(self.levels).index(steps)
        return self.factor[grid][self.space.within(modes)]

    def weighted(self, weights: Floats) -> "LinearLaw":
        """Of the states times these weights, which are given for the finest level."""
        weights = np.broadcast_to(weights, self.means[-1].shape)
        means = tuple(mean * weights[tuple(map(slice, mean.shape))] for mean in self.means)
        return dataclasses.replace(self, means=means, factor=self.factor * weights)

    def variance(self, index: int) -> Floats:
        """Of each coefficient of one level."""
        return np.square(self.level_factor(index)).sum(axis=0)

    def mean_square(self, index: int) -> float:
        """E‖u‖² on one level."""
        return float(np.sum(self.variance(index) + self.means[index] ** 2))

    def squared_error(self, coarse: int, fine: int) -> float:
        """E‖u_fine - u_coarse‖² for two levels."""
        spread = squared_distance(self.level_factor(coarse), self.level_factor(fine)).sum()
        return float(spread + squared_distance(self.means[coarse][None], self.means[fine][None])[0])

    def solve(self, seed: int, trajectories: list[int], watch: Watch = UNWATCHED) -> list[Outcome]:
        """There is no path to watch."""
        outcomes = [Outcome.blank(len(trajectories), m.shape) for m in self.means]
        streams = generators(seed, trajectories)
        batch = max(1, _BLOCK // 8 // self.factor[0].size)
        # A wave and its velocity share their normals.
        modes = self.space.shape(self.levels[-1].modes)
        shape = self.factor.shape[1], *[1] * (self.factor.ndim - 2 - len(modes)), *modes
        for start in range(0, len(trajectories), batch):
            normals = np.empty((min(batch, len(trajectories) - start), *shape))
            for row in normals:
                next(streams).standard_normal(out=row)
            for level, (mean, outcome) in enumerate(zip(self.means, outcomes, strict=True)):
                states = outcome.final_state[start : start + batch]
                own = normals[self.space.within(self.levels[level].modes)]
                states[:] = mean
                for column, factor in enumerate(self.level_factor(level)):
                    states += factor * own[:, column]
        return outcomes


def _distinct_steps(levels: tuple[Level, ...]) -> list[int]:
    """The steps of each of the levels' time grids, in the order in which the law holds them."""
    return sorted({level.steps for level in levels})


def linear_law(problem: Problem) -> LinearLaw:
    """Raises OverflowError if the solution grows beyond float64."""
    slope, all_rates, sigma = problem.equation.slope, problem.decay_rates[0], problem.sigma[0]
    assert slope is not None
    rates, kind = np.unique(all_rates.ravel(), return_inverse=True)
    counts = _distinct_steps(problem.levels)

    def per_mode(array: Floats) -> Floats:
        spread = np.moveaxis(array[kind], 0, -1)
        return np.ascontiguousarray(spread).reshape(*array.shape[1:], *all_rates.shape)

    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        covariance = _covariance(problem, rates, slope)
        responses = [LinearStep(problem, rates, slope, steps).response() for steps in counts]
        kept, pushed, forced = per_mode(np.stack(responses, axis=2))
        full = kept * problem.initial
        for response, data in ((pushed, problem.initial_velocity), (forced, problem.forcing)):
            full += response * data if data.any() else 0
        largest = np.abs(covariance).max() * np.square(sigma).max() + np.square(full).sum()
        deviations = problem.initial_deviations
        random = kept[:, None][:, :0] if deviations is None else kept[:, None] * deviations
        if not largest + np.square(random).sum() < 1e140:
            raise OverflowError("the solution grows beyond what float64 can hold")
    root = _square_root(covariance).reshape(len(rates), len(counts), -1, covariance.shape[-1])
    factor = per_mode(np.cumsum(root, axis=1).swapaxes(2, 3)) * sigma
    factor, shape = np.concatenate([factor, random], axis=1), problem.state_shape(problem.modes)
    full = full.reshape(-1, *shape)
    means = tuple(full[counts.index(m)][problem.space.within(n)] for n, m in problem.levels)
    return LinearLaw(problem.space, problem.levels, means, factor.reshape(len(counts), -1, *shape))


def _covariance(problem: Problem, rates: Floats, slope: float) -> Floats:
    """On one time grid that resolves every mode, it is smooth enough in the rate to interpolate."""
    final_time, steps = problem.final_time, problem.levels[0].steps
    resolved = (
        rates[0] >= 0 and rates[-1] * final_time <= 2 * steps and abs(slope) * final_time <= 1
    )
    if len(_distinct_steps(problem.levels)) > 1 or not (
        resolved and problem.equation.evolution.ordinary
    ):
        return difference_covariance(problem, rates, slope)
    table = RateTable.of(rates, final_time)
    known = difference_covariance(problem, table.nodes, slope)[:, 0]
    return table.at(known, np.arange(len(rates)))[:, None]


def difference_covariance(problem: Problem, rates: Floats, slope: float) -> Floats:
    """Of (u_0, u_1 - u_0, ...) on the distinct time grids, for sigma = 1.

    Shape (rates, n, n), where n counts the grids and within each the parts of a state.
    """
    counts = _distinct_steps(problem.levels)
    grid, form = _quadratic_form(problem)
    size = len(counts) * len(problem.equation.stored)
    covariance = np.empty((len(rates), size, size))
    block = max(1, min(_BLOCK // (grid.size * size), 128))
    steps = [LinearStep(problem, rates, slope, count) for count in counts]
    for start in range(0, len(rates), block):
        part = rates[start : start + block]
        weights = np.stack(
            [step.weights(grid, slice(start, start + block)) for step in steps], axis=1
        )
        weights[:, 1:] = np.diff(weights, axis=1)
        covariance[start : start + block] = form(weights.reshape(len(part), size, -1), part)
    return covariance


def _square_root(covariance: Floats) -> Floats:
    """The symmetric root of each correlation matrix, scaled back.

    Unlike a Cholesky factor it exists for singular matrices, and unlike eigenvectors it is
    unique, so all machines draw the same samples.
    """
    deviations = np.sqrt(np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0))[:, :, None]
    safe = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(covariance / safe / safe.mT)
    return deviations * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT


def _quadratic_form(problem: Problem) -> tuple[TimeGrid, Callable[[Floats, Floats], Floats]]:
    """The cheaper grid, and the map from weights (rates, levels, intervals) to w·Cov·wᵀ."""
    grid, noise, convolved = problem.time_grid, problem.equation.noise, problem.scheme.convolved
    dense_cost = grid.size**2 * (100 if convolved else 0.05)
    if not grid.uniform and grid.size <= MAX_DENSE_INTERVALS and dense_cost < 50 * grid.lattice:
        matrix = functools.lru_cache(1)(functools.partial(noise.covariance, grid))

        def dense(weights: Floats, rates: Floats) -> Floats:
            if convolved:
                return np.array([w @ matrix(a) @ w.T for w, a in zip(weights, rates, strict=True)])
            return np.tensordot(weights, matrix(0.0), axes=1) @ weights.mT

        return grid, dense

    lattice = grid.filled()
    size = embedding_size(lattice.size)

    def spectrum(rates: Floats) -> Floats:
        rows = noise.autocovariance(lattice.final_time / lattice.size, size // 2 + 1, rates)
        values = embedding_eigenvalues(rows) / size
        values[:, 1:-1] *= 2
        return np.repeat(values, 2, axis=1)[:, None]

    shared = None if convolved else spectrum(np.zeros(1))

    def by_parseval(weights: Floats, rates: Floats) -> Floats:
        # An identity, so it holds for an indefinite embedding too.
        transformed = np.fft.rfft(np.ascontiguousarray(weights), size).view(float)
        return (transformed * (spectrum(rates) if shared is None else shared)) @ transformed.mT

    return lattice, by_parseval
