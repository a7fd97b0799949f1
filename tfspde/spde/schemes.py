"""Time-stepping schemes.

For a mode with rate a = eigenvalue^alpha and a step τ, each scheme writes u = z + O and takes

    z ← state·z + drift·f(u)
    O ← memory·O + gain·(the step's noise)

A scheme is these four numbers and what it means by the step's noise. The stepping engine and the
exact linear law both work from that description, so a new scheme is one function and one entry
in `SCHEMES`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .covariance import mean_decay


class Step(NamedTuple):
    state: Floats
    drift: Floats
    memory: Floats
    gain: Floats


@dataclass(frozen=True)
class Scheme:
    coefficients: Callable[[Floats, float, float], Step]
    """From the rates, the step τ and the step τ̃ of the noise sum."""
    order: Callable[[float], float]
    """The strong order in time as a function of H, for noise that is smooth in space."""
    convolved: bool = False
    """Whether the noise is ξ = ∫ exp(-a(t_end - s)) dβ(s) rather than the increment of β."""
    takes_noise_steps: bool = False


def _split_euler(rates: Floats, step: float, noise_step: float) -> Step:
    """Liu and Deng's scheme: (1 + aτ) z' = z + τ f(u), with O the left-point sum on the grid τ̃."""
    implicit = 1 / (1 + rates * step)
    return Step(implicit, step * implicit, np.exp(-rates * step), np.exp(-rates * noise_step))


def _euler(rates: Floats, step: float, noise_step: float) -> Step:
    """The direct semi-implicit scheme: (1 + aτ) u' = u + τ f(u) + Δβ."""
    implicit = 1 / (1 + rates * step)
    return Step(implicit, step * implicit, implicit, implicit)


def _exponential(rates: Floats, step: float, noise_step: float) -> Step:
    """Exponential Euler: u' = exp(-aτ) u + (1 - exp(-aτ))/a · f(u) + ξ.

    Exact for zero drift. Its noise has one covariance per eigenvalue, so a step costs more than in
    the other schemes, but with noise that is rough in space it needs far fewer of them.
    """
    decay = np.exp(-rates * step)
    return Step(decay, step * mean_decay(rates * step), decay, np.ones_like(rates))


def _half_more_than_hurst(hurst: float) -> float:
    return min(hurst + 0.5, 1.0)


SCHEMES = {
    "split-euler": Scheme(_split_euler, _half_more_than_hurst, takes_noise_steps=True),
    "euler": Scheme(_euler, _half_more_than_hurst),
    "exponential": Scheme(_exponential, _half_more_than_hurst, convolved=True),
}
