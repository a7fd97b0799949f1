"""Exponential Euler with the nonlinear part r of the drift tamed at each point:

    r ← r / sqrt(1 + τ² r² / (1 + u²))

One step of r then moves u by at most its own size, so large data cannot start a growing
oscillation. Where τ r is small the change is of order τ², so the order and the invariant law stay.
"""

import numpy as np

from tfspde.spde.operators.matrix import phi_1
from tfspde.spde.schemes.interface import Scheme, Step, Vector


def step(s: Step, u: Vector) -> list[Vector]:
    z = s.decay_rates * s.tau
    taming = f"r / sqrt(1 + ({s.tau!r}*r)^2 / (1 + u^2))"
    return [np.exp(-z) * u + s.tau * phi_1(z) * s.drift(u, through=taming) + s.noise(u)]


SCHEME = Scheme(step, convolved=True, pointwise_only=True, tames=True)
