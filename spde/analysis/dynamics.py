"""What the drift does along some solved paths: its stiffness, its stretching and its aliasing."""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, parts_in
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.solvers.tracing import DriftOnGrid
from tfspde.spde.space.interface import SPACE_NAMES

KRYLOV_STEPS = 4


def linearised(
    problem: Problem, level: Level, drift: DriftOnGrid, states: Floats, time: float, scale: float
) -> tuple[Floats, Floats]:
    """For each state, with J the drift's Jacobian: the spectral radius of τJ/(1 + aτ), which is
    the stiffness that an explicit step meets, and the fastest growth rate of J - A.

    Both come from a few steps of Arnoldi's method. J is a secant over a hundredth of `scale`, so
    that a kink does not count as infinitely steep.
    """
    tau, count = problem.final_time / level.steps, len(states)
    rates = problem.decay_rates[problem.space.within(level.modes)].ravel()
    weights = problem.equation.evolution.step_gain(tau, rates)
    eigenvalues = np.broadcast_to(problem.space.eigenvalues(level.modes), states.shape[1:]).ravel()
    lowest = eigenvalues[eigenvalues > 0].min(initial=np.inf)
    smooth = (1 + eigenvalues / lowest) ** (-problem.space.dimension / 2)
    vector = np.tile(smooth * np.random.default_rng(0).uniform(0.5, 1.5, smooth.size), (count, 1))
    here, reach = drift(states, time), 0.01 * scale
    basis, images = np.zeros((2, count, min(KRYLOV_STEPS, smooth.size), smooth.size))
    for n in range(basis.shape[1]):
        before = np.linalg.norm(vector, axis=1, keepdims=True)
        vector = vector - (np.vecdot(basis, vector[:, None])[:, None] @ basis)[:, 0]
        size = np.linalg.norm(vector, axis=1, keepdims=True)
        basis[:, n] = vector / np.where(size > 1e-4 * before, size, np.inf)
        change = drift(states + reach * basis[:, n].reshape(states.shape), time) - here
        images[:, n] = np.nan_to_num(change.reshape(count, -1) / reach, posinf=1e100, neginf=-1e100)
        vector = weights * images[:, n]
    step, flow = (basis @ each.mT for each in (weights * images, images - rates * basis))
    radius, growth = np.linalg.eigvals(np.nan_to_num([step, flow]))
    fastest = np.maximum(growth.real.max(axis=1), 0)
    return np.abs(radius).max(axis=1), problem.equation.evolution.growth_rate(fastest)


def aliasing(problem: Problem, level: Level, path: Floats, times: Floats) -> float:
    """About how far the grid's quadrature error moves a solution along `path`.

    That is the error against a finer rule, times the time for which each mode remembers it.
    """
    parts: list[Node] = []
    for term in problem.equation.on_grid:
        parts += ["x"] if callable(term.body) else parts_in(term.body, SPACE_NAMES)
    own = DriftOnGrid(problem, level)
    finer = DriftOnGrid(problem, level, problem.grid(level.modes).finer(parts))
    rates = problem.decay_rates[problem.space.within(level.modes)]
    memory = problem.equation.evolution.reach(problem.final_time, rates)
    errors = []
    for states, time in zip(path.swapaxes(0, 1), times, strict=True):
        reference = finer(states, time) * memory
        gap = np.linalg.norm(own(states, time) * memory - reference)
        # Long rules and their transforms agree only so far.
        errors.append(
            np.maximum(gap - 1e-12 * np.linalg.norm(reference) - 1e-13 * np.linalg.norm(states), 0)
        )
    return float(np.nan_to_num(errors, posinf=1e100).mean() / np.sqrt(len(path)))
