"""The exact moments of all levels' final states, for a matrix G = A - L and a linear drift.

A step is linear in its states and its noise. Going backwards through the steps gives the weight of
each interval's noise in each final value, and a variance is a quadratic form in those weights.
Levels are subtracted weight by weight, since their variances would cancel.

Every level's matrices are padded to the blocks of the finest. The means come from stepping the
problem once without its noise.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.drift import Term
from tfspde.spde.model.generator import matrix_of
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.model.solution import NO_OFFSET, Offset
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.operators.exponentials import Exponentials
from tfspde.spde.operators.matrix import Blocks, Operator, phi_1
from tfspde.spde.operators.partition import ABSENT, Partition
from tfspde.spde.operators.terms import LinearTerm, Power
from tfspde.spde.schemes.interface import UNCHANGED, Combination, History
from tfspde.spde.solvers.exact_law import stepped_means
from tfspde.spde.solvers.law_covariance import cheaper_form
from tfspde.spde.space.interface import Space

# Of the weights that are held at once.
_MOST_NUMBERS = 2**22
_NOISE = "noise"

Pair = tuple[int | None, int]
"""The indices of a coarse and a fine level, for their difference. With None, the fine one alone."""


def has_coupled_law(problem: Problem) -> bool:
    equation = problem.equation
    is_linear = not any(field.drift.rest for field in equation.fields)
    return equation.coupled and equation.additive and is_linear


@dataclass(frozen=True)
class CoupledLaw:
    """The members of `LinearLaw` that give moments."""

    space: Space
    levels: tuple[Level, ...]
    means: tuple[Floats, ...]
    """For each level, on its own modes."""
    variances: Mapping[Pair, Floats]
    """Of each level, of each two neighbours' difference, and of that of each from the finest.
    They are on the finest level's modes."""

    def weighted(self, weights: Floats) -> "CoupledLaw":
        """The law of the states times these weights, which are given for the finest level."""
        weights = np.broadcast_to(weights, self.means[-1].shape)
        means = tuple(
            mean * weights[self.space.within(level.modes)]
            for mean, level in zip(self.means, self.levels, strict=True)
        )
        variances = {pair: values * weights**2 for pair, values in self.variances.items()}
        return dataclasses.replace(self, means=means, variances=variances)

    def variance(self, index: int) -> Floats:
        """The variance of each coefficient of one level."""
        index %= len(self.levels)
        return self.variances[None, index][self.space.within(self.levels[index].modes)]

    def mean_square(self, index: int, offset: Offset = NO_OFFSET) -> float:
        """E‖u‖² on one level."""
        means = self.means[index] + offset.shift
        return float(np.sum(self.variance(index) + means**2)) + offset.tail

    def squared_error(self, coarse: int, fine: int, offset: Offset = NO_OFFSET) -> float:
        """E‖u_fine - u_coarse‖² for two neighbours, or for a level and the finest."""
        (of_means,) = offset.of_distances(self.means[coarse][None], self.means[fine][None])
        return float(self.variances[coarse, fine].sum() + of_means)


def coupled_law(problem: Problem) -> CoupledLaw:
    """Raises OverflowError if the solution grows beyond float64."""
    shape = problem.state_shape(problem.modes)
    means = tuple(stepped_means(problem))
    with np.errstate(all="ignore"):
        variances = _Variances(_with_fewest_steps(problem)).of_all_pairs()
    if not all(np.isfinite(values).all() for values in variances.values()):
        raise OverflowError("the solution grows beyond what float64 can hold")
    by_pair = {pair: np.maximum(values, 0).reshape(shape) for pair, values in variances.items()}
    return CoupledLaw(problem.space, problem.levels, means, by_pair)


def _with_fewest_steps(problem: Problem) -> Problem:
    """If a step of any length is exact, one has the variances of all."""
    has_slope = any(field.drift.linear for field in problem.equation.fields)
    is_exact = problem.scheme.convolved and problem.equation.noise.white and not has_slope
    if not is_exact or problem.stop_one_step_short:
        return problem
    return dataclasses.replace(problem, levels=tuple(Level(m, 1) for m, _ in problem.levels))


def _times_matrices(blocks: Blocks, vector: Combination) -> Combination:
    """The `Product` for a vector that has one part, whose factors are matrices."""
    return Combination([{key: blocks.entries @ each for key, each in vector.parts[0].items()}])


