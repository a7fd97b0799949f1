"""What a law of the noise must say. Covariances, samplers and the exact law follow from it."""

from collections.abc import Hashable
from typing import Any, Protocol

from tfspde.spde.arrays import Floats

TAIL = 38.0
"""exp(-TAIL) is below rounding, so a sum may stop where its terms have fallen by that."""


class Law(Hashable, Protocol):
    """A Gaussian process β with stationary increments, for one Hurst index H and tempering μ.

    Its derivative has the spectral density

        S(ω) = strength · ω^low_power / roll_off(ω, μ),

    scaled so that white noise has S = 1: Cov(β'(0), β'(t)) = (1/π) ∫₀^∞ S(ω) cos(ωt) dω.

    Tempering only sets a scale of time, so multiplying ω and μ by c multiplies S by c^(1 - 2H).
    Callers use that to keep both at most 1, and so `roll_off` need not guard against overflow.
    """

    @property
    def strength(self) -> float:
        """The constant factor of the density."""

    @property
    def low_power(self) -> int:
        """The power of ω with which the density vanishes at 0, if μ > 0."""

    def roll_off(self, frequency: Any, mu: Any) -> Any:
        """The divisor of the density, for arrays of ω and μ.

        It is also given complex ω, and must be analytic for 0 ≤ arg ω < π/2.
        """

    def motion_variance(self, times: Floats) -> Floats:
        """Var β(t), with a relative error near rounding even for the shortest times."""

    def rate_density(self, excess: Floats) -> Floats:
        """The ρ in Cov(β'(0), β'(t)) = ∫₀^∞ ρ(u) exp(-(μ + u)t) du, for t > 0. It has one sign.

        It is -Im S(i(μ + u))/π. Where it is too singular at 0, the integral is a finite part.
        """

    @property
    def singularity(self) -> float:
        """The γ for which ρ behaves as u^-γ at 0. If it is whole, S has a pole of that order."""

    @property
    def roughness(self) -> float:
        """The h for which the density falls as ω^(1 - 2h). Paths are Hölder below min(h, 1)."""

    @property
    def white(self) -> bool:
        """Whether β is standard Brownian motion."""
