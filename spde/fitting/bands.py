"""Tapered Fourier transforms in bands of frequencies, and what a model expects of them."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.fitting.model import Moments
from tfspde.spde.fitting.responses import Covariances

# The share of a series that is tapered at each end. Without it, the ends would leak into the
# frequencies that have little power, and make them dependent.
SERIES_TAPER = 0.025
# A field's rates show in its slow modes at the lowest frequencies, where the leak is the worst.
FIELD_TAPER = 0.1
_LEAST_TAPERED = 2
# A band spans at most this share of its own frequency, and of the highest.
_RELATIVE_WIDTH = 0.1
_GREATEST_WIDTH = 1 / 40


@dataclass(frozen=True, eq=False)
class Bands:
    """Transforms have the shape (replicates, frequencies, groups, members).

    Spectra have the shape (bands, groups, members, members).
    """

    size: int
    padding: int = 0
    """The least number of zeros that follow a series."""
    narrow: bool = False
    """Whether each frequency is a band of its own, as sharp peaks need."""
    tapered_share: float = SERIES_TAPER

    @functools.cached_property
    def length(self) -> int:
        return next_fast_len(self.size + self.padding, real=True)

    @functools.cached_property
    def edges(self) -> Integers:
        count = self.length // 2 + 1
        if self.narrow:
            return np.arange(count + 1)
        edges = [0]
        while edges[-1] < count:
            width = min(_RELATIVE_WIDTH * edges[-1], _GREATEST_WIDTH * count)
            edges.append(min(edges[-1] + max(int(width), 1), count))
        return np.array(edges)

    @functools.cached_property
    def multiplicities(self) -> Floats:
        """The real numbers in each frequency's coefficient."""
        multiplicities = np.full(self.edges[-1], 2.0)
        multiplicities[0] = 1
        multiplicities[-1] = 1 + self.length % 2
        return multiplicities

    @functools.cached_property
    def counts(self) -> Floats:
        """The real numbers in each band."""
        return np.add.reduceat(self.multiplicities, self.edges[:-1])

    @property
    def frequencies(self) -> Floats:
        """The middle of each band, in radians a step."""
        return (self.edges[:-1] + self.edges[1:] - 1) * math.pi / self.length

    @property
    def tapered(self) -> int:
        """The values at each end that the taper lowers."""
        return min(max(round(self.tapered_share * self.size), _LEAST_TAPERED), self.size // 4)

    @functools.cached_property
    def taper(self) -> Floats:
        """Tukey's, with squares that sum to 1."""
        rising = np.sin(np.pi / 2 * (np.arange(self.tapered) + 0.5) / max(self.tapered, 1)) ** 2
        taper = np.concatenate([rising, np.ones(self.size - 2 * self.tapered), rising[::-1]])
        return taper / np.linalg.norm(taper)

    @property
    def inflation(self) -> float:
        """The factor by which the taper raises the variance of a sum over many frequencies."""
        return float(self.size * np.sum(self.taper**4))

    def transform(self, series: Floats) -> Complexes:
        return rfft(series * self.taper[:, None, None], self.length, axis=1)

    def periodogram(self, transforms: Complexes) -> Floats:
        """The mean over each band and over the replicates."""
        if transforms.shape[-1] == 1:
            power = (transforms.real**2 + transforms.imag**2).mean(axis=0)
            return self._band_means(power[..., 0].T).T[..., None, None]
        weighted = transforms[:, :, 0] * np.sqrt(self.multiplicities)[:, None]
        sums = []
        for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True):
            rows = weighted[:, start:stop].reshape(-1, transforms.shape[-1])
            sums.append(rows.real.T @ rows.real + rows.imag.T @ rows.imag)
        return np.array(sums)[:, None] / (len(transforms) * self.counts[:, None, None, None])

    def expected(self, moments: Moments) -> Floats:
        """The exact expectation of the periodogram, which is what takes the bias out."""
        total = sum(
            np.tensordot(self._spectra(kinds), weights, axes=(0, -1))
            for weights, kinds in moments.parts
        )
        assert isinstance(total, np.ndarray)
        return total

    def times(self, matrices: Floats, transforms: Complexes) -> Complexes:
        """Each frequency times the matrix of its band."""
        if transforms.shape[-1] == 1:
            return transforms * np.repeat(matrices[..., 0], np.diff(self.edges), axis=0)
        products = np.empty_like(transforms)
        for matrix, start, stop in zip(matrices, self.edges[:-1], self.edges[1:], strict=True):
            products[:, start:stop, 0] = transforms[:, start:stop, 0] @ matrix[0].T
        return products

    def inner(self, first: Complexes, second: Complexes) -> float:
        """Re Σ conj(first)·second, over the negative frequencies too."""
        products = first.real * second.real + first.imag * second.imag
        return float(products.sum(axis=(0, 2, 3)) @ self.multiplicities)

    @functools.cached_property
    def _spectra(self) -> Callable[[Covariances], Floats]:
        return functools.lru_cache(maxsize=5)(self._spectra_anew)

    def _spectra_anew(self, kinds: Covariances) -> Floats:
        power = np.zeros(())
        if kinds.rows is not None:
            power = 2 * rfft(kinds.rows * self._overlaps, self.length).real - kinds.rows[:, :1]
        if kinds.left is not None and kinds.right is not None:
            left = rfft(kinds.left * self.taper, self.length)
            right = rfft(kinds.right * self.taper, self.length)
            power = power + 2 * (left.real * right.real + left.imag * right.imag).sum(axis=1)
        return self._band_means(power)

    def _band_means(self, power: Floats) -> Floats:
        return np.add.reduceat(power * self.multiplicities, self.edges[:-1], axis=-1) / self.counts

    @functools.cached_property
    def _overlaps(self) -> Floats:
        """The taper's autocorrelation."""
        length = next_fast_len(2 * self.size, real=True)
        return irfft(np.abs(rfft(self.taper, length)) ** 2, length)[: self.size]
