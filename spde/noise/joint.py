"""The convolutions of one β at several decay rates, drawn together and exact in law.

A *source* is one β. These samplers give, for each interval, a path for each rate and source, with
the rate as the slower index. Their factors are symmetric roots, and they choose nothing by a
tolerance, so every processor draws the same paths.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.noise.circulant import SHORTEST_SPLIT, Sinusoids, embedding_size, low_band
from tfspde.spde.noise.covariance import POINTS_AN_OCTAVE, Noise, mean_decay, ray, transforms
from tfspde.spde.noise.interface import SPLIT_CIRCULANT, WHITE, Streams, Window
from tfspde.spde.noise.roots import symmetric_root
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.quadrature import composite_gauss

_NUMBERS_A_WINDOW = 2**15
_LAGS_AT_ONCE = 512
_HALVINGS = 52
# The normals are drawn for so many sources at a time, so this is part of what a seed means.
_SOURCES_A_BLOCK = 16
# So many Gauss points integrate the low band to rounding, over all lags of the embedding.
_SINUSOIDS = 64
# Added to each weight of the low band, as a share of all, so that rounding decides no node.
_LEAST_WEIGHT = 1e-18
# The share of a variance that dropping an embedding's negative eigenvalues may move.
_DROPPED = 1e-9


def cross_covariance(noise: Noise, step: float, count: int, rates: Floats) -> Floats:
    """Cov(ξ_0 at the rate j, ξ_lag at the rate k) on a uniform grid; shape (count, j, k)."""
    result = np.empty((count, len(rates), len(rates)))
    result[0] = _within_an_interval(noise, step, rates)
    nodes, weights = ray(noise, step, step * count, float(rates.max()))
    earlier, later = transforms(nodes, rates[:, None], np.array(step))
    products = (weights * earlier[:, None] * later).reshape(-1, len(nodes))
    for start in range(1, count, _LAGS_AT_ONCE):
        gaps = step * (np.arange(start, min(start + _LAGS_AT_ONCE, count)) - 1)
        sums = np.exp(-np.outer(gaps, nodes)).conj().view(float) @ products.view(float).T
        result[start : start + len(gaps)] = sums.reshape(-1, len(rates), len(rates))
    return result


def _within_an_interval(noise: Noise, length: float, rates: Floats) -> Floats:
    """Cov(ξ at the rate a, ξ at the rate b) over one interval of the length h, for all pairs.

    With V(t) = Var β(t), integrating by parts twice gives the symmetric part of
    exp(-bh) V(h) + ∫₀^h V(t) ρ''(t) dt, where ρ(t) = ∫₀^(h - t) exp(-as - b(s + t)) ds.
    """
    # Both ends have layers of the width 1/rate, and V has its root at 0.
    layer = math.ceil(math.log2(max(1.0, np.abs(rates).max() * length)))
    near_start, start_weights = _towards_zero(length / 2, _HALVINGS + layer)
    near_end, end_weights = _towards_zero(length / 2, layer + 1)
    times = np.concatenate([near_start, length - near_end])
    rests = np.concatenate([length - near_start, near_end])
    weights = np.concatenate([start_weights, end_weights]) * noise.motion_variance(times)

    at_the_end = np.exp(-rates * length) * noise.motion_variance(np.array([length]))
    halves = np.empty((len(rates), len(rates)))
    b = rates[:, None]
    for row, a in enumerate(rates):
        overlap = np.exp(-b * times) * rests * mean_decay((a + b) * rests)
        curvature = b**2 * overlap + (b - a) * np.exp(-b * length - a * rests)
        halves[row] = at_the_end + curvature @ weights
    return (halves + halves.T) / 2


def _towards_zero(length: float, halvings: int) -> tuple[Floats, Floats]:
    edges = np.concatenate([[0], length * np.exp2(np.arange(-halvings, 1.0))])
    return composite_gauss(edges, POINTS_AN_OCTAVE)


@dataclass(frozen=True)
class JointWhiteSampler:
    """For Brownian motion, whose intervals are independent."""

    grid: TimeGrid
    sources: int
    factors: Floats
    """Shape (distinct lengths, rates, rates)."""
    length_of_interval: Integers
    method: str = WHITE

    def windows(self, normals: Streams, spare_bytes: float) -> Iterator[Window]:
        rates = self.factors.shape[1]
        paths = rates * self.sources
        rows = max(1, _NUMBERS_A_WINDOW // paths // len(normals))
        drawn = np.empty((len(normals), rows, paths))
        for start in range(0, self.grid.size, rows):
            factors = self.factors[self.length_of_interval[start : start + rows]]
            count = len(factors)
            normals.fill(drawn, 0, count)
            noise = factors @ drawn[:, :count].reshape(-1, count, rates, self.sources)
            yield Window(noise.reshape(-1, count, paths), range(count))


@dataclass(frozen=True)
class JointCirculantSampler:
    """A split embedding as in `circulant`, with a matrix in place of each frequency's variance."""

    grid: TimeGrid
    sources: int
    factors: Complexes
    """Shape (frequencies, rates, rates)."""
    sinusoids: Sinusoids
    amplitudes: Complexes
    """Shape (rates, sinusoids)."""
    method: str = SPLIT_CIRCULANT

    def windows(self, normals: Streams, spare_bytes: float) -> Iterator[Window]:
        noise = np.empty((len(normals), self.grid.size, len(self.amplitudes), self.sources))
        for number, trajectory in enumerate(noise):
            for start in range(0, self.sources, _SOURCES_A_BLOCK):
                block = trajectory[..., start : start + _SOURCES_A_BLOCK]
                block[:] = self._draw(normals.only(number), block.shape[-1])
        yield Window(noise.reshape(len(noise), self.grid.size, -1), range(self.grid.size))

    def _draw(self, normals: Streams, sources: int) -> Floats:
        """For one trajectory; shape (intervals, rates, sources)."""
        frequencies, rates, _ = self.factors.shape
        high = np.empty((1, frequencies * rates, 2 * sources))
        normals.fill(high)
        spectra = self.factors @ high.view(complex).reshape(frequencies, rates, sources)
        periodic = np.fft.irfft(spectra, 2 * (frequencies - 1), axis=0, norm="forward")
        paths = periodic[: self.grid.size].reshape(self.grid.size, -1)

        low = np.empty((1, sources, 2 * len(self.sinusoids.angles)))
        normals.fill(low)
        coefficients = self.amplitudes[:, None] * low[0].view(complex)
        self.sinusoids.add(coefficients.reshape(rates * sources, -1), paths)
        return paths.reshape(-1, rates, sources)


