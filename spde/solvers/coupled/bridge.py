"""The increments of white noise, drawn given its convolution ξ with the flow of G = A - L."""

from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.operators.matrix import Blocks

# Directions in which ξ has less than this share of the largest variance are rounding error.
_LEAST_VARIANCE = 1e-12


class Bridge(NamedTuple):
    """Δβ = gain·ξ + spread·normals, over an interval of one length, block by block."""

    gain: Floats
    spread: Floats

    @classmethod
    def of(cls, generator: Blocks, sigma: Floats, correlation: Floats, length: float) -> "Bridge":
        """From Var Δβ = h·R and Cov(ξ, Δβ) = h·φ₁(hG)·σ·R, for the correlation R of the paths."""
        of_noise = sigma[:, :, None] * correlation
        variance = generator.exponentials.covariance(of_noise * sigma[:, None, :], length)
        between = length * generator.mean(length).entries @ of_noise
        gain = between.mT @ np.linalg.pinv(variance, _LEAST_VARIANCE, hermitian=True)
        return cls(gain, symmetric_root(length * correlation - gain @ between))

    def increments(self, convolution: Floats, generator: np.random.Generator) -> Floats:
        """Both have the shape (blocks, size)."""
        normals = generator.standard_normal(convolution.shape)
        return (self.gain @ convolution[..., None] + self.spread @ normals[..., None])[..., 0]
