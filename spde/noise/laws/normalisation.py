"""The constant factor of a law: as its own formula has it, or such that Var β(1) = 1."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.laws.interface import Law

PAPER = "paper"
STANDARD = "standard"
NORMALISATIONS = PAPER, STANDARD

# Its inverse multiplies a density, which must stay within float64.
_LEAST_VARIANCE = 1e-200


@dataclass(frozen=True)
class Rescaled:
    """A law with all its second moments multiplied by a factor."""

    law: Law
    factor: float

    white = False

    @property
    def strength(self) -> float:
        return self.factor * self.law.strength

    @property
    def low_power(self) -> int:
        return self.law.low_power

    @property
    def roughness(self) -> float:
        return self.law.roughness

    @property
    def singularity(self) -> float:
        return self.law.singularity

    def rate_density(self, excess: Floats) -> Floats:
        return self.factor * self.law.rate_density(excess)

    def roll_off(self, frequency: Any, mu: Any) -> Any:
        return self.law.roll_off(frequency, mu)

    def motion_variance(self, times: Floats) -> Floats:
        return self.factor * self.law.motion_variance(times)


@functools.lru_cache(maxsize=256)
def standardised(law: Law) -> Law:
    """The multiple of a law that has Var β(1) = 1. Brownian motion has that as it is."""
    if law.white:
        return law
    variance = float(law.motion_variance(np.ones(1))[0])
    if not variance > _LEAST_VARIANCE:
        raise ValueError(
            f'normalisation = "{STANDARD}" divides by Var β(1), which is {variance:g}: lower mu'
        )
    return Rescaled(law, 1 / variance)
