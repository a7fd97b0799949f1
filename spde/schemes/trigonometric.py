"""A trigonometric scheme for u_tt + d u_t = -a u + f(u) + g(u) Ḃ. With E the exact free flow,

    (ū, v̄)   = E(τ/2) (u, v)
    (u', v') = E(τ/2) (ū, v̄ + τ sinc(√a τ/2) f(ū) + g(ū) Δβ)

The linear part sets no limit on the step. Without damping a constant force is integrated exactly,
and white noise adds exactly the energy of the trace formula.
"""

import numpy as np

from tfspde.spde.evolution import Evolution, Wave
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.schemes.interface import Scheme, Step, Vector, up_to_second_order


def step(s: Step, u: Vector, v: Vector) -> list[Vector]:
    u, v = _half_flow(s, u, v)
    smoothing = np.sinc(np.sqrt(np.maximum(s.decay_rates, 0)) * s.tau / (2 * np.pi))
    kick = s.tau * smoothing * s.drift(u, s.tau / 2) + s.noise(u, elapsed=s.tau / 2)
    return _half_flow(s, u, v + kick)


def _half_flow(s: Step, u: Vector, v: Vector) -> list[Vector]:
    """E(τ/2) (u, v), by the slow and the fast root of r² + d r + a."""
    a = s.decay_rates
    d = s.evolution.damping
    time = s.tau / 2
    fast = -d / 2 - np.sqrt(d**2 / 4 - a + 0j)
    # The product of the roots is a. Their sum would cancel.
    slow = a / np.where(fast == 0, 1, fast)
    slow_flow = np.exp(slow * time)
    # (exp(slow·t) - exp(fast·t))/(slow - fast), in a form that holds for a double root too.
    sine = time * slow_flow * mean_decay((slow - fast) * time)
    return [
        (slow_flow - slow * sine).real * u + sine.real * v,
        -a * sine.real * u + (slow_flow + fast * sine).real * v,
    ]


def velocity(u: Vector, v: Vector) -> Vector:
    return v


def applies(evolution: Evolution) -> bool:
    return isinstance(evolution, Wave)


SCHEME = Scheme(
    step,
    order=up_to_second_order,
    states=2,
    starts=("initial", "initial_velocity"),
    velocity=velocity,
    applies=applies,
)
