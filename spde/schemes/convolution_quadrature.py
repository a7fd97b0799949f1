"""Backward Euler convolution quadrature (Lubich 1986), for a derivative of order β ≤ 1.

With I the quadrature of an integral, and the drift taken from the step before,

    u_n = u_0 + I^β(-a u) + I^(β + drift_integration) f + I^(β + integration) Δβ/τ,
    I^s g = τ^s Σ w_j g_(n-j),    Σ w_j ζ^j = (1 - ζ)^-s.

For β = 1 it is the scheme `euler`.
"""

from tfspde.spde.evolution import Diffusion, Evolution, Memory
from tfspde.spde.schemes.interface import Scheme, Step, Vector, always_zero

# Orders are sums of the user's decimals, so they are compared to this many digits.
_ORDER_DIGITS = 12
_ORDER_ROUNDING = 1e-11


def step(s: Step, u: Vector, initial: Vector) -> list[Vector]:
    beta = s.evolution.order
    a = s.decay_rates
    sources = _sources_by_integration(s, u)
    # What is integrated β times, as -a u is, shares the history of -a u.
    direct = sources.pop(0, 0 * u)
    history = s.history(beta)
    known = initial
    for integration, source in sources.items():
        known = known + _integral(s, beta + integration, source)
    new = (known + history.past + s.tau**beta * direct) / (1 + s.tau**beta * a)
    history.record(direct - a * new)
    return [new, initial]


def _sources_by_integration(s: Step, u: Vector) -> dict[float, Vector]:
    """The drift and the noise, each under how much more than β times it is integrated."""
    drift = s.evolution.drift_integration, s.drift(u)
    noise = s.evolution.noise_integration, s.noise(u) / s.tau
    sources: dict[float, Vector] = {}
    for integration, source in (drift, noise):
        if not always_zero(source):
            key = round(integration, _ORDER_DIGITS)
            sources[key] = sources.get(key, 0 * u) + source
    return sources


def _integral(s: Step, order: float, g: Vector) -> Vector:
    """I^order g at the end of this step. A history takes orders up to 1, so the others nest."""
    if order > 1 + _ORDER_ROUNDING:
        return _integral(s, 1.0, _integral(s, order - 1, g))
    history = s.history(1.0 if order > 1 - _ORDER_ROUNDING else order)
    history.record(g)
    return history.past + s.tau**order * g


def applies(evolution: Evolution) -> bool:
    return isinstance(evolution, Diffusion | Memory)


SCHEME = Scheme(step, states=2, starts=("initial", "initial"), applies=applies)
