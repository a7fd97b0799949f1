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
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import UNWATCHED, Level, Outcome, Problem, Watch
from tfspde.spde.noise.circulant import embedding_eigenvalues, embedding_size
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.sampling import MAX_DENSE_INTERVALS
from tfspde.spde.noise.streams import generators
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.schemes.interface import Vector
from tfspde.spde.space.interface import Space, squared_distance

_BLOCK = 2**18


@dataclass(frozen=True)
class LinearLaw:
    space: Space
    levels: tuple[Level, ...]
    means: tuple[Floats, ...]
    """Per level, on its own modes."""
    factor: Floats
    """Shape (grids, normals, modes, ...): u = mean + Σ factor·normal on each distinct time grid."""

    def level_factor(self, index: int) -> Floats:
        own = self.space.within(self.levels[index].modes)
        return self.factor[index if len(self.factor) > 1 else 0][own]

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
        outcomes = [Outcome.blank(len(trajectories), 0, m.shape, UNWATCHED) for m in self.means]
        streams = generators(seed, trajectories)
        batch = max(1, _BLOCK // 8 // self.factor[0].size)
        for start in range(0, len(trajectories), batch):
            normals = np.empty((min(batch, len(trajectories) - start), *self.factor.shape[1:]))
            for row in normals:
                next(streams).standard_normal(out=row)
            for level, (mean, outcome) in enumerate(zip(self.means, outcomes, strict=True)):
                states = outcome.final_state[start : start + batch]
                own = normals[self.space.within(self.levels[level].modes)]
                states[:] = mean
                for column, factor in enumerate(self.level_factor(level)):
                    states += factor * own[:, column]
        return outcomes


def linear_law(problem: Problem) -> LinearLaw:
    """Raises OverflowError if the solution grows beyond float64."""
    slope, all_rates, sigma = problem.equation.slope, problem.decay_rates[0], problem.sigma[0]
    assert slope is not None
    rates, kind = np.unique(all_rates.ravel(), return_inverse=True)
    counts = sorted({level.steps for level in problem.levels})

    def per_mode(array: Floats) -> Floats:
        spread = np.moveaxis(array[kind], 0, -1)
        return np.ascontiguousarray(spread).reshape(*array.shape[1:], *all_rates.shape)

    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        covariance = _covariance(problem, rates, slope)
        responses = [_LinearStep(problem, rates, slope, steps).response() for steps in counts]
        kept, forced = per_mode(np.transpose(responses, (2, 1, 0)))
        full = kept * problem.initial + (forced * problem.forcing if problem.forcing.any() else 0)
        largest = np.abs(covariance).max() * np.square(sigma).max() + np.square(full).sum()
        deviations = problem.initial_deviations
        random = (
            np.empty((len(counts), 0, *sigma.shape))
            if deviations is None
            else kept[:, None] * deviations
        )
        if not largest + np.square(random).sum() < 1e140:
            raise OverflowError("the solution grows beyond what float64 can hold")
    means = tuple(full[counts.index(m)][problem.space.within(n)] for n, m in problem.levels)
    factor = per_mode(np.cumsum(_square_root(covariance), axis=1)) * sigma
    return LinearLaw(problem.space, problem.levels, means, np.concatenate([factor, random], axis=1))


def _covariance(problem: Problem, rates: Floats, slope: float) -> Floats:
    """On one time grid that resolves every mode, it is smooth enough in the rate to interpolate."""
    final_time, steps = problem.final_time, problem.levels[0].steps
    resolved = (
        rates[0] >= 0 and rates[-1] * final_time <= 2 * steps and abs(slope) * final_time <= 1
    )
    if steps != problem.levels[-1].steps or not resolved:
        return difference_covariance(problem, rates, slope)
    table = RateTable.of(rates, final_time)
    known = difference_covariance(problem, table.nodes, slope)[:, 0]
    return table.at(known, np.arange(len(rates)))[:, None]


def difference_covariance(problem: Problem, rates: Floats, slope: float) -> Floats:
    """Of (u_0, u_1 - u_0, ...) on the distinct time grids, for sigma = 1; (rates, grids, grids)."""
    counts = sorted({level.steps for level in problem.levels})
    grid, form = _quadratic_form(problem)
    covariance = np.empty((len(rates), len(counts), len(counts)))
    block = max(1, min(_BLOCK // (grid.size * len(counts)), 128))
    steps = [_LinearStep(problem, rates, slope, count) for count in counts]
    for start in range(0, len(rates), block):
        part = rates[start : start + block]
        weights = np.stack(
            [step.weights(grid, slice(start, start + block)) for step in steps], axis=1
        )
        weights[:, 1:] = np.diff(weights, axis=1)
        covariance[start : start + block] = form(weights, part)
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


class _LinearStep:
    """A `Step` with the drift slope·u + forcing, which turns a scheme into a small matrix."""

    def __init__(self, problem: Problem, rates: Floats, slope: float, steps: int) -> None:
        self.problem, self.slope, self.steps = problem, slope, steps
        self.tau = problem.final_time / steps
        self.noise_tau = problem.final_time / (problem.noise_steps or steps)
        self.decay_rates = rates[None]
        own = range(problem.scheme.states)
        states = [Vector([{n: 1.0}]) for n in own]
        updated = [state.parts[0] for state in problem.scheme.step(self, *states)]
        solution = problem.scheme.solution(*states).parts[0]

        def column(key: Any, rows: Any) -> Floats:
            return np.array([row.get(key, 0.0) * np.ones_like(rates) for row in rows])

        self.matrix = np.stack([column(n, updated) for n in own], axis=1)
        """Shape (states, states, rates)."""
        self.forced, self.driven = column("forcing", updated), column("noise", updated)
        self.reading = np.stack([column(n, [solution]) for n in own], axis=1)

    def drift(self, u: Vector, elapsed: float = 0.0, through: str = "r") -> Vector:
        return self.slope * u + Vector([{"forcing": 1.0}])

    def noise(self, u: Vector, gain: float | Floats = 1.0) -> Vector:
        # Kept out of the recurrence, so that levels which share their noise sum share its bits.
        self.gain = (gain * np.ones_like(self.decay_rates))[0]
        return Vector([{"noise": 1.0}])

    def response(self) -> Floats:
        """The final value for a unit of initial data, and for a unit of forcing; (2, rates)."""
        result: Floats = np.zeros((len(self.matrix), 2, self.matrix.shape[-1]))
        result[0, 0] = 1
        power, added, remaining = self.matrix, self.forced, self.problem.steps_taken(self.steps)
        while remaining:
            if remaining % 2:
                result = _product(power, result)
                result[:, 1] += added
            added = _product(power, added[:, None])[:, 0] + added
            power, remaining = _product(power, power), remaining // 2
        return _product(self.reading, result)[0]

    def weights(self, grid: TimeGrid, part: slice) -> Floats:
        """The weight of each interval's noise in the final value; shape (rates, intervals)."""
        rates, taken = self.decay_rates[0, part], self.problem.steps_taken(self.steps)
        # The states, n steps after a unit of noise. Doubling n avoids closed forms, which cancel.
        after = np.zeros((len(self.matrix), 1, len(rates), self.steps))
        after[:, 0, :, 0], power, known = self.driven[:, part], self.matrix[..., part, None], 1
        while known < taken:
            more = min(known, taken - known)
            after[..., known : known + more] = _product(power, after[..., :more])
            power, known = _product(power, power), 2 * known
        by_step = np.zeros((len(rates), self.steps))
        values = _product(self.reading[..., part, None], after)[0, 0]
        by_step[:, :taken] = (self.gain[part, None] * values)[:, :taken][:, ::-1]
        if grid.size == self.steps:
            return by_step
        ends = grid.positions(self.steps)
        owner = np.repeat(np.arange(self.steps), np.diff(ends))
        weights = by_step.take(owner, axis=1)
        if self.problem.resolves_noise:
            times = grid.times
            weights *= np.exp(-rates[:, None] * (times[ends[owner + 1]] - times[1:]))
        return weights


def _product(left: Floats, right: Floats) -> Floats:
    """Of matrices along the first two axes."""
    result = left[:, 0, None] * right[0]
    for n in range(1, len(right)):
        result += left[:, n, None] * right[n]
    return result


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
