"""What the calculus takes off η_n η_m in Milstein's term, where the noise is correlated.

For Itô's integral that is the covariance of the two at each point. Stratonovich's then adds their
quadratic covariation.
"""

import math
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.colour.covariances import LowRank
from tfspde.spde.model.equation import STRATONOVICH
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.noise.rate_nodes import rate_nodes
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.space.dealiasing import BoxGrid
from tfspde.spde.space.interface import Grid
from tfspde.spde.space.points import PointGrid
from tfspde.spde.space.quadrature import contract

_NUMBERS_AT_ONCE = 2**22


class _Noise(NamedTuple):
    """One field's noise in a step, on a level's flattened modes."""

    field: int
    amplitudes: Floats
    exponents: Floats
    """Each mode's rate times the step, if the noise is convolved, and otherwise 0."""


def correlated_offset(
    problem: Problem, level: Level, grid: Grid, pair: tuple[int, int], amplitudes: Floats
) -> Floats:
    """At each point of the grid, for two fields. `amplitudes` are those of the η of all fields."""
    tau = problem.final_time / level.steps
    level_modes = problem.space.within(level.modes)
    exponents = problem.decay_rates[level_modes] * (tau if problem.scheme.convolved else 0)
    points = _Points(problem, level.modes, grid)

    first, second = (_Noise(n, amplitudes[n].ravel(), exponents[n].ravel()) for n in pair)
    offset = points.covariance(first, second)
    if problem.equation.calculus == STRATONOVICH:
        sigma = problem.sigma[level_modes]
        first, second = (_Noise(n, sigma[n].ravel(), np.zeros(sigma[n].size)) for n in pair)
        offset -= points.covariance(first, second)
    return problem.equation.noise.quadratic_variation * tau * offset


class _Points:
    """The covariance of two noises at each point of a grid, in a unit of time."""

    def __init__(self, problem: Problem, modes: int, grid: Grid) -> None:
        self.problem = problem
        self.grid = grid
        self.shape = problem.space.shape(modes)
        finest = problem.space.shape(problem.modes)
        every_mode = np.arange(math.prod(finest)).reshape(finest)
        self.modes: Integers = every_mode[problem.space.within(modes)].ravel()
        """The level's, among the flattened modes of the finest."""
        lines = grid.lines if isinstance(grid, BoxGrid) else ()
        self._functions = [line.side.functions(line.rule[0]) for line in lines]

    def covariance(self, first: _Noise, second: _Noise) -> Floats:
        if isinstance(self.problem.noise_covariances[first.field], LowRank):
            return self._by_sources(first, second)
        return self._by_rows(first)

    def _by_rows(self, noise: _Noise) -> Floats:
        """Σ_m φ_m Σ_n C_mn φ_n, for one field's covariance C."""
        result = np.zeros(self.grid.shape)
        size = len(self.modes)
        at_once = max(1, _NUMBERS_AT_ONCE // max(result.size, self.problem.sigma[0].size))
        for start in range(0, size, at_once):
            some = slice(start, start + at_once)
            rows = self.problem.correlation(noise.field, noise.field, self.modes[some])
            rows = rows[:, self.modes] * np.outer(noise.amplitudes[some], noise.amplitudes)
            if noise.exponents.any():
                rows *= mean_decay(np.add.outer(noise.exponents[some], noise.exponents))
            units = np.eye(len(rows), size, start)
            result += np.sum(self._values(units) * self._values(rows), axis=0)
        return result

    def _by_sources(self, first: _Noise, second: _Noise) -> Floats:
        """For profiles, with mean_decay(z_m + z_n) written as Σ_k v_km v_kn."""
        exponents = np.concatenate([first.exponents, second.exponents])
        vectors = np.ones((1, len(exponents)))
        if exponents.any():
            nodes = rate_nodes(exponents, 1.0)
            overlaps = mean_decay(np.add.outer(nodes.rates, nodes.rates))
            deviations = np.sqrt(overlaps.diagonal())
            root = symmetric_root(overlaps / np.outer(deviations, deviations))
            vectors = (root * deviations) @ nodes.weights
        of_first, of_second = np.split(vectors, 2, axis=1)

        result = np.zeros(self.grid.shape)
        for one, other in zip(self._profiles(first), self._profiles(second), strict=False):
            result += np.sum(self._values(of_first * one) * self._values(of_second * other), axis=0)
        return result

    def _profiles(self, noise: _Noise) -> Floats:
        """Scaled to the noise's amplitudes."""
        covariance = self.problem.noise_covariances[noise.field]
        assert isinstance(covariance, LowRank)
        deviations = np.sqrt(covariance.variances[self.modes])
        scales = noise.amplitudes / np.where(deviations > 0, deviations, np.inf)
        return covariance.profiles[:, self.modes] * scales

    def _values(self, coefficients: Floats) -> Floats:
        """From the shape (count, flattened modes) to (count, *grid)."""
        if isinstance(self.grid, BoxGrid):
            return contract(coefficients.reshape(-1, *self.shape), self._functions)
        if isinstance(self.grid, PointGrid):
            underived = self.problem.equation.underived
            columns = np.ascontiguousarray(coefficients.T)
            return np.concatenate([each.values(columns, underived) for each in self.grid.pieces]).T
        # With no space, a coefficient is the value.
        return coefficients
