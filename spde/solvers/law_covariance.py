"""The covariance of one mode's final values on all levels, for a linear drift and sigma = 1.

A final value is a weighted sum of the noise over the intervals of the time grid, so the covariance
is a quadratic form in the weights. Neighbouring levels are almost perfectly correlated. Their
weights are therefore subtracted first, which gives the covariance of (u_0, u_1 - u_0, ...).
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.circulant import embedding_eigenvalues, embedding_size
from tfspde.spde.noise.costs import MAX_DENSE_INTERVALS
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.solvers.linear_step import LinearStep

# The weights that are held at once, and the decay rates.
_BLOCK_WEIGHTS = 2**18
_BLOCK_RATES = 128
# Relative costs for one rate: of an entry of the noise's covariance matrix, if it must be worked
# out and if it is shared, and of a point of the FFT.
_OWN_ENTRY_COST = 100
_SHARED_ENTRY_COST = 0.05
_FFT_POINT_COST = 50
# A step resolves a mode whose decay rate times the step's length is at most this.
RESOLVED_DECAY = 2

QuadraticForm = Callable[[Floats, Floats], Floats]
"""From weights w of the shape (rates, n, intervals), and the rates, to w·Cov·wᵀ for each."""


def distinct_steps(levels: Sequence[Level]) -> list[int]:
    """The steps of each of the levels' time grids, in the order in which the law holds them."""
    return sorted({level.steps for level in levels})


def covariance_by_rate(problem: Problem, rates: Floats, slope: float) -> Floats:
    """`difference_covariance` for rising rates, from a few of them where that is as good."""
    if not _smooth_in_the_rate(problem, rates, slope):
        return difference_covariance(problem, rates, slope)
    table = RateTable.of(rates, problem.final_time)
    at_nodes = difference_covariance(problem, table.nodes, slope)[:, 0]
    return table.at(at_nodes, np.arange(len(rates)))[:, None]


def _smooth_in_the_rate(problem: Problem, rates: Floats, slope: float) -> bool:
    """Whether there is one time grid, which resolves every mode, and no mode grows much."""
    steps, *other_steps = distinct_steps(problem.levels)
    if other_steps or not problem.equation.evolution.ordinary:
        return False
    resolved = rates[-1] * problem.final_time <= RESOLVED_DECAY * steps
    return resolved and rates[0] >= 0 and abs(slope) * problem.final_time <= 1


def difference_covariance(problem: Problem, rates: Floats, slope: float) -> Floats:
    """The covariance of (u_0, u_1 - u_0, ...) on the distinct time grids, for each decay rate.

    The shape is (rates, n, n), where n counts the grids and within each the parts of a state.
    """
    steps = [LinearStep(problem, rates, slope, count) for count in distinct_steps(problem.levels)]
    grid, quadratic_form = cheaper_form(problem)
    size = len(steps) * len(problem.equation.stored)
    covariance = np.empty((len(rates), size, size))
    block = max(1, min(_BLOCK_WEIGHTS // (grid.size * size), _BLOCK_RATES))
    for start in range(0, len(rates), block):
        part = slice(start, start + block)
        weights = np.stack([step.weights(grid, part) for step in steps], axis=1)
        weights[:, 1:] = np.diff(weights, axis=1)
        covariance[part] = quadratic_form(weights.reshape(len(weights), size, -1), rates[part])
    return covariance


def cheaper_form(problem: Problem) -> tuple[TimeGrid, QuadraticForm]:
    """A dense matrix on the levels' own time points, or an FFT on an even grid that holds them."""
    grid = problem.time_grid
    entry_cost = _OWN_ENTRY_COST if problem.convolves_paths else _SHARED_ENTRY_COST
    dense_is_cheaper = entry_cost * grid.size**2 < _FFT_POINT_COST * grid.lattice
    if not grid.uniform and grid.size <= MAX_DENSE_INTERVALS and dense_is_cheaper:
        return grid, _by_matrix(problem, grid)
    even_grid = grid.filled()
    return even_grid, _by_parseval(problem, even_grid)


def _by_matrix(problem: Problem, grid: TimeGrid) -> QuadraticForm:
    matrix_for = functools.lru_cache(1)(functools.partial(problem.equation.noise.covariance, grid))

    def quadratic_form(weights: Floats, rates: Floats) -> Floats:
        if not problem.convolves_paths:
            return np.tensordot(weights, matrix_for(0.0), axes=1) @ weights.mT
        pairs = zip(weights, rates, strict=True)
        return np.array([w @ matrix_for(rate) @ w.T for w, rate in pairs])

    return quadratic_form


def _by_parseval(problem: Problem, grid: TimeGrid) -> QuadraticForm:
    """In a circulant embedding the form is Σ eigenvalue·|FFT of w|².

    That is an identity, so it holds for an indefinite embedding too.
    """
    size = embedding_size(grid.size)
    spacing = grid.final_time / grid.size

    def spectrum(rates: Floats) -> Floats:
        """The factor of each real and each imaginary part of a real FFT."""
        rows = problem.equation.noise.autocovariance(spacing, size // 2 + 1, rates)
        eigenvalues = embedding_eigenvalues(rows) / size
        # All frequencies but the first and the last stand for a negative one too.
        eigenvalues[:, 1:-1] *= 2
        return np.repeat(eigenvalues, 2, axis=1)[:, None]

    shared_spectrum = None if problem.convolves_paths else spectrum(np.zeros(1))

    def quadratic_form(weights: Floats, rates: Floats) -> Floats:
        factors = spectrum(rates) if shared_spectrum is None else shared_spectrum
        transformed = np.fft.rfft(np.ascontiguousarray(weights), size).view(float)
        return (transformed * factors) @ transformed.mT

    return quadratic_form
