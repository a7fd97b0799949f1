"""How a few solved paths warn of rare ones: by the drift's stretching, and by multiplied noise."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, bind
from tfspde.spde.model.calculus import partial_derivative
from tfspde.spde.model.observables import Integral
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.model.solution import homogeneous
from tfspde.spde.model.structure import degree, has_kink
from tfspde.spde.operators.terms import Linear
from tfspde.spde.solvers.choice import drift_function
from tfspde.spde.solvers.law_covariance import difference_covariance

_KRYLOV_STEPS = 4
# The Jacobian is a secant over this share of a state's size, so a kink is not infinitely steep.
_SECANT_SHARE = 0.01
# A Krylov vector that keeps less than this share of its length adds no new direction.
_NEW_DIRECTION = 1e-4
# u + c·(u - v), for two trajectories u and v, lies about twice as far from the mean as they do.
_OUTWARD = 0.7
# A mode's variance is worked out at so many decay rates, with at most so many steps.
_VARIANCE_RATES = 32
_VARIANCE_STEPS = 2048

DriftFunction = Callable[[Floats, float], Floats]


def can_stretch(problem: Problem) -> bool:
    """Whether rare paths could carry the differences of the levels.

    That takes levels, noise, and a drift whose Jacobian depends on the state.
    """
    equation = problem.equation
    if len(problem.levels) == 1 or equation.deterministic:
        return False
    weights = dict.fromkeys(equation.names, 1)
    bodies = [term.body for field in equation.fields for term in field.drift.rest]
    return any(callable(body) or degree(body, weights) not in (0, 1) for body in bodies)


def stretching(problem: Problem, paths: Floats, times: Floats) -> float:
    """The logarithm of how much further than usual the drift can pull nearby paths apart.

    `paths` are of the finest level, with the shape (trajectories, times, fields, modes, ...).
    """
    drift = drift_function(problem, problem.levels[-1])
    size = float(np.linalg.norm(paths[0])) / math.sqrt(len(times)) or 1.0
    usual = []
    rare = []
    for index, time in enumerate(times):
        states = paths[:, index]
        usual.append(_growth_rates(problem, drift, states, time, size))
        if index % 2 and len(states) > 1:
            outliers = states + _OUTWARD * (states - np.roll(states, 1, axis=0))
            rare.append(_growth_rates(problem, drift, outliers, time, size))
    fastest = max(np.max(rare, initial=0), np.max(usual))
    return float(fastest - np.mean(usual)) * problem.final_time


def _growth_rates(
    problem: Problem, drift: DriftFunction, states: Floats, time: float, size: float
) -> Floats:
    """For each state, the fastest growth of a disturbance under J - A, for the drift's Jacobian J.

    It comes from a few steps of Arnoldi's method, in which the fast modes count for less.
    """
    evolution = problem.equation.evolution
    count = len(states)
    rates = problem.decay_rates.ravel()
    damping = evolution.step_gain(problem.final_time / problem.levels[-1].steps, rates)
    reach = _SECANT_SHARE * size
    here = drift(states, time)

    basis = np.zeros((count, min(_KRYLOV_STEPS, rates.size), rates.size))
    images = np.zeros_like(basis)
    vector = np.tile(_smooth_vector(problem), (count, 1))
    for step in range(basis.shape[1]):
        basis[:, step] = _orthonormalised(vector, basis)
        moved = states + reach * basis[:, step].reshape(states.shape)
        slope = (drift(moved, time) - here).reshape(count, -1) / reach
        images[:, step] = np.nan_to_num(slope, posinf=1e100, neginf=-1e100)
        vector = damping * images[:, step]

    projected = basis @ (images - rates * basis).mT
    eigenvalues = np.linalg.eigvals(np.nan_to_num(projected))
    return evolution.growth_rate(np.maximum(eigenvalues.real.max(axis=1), 0))


def _smooth_vector(problem: Problem) -> Floats:
    """A fixed start that has every mode, and most of the low ones."""
    eigenvalues = problem.space.eigenvalues(problem.modes)
    eigenvalues = np.broadcast_to(eigenvalues, problem.decay_rates.shape).ravel()
    lowest = eigenvalues[eigenvalues > 0].min(initial=np.inf)
    weights = (1 + eigenvalues / lowest) ** (-problem.space.dimension / 2)
    return weights * np.random.default_rng(0).uniform(0.5, 1.5, weights.size)


def _orthonormalised(vectors: Floats, basis: Floats) -> Floats:
    """Each vector against its own basis; 0 if it lies in the span of that."""
    before = np.linalg.norm(vectors, axis=1, keepdims=True)
    shares = np.vecdot(basis, vectors[:, None])
    rest = vectors - (shares[:, None] @ basis)[:, 0]
    after = np.linalg.norm(rest, axis=1, keepdims=True)
    return rest / np.where(after > _NEW_DIRECTION * before, after, np.inf)


def log_variance(problem: Problem, states: Floats) -> float:
    """Of the lognormal factor by which multiplied noise scales a path, from some final states.

    That is the mean of (∂g/∂u)², times the variance that additive noise would have at a point.
    """
    equation = problem.equation
    states = homogeneous(equation, problem.modes, states, problem.end_time(problem.levels[-1]))

    def mean_square(node: Node) -> float:
        square = Call("^", (bind(node, {"t": problem.start_time + problem.final_time}), 2.0))
        values = Integral(square, equation.stored).by_rule(problem.space, problem.modes, states, 2)
        return float(np.nan_to_num(values.mean(), posinf=0))

    largest = 0.0
    for index, field in enumerate(equation.fields):
        if isinstance(field.multiplier, float):
            continue
        # Any slope gives the gaps between levels a lognormal tail; only growth gives u one.
        in_gaps = len(problem.levels) > 1 and not has_kink(field.multiplier, equation.names)
        in_solution = degree(field.multiplier, dict.fromkeys(equation.names, 1))
        if in_gaps or in_solution:
            slope = mean_square(partial_derivative(field.multiplier, field.name))
            volume = mean_square(1.0)
            largest = max(largest, slope * _additive_energy(problem, index) / volume**2)
    return largest


def _additive_energy(problem: Problem, field: int) -> float:
    """About E‖u‖² of one field with no drift, no data and no multiplier."""
    scaled_rates = np.arcsinh(np.maximum(problem.decay_rates[field], 0) * problem.final_time)
    nodes = np.unique(np.linspace(scaled_rates.min(), scaled_rates.max(), _VARIANCE_RATES))
    steps = min(problem.levels[-1].steps, _VARIANCE_STEPS)
    first = dataclasses.replace(problem.equation.fields[0], linear=Linear())
    one_field = dataclasses.replace(problem.equation, fields=(first,), lift=None)
    one_level = dataclasses.replace(
        problem, equation=one_field, levels=(Level(1, steps),), noise_steps=None
    )
    variances = difference_covariance(one_level, np.sinh(nodes) / problem.final_time, 0.0)[:, 0, 0]
    logarithms = np.interp(scaled_rates, nodes, np.log(np.maximum(variances, 1e-300)))
    return float(np.sum(problem.sigma[field] ** 2 * np.exp(logarithms)))
