"""Sampling a stationary sequence by circulant embedding, in O(M log M) for every H.

For smooth noise the embedding is indefinite: folding the covariance back at the end of the grid
leaves a kink that outweighs the tiny spectrum at high frequencies. Clipping would change the law.
Instead the lowest frequencies are split off and drawn as an explicit sum of waves. What is left
has a covariance that dies out before the fold, so its embedding is positive, and the two parts
add up to the wanted covariance exactly.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .arrays import Complexes, Floats, Integers
from .covariance import Noise
from .quadrature import panels
from .timegrid import TimeGrid

Fill = Callable[[Floats], None]
"""Fills a contiguous array with independent standard normals."""

SHORTEST_WITH_WAVES = 64
_WAVE_BLOCK = 1024


def embedding_size(count: int) -> int:
    """The least even length with no prime factor above 5 that embeds `count` values."""
    odd = [3**a * 5**b for a in range(4) for b in range(4)]
    return min(n * 2 ** max(1, math.ceil(math.log2(2 * count / n))) for n in odd)


def embedding_eigenvalues(autocovariance: Floats) -> Floats:
    """Of the circulant matrices whose first rows are these rows and their mirror images."""
    mirrored = np.concatenate([autocovariance, autocovariance[:, -2:0:-1]], axis=1)
    return np.fft.rfft(mirrored).real


@dataclass(frozen=True)
class Waves:
    """Σ amplitude·(normal·cos(angle·m) + normal·sin(angle·m))."""

    angles: Floats
    first_block: Floats
    """Shape (2·angles, steps): cosines and sines, interleaved."""

    @classmethod
    def of(cls, angles: Floats, count: int) -> "Waves":
        phases = np.outer(np.arange(min(count, _WAVE_BLOCK)), angles)
        return cls(angles, np.exp(-1j * phases).view(float).T)

    def add(self, coefficients: Complexes, rows: Floats) -> None:
        """Add Re Σ coefficient·exp(i·angle·m) to rows[:, m]."""
        for start in range(0, rows.shape[1], _WAVE_BLOCK):
            part = rows[:, start : start + _WAVE_BLOCK]
            turned = coefficients * np.exp(1j * self.angles * start)
            part += turned.view(float) @ self.first_block[:, : part.shape[1]]


@dataclass(frozen=True)
class CirculantSampler:
    grid: TimeGrid
    kinds: Integers
    """Which row of `roots` and `amplitudes` each path takes."""
    roots: Floats
    waves: Waves | None
    amplitudes: Floats

    def paths(self, fill: Fill) -> Iterator[tuple[slice, Floats]]:
        """Blocks of whole paths, each of shape (paths, intervals)."""
        size = 2 * (self.roots.shape[1] - 1)
        block = max(8, 2**16 // size // 8 * 8) if self.waves is None else 32
        block = min(block, max(1, 2**22 // size))
        for start in range(0, len(self.kinds), block):
            kinds = self.kinds[start : start + block]
            normals = np.empty((len(kinds), size + 2))
            fill(normals)
            spectrum: Complexes = normals.view(complex)
            spectrum *= self.roots if len(self.roots) == 1 else self.roots[kinds]
            rows = np.fft.irfft(spectrum, size, norm="forward")[:, : self.grid.size]
            if self.waves is not None:
                normals = np.empty((len(kinds), 2 * len(self.waves.angles)))
                fill(normals)
                self.waves.add(normals.view(np.complex128) * self.amplitudes[kinds], rows)
            yield slice(start, start + len(kinds)), rows

    def windows(self, fill: Fill) -> Iterator[Floats]:
        noise = np.empty((self.grid.size, len(self.kinds)))
        for columns, rows in self.paths(fill):
            noise[:, columns] = rows.T
        yield noise


def circulant_sampler(
    noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers, *, with_waves: bool
) -> CirculantSampler | None:
    """None if the embedding is indefinite beyond rounding."""
    grid = grid.filled()
    step = grid.final_time / grid.size
    size = embedding_size(max(grid.size, SHORTEST_WITH_WAVES if with_waves else 1))
    waves, amplitudes = None, np.empty((len(rates), 0))
    if with_waves:
        frequencies, weights = _low_band(noise, step * size / 2)
        waves = Waves.of(frequencies * step, size // 2 + 1)
        amplitudes = np.sqrt(noise.spectrum(frequencies, step, rates) * weights)
    roots = np.empty((len(rates), size // 2 + 1))
    block = max(1, min(128, 2**21 // size))
    for start in range(0, len(rates), block):
        part = slice(start, start + block)
        rows = noise.autocovariance(step, size // 2 + 1, rates[part])
        rounding = 8 * np.finfo(float).eps * math.sqrt(size) * rows[:, 0]
        if waves is not None:
            waves.add(-np.square(amplitudes[part]).astype(complex), rows)
        values = embedding_eigenvalues(rows) / size
        # Dropping negative eigenvalues moves no covariance by more than their sum.
        if (2 * np.maximum(-values, 0).sum(axis=1) > rounding).any():
            return None
        values[:, 1:-1] /= 2
        roots[part] = np.sqrt(np.maximum(values, 0))
    return CirculantSampler(grid, kinds, roots, waves, amplitudes)


def _low_band(noise: Noise, span: float) -> tuple[Floats, Floats]:
    """A quadrature rule for the spectrum times a smooth step down.

    The step is Gaussian with width s, so the rest of the covariance falls as exp(-(st/2)²), which
    is below rounding at t = span. It is flat to rounding at 0, where the spectrum has its peak.
    """
    width = 12.5 / span
    finest = min(noise.mu or math.inf, width) / 2 if noise.hurst >= 1 else width * 1e-8
    graded = width * np.exp2(-np.arange(math.ceil(math.log2(width / finest)), 0, -1.0))
    nodes, weights = panels(np.concatenate([[0], graded, width * np.arange(1, 13)]), 14)
    return nodes, weights * np.array([math.erfc(node / width - 6) / 2 for node in nodes])
