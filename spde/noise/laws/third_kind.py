"""Fractional Gaussian noise whose covariance itself is tempered, after arXiv 1809.09586:

    Cov(β'(0), β'(τ)) = τ^(2H - 2) exp(-μτ) / Γ(2H - 1).

Its spectral density is

    S(ω) = 2 cos((2H - 1) arctan(ω/μ)) / (μ² + ω²)^(H - 1/2),

which is positive for 1/2 < H ≤ 1. At H = 1 it is Ornstein-Uhlenbeck noise, with S = 2μ/(μ² + ω²).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats

# For μt < 1, so many terms of the variance's series give it to rounding.
_SERIES_TERMS = 20
# At H = 1 an angle falls as μ/ω. This keeps its sine from underflowing to a divisor of 0.
_LEAST_ANGLE = 1e-280
_ORNSTEIN_UHLENBECK_ROUGHNESS = 1.5


@dataclass(frozen=True)
class ThirdKind:
    hurst: float
    mu: float

    strength = 2.0
    low_power = 0
    white = False

    def __post_init__(self) -> None:
        if not 0.5 < self.hurst <= 1:
            raise ValueError(
                f'law = "tempered-iii" is a covariance only for 0.5 < hurst ≤ 1, not {self.hurst}: '
                '"tempered-ii" takes any hurst'
            )
        if self.mu == 0 and self.hurst == 1:
            raise ValueError("mu = 0 (plain fBm) exists only for hurst < 1, not 1: give mu > 0")

    def roll_off(self, frequency: Any, mu: Any) -> Any:
        """The cosine is written as a sine, which keeps its digits where it is small."""
        angle = (1 - self.hurst) * math.pi + (2 * self.hurst - 1) * _arctan_of_ratio(mu, frequency)
        return (mu**2 + frequency**2) ** (self.hurst - 0.5) / np.sin(angle + _LEAST_ANGLE)

    def rate_density(self, excess: Floats) -> Floats:
        return math.sin(math.pi * self.singularity) / math.pi * excess**-self.singularity

    @property
    def singularity(self) -> float:
        return 2 * self.hurst - 1

    @property
    def roughness(self) -> float:
        """At high frequencies S is 2 sin(πH) ω^(1 - 2H). At H = 1 the next power takes over."""
        return _ORNSTEIN_UHLENBECK_ROUGHNESS if self.hurst == 1 else self.hurst

    def motion_variance(self, times: Floats) -> Floats:
        """Var β(t) = 2 ∫₀^t (t - τ) Cov(τ) dτ."""
        short = self.mu * times < 1
        variances = np.empty_like(times, dtype=float)
        variances[short] = self._by_series(times[short])
        if not short.all():
            variances[~short] = self._by_incomplete_gamma(times[~short])
        return variances

    def _by_series(self, times: Floats) -> Floats:
        """2 t^2H / Γ(p) Σ (-μt)^n / (n! (p + n)(p + n + 1)), with p = 2H - 1."""
        p = 2 * self.hurst - 1
        coefficients = [
            1 / (math.factorial(n) * (p + n) * (p + n + 1)) for n in range(_SERIES_TERMS)
        ]
        series = np.polynomial.polynomial.polyval(-self.mu * times, coefficients)
        return 2 * times ** (2 * self.hurst) / math.gamma(p) * series

    def _by_incomplete_gamma(self, times: Floats) -> Floats:
        """2 μ^-p (t P(p, μt) - p P(p + 1, μt)/μ), with p = 2H - 1."""
        from scipy.special import gammainc

        p = 2 * self.hurst - 1
        exposure = self.mu * times
        difference = times * gammainc(p, exposure) - p * gammainc(p + 1, exposure) / self.mu
        return 2 * self.mu**-p * difference


def _arctan_of_ratio(top: Any, bottom: Any) -> Any:
    """arctan(top/bottom), where either may be 0, and `bottom` complex with a positive real part."""
    is_steep = np.abs(top) > np.abs(bottom)
    smaller = np.where(is_steep, bottom, top)
    larger = np.where(is_steep, top, bottom)
    angle = np.arctan(smaller / larger)
    return np.where(is_steep, math.pi / 2 - angle, angle)
