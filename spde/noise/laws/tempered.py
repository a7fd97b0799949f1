"""Tempered fractional Brownian motion, in the normalisation of Liu and Deng (arXiv 1912.06990):

    β(t) = ∫ k(t - s) - k(-s) dW(s),    k(s) = s^(H - 1/2) exp(-μs) for s > 0, and else 0.

Its derivative has the spectral density

    S(ω) = Γ(H + 1/2)² ω² / (μ² + ω²)^(H + 1/2).

At μ = 0 it is plain fBm, which exists for H < 1. With μ > 0, Var β(t) tends to a limit.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.laws.interface import TAIL

# Of the trapezoid rule for the variance. It is a dyadic fraction, so the nodes are exact.
_SPACING = 3 / 16
# Its square must stay within float64, with room to spare.
_MAX_LOG10_VARIANCE = 100


@dataclass(frozen=True)
class Tempered:
    hurst: float
    mu: float

    low_power = 2

    def __post_init__(self) -> None:
        if self.mu == 0 and self.hurst >= 1:
            raise ValueError(
                f"mu = 0 (plain fBm) exists only for hurst < 1, not {self.hurst}: give mu > 0"
            )
        if self.hurst > 1 and (2 - 2 * self.hurst) * math.log10(self.mu) > _MAX_LOG10_VARIANCE:
            raise ValueError(
                f"hurst = {self.hurst} with mu = {self.mu} gives a variance above "
                f"1e{_MAX_LOG10_VARIANCE}: raise mu"
            )

    @property
    def strength(self) -> float:
        return math.gamma(self.hurst + 0.5) ** 2

    def roll_off(self, frequency: Any, mu: Any) -> Any:
        return (mu**2 + frequency**2) ** (self.hurst + 0.5)

    def rate_density(self, excess: Floats) -> Floats:
        power = self.hurst + 0.5
        factor = -self.strength * math.sin(math.pi * power) / math.pi
        return factor * (self.mu + excess) ** 2 * (excess * (2 * self.mu + excess)) ** -power

    @property
    def singularity(self) -> float:
        return self.hurst + 0.5 if self.mu else 2 * self.hurst - 1

    @property
    def roughness(self) -> float:
        return self.hurst

    @property
    def white(self) -> bool:
        return self.hurst == 0.5 and self.mu == 0

    def motion_variance(self, times: Floats) -> Floats:
        """Var β(t) = Γ(H+1/2)/√π (t/2)^2H ∫ exp(Hx - (μt/2)² eˣ) (1 - exp(-e⁻ˣ)) dx over all x.

        The closed form with a Bessel function is a difference of nearly equal terms. This
        integrand is positive, so nothing cancels.
        """
        hurst = self.hurst
        constant = math.gamma(hurst + 0.5) / math.sqrt(math.pi)
        scale = constant * (times / 2) ** (2 * hurst)
        if self.mu == 0:
            return scale * math.gamma(1 - hurst) / hurst

        # (μt/2)² eˣ is exp(x - cutoff). At 5 past the cutoff it has damped all by exp(-148).
        cutoff = -2 * (math.log(self.mu) + np.log(times / 2))[:, None]
        first = min(cutoff.min() - TAIL, -4)
        last = cutoff.max() + 5
        x = np.arange(math.floor(first / _SPACING), math.ceil(last / _SPACING)) * _SPACING

        # log(1 - exp(-e⁻ˣ)), which is 0 far to the left and -x far to the right.
        clipped = np.clip(x, -TAIL, TAIL)
        log_shape = np.log(-np.expm1(-np.exp(-clipped))) + np.where(x > 0, clipped - x, 0)
        if hurst > 1:
            # The integral's size goes into the scale, where it cancels the smallness of t.
            log_shape = log_shape - (hurst - 1) * cutoff
            scale = constant * (times / 2) ** 2 * self.mu ** (2 - 2 * hurst)

        damping = np.exp(np.minimum(x - cutoff, 10))  # Capped so that it does not overflow.
        terms = np.exp(hurst * x + log_shape - damping)
        # To the left the terms fall geometrically, but for small H too slowly to be dropped.
        left_tail = terms[:, 0] / math.expm1(hurst * _SPACING)
        return scale * _SPACING * (terms.sum(axis=1) + left_tail)
