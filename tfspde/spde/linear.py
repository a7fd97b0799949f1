"""The exact joint law of all levels' final states, for a drift slope·u + g(x).

Modes decouple, and a mode's final value is a number plus a weighted sum of the noise over the
intervals of the time grid. So the levels' values are jointly Gaussian, with a covariance that is a
quadratic form in the weights and depends on the mode only through its eigenvalue and sigma.

Neighbouring levels are almost perfectly correlated. The weights are therefore subtracted first,
and what is kept is the covariance of (u_0, u_1 - u_0, u_2 - u_1, ...).
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .basis import corner, squared_distance
from .circulant import embedding_eigenvalues, embedding_size
from .problem import Level, Outcome, Problem
from .streams import generators
from .timegrid import TimeGrid

MOST_DENSE_INTERVALS = 8192
_BLOCK = 2**18


@dataclass(frozen=True)
class LinearLaw:
    levels: tuple[Level, ...]
    means: tuple[Floats, ...]
    """Per level, on its own modes."""
    factor: Floats
    """Shape (grids, normals, modes, ...): u = mean + Σ factor·normal on each distinct time grid."""
    difference_variances: Floats
    """Shape (grids, modes, ...): Var u_0, Var(u_1 - u_0), and so on."""

    @property
    def _dimension(self) -> int:
        return self.means[0].ndim

    def _level_factor(self, index: int) -> Floats:
        modes = corner(self.levels[index].modes, self._dimension)
        return self.factor[index if len(self.factor) > 1 else 0][:, *modes]

    def variance(self, index: int) -> Floats:
        """Of each coefficient of one level."""
        return np.square(self._level_factor(index)).sum(axis=0)

    def errors(self) -> Floats:
        """sqrt(E‖u_fine - u_coarse‖²) for each pair of neighbouring levels."""
        squares = []
        for fine in range(1, len(self.levels)):
            shared = corner(self.levels[fine - 1].modes, self._dimension)
            variance = self.variance(fine)
            same_grid = len(self.factor) == 1
            variance[shared] = 0 if same_grid else self.difference_variances[fine][shared]
            bias = squared_distance(self.means[fine - 1], self.means[fine], self._dimension)
            squares.append(variance.sum() + bias)
        return np.sqrt(np.array(squares, dtype=float))

    def solve(self, seed: int, trajectories: list[int]) -> list[Outcome]:
        outcomes = [Outcome.blank(len(trajectories), 0, mean.shape) for mean in self.means]
        streams = generators(seed, trajectories)
        batch = max(1, _BLOCK // 8 // self.factor[0].size)
        for start in range(0, len(trajectories), batch):
            normals = np.empty((min(batch, len(trajectories) - start), *self.factor.shape[1:]))
            for row in normals:
                next(streams).standard_normal(out=row)
            for level, (mean, outcome) in enumerate(zip(self.means, outcomes, strict=True)):
                states = outcome.final_state[start : start + batch]
                own = normals[:, :, *corner(len(mean), self._dimension)]
                states[:] = mean
                for column, factor in enumerate(self._level_factor(level)):
                    states += factor * own[:, column]
        return outcomes


def linear_law(problem: Problem) -> LinearLaw:
    """Raises OverflowError if the solution grows beyond float64."""
    all_rates = problem.rates
    rates, kind = np.unique(all_rates.ravel(), return_inverse=True)
    counts = sorted({level.steps for level in problem.levels})
    grid, form = _quadratic_form(problem)
    covariance = np.empty((len(rates), len(counts), len(counts)))
    block = max(1, min(_BLOCK // (grid.size * len(counts)), 128))
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for start in range(0, len(rates), block):
            part = rates[start : start + block]
            weights = np.stack([_weights(problem, grid, part, steps) for steps in counts], axis=1)
            weights[:, 1:] = np.diff(weights, axis=1)
            covariance[start : start + block] = form(weights, part)
        means = tuple(_mean(problem, all_rates, level) for level in problem.levels)
        largest = np.abs(covariance).max() * np.square(problem.sigma).max()
        if not largest + sum(np.square(mean).sum() for mean in means) < 1e140:
            raise OverflowError("the solution grows beyond what float64 can hold")

    def per_mode(array: Floats) -> Floats:
        spread = np.moveaxis(array[kind], 0, -1)
        return np.ascontiguousarray(spread).reshape(*array.shape[1:], *all_rates.shape)

    variances = np.maximum(np.diagonal(covariance, axis1=1, axis2=2), 0)
    factor = np.cumsum(_square_root(covariance, variances), axis=1)
    return LinearLaw(
        problem.levels,
        means,
        per_mode(factor) * problem.sigma,
        per_mode(variances) * problem.sigma**2,
    )


def _square_root(covariance: Floats, variances: Floats) -> Floats:
    """The symmetric root of each correlation matrix, scaled back.

    Unlike a Cholesky factor it exists for singular matrices, and unlike eigenvectors it is
    unique, so all machines draw the same samples.
    """
    deviations = np.sqrt(variances)[:, :, None]
    safe = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(covariance / safe / safe.mT)
    return deviations * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT


def _mean(problem: Problem, rates: Floats, level: Level) -> Floats:
    modes = corner(level.modes, problem.box.dimension)
    step = problem.coefficients(rates[modes], level.steps)
    growth = step.state + problem.drift.slope * step.drift
    # Binary powering of u ← growth·u + added.
    result, added = problem.initial[modes], step.drift * problem.forcing[modes]
    remaining = problem.steps_taken(level.steps)
    while remaining:
        if remaining % 2:
            result = growth * result + added
        growth, added, remaining = growth * growth, growth * added + added, remaining // 2
    return result


def _weights(problem: Problem, grid: TimeGrid, rates: Floats, steps: int) -> Floats:
    """The weight of each interval's noise in the final value; shape (rates, intervals)."""
    taken = problem.steps_taken(steps)
    step = problem.coefficients(rates[:, None], steps)
    feedback = problem.drift.slope * step.drift
    # A unit added to O is memory^n after n steps, and has by then put `fed` into z through the
    # drift. Doubling n avoids the closed form, which cancels when growth is close to memory.
    kept, fed = np.ones((len(rates), steps)), np.zeros((len(rates), steps))
    growth, memory, leap, known = step.state + feedback, step.memory, feedback, 1
    while known < taken:
        more = min(known, taken - known)
        fed[:, known : known + more] = growth * fed[:, :more] + leap * kept[:, :more]
        kept[:, known : known + more] = memory * kept[:, :more]
        growth, memory, leap, known = growth**2, memory**2, leap * (growth + memory), 2 * known
    by_step = np.zeros((len(rates), steps))
    by_step[:, :taken] = (step.gain * (kept + fed))[:, :taken][:, ::-1]
    if grid.size == steps:
        return by_step
    ends = grid.positions(steps)
    owner = np.repeat(np.arange(steps), np.diff(ends))
    weights = by_step.take(owner, axis=1)
    if problem.resolves_noise:
        times = grid.times
        weights *= np.exp(-rates[:, None] * (times[ends[owner + 1]] - times[1:]))
    return weights


def _quadratic_form(problem: Problem) -> tuple[TimeGrid, Callable[[Floats, Floats], Floats]]:
    """The cheaper grid, and the map from weights (rates, levels, intervals) to w·Cov·wᵀ."""
    grid, noise, convolved = problem.grid, problem.noise, problem.scheme.convolved
    dense_cost = grid.size**2 * (100 if convolved else 0.05)
    if not grid.uniform and grid.size <= MOST_DENSE_INTERVALS and dense_cost < 50 * grid.lattice:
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
