"""Backward Euler convolution quadrature (Lubich 1986), for a derivative of order β ≤ 1.

With I the quadrature of an integral, and the drift taken from the step before,

    u_n = u_0 + I^β(-a u) + I^(β + drift_integration) f + I^(β + integration) Δβ/τ,
    I^s g = τ^s Σ w_j g_(n-j),    Σ w_j ζ^j = (1 - ζ)^-s.

For β = 1 it is the scheme `euler`.
"""

from tfspde.spde.evolution import Evolution
from tfspde.spde.schemes.interface import Scheme, Step, Vector


def step(s: Step, u: Vector, initial: Vector) -> list[Vector]:
    beta, a, nothing = s.evolution.order, s.decay_rates, Vector([{}] * len(u.parts))
    # Integrals of one order share a history.
    sources: dict[float, Vector] = {}
    for more, g in (
        (s.evolution.drift_integration, s.drift(u)),
        (s.evolution.noise_integration, 1 / s.tau * s.noise(u)),
    ):
        if any(g.parts):
            sources[round(more, 12)] = sources.get(round(more, 12), nothing) + g
    own, history = sources.pop(0, nothing), s.history(beta)
    known = sum((_integral(s, beta + more, g) for more, g in sources.items()), initial)
    new = 1 / (1 + s.tau**beta * a) * (known + history.past + s.tau**beta * own)
    history.record(own - a * new)
    return [new, initial]


def _integral(s: Step, order: float, g: Vector) -> Vector:
    if order > 1 + 1e-11:
        return _integral(s, 1.0, _integral(s, order - 1, g))
    history = s.history(1.0 if order > 1 - 1e-11 else order)
    history.record(g)
    return history.past + s.tau**order * g


def applies(evolution: Evolution) -> bool:
    return not evolution.wave


SCHEME = Scheme(step, states=2, starts=("initial", "initial"), applies=applies)
