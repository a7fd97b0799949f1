"""A step whose decay rates are the matrix G = A - L."""

from typing import Any, Protocol

import numpy as np

from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.operators.matrix import Operator, Product, phi_1, times_array
from tfspde.spde.schemes.interface import Step, Vector


class EngineStep(Step, Protocol):
    """An engine's own step, whose decay rates are an array."""

    def as_drawn(self) -> Vector:
        """The sampler's paths, summed over the step, with no amplitude."""


def with_linear(
    step: EngineStep, problem: Problem, level: Level, product: Product = times_array
) -> Step:
    """The step that a scheme is to take: `step` itself, unless L is a matrix."""
    if not problem.equation.coupled:
        return step
    generator = Operator(problem.generator(level.modes), product)
    coupled: Any = CoupledStep(step, problem, generator)
    return coupled  # type: ignore[no-any-return]


class CoupledStep:
    """It has decay rates and noise of its own, and leaves all else to the engine's step.

    That one has the rates D, which are the least that G gives each mode by itself.
    """

    def __init__(self, step: EngineStep, problem: Problem, generator: Operator) -> None:
        self._step = step
        self._problem = problem
        self.decay_rates = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._step, name)

    def noise(self, u: Vector, gain: float | Operator = 1.0, elapsed: float = 0.0) -> Vector:
        if not self._problem.equation.additive:
            return self._multiplied(u, gain, elapsed)
        if self._problem.draws_through_generator:
            return gain * self._step.as_drawn()
        increment = self._step.noise(u, elapsed=elapsed)
        if self._problem.scheme.convolved:
            # The convolution of a path that is straight within the step.
            increment = phi_1(self.decay_rates * self._step.tau) * increment
        return gain * increment

    def _multiplied(self, u: Vector, gain: float | Operator, elapsed: float) -> Vector:
        """The multiplier meets noise that D has damped, and G then makes up for the rest.

        Milstein's term needs that damping if the noise is rough. Where G = D, this is the step
        without L. Where D = 0, it is the whole of G's flow or solve applied to g(u)·ΔB.
        """
        step = self._step
        if not self._problem.scheme.convolved:
            damping = 1 / (1 + step.tau * np.maximum(step.decay_rates, 0))
            return gain * (step.noise(u, damping, elapsed) / damping)
        z = self.decay_rates * step.tau
        damped = step.noise(u, elapsed=elapsed)
        return gain * (np.exp(-z) * damped + phi_1(z) * (step.tau * step.decay_rates * damped))
