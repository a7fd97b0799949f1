"""Stepping with a noise that is given rather than drawn.

B is given at the ends of the steps, and is straight in between. A multiple of a seed's own noise
may be added to it, with all that this does inside the steps.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.equation import Field
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.operators.matrix import times_array
from tfspde.spde.solvers.engine import Engine

# The engines multiply a path by its amplitude, so a given path is divided by that. This stands in
# for 0: it keeps the quotient finite, and its square adds nothing to Itô's correction.
LEAST_AMPLITUDE = 1e-100


class GivenPath(NamedTuple):
    """The noise of one trajectory on the finest level."""

    straight: Floats
    """B at the `corner_times`; shape (times, driven fields, modes, ...)."""
    seed: int = 0
    factor: float | Floats = 0.0
    """Of the noise that `seed` gives the trajectory: one, or one for each driven field and mode."""


class _OpenToNoise(Problem):
    """Every mode of a driven field takes noise, even where its amplitude is 0."""

    def amplitudes(self, field: Field) -> Floats:
        amplitudes = super().amplitudes(field)
        if field not in self.equation.driven_fields:
            return amplitudes
        return np.where(np.abs(amplitudes) < LEAST_AMPLITUDE, LEAST_AMPLITUDE, amplitudes)


def open_to_noise(problem: Problem) -> Problem:
    """The problem from which an engine must be made, to be `driven_by` a given noise."""
    values = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return _OpenToNoise(**values)


def corner_times(problem: Problem) -> Floats:
    """Those between which a given B is straight: the finest level's steps, or `noise_steps`."""
    return np.linspace(0, problem.final_time, _pieces(problem) + 1)


def _pieces(problem: Problem) -> int:
    return problem.noise_steps or problem.levels[-1].steps


def change_on_thinning(problem: Problem, straight: Floats, whole: Floats) -> float:
    """How far the answer of du = -Au dt + dB moves if every second corner is left out, as a share.

    It is large if B is rough, and the modes that carry it decay within a piece. The straight pieces
    then miss much of what the process behind B would do.

    Args:
        problem: What is solved.
        straight: The part of B that is taken as straight, at even times from the start to the end.
        whole: All of B at those times. Both have the shape (times, driven fields, modes, ...).
    """
    rates = np.maximum(problem.decay_rates[problem.equation.driven], 0)
    exponents = rates * problem.final_time / (len(straight) - 1)
    decay = np.exp(-exponents)
    of_a_piece = mean_decay(exponents)

    def by_pairs(corners: Floats) -> tuple[Floats, Floats]:
        """The increments over the first piece of each pair, and over the second."""
        increments = np.diff(corners, axis=0)
        return increments[:-1:2], increments[1::2]

    def size_of_answer(kicks: Floats) -> float:
        state = np.zeros_like(decay)
        squares = 0.0
        for kick in kicks:
            state = decay**2 * state + kick
            squares += float(np.vdot(state, state))
        return math.sqrt(squares)

    first, second = by_pairs(whole)
    size = size_of_answer(of_a_piece * (decay * first + second))
    first, second = by_pairs(straight)
    change = size_of_answer(of_a_piece * (1 - decay) * (second - first) / 2)
    return change / size if size else 0.0


def driven_by(engine: Engine, trajectories: Sequence[int], paths: Sequence[GivenPath]) -> Engine:
    """A copy of an engine for the finest level, in which these trajectories have these paths."""
    driven = copy.copy(engine)
    driven.given = {
        trajectory: _as_drawn(engine, trajectory, path)
        for trajectory, path in zip(trajectories, paths, strict=True)
    }
    return driven


def _as_drawn(engine: Engine, trajectory: int, path: GivenPath) -> Floats:
    """What the sampler would have had to draw; shape (intervals, paths)."""
    problem = engine.problem
    grid = engine.sampler.grid
    columns = engine.columns_of(problem.levels[-1])
    if np.any(path.factor):
        windows = engine.windows(path.seed, [trajectory])
        drawn = np.concatenate([each.drawn[0, each.rows] for each in windows])
        drawn[:, columns] *= path.factor
    else:
        drawn = np.zeros((grid.size, columns.max() + 1))

    # A piece's whole noise goes into its last interval, from which nothing decays any more.
    last_intervals = grid.positions(_pieces(problem))[1:] - 1
    pieces = _of_straight_pieces(engine, np.diff(path.straight, axis=0))
    drawn[last_intervals[:, None], columns.ravel()] += pieces.reshape(len(pieces), -1)
    return drawn


def _of_straight_pieces(engine: Engine, increments: Floats) -> Floats:
    """From the increments of B to the sampler's terms. A straight piece has ξ = φ₁(aτ)·Δβ."""
    problem = engine.problem
    tau = problem.final_time / len(increments)
    of_beta = increments / np.array(list(map(problem.amplitudes, problem.equation.driven_fields)))
    if not problem.draws_through_generator:
        return mean_decay(engine.rates[engine.columns] * tau) * of_beta
    with_amplitudes = problem.sigma * of_beta
    if not problem.scheme.convolved:
        return with_amplitudes
    mean_flow = problem.generator(problem.modes).mean(tau)
    return np.array([times_array(mean_flow, piece) for piece in with_amplitudes])
