"""Backward Euler convolution quadrature (Lubich 1986), for a derivative of order β ≤ 1.

With I the quadrature of an integral, and the drift taken from the step before,

    u_n = u_0 + I^β(-a u) + I^(β + drift_integration) f + I^(β + integration) Δβ/τ,
    I^s g = τ^s Σ w_j g_(n-j),    Σ w_j ζ^j = (1 - ζ)^-s.

For β = 1 it is the scheme `euler`. Above 1, `shifted_quadrature.py` takes its place.
"""

from tfspde.spde.evolution import Diffusion, Evolution, Memory, Superdiffusion
from tfspde.spde.schemes import shifted_quadrature
from tfspde.spde.schemes.fractional_integrals import integral, sources_by_integration
from tfspde.spde.schemes.interface import Scheme, Step, Vector


def step(s: Step, u: Vector, initial: Vector) -> list[Vector]:
    beta = s.evolution.order
    assert beta <= 1, "take the scheme from `Scheme.suited_to`"
    a = s.decay_rates
    sources = sources_by_integration(s, u)
    # What is integrated β times, as -a u is, shares the history of -a u.
    direct = sources.pop(0, 0 * u)
    history = s.history(beta)
    known = initial
    for integration, source in sources.items():
        known = known + integral(s, beta + integration, source)
    new = (known + history.past + s.tau**beta * direct) / (1 + s.tau**beta * a)
    history.record(direct - a * new)
    return [new, initial]


def applies(evolution: Evolution) -> bool:
    return isinstance(evolution, Diffusion | Memory | Superdiffusion)


SCHEME = Scheme(
    step,
    states=2,
    starts=("initial", "initial"),
    applies=applies,
    variants=(shifted_quadrature.SCHEME,),
)
