"""Exponential Euler, with the stochastic convolution ξ over the step sampled exactly:

    u' = exp(-aτ) u + (1 - exp(-aτ))/a · f(u) + ξ

It is exact for zero drift. Its noise has one covariance for each a, so a step costs more than in
the Euler schemes, but with noise that is rough in space it needs far fewer steps.
"""

import numpy as np

from tfspde.spde.operators.matrix import phi_1
from tfspde.spde.schemes.interface import Scheme, Step, Vector


def step(s: Step, u: Vector) -> list[Vector]:
    z = s.decay_rates * s.tau
    return [np.exp(-z) * u + s.tau * phi_1(z) * s.drift(u) + s.noise(u)]


SCHEME = Scheme(step, convolved=True)
