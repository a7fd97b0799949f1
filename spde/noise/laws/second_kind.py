"""Tempered fractional Brownian motion of the second kind, whose derivative has the density

    S(ω) = Γ(H + 1/2)² (μ² + ω²)^(1/2 - H).

That is Matérn's spectrum. It is flat below μ, so over long times β spreads as Brownian motion does.
At μ = 0 it is the first kind. H = 1/2 is white noise for every μ, and H = 3/2 is
Ornstein-Uhlenbeck noise.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.laws.interface import TAIL
from tfspde.spde.noise.laws.tempered import Tempered

# Of the trapezoid rule for the variance. It is a dyadic fraction, so the nodes are exact.
_SPACING = 3 / 16
# The greatest log y of that rule, where exp(-y) is exp(-148).
_LAST_NODE = 5


@dataclass(frozen=True)
class SecondKind:
    hurst: float
    mu: float

    low_power = 0

    def __post_init__(self) -> None:
        Tempered(self.hurst, self.mu)  # It has the same limits.

    @property
    def strength(self) -> float:
        return math.gamma(self.hurst + 0.5) ** 2

    def roll_off(self, frequency: Any, mu: Any) -> Any:
        return (mu**2 + frequency**2) ** (self.hurst - 0.5)

    def rate_density(self, excess: Floats) -> Floats:
        power = self.hurst - 0.5
        factor = self.strength * math.sin(math.pi * power) / math.pi
        return factor * (excess * (2 * self.mu + excess)) ** -power

    @property
    def singularity(self) -> float:
        return self.hurst - 0.5 if self.mu else 2 * self.hurst - 1

    @property
    def roughness(self) -> float:
        return self.hurst

    @property
    def white(self) -> bool:
        return self.hurst == 0.5

    def motion_variance(self, times: Floats) -> Floats:
        """The density is the first kind's times 1 + μ²/ω², so two positive parts add up."""
        of_first_kind = Tempered(self.hurst, self.mu).motion_variance(times)
        if self.mu == 0:
            return of_first_kind
        return of_first_kind + self._slow_variance(times)

    def _slow_variance(self, times: Floats) -> Floats:
        """The part from the density Γ(H + 1/2)² μ² / (μ² + ω²)^(H + 1/2). With z = μt/2√y it is

        Γ(H + 1/2) μ^(2 - 2H) t²/2 ∫₀^∞ y^(H - 1) exp(-y) [erf(z)/z - (1 - exp(-z²))/(√π z²)] dy.
        """
        from scipy.special import erf

        log_half_exposure = (math.log(self.mu) + np.log(times / 2))[:, None]
        # In log y the terms fall to the left as y^H, and faster by √y once z has passed 1.
        by_both_powers = min(2 * log_half_exposure.min(), 0) - 2 * TAIL
        first = max(by_both_powers, -2 * TAIL / self.hurst)
        log_y = np.arange(math.floor(first / _SPACING), math.ceil(_LAST_NODE / _SPACING)) * _SPACING

        # Below exp(-TAIL) the bracket is constant in z, and z² must not underflow.
        z = np.exp(np.maximum(log_half_exposure - log_y / 2, -TAIL))
        bracket = erf(z) / z + np.expm1(-(z**2)) / (math.sqrt(math.pi) * z**2)
        integral = _SPACING * bracket @ np.exp(self.hurst * log_y - np.exp(log_y))
        scale = math.gamma(self.hurst + 0.5) * self.mu ** (2 - 2 * self.hurst)
        return scale * times**2 / 2 * integral
