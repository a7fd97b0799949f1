"""The exponential Runge-Kutta scheme of Cox and Matthews (2002), with the exact convolution ξ:

    v  = exp(-aτ) u + τ φ₁(aτ) f(u) + ξ,    φ₁(z) = (1 - exp(-z))/z
    u' = v + τ φ₂(aτ) (f(v) - f(u)),        φ₂(z) = (1 - φ₁(z))/z

It evaluates the drift twice, and pays off for H > ½ or weak noise.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.schemes.interface import Scheme, Step, Vector, up_to_second_order


def step(s: Step, u: Vector) -> list[Vector]:
    z, f = s.decay_rates * s.tau, s.drift(u)
    v = np.exp(-z) * u + s.tau * mean_decay(z) * f + s.noise(u)
    return [v + s.tau * _phi_2(z) * (s.drift(v, s.tau) - f)]


def _phi_2(z: Floats) -> Floats:
    """By its series where the quotient would cancel."""
    small = np.abs(z) < 0.5
    series = np.polyval([1 / math.factorial(n) for n in range(16, 1, -1)], -z * small)
    return np.where(small, series, (1 - mean_decay(z)) / np.where(small, 1, z))


SCHEME = Scheme(step, order=up_to_second_order, stages=2, convolved=True)
