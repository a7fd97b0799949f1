"""What theory says of an equation: whether it has a solution, and the paper's order for it."""

import functools
import math

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import DERIVATIVES, Call, Node, calls, evaluate
from tfspde.spde.model.equation import Equation, Field
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.structure import degree, has_kink, parity
from tfspde.spde.space.interface import SPACE_NAMES, Space

_FAR_EIGENVALUES = np.array([2.0**40, 2.0**48])


def _exponent(values: Floats, eigenvalues: Floats) -> float:
    """The p in |values| ~ eigenvalue^p."""
    with np.errstate(all="ignore"):
        sizes = np.log(np.abs(values) * np.ones(2))
        found = float(np.diff(sizes)[0] / np.diff(np.log(eigenvalues))[0])
    return -math.inf if sizes[1] == -math.inf else round(found, 4)


@functools.lru_cache(maxsize=256)
def decays(space: Space, spectrum: Node) -> list[tuple[int, float]]:
    """For each family of modes, its dimension and the ρ in |spectrum| ~ eigenvalue^-ρ."""
    return [
        (dimension, -_exponent(evaluate(spectrum, variables), variables["eigenvalue"]))
        for dimension, variables in space.far_modes()
    ]


def smoothing(field: Field) -> float:
    """The α in A ~ eigenvalue^α, counting the drift's own powers of -Δ; -∞ if it runs backwards."""
    with np.errstate(all="ignore"):
        symbol = field.decay_rates(_FAR_EIGENVALUES)
        for term in field.drift.linear:
            if term.body == field.name and sum(term.powers) > 0:
                symbol = symbol - term.factor * _FAR_EIGENVALUES ** sum(term.powers)
    growth = max(_exponent(symbol, _FAR_EIGENVALUES), 0)
    return -math.inf if symbol[1] < 0 and growth else growth


def smoothness(space: Space, amplitudes: Node, gain: float, *, squared: bool = False) -> float:
    """The γ below which ‖·‖_γ is finite for coefficients amplitudes·eigenvalue^-gain.

    If `squared`, the expression gives the squares of the amplitudes.

    By Weyl's law, a family of modes of dimension d grows with the power d/2 of the eigenvalue.
    """
    found = [
        (2 - squared) * rho + 2 * gain - dimension / 2
        for dimension, rho in decays(space, amplitudes)
    ]
    return round(min((each for each in found if not math.isnan(each)), default=math.inf), 12)


def regularity(equation: Equation, field: Field) -> float:
    """The γ of a field's stochastic convolution. A solution needs γ > 0."""
    if field.multiplier == 0:
        return math.inf
    gain = max(equation.evolution.noise_gain(equation.noise.hurst), 0)
    return smoothness(equation.space, field.sigma, smoothing(field) * gain)


def squares_a_rough_derivative(equation: Equation, field: Field) -> bool:
    """As KPZ does with white noise. The mean of that term grows without bound with the modes."""
    bodies = [t.body for t in field.drift.rest if not any(t.orders) and not t.powers]
    for each in (each for body in bodies if not callable(body) for each in calls(body)):
        match each:
            case Call("^" | "*" as operation, (Call(name) as slope, other)) if name in DERIVATIVES:
                if other == (2 if operation == "^" else slope):
                    return min(regularity(equation, own) for own in equation.fields) <= 1
    return False


def paper_orders(problem: Problem) -> tuple[float, float]:
    """The orders in steps and in modes of Liu and Deng's Theorem 5; NaN where it does not apply.

    The theorem's γ is that of two dimensions. That still bounds one dimension, but not three.
    """
    equation, field = problem.equation, problem.equation.fields[0]
    space, noise, alpha = equation.space, equation.noise, field.alpha
    rho = min(rho for _, rho in decays(space, field.sigma))
    applies = (
        space.boundary == "dirichlet"
        and space.dimension <= 2
        and len(equation.fields) == 1
        and equation.additive
        and equation.evolution.ordinary
        and field.operator is None
        and field.diffusivity > 0
        and field.initial_spectrum == 0
        and alpha < 1
        and noise.mu > 0
        and noise.hurst != 0.5
        and 0 < rho < math.inf
    )
    # Noise that is smoother than the drift can keep is also noise of a smaller ρ.
    spread = 2 * alpha * min(noise.hurst, 1) - 1
    gamma = round(min(2 * rho + spread, _kept_smoothness(space, field) if applies else 0), 12)
    if gamma <= max(spread, 0):
        return math.nan, math.nan
    in_time = min(noise.hurst, 1) if gamma - spread > 1 else gamma / (2 * alpha)
    # Data that are not zero on the boundary have γ = ½, and an implicit step adds only 2α.
    smoothed = field.initial == 0 or problem.scheme.convolved
    enough = smoothed or 0.5 + 2 * alpha * problem.levels[0].steps >= gamma
    return in_time, gamma if enough else math.nan


def _kept_smoothness(space: Space, field: Field) -> float:
    """Up to which ν the paper's ‖A^(ν/2) f(u)‖ ≲ 1 + ‖A^(ν/2) u‖ holds; 0 if f is not Lipschitz.

    A kink limits it to 3/2. Unless f is odd and free of x, Δf(u) is not zero on the boundary,
    which limits it to 5/2. Off a box, where the gradient may be unbounded, 2 is safe.
    """
    f = field.drift.expression
    if f is None or has_kink(f, SPACE_NAMES) or not _lipschitz(space, f):
        return 0.0
    if has_kink(f, ("u",)):
        return 1.5
    of_place = degree(f, dict.fromkeys(SPACE_NAMES, 1)) != 0
    if not space.along_axes:
        return math.inf if field.drift.slope("u") is not None and not of_place else 2.0
    return math.inf if f == 0 or (parity(f, 0, ("u",), -1) == -1 and not of_place) else 2.5


@functools.lru_cache(maxsize=256)
def _lipschitz(space: Space, f: Node) -> bool:
    """Whether f(0) = 0 and f is no steeper far out or on a finer mesh, at a few places."""
    places = {name: x[:, None] for name, x in space.sample_points(5).items()}
    places["t"] = np.linspace(0.07, 1.37, 5)[:, None]

    def steepest(centre: float, step: float) -> float:
        u = centre + np.linspace(-50, 50, 2001)
        here, there = (evaluate(f, places | {"u": v}) for v in (u, u + step))
        return float(np.abs(there - here).max()) / step

    with np.errstate(all="ignore"):
        near = steepest(0, 1e-4)
        others = [steepest(0, 1e-6), steepest(-1e4, 1e-4), steepest(1e4, 1e-4)]
    vanishes = not np.any(evaluate(f, places | {"u": 0.0}))
    return vanishes and math.isfinite(near) and all(other <= 1.5 * near for other in others)