JointSampler = JointWhiteSampler | JointCirculantSampler


def joint_sampler(noise: Noise, grid: TimeGrid, rates: Floats, sources: int) -> JointSampler:
    """Unless the noise is white, it draws on the uniform grid that holds `grid`.

    Raises FloatingPointError if that cannot be done exactly.
    """
    if not noise.white:
        return _embedding(noise, grid.filled(), rates, sources)
    lengths, length_of_interval = np.unique(grid.lengths, return_inverse=True)
    h = lengths[:, None, None]
    covariances = h * mean_decay(h * np.add.outer(rates, rates))
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[:, :, None]
    factors = deviations * symmetric_root(covariances / deviations / deviations.mT)
    return JointWhiteSampler(grid, sources, factors, length_of_interval)


def _embedding(noise: Noise, grid: TimeGrid, rates: Floats, sources: int) -> JointCirculantSampler:
    step = grid.final_time / grid.size
    size = embedding_size(max(grid.size, SHORTEST_SPLIT))
    covariances = cross_covariance(noise, step, size // 2 + 1, rates)
    deviations = np.sqrt(covariances[0].diagonal())[:, None]

    frequencies, powers = _few_sinusoids(noise, step * size / 2)
    amplitudes = np.sqrt(powers) * step * mean_decay((rates[:, None] + 1j * frequencies) * step)
    sinusoids = Sinusoids.of(frequencies * step, len(covariances))
    of_the_low_band = (amplitudes.conj()[:, None] * amplitudes).reshape(-1, len(frequencies))
    sinusoids.add(-of_the_low_band, covariances.reshape(len(covariances), -1))

    # Round the circle: the lags from 0 on, the fold, and the negative lags.
    correlations = covariances / deviations / deviations.T
    fold = (correlations[-1:] + correlations[-1:].mT) / 2
    periodic = np.concatenate([correlations[:-1].mT, fold, correlations[-2:0:-1]])
    spectra = np.fft.rfft(periodic, axis=0) / size
    roots = symmetric_root(spectra)
    if 2 * np.abs(roots @ roots - spectra).sum(axis=0).max() > _DROPPED:
        raise FloatingPointError(
            f"the convolutions of {noise} cannot be sampled exactly for modes that share their "
            'noise; take scheme = "euler"'
        )
    # Between 0 and the highest frequency, a real and an imaginary part share the variance.
    roots[1:-1] /= math.sqrt(2)
    return JointCirculantSampler(grid, sources, deviations * roots, sinusoids, amplitudes)


def _few_sinusoids(noise: Noise, span: float) -> tuple[Floats, Floats]:
    """Frequencies and powers for the low band: the Gauss rule in ω² of its spectrum, by Lanczos."""
    frequencies, weights = low_band(noise, span)
    powers = noise.spectral_density(frequencies) * weights / np.pi
    total = powers.sum()
    squares = (frequencies * span) ** 2

    basis = np.empty((_SINUSOIDS, len(squares)))
    vector = np.sqrt(powers / total + _LEAST_WEIGHT)
    for row in range(_SINUSOIDS):
        # Once leaves too much of the earlier vectors where nearly all of this one cancels.
        for _ in range(2):
            vector = vector - (basis[:row] @ vector) @ basis[:row]
        basis[row] = vector / np.linalg.norm(vector)
        vector = squares * basis[row]
    nodes, vectors = np.linalg.eigh((basis * squares) @ basis.T)
    return np.sqrt(np.maximum(nodes, 0)) / span, total * vectors[0] ** 2
