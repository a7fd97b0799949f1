"""The search for the greatest likelihood, within bounds.

The information comes with every evaluation, so Fisher's scoring in a trust region needs few of
them. Each step is a bounded least-squares problem. Where scoring stalls, L-BFGS-B takes over.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear, minimize

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.likelihood import Evaluation, Likelihood, regularised
from tfspde.spde.fitting.model import UndefinedError

# A gain in the log-likelihood of 0.001 is a move of 0.045 standard errors.
_TOLERANCE = 1e-3
# What rounding in the gradient may leave of the gain, with no harm.
_STALLED_TOLERANCE = 0.05
_MAX_STEPS = 60
_LEAST_RADIUS = 1e-5
_GREATEST_RADIUS = 4.0
# Within this gain of the optimum, two gradients tell more of the curvature than the information.
_NEAR = 3.0
_MAX_ROUNDS = 40


class Optimum(NamedTuple):
    point: Floats
    evaluation: Evaluation
    gain: float
    """What one more step is expected to take off the value."""

    @property
    def value(self) -> float:
        return float(self.evaluation.value)

    @property
    def converged(self) -> bool:
        return self.gain < _STALLED_TOLERANCE


class Search(NamedTuple):
    """The coordinates that move, and the bounds of all."""

    likelihood: Likelihood
    free: Sequence[int]
    lower: Floats
    upper: Floats

    def without(self, index: int) -> "Search":
        return self._replace(free=[each for each in self.free if each != index])

    def within_bounds(self, point: Floats) -> Floats:
        point = point.copy()
        point[self.free] = np.clip(point, self.lower, self.upper)[self.free]
        return point


def maximise(search: Search, start: Floats) -> Optimum:
    """Raises `UndefinedError` if the start has no likelihood."""
    likelihood = search.likelihood
    optimum = _with_fixed_gaps(search, search.within_bounds(start))
    if not likelihood.fills_gaps:
        return optimum
    for _ in range(_MAX_ROUNDS):
        likelihood.refill(optimum.point)
        previous = optimum.point
        optimum = _with_fixed_gaps(search, previous)
        if np.array_equal(optimum.point, previous):
            return optimum
    move = (optimum.point - previous)[search.free]
    return optimum._replace(gain=_MAX_ROUNDS * float(move @ optimum.evaluation.information @ move))


def by_scoring(search: Search, start: Floats, tolerance: float = _TOLERANCE) -> Optimum:
    """Raises `UndefinedError` if the start has no likelihood."""
    point = start
    here = search.likelihood.evaluate(point, search.free)
    if not search.free:
        return Optimum(point, here, 0.0)
    curvature = regularised(here.information)
    radius = 1.0
    for _ in range(_MAX_STEPS):
        step, gain = _best_step(search, point, here.gradient, curvature, max(radius, 1))
        if gain < tolerance or radius < _LEAST_RADIUS:
            break
        expected = gain
        if np.abs(step).max() > radius:
            step, expected = _best_step(search, point, here.gradient, curvature, radius)
        trial = point.copy()
        trial[search.free] += step
        trial = search.within_bounds(trial)
        there = _evaluation_or_none(search, trial)
        achieved = -np.inf if there is None else here.value - there.value

        length = float(np.abs(step).max())
        if achieved < expected / 4:
            radius = length / 3
        elif achieved > expected / 2:
            radius = min(max(radius, 2 * length), _GREATEST_RADIUS)
        if there is not None and achieved > 0:
            curvature = regularised(there.information)
            if expected < _NEAR:
                curvature = _with_secant(curvature, step, there.gradient - here.gradient)
            point = trial
            here = there
    return Optimum(point, here, gain)


def _with_fixed_gaps(search: Search, start: Floats) -> Optimum:
    optimum = by_scoring(search, start)
    if optimum.converged:
        return optimum
    return by_scoring(search, _by_quasi_newton(search, optimum))


def _by_quasi_newton(search: Search, stalled: Optimum) -> Floats:
    free = search.free
    units = np.minimum(np.diagonal(regularised(stalled.evaluation.information)) ** -0.5, 1)

    def point_at(scaled: Floats) -> Floats:
        point = stalled.point.copy()
        point[free] += scaled * units
        return search.within_bounds(point)

    def objective(scaled: Floats) -> tuple[float, Floats]:
        evaluation = _evaluation_or_none(search, point_at(scaled))
        if evaluation is None:
            # A line search backs away from a higher value, but gives up at an infinite one.
            return 1 + float(scaled @ scaled), 2 * scaled
        return evaluation.value - stalled.value, evaluation.gradient * units

    lower = (search.lower - stalled.point)[free] / units
    upper = (search.upper - stalled.point)[free] / units
    result = minimize(
        objective,
        np.zeros(len(free)),
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([lower, upper]),
        options={"maxfun": _MAX_STEPS, "gtol": _TOLERANCE},
    )
    return point_at(result.x) if result.fun < 0 else stalled.point


def _evaluation_or_none(search: Search, point: Floats) -> Evaluation | None:
    try:
        return search.likelihood.evaluate(point, search.free)
    except UndefinedError:
        return None


def _best_step(
    search: Search, point: Floats, gradient: Floats, curvature: Floats, radius: float
) -> tuple[Floats, float]:
    """The minimum of the quadratic model within the radius and the bounds, and its depth."""
    lower = np.maximum(search.lower - point, -radius)[search.free]
    upper = np.minimum(search.upper - point, radius)[search.free]
    units = np.diagonal(curvature) ** -0.5
    # Rounding can leave the information of confounded parameters indefinite.
    eigenvalues, vectors = np.linalg.eigh(curvature * np.outer(units, units))
    roots = np.sqrt(np.maximum(np.abs(eigenvalues), 1e-12))
    target = -vectors.T @ (gradient * units) / roots
    scaled = vectors @ (target / roots)
    factor = roots[:, None] * vectors.T
    if not ((lower <= scaled * units) & (scaled * units <= upper)).all():
        scaled = lsq_linear(factor, target, (lower / units, upper / units), method="bvls").x
    reached = factor @ scaled
    return scaled * units, float(reached @ (target - reached / 2))


def _with_secant(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The update of Broyden, Fletcher, Goldfarb and Shanno, with Powell's damping."""
    predicted = curvature @ step
    along = step @ predicted
    if step @ change < along / 5:
        share = 0.8 * along / (along - step @ change)
        change = share * change + (1 - share) * predicted
    removed = np.outer(predicted, predicted) / along
    return regularised(curvature - removed + np.outer(change, change) / (step @ change))
