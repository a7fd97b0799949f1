"""The exponential Runge-Kutta scheme of Cox and Matthews (2002), with the exact convolution ξ:

    v  = exp(-aτ) u + τ φ₁(aτ) f(u) + ξ,    φ₁(z) = (1 - exp(-z))/z
    u' = v + τ φ₂(aτ) (f(v) - f(u)),        φ₂(z) = (1 - φ₁(z))/z

It evaluates the drift twice, and pays off for H > ½ or weak noise.
"""

import numpy as np

from tfspde.spde.operators.matrix import phi_1, phi_2
from tfspde.spde.schemes.interface import Scheme, Step, Vector, up_to_second_order


def step(s: Step, u: Vector) -> list[Vector]:
    z = s.decay_rates * s.tau
    f = s.drift(u)
    v = np.exp(-z) * u + s.tau * phi_1(z) * f + s.noise(u)
    return [v + s.tau * phi_2(z) * (s.drift(v, s.tau) - f)]


SCHEME = Scheme(step, order=up_to_second_order, stages=2, convolved=True)
