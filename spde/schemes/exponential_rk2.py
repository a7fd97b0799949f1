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

# φ₂(z) = Σ (-z)ⁿ/(n + 2)!, with the highest power first. These terms give it to rounding.
_SERIES = [1 / math.factorial(n + 2) for n in reversed(range(15))]
_SERIES_BELOW = 0.5


def step(s: Step, u: Vector) -> list[Vector]:
    z = s.decay_rates * s.tau
    f = s.drift(u)
    v = np.exp(-z) * u + s.tau * mean_decay(z) * f + s.noise(u)
    return [v + s.tau * _phi_2(z) * (s.drift(v, s.tau) - f)]


def _phi_2(z: Floats) -> Floats:
    """φ₂(z), by its series where the quotient would cancel."""
    small = np.abs(z) < _SERIES_BELOW
    series = np.polyval(_SERIES, np.where(small, -z, 0))
    quotient = (1 - mean_decay(z)) / np.where(small, 1, z)
    return np.where(small, series, quotient)


SCHEME = Scheme(step, order=up_to_second_order, stages=2, convolved=True)
