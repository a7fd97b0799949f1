"""The semi-implicit Euler scheme:

(1 + aτ) u' = u + τ f(u) + Δβ
"""

from tfspde.spde.schemes.interface import Scheme, Step, Vector


def step(s: Step, u: Vector) -> list[Vector]:
    implicit = 1 / (1 + s.decay_rates * s.tau)
    return [implicit * (u + s.tau * s.drift(u)) + s.noise(u, implicit)]


SCHEME = Scheme(step)