class _MatrixStep:
    """A `Step` that reads a scheme as s' = Σ_k rows[·][k] s_k + rows[·]["noise"] ξ.

    Attributes:
        rows: For each state, the matrix by which each state and the noise enter it.
        reading: The matrix by which each state enters the fields.
    """

    def __init__(self, problem: Problem, level: Level, finest: Partition) -> None:
        self.problem = problem
        self.evolution = problem.equation.evolution
        self.tau = self.noise_tau = problem.final_time / level.steps
        generator = problem.noise_generator(level.modes)
        self.partition = generator.partition
        self.decay_rates = Operator(generator, _times_matrices)
        self._slope = Operator(_slope(problem, level.modes, self.partition), _times_matrices)
        is_present = self.partition.members != ABSENT
        self._identity = is_present[:, :, None] * np.eye(self.partition.size)

        scheme = problem.scheme
        states = [self._unit(number) for number in range(scheme.states)]
        # The step appends the states of its histories.
        self._updated = list(states)
        step: Any = self
        self._updated[: len(states)] = scheme.step(step, *states)
        self.rows = [self._padded(vector, finest) for vector in self._updated]
        self.reading = self._padded(scheme.solution(*states), finest)

    def drift(self, u: Combination, elapsed: float = 0.0, through: str = UNCHANGED) -> Any:
        return self._slope * u

    def noise(self, u: Combination, gain: float | Operator = 1.0, elapsed: float = 0.0) -> Any:
        drawn = self._unit(_NOISE)
        if self.problem.scheme.convolved and not self.problem.equation.noise.white:
            drawn = phi_1(self.decay_rates * self.tau) * drawn
        return gain * drawn

    def history(self, order: float) -> History:
        """For the first derivative in time, the order is 1 and the past a plain sum."""
        number = len(self._updated)
        past = self._unit(number)
        self._updated.append(past)

        def record(value: Combination) -> None:
            self._updated[number] = past + self.tau * value

        return History(past, record)

    def _unit(self, key: int | str) -> Combination:
        return Combination([{key: self._identity}])

    def _padded(self, vector: Combination, finest: Partition) -> dict[Any, Floats]:
        return {key: self.partition.padded(each, finest) for key, each in vector.parts[0].items()}


def _slope(problem: Problem, modes: int, partition: Partition) -> Blocks:
    """The matrix of the drifts' linear terms."""
    equation = problem.equation
    terms = tuple(tuple(map(_as_linear_term, field.drift.linear)) for field in equation.fields)
    return Blocks(partition, matrix_of(terms, equation.names, equation.space, modes, partition))


def _as_linear_term(term: Term) -> LinearTerm:
    chain = tuple(Power(power) for power in term.powers if power)
    return LinearTerm(str(term.body), term.factor, chain)


