"""Convolution quadrature of the second order, for a derivative of the order 1 < β < 2:

    u_n = u_0 + t_n v_0 + J^β(-a ū) + J^(β + δ) f(u*) + J^(β + γ) g(u*) Δβ/τ,

where δ is `drift_integration` and γ is `integration`.

Each J integrates means over the steps. Backward Euler's quadrature I^q of such means is right at
(q - 1)/2 steps after t_n, so J takes that lead back. Two more formulas give a step's mean of u:

    J^q g = (1 - lead) (I^q g)_n + lead (I^q g)_(n-1),    lead = (q - 1)/2,
    ū  = (9 u_n + 6 u_(n-1) + u_(n-2))/16,
    u* = (3 u_(n-1) - u_(n-2))/2,                         u_(-1) = u_0.

ū is second order as the trapezoid rule is, but damps the stiff modes that it would leave ringing.
The symbol of the step stays within the sector |arg| ≤ βπ/2, so A sets no limit on τ. Backward
Euler alone would be first order, and near β = 2 would damp a swing more than the equation does.
"""

from tfspde.spde.evolution import Evolution, Superdiffusion
from tfspde.spde.schemes.fractional_integrals import integral, sources_by_integration
from tfspde.spde.schemes.interface import Scheme, Step, Vector, up_to_second_order

# The weights of u_n, u_(n-1) and u_(n-2) in ū: the coefficients of (3/4 + ζ/4)².
_NEW = 9 / 16
_LAST = 6 / 16
_BEFORE_LAST = 1 / 16


def step(s: Step, u: Vector, before: Vector, free: Vector, velocity: Vector) -> list[Vector]:
    """`free` is u_0 + t v_0, and `velocity` stays v_0."""
    beta = s.evolution.order
    a = s.decay_rates
    free = free + s.tau * velocity
    sources = sources_by_integration(s, (3 * u - before) / 2, s.tau / 2)
    # What is integrated β times, as -a ū is, shares the histories of -a ū.
    direct = sources.pop(0, 0 * u) - a * (_LAST * u + _BEFORE_LAST * before)
    known = free
    for integration, source in sources.items():
        known = known + _shifted_integral(s, beta + integration, source)

    inner = s.history(beta - 1)
    outer = s.history(1.0)
    weight = _weight_of_the_last_step(s, beta)
    known = known + outer.past + weight * (inner.past + s.tau ** (beta - 1) * direct)
    new = known / (1 + weight * s.tau ** (beta - 1) * _NEW * a)

    source = direct - _NEW * a * new
    inner.record(source)
    outer.record(inner.past + s.tau ** (beta - 1) * source)
    return [new, u, free, velocity]


def _shifted_integral(s: Step, order: float, g: Vector) -> Vector:
    """J^order g at the end of this step. I^order is a plain sum of I^(order - 1)."""
    term = integral(s, order - 1, g)
    outer = s.history(1.0)
    outer.record(term)
    return outer.past + _weight_of_the_last_step(s, order) * term


def _weight_of_the_last_step(s: Step, order: float) -> float:
    """In that sum, τ(1 - lead)."""
    lead = (order - 1) / 2
    return s.tau * (1 - lead)


def applies(evolution: Evolution) -> bool:
    return isinstance(evolution, Superdiffusion)


SCHEME = Scheme(
    step,
    order=up_to_second_order,
    states=4,
    starts=("initial", "initial", "initial", "initial_velocity"),
    applies=applies,
)
