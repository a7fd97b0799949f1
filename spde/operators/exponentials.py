"""Functions of Z = time·G, for a stack of matrices G with the shape (blocks, size, size).

    φ₁(Z) = ∫₀¹ exp(-sZ) ds,    φ₂(Z) = ∫₀¹ (1 - s) exp(-sZ) ds

Matrices with orthonormal eigenvectors get the functions of their eigenvalues, so that a wave keeps
its size however far it turns. All others get a Taylor series for Z/2ⁿ, which is then doubled n
times. That needs no eigenvectors, so it holds for defective matrices too.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.noise.covariance import mean_decay

# The series are summed where the norm is at most this, and these terms give them to rounding.
_SERIES_NORM = 0.125
_SERIES_TERMS = 10
_COVARIANCE_TERMS = 12
# φ₂(z) = Σ (-z)ⁿ/(n + 2)! for numbers, with the highest power first, to rounding below this |z|.
_PHI_2_SERIES = [1 / math.factorial(n + 2) for n in reversed(range(15))]
_PHI_2_SERIES_BELOW = 0.5
# Up to this size, blocks are tried for orthonormal eigenvectors of any kind.
_SMALL = 64
# From this size on, the eigenvectors of a symmetric matrix save much time. They are taken while
# the norm of Z is below the second number, as each eigenvalue errs by the rounding of the largest.
_LARGE = 256
_LARGEST_NORM = 1e8
_ROUNDING = 1e-14
# An irregular number, so that no two different eigenvalues give the same Hermitian one.
_SYMMETRIC_SHARE = 0.7548776662466927


def second_mean_decay(z: np.ndarray) -> np.ndarray:
    """φ₂(z) = (1 - φ₁(z))/z for numbers, by its series where the quotient would cancel."""
    small = np.abs(z) < _PHI_2_SERIES_BELOW
    series = np.polyval(_PHI_2_SERIES, np.where(small, -z, 0))
    quotient = (1 - mean_decay(z)) / np.where(small, 1, z)
    return np.where(small, series, quotient)


class _Spectrum(NamedTuple):
    """G = vectors·diag(values)·vectorsᴴ for each block."""

    values: np.ndarray
    vectors: np.ndarray

    def of(self, function: Callable[[np.ndarray], np.ndarray], time: float) -> Floats:
        scaled = self.vectors * function(time * self.values)[:, None, :]
        return np.ascontiguousarray((scaled @ self.vectors.conj().mT).real)

    def covariance(self, intensity: Floats, time: float) -> Floats:
        adjoint = self.vectors.conj().mT
        rates = self.values[:, :, None] + self.values.conj()[:, None, :]
        between_vectors = (adjoint @ intensity @ self.vectors) * (time * mean_decay(time * rates))
        return np.ascontiguousarray((self.vectors @ between_vectors @ adjoint).real)


class Exponentials:
    """The functions of one stack G. What overflows is inf or NaN, for callers to check."""

    def __init__(self, generator: Floats) -> None:
        self._generator = generator
        self._identity = np.eye(generator.shape[-1])

    def flow(self, time: float) -> tuple[Floats, Floats]:
        """exp(-Z) and φ₁(Z)."""
        with np.errstate(all="ignore"):
            if spectrum := self._spectrum_for(time):
                return spectrum.of(lambda z: np.exp(-z), time), spectrum.of(mean_decay, time)
            z, doublings = self._halved(time)
            first = self._series(z, 1)
            change: Floats = -z @ first
            for _ in range(doublings):
                first = first + first @ change / 2
                change = _doubled(change)
            return self._identity + change, first

    def second_mean(self, time: float) -> Floats:
        """φ₂(Z)."""
        with np.errstate(all="ignore"):
            if spectrum := self._spectrum_for(time):
                return spectrum.of(second_mean_decay, time)
            z, doublings = self._halved(time)
            second = self._series(z, 2)
            first: Floats = self._identity - z @ second
            change: Floats = -z @ first
            for _ in range(doublings):
                second = (first @ first + 2 * second) / 4
                first = first + first @ change / 2
                change = _doubled(change)
            return second

    def covariance(self, intensity: Floats, time: float) -> Floats:
        """∫ exp(-Gs) Q exp(-Gᵀs) ds from 0 to the time, for the symmetric intensity Q."""
        with np.errstate(all="ignore"):
            if spectrum := self._spectrum_for(time):
                return spectrum.covariance(intensity, time)
            z, doublings = self._halved(time)
            # It is the time times φ₁ of the map X ↦ ZX + XZᵀ, applied to Q.
            result = intensity
            for n in range(_COVARIANCE_TERMS, 1, -1):
                product = z @ result
                result = intensity - (product + product.mT) / n
            result = result * math.ldexp(time, -doublings)
            change: Floats = -z @ self._series(z, 1)
            for _ in range(doublings):
                decay = self._identity + change
                result = result + decay @ result @ decay.mT
                change = _doubled(change)
            return (result + result.mT) / 2

    @functools.cached_property
    def _norm(self) -> float:
        """A bound for G and for Gᵀ."""
        sizes = np.abs(self._generator)
        return float(max(sizes.sum(axis=1).max(), sizes.sum(axis=2).max()))

    def _halved(self, time: float) -> tuple[Floats, int]:
        """Z/2ⁿ and n, for the least n at which the series serve."""
        doublings = math.ceil(math.log2(max(self._norm * abs(time) / _SERIES_NORM, 1)))
        return self._generator * math.ldexp(time, -doublings), doublings

    def _series(self, z: Floats, order: int) -> Floats:
        """φ_order(z) = Σ (-z)ⁿ/(n + order)!, by Horner's rule."""
        result: Floats = self._identity - z / (_SERIES_TERMS + order - 1)
        for n in range(_SERIES_TERMS + order - 2, order, -1):
            result = self._identity - z @ result / n
        return result / math.factorial(order)

    def _spectrum_for(self, time: float) -> _Spectrum | None:
        size = len(self._identity)
        if size <= _SMALL:
            return self._normal_spectrum
        if size >= _LARGE and self._norm * abs(time) < _LARGEST_NORM:
            return self._symmetric_spectrum
        return None

    @functools.cached_property
    def _symmetric_spectrum(self) -> _Spectrum | None:
        if np.abs(self._generator - self._generator.mT).max() > _ROUNDING * self._norm:
            return None
        return _Spectrum(*np.linalg.eigh(self._generator))

    @functools.cached_property
    def _normal_spectrum(self) -> _Spectrum | None:
        """If the symmetric and the skew part of each block have the same eigenvectors.

        The two give the real and the imaginary parts of the eigenvalues, each to its own rounding.
        """
        symmetric = (self._generator + self._generator.mT) / 2
        hermitian = (self._generator - self._generator.mT) / 2j
        _, vectors = np.linalg.eigh(_SYMMETRIC_SHARE * _unit(symmetric) + _unit(hermitian))
        parts = []
        for part in (symmetric, hermitian):
            turned = vectors.conj().mT @ part @ vectors
            if np.abs(_unit(turned) * (1 - self._identity)).max() > _ROUNDING:
                return None
            parts.append(np.diagonal(turned, axis1=1, axis2=2).real)
        return _Spectrum(parts[0] + 1j * parts[1], vectors)


def _doubled(change: Floats) -> Floats:
    """exp(-2Z) - 1 from exp(-Z) - 1. Leaving out the 1 keeps the digits of slow modes."""
    return 2 * change + change @ change


def _unit(blocks: np.ndarray) -> np.ndarray:
    """Each block over its largest entry, unless that is 0."""
    largest = np.abs(blocks).max(axis=(1, 2), keepdims=True)
    return blocks / np.where(largest > 0, largest, 1)