class _Variances:
    """Works out the variance of each final value and difference, a few of them at a time."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.finest = problem.noise_generator(problem.modes).partition
        by_level = {level: _MatrixStep(problem, level, self.finest) for level in {*problem.levels}}
        self.steps = [by_level[level] for level in problem.levels]
        self.intensity = problem.noise_intensity(self.finest.members)
        self.is_white = problem.equation.noise.white
        self.grid: TimeGrid = problem.time_grid
        if not self.is_white:
            self.grid, self.quadratic_form = cheaper_form(problem)
            self.amplitudes = symmetric_root(self.intensity)
        self.lengths = self.grid.lengths.tolist()
        self.covariance = functools.cache(self._covariance)
        self.decay = functools.cache(self._decay)

        indices = range(len(problem.levels))
        self.pairs: list[Pair] = [(None, index) for index in indices]
        self.pairs += itertools.pairwise(indices)
        self.pairs += [(index, indices[-1]) for index in indices[:-2]]

    def of_all_pairs(self) -> dict[Pair, Floats]:
        """Each with the shape (fields, modes, ...)."""
        blocks, size = self.finest.members.shape
        held_intervals = 1 if self.is_white else self.grid.size
        rows_at_once = max(_MOST_NUMBERS // (held_intervals * size * len(self.steps)), 1)
        blocks_at_once = max(rows_at_once // size, 1)
        by_block = {pair: np.zeros((blocks, size)) for pair in self.pairs}
        for first_block in range(0, blocks, blocks_at_once):
            some_blocks = slice(first_block, first_block + blocks_at_once)
            for first_row in range(0, size, rows_at_once):
                rows = slice(first_row, first_row + rows_at_once)
                views = {pair: values[some_blocks, rows] for pair, values in by_block.items()}
                self._add(views, some_blocks, rows)
        return {pair: self.finest.by_field(values) for pair, values in by_block.items()}

    def _add(self, variances: Mapping[Pair, Floats], blocks: slice, rows: slice) -> None:
        """Add what the noise and the random initial data give these rows of these blocks."""
        walks = [self._backwards(index, blocks, rows) for index in range(len(self.steps))]
        if self.is_white:
            for length in reversed(self.lengths):
                weights = [next(walk) for walk in walks]
                for pair, values in variances.items():
                    values += self._of_interval(pair, weights, length, blocks)
        else:
            paths = [self._by_path(walk, blocks) for walk in walks]
            for pair, values in variances.items():
                flat = _difference(pair, paths).reshape(-1, 1, self.grid.size)
                by_path = self.quadratic_form(flat, np.zeros(1))
                values += by_path.reshape(*values.shape, -1).sum(axis=2)

        if self.problem.initial_deviations is not None:
            deviations = self.finest.by_block(self.problem.initial_deviations)[blocks, None, :]
            of_data = [next(walk) * deviations for walk in walks]
            for pair, values in variances.items():
                values += np.square(_difference(pair, of_data)).sum(axis=2)

    def _by_path(self, walk: Iterator[Floats], blocks: slice) -> Floats:
        """The weights of independent unit paths; shape (blocks, rows, paths, intervals)."""
        backwards = [next(walk) @ self.amplitudes[blocks] for _ in range(self.grid.size)]
        return np.stack(backwards[::-1], axis=3)

    def _backwards(self, index: int, blocks: slice, rows: slice) -> Iterator[Floats]:
        """One level's weights of each interval's noise from the last on, and then of the data."""
        problem = self.problem
        step = self.steps[index]
        modes, steps = problem.levels[index]
        ends = self.grid.positions(steps)[: problem.steps_taken(steps) + 1]
        by_key = {key: matrix[blocks, rows] for key, matrix in step.reading.items()}
        nothing = np.zeros_like(next(iter(by_key.values())))
        yield from itertools.repeat(nothing, self.grid.size - ends[-1])

        for start, end in reversed(list(itertools.pairwise(ends))):
            earlier: dict[Any, Floats] = {}
            for state, weights in by_key.items():
                for key, matrix in step.rows[state].items():
                    earlier[key] = earlier.get(key, nothing) + weights @ matrix[blocks]
            of_noise = earlier.pop(_NOISE, nothing)
            by_key = earlier
            for interval in reversed(range(start, end)):
                yield of_noise
                if interval > start and problem.keeps_noise:
                    of_noise = of_noise @ self.decay(modes, self.lengths[interval])[blocks]
        starts = range(len(problem.scheme.starts))
        yield sum((by_key.get(state, nothing) for state in starts), nothing)

    def _of_interval(
        self, pair: Pair, weights: list[Floats], length: float, blocks: slice
    ) -> Floats:
        """What one interval of white noise adds to the variances."""
        coarse, fine = pair
        modes = self.problem.levels[fine].modes
        fewer = modes if coarse is None else self.problem.levels[coarse].modes
        joint = _difference(pair, weights)
        if fewer < modes and self.problem.keeps_noise:
            # W_f ξ_f - W_c ξ_c = W_f (ξ_f - ξ_c) + (W_f - W_c) ξ_c
            joint = np.concatenate([weights[fine], joint], axis=2)
        else:
            fewer = modes
        return np.vecdot(joint @ self.covariance(fewer, modes, length)[blocks], joint)

    def _padded(self, modes: int, entries: Floats) -> Floats:
        return self.problem.noise_generator(modes).partition.padded(entries, self.finest)

    def _decay(self, modes: int, length: float) -> Floats:
        return self._padded(modes, self.problem.noise_generator(modes).decay(length).entries)

    def _covariance(self, fewer: int, modes: int, length: float) -> Floats:
        """Of an interval's ξ_f if the modes are the same, and otherwise of (ξ_f - ξ_c, ξ_c)."""
        if not self.problem.keeps_noise:
            return length * self.intensity
        generator = self.problem.noise_generator(modes)
        if fewer == modes:
            blocks, members = generator.partition.inside(self.finest)
            intensity = self.intensity[np.ix_(blocks, members, members)]
            return self._padded(modes, generator.exponentials.covariance(intensity, length))

        of_fine = self._padded(modes, generator.entries)
        of_coarse = self._padded(fewer, self.problem.noise_generator(fewer).entries)
        joint = np.block([[of_fine, of_fine - of_coarse], [np.zeros_like(of_fine), of_coarse]])
        in_fine = self._presence(modes)
        in_coarse = self._presence(fewer)
        inputs = np.concatenate([in_fine - in_coarse, in_coarse], axis=1)
        return Exponentials(joint).covariance(inputs @ self.intensity @ inputs.mT, length)

    def _presence(self, modes: int) -> Floats:
        """The projection onto a level's modes."""
        partition = self.problem.noise_generator(modes).partition
        is_present = partition.members != ABSENT
        return self._padded(modes, is_present[:, :, None] * np.eye(partition.size))


def _difference(pair: Pair, by_level: list[Floats]) -> Floats:
    coarse, fine = pair
    return by_level[fine] if coarse is None else by_level[fine] - by_level[coarse]
