"""The scheme of Liu and Deng (arXiv 1912.06990). With u = z + O,

    (1 + aτ) z' = z + τ f(u)

and O is the left-point sum of the stochastic convolution, on a grid of spacing τ̃.
"""

import numpy as np

from tfspde.spde.schemes.interface import Scheme, Step, Vector


def solution(z: Vector, convolution: Vector) -> Vector:
    return z + convolution


def step(s: Step, z: Vector, convolution: Vector) -> list[Vector]:
    a = s.decay_rates
    u = z + convolution
    return [
        (z + s.tau * s.drift(u)) / (1 + a * s.tau),
        np.exp(-a * s.tau) * convolution + s.noise(u, np.exp(-a * s.noise_tau)),
    ]


SCHEME = Scheme(step, states=2, noise_state=1, solution=solution, takes_noise_steps=True)
