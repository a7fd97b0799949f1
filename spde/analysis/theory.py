"""The orders of convergence that Liu and Deng prove, and whether their assumptions hold."""

import functools
import math

import numpy as np

from tfspde.spde.analysis.fine_modes import decays
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.parities import ODD
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.calculus import partial_derivative
from tfspde.spde.model.colour import Colour
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.structure import degree, has_jump, has_kink, parity
from tfspde.spde.model.walls import is_dirichlet
from tfspde.spde.noise.laws import DEFAULT_LAW
from tfspde.spde.space.interface import SPACE_NAMES, Space

# A drift is probed at values of every magnitude, so that the unit of u does not matter.
_MAGNITUDES = np.geomspace(1e-40, 1e40, 3200)
_PROBES = np.concatenate([-_MAGNITUDES[::-1], _MAGNITUDES])
_ORDINARY = (np.abs(_PROBES) > 1e-30) & (np.abs(_PROBES) < 1e30)
# And at so many places and times.
_PLACES = 5
# A bounded slope grows by less than this on further or finer probes.
_STEEPER = 1.5
# How often the steepest place is looked at more closely.
_ZOOMS = 4
_POINTS_A_ZOOM = 100


def paper_orders(problem: Problem) -> tuple[float, float]:
    """The orders in steps and in modes of Liu and Deng's Theorem 5; NaN where it does not apply.

    The theorem's γ is that of two dimensions. That still bounds one dimension, but not three.
    """
    field = problem.equation.fields[0]
    rho = min(decays(problem.space, field.sigma).values(), default=math.inf)
    if not (_is_the_papers_equation(problem) and 0 < rho < math.inf):
        return math.nan, math.nan
    hurst = min(problem.equation.noise.hurst, 1)
    spread = 2 * field.alpha * hurst - 1
    # Noise that is smoother than the drift can keep is also noise of a smaller ρ.
    gamma = round(min(2 * rho + spread, _kept_smoothness(problem)), 12)
    if gamma <= max(spread, 0):
        return math.nan, math.nan
    in_time = hurst if gamma - spread > 1 else gamma / (2 * field.alpha)
    # Data that are not zero on the boundary have γ = ½, and an implicit step adds only 2α.
    smoothed = (field.initial == 0 and not problem.start) or problem.scheme.convolved
    if smoothed or 0.5 + 2 * field.alpha * problem.levels[0].steps >= gamma:
        return in_time, gamma
    return in_time, math.nan


def _is_the_papers_equation(problem: Problem) -> bool:
    equation = problem.equation
    field = equation.fields[0]
    return (
        is_dirichlet(equation.space)
        and equation.space.dimension <= 2
        and equation.lift is None
        and len(equation.fields) == 1
        and equation.additive
        and not isinstance(field.sigma, Colour)
        and equation.evolution.ordinary
        and field.operator is None
        and not field.linear.terms
        and field.diffusivity > 0
        and field.initial_spectrum == 0
        and field.alpha < 1
        and equation.noise.law == DEFAULT_LAW
        and equation.noise.mu > 0
        and equation.noise.hurst != 0.5
    )


def _kept_smoothness(problem: Problem) -> float:
    """Up to which ν the paper's ‖A^(ν/2) f(u)‖ ≲ 1 + ‖A^(ν/2) u‖ holds; 0 if f is not Lipschitz.

    A kink limits it to 3/2. Unless f is odd and free of x, Δf(u) is not zero on the boundary,
    which limits it to 5/2. Off a box, where the gradient may be unbounded, 2 is safe.
    """
    drift = problem.equation.fields[0].drift
    f = drift.expression
    if f is None or has_kink(f, SPACE_NAMES):
        return 0.0
    if not _lipschitz(problem.space, problem.start_time + problem.final_time, f):
        return 0.0
    if has_kink(f, ("u",)):
        return 1.5
    free_of_place = degree(f, dict.fromkeys(SPACE_NAMES, 1)) == 0
    if not problem.space.along_axes:
        is_linear = drift.slope("u") is not None
        return math.inf if is_linear and free_of_place else 2.0
    is_odd = f == 0 or parity(f, 0, ("u",), ODD) == ODD
    return math.inf if is_odd and free_of_place else 2.5


@functools.lru_cache(maxsize=256)
def _lipschitz(space: Space, final_time: float, f: Node) -> bool:
    """Whether f(0) = 0 and the slope of f in u is bounded, at a few places and times."""
    places = {name: x[:, None] for name, x in space.sample_points(_PLACES).items()}
    places["t"] = np.linspace(0.07, 0.97, _PLACES)[:, None] * final_time
    slope = partial_derivative(f, "u")

    def on(node: Node, u: Floats) -> Floats:
        return np.broadcast_to(evaluate(node, places | {"u": u}), (_PLACES, len(u)))

    def steepness(u: Floats) -> Floats:
        # A bounded slope such as that of 1/cosh(u) overflows far out.
        return np.nan_to_num(np.abs(on(slope, u)), nan=0, posinf=0).max(axis=0)

    values = on(f, _PROBES)
    if on(f, np.zeros(1)).any() or not np.isfinite(values).all():
        return False
    slopes = steepness(_PROBES)
    bound = _STEEPER * slopes[_ORDINARY].max()
    if has_jump(f, ("u",)) and (np.abs(np.diff(values)) > bound * np.diff(_PROBES)).any():
        return False
    # A pole or a cusp between two probes shows on closing in on the steepest one.
    u = _PROBES
    for _ in range(_ZOOMS):
        if slopes.max() > bound:
            return False
        steepest = int(slopes.argmax())
        before = u[max(steepest - 1, 0)]
        after = u[min(steepest + 1, len(u) - 1)]
        u = np.linspace(before, after, _POINTS_A_ZOOM)
        slopes = steepness(u)
    return True
