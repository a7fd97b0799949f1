"""The baseline: the paper's recipe, written plainly for a square with Dirichlet conditions.

Cholesky noise on the least common grid by BLAS, then a NumPy loop in time. The drift is u, which
needs no transform.
"""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.problem import Problem


class Recipe:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # Ours, since the closed form of the covariance loses too many digits to factor.
        self.factor = np.linalg.cholesky(
            problem.equation.noise.covariance(problem.time_grid.filled())
        )
        self.random = np.random.default_rng(0)

    def trajectory(self) -> list[Floats]:
        normals = self.random.standard_normal((len(self.factor), self.problem.sigma.size))
        return self.solve((self.factor @ normals).reshape(-1, *self.problem.sigma[0].shape))

    def solve(self, increments: Floats) -> list[Floats]:
        problem, states = self.problem, []
        increments *= problem.sigma[0]
        for modes, steps in problem.levels:
            step, rates = problem.final_time / steps, problem.decay_rates[0, :modes, :modes]
            parts = (problem.noise_steps or steps) // steps
            noise = increments[:, :modes, :modes]
            if len(noise) > steps * parts:
                noise = noise.reshape(steps, -1, modes, modes).sum(axis=1)
            decay, implicit = np.exp(-rates * step / parts), 1 / (1 + step * rates)
            z, convolution = problem.initial[0, :modes, :modes], np.zeros_like(rates)
            for m in range(problem.steps_taken(steps)):
                z = (z + step * (z + convolution)) * implicit
                for k in range(m * parts, (m + 1) * parts):
                    convolution = decay * (convolution + noise[k])
            states.append(z + convolution)
        return states
