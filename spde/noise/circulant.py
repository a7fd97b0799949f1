"""Sampling a stationary sequence by circulant embedding, in O(M log M) for every H.

For smooth noise the embedding is indefinite: folding the covariance back at the end of the grid
leaves a kink that outweighs the tiny spectrum at high frequencies. Clipping would change the law.
Instead the lowest frequencies are split off and drawn as an explicit sum of waves. What is left
has a covariance that dies out before the fold, so its embedding is positive, and the two parts
add up to the wanted covariance exactly.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.interface import CIRCULANT, SPLIT_CIRCULANT, Streams, Window
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.factors import Fourier, sinusoids_on_circle
from tfspde.spde.space.quadrature import panels

SHORTEST_WITH_WAVES = 64
_WAVE_BLOCK = 1024
# Beyond these sizes a panel of 8 paths leaves the caches, and a table of roots takes too much.
_MAX_PANEL, _MAX_ROOTS = 2**17, 2**23
MAX_PASSES = 16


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
    """Shape (steps, 2·angles): cosines and sines, interleaved."""

    @classmethod
    def of(cls, angles: Floats, count: int) -> "Waves":
        phases = np.outer(np.arange(min(count, _WAVE_BLOCK)), angles)
        return cls(angles, np.exp(-1j * phases).view(float))

    def add(self, coefficients: Complexes, out: Floats, first: int = 0) -> None:
        """Add Re Σ coefficient·exp(i·angle·(first + m)) to out[m], a column for each path."""
        for start in range(0, len(out), _WAVE_BLOCK):
            part = out[start : start + _WAVE_BLOCK]
            turned = coefficients * np.exp(1j * self.angles * (first + start))
            part += self.first_block[: len(part)] @ turned.view(float).T


@dataclass(frozen=True)
class CirculantSampler:
    """A path needs all its normals at once. To hold less of it, it is drawn several times."""

    grid: TimeGrid
    kinds: Integers
    """Which of the table's rates each path has."""
    table: RateTable
    powers: Floats
    """The variance of each frequency's normals, at the table's nodes."""
    waves: Waves | None
    amplitudes: Floats

    @property
    def method(self) -> str:
        return CIRCULANT if self.waves is None else SPLIT_CIRCULANT

    def windows(self, normals: Streams, spare_bytes: float) -> Iterator[Window]:
        count, paths = self.grid.size, len(self.kinds)
        whole = 8 * len(normals) * count * paths
        passes = max(1, math.ceil(whole / (spare_bytes + whole / MAX_PASSES + 1)))
        noise, draw = np.empty((len(normals), -(-count // passes), paths)), self.drawing()
        if len(normals) == 8:
            noise = noise.reshape(-1, paths, 8).transpose(2, 0, 1)
        for first in range(0, count, noise.shape[1]):
            # The last window ends with the grid, and overlaps the one before.
            overlap = max(0, first + noise.shape[1] - count)
            draw(normals.copy(), self.kinds, noise, first - overlap)
            yield Window(noise, range(overlap, noise.shape[1]))

    @property
    def block(self) -> int:
        """The paths that are drawn together. With waves, it decides the order of the normals."""
        size = 2 * (self.powers.shape[1] - 1)
        plain = self.waves is None and self._roots is not None
        return min(max(8, 2**16 // size // 8 * 8) if plain else 32, max(1, 2**22 // size))

    def drawing(self) -> Callable[[Streams, Integers, Floats, int], None]:
        """A function, with buffers of its own, that draws paths of the wanted kinds into `out`,
        of the shape (trajectories, intervals, paths), on the intervals from `first` on."""
        size, block = 2 * (self.powers.shape[1] - 1), self.block
        synthesis = (_Compiled if 2 < size <= _MAX_PANEL else _ByNumpy)(size, block)

        def draw(normals: Streams, wanted: Integers, out: Floats, first: int) -> None:
            for start in range(0, len(wanted), block):
                kinds = rows = wanted[start : start + block]
                if (roots := self._roots) is None:
                    roots, rows = self._roots_of(kinds), np.arange(len(kinds))
                synthesis(normals, roots, rows, out, first, start)
                if self.waves is not None:
                    normals.fill(
                        more := np.empty((len(out), len(kinds), 2 * len(self.waves.angles)))
                    )
                    for own, paths in zip(
                        more.view(np.complex128), out[..., start : start + len(kinds)], strict=True
                    ):
                        self.waves.add(own * self.amplitudes[kinds], paths, first)

        return draw

    @functools.cached_property
    def _roots(self) -> Floats | None:
        """For every kind, if that is not too many."""
        count = len(self.table.first)
        small = count * self.powers.shape[1] <= max(_MAX_ROOTS, self.powers.size)
        return self._roots_of(np.arange(count)) if small else None

    def _roots_of(self, kinds: Integers) -> Floats:
        powers = self.table.at(self.powers, kinds)
        return np.sqrt(np.maximum(powers, 0, out=powers), out=powers)


class _ByNumpy:
    """Draws spectra, scales them by rows of `roots`, and puts their inverse FFTs in `out`."""

    def __init__(self, size: int, block: int) -> None:
        self.size, self.normals = size, np.empty((1, block, size + 2))

    def __call__(
        self, normals: Streams, roots: Floats, rows: Integers, out: Floats, first: int, column: int
    ) -> None:
        for n, own in enumerate(out[..., column : column + len(rows)]):
            normals.only(n).fill(self.normals, 0, len(rows))
            spectra = self.normals[0, : len(rows)].view(complex) * roots[rows]
            own[:] = np.fft.irfft(spectra, self.size, norm="forward").T[first:][: len(own)]


class _Compiled(_ByNumpy):
    """The same, for 8 paths or 8 trajectories at a time. Both ways give the same bits."""

    def __init__(self, size: int, block: int) -> None:
        super().__init__(size, block)
        program, table, panel, self.places = _inverse_fft(size)
        self.machine = program.work(), program.indices(), table, panel

    def __call__(
        self, normals: Streams, roots: Floats, rows: Integers, out: Floats, first: int, column: int
    ) -> None:
        from tfspde.spde.kernels.embedding import synthesise, synthesise_across
        from tfspde.spde.kernels.normals import Normals, ziggurat

        places = self.places[first : first + out.shape[1]]
        if isinstance(normals, Normals) and len(normals) == 8:
            across = normals.words, ziggurat(), roots, rows, out.transpose(1, 2, 0)
            synthesise_across(*self.machine, places, *across, column)
            return
        for n, own in enumerate(out):
            normals.only(n).fill(self.normals, 0, len(rows))
            synthesise(
                *self.machine, places, self.normals[0, : len(rows)], roots, rows, own, column
            )


@functools.lru_cache(maxsize=4)
def _inverse_fft(size: int) -> tuple[Any, Integers, int, Integers]:
    """A program and its table, the offset of the spectra's panel, and that of each result."""
    from tfspde.spde.assembly.program import ROW, Chain, Program, table_of

    wavenumbers = np.arange(size + 2) // 2
    amplitudes = np.tile([1, 1j], size // 2 + 1) * np.where(wavenumbers % (size // 2), 2, 1)
    amplitudes[[1, -1]] = 0
    program = Program()
    source, target = (program.reserve(ROW * (size + 2)) for _ in range(2))
    chain = Chain(program, sinusoids_on_circle(amplitudes, wavenumbers, size))
    return program, table_of(chain(target, source)), source, target + ROW * Fourier(size).places


def circulant_sampler(
    noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers, *, split: bool, slack: float = 1.0
) -> CirculantSampler | None:
    """None if the embedding is indefinite beyond rounding."""
    grid = grid.filled()
    step = grid.final_time / grid.size
    size = embedding_size(max(grid.size, SHORTEST_WITH_WAVES if split else 1))
    waves, amplitudes = None, np.empty((len(rates), 0))
    if split:
        frequencies, weights = _low_band(noise, step * size / 2)
        waves = Waves.of(frequencies * step, size // 2 + 1)
        amplitudes = np.sqrt(noise.spectrum(frequencies, step, rates) * weights)
    table = RateTable.of(rates, step)
    powers = np.empty((len(table.nodes), size // 2 + 1))
    block = max(1, min(128, 2**21 // size))
    for start in range(0, len(powers), block):
        part = slice(start, start + block)
        rows = noise.autocovariance(step, size // 2 + 1, table.nodes[part])
        rounding = 8 * np.finfo(float).eps * math.sqrt(size) * rows[:, 0]
        if waves is not None:
            low = noise.spectrum(frequencies, step, table.nodes[part]) * weights
            waves.add(-low.astype(complex), rows.T)
        values = embedding_eigenvalues(rows) / size
        # Dropping negative eigenvalues moves no covariance by more than their sum.
        if (2 * np.maximum(-values, 0).sum(axis=1) > slack * rounding).any():
            return None
        values[:, 1:-1] /= 2
        powers[part] = values
    return CirculantSampler(grid, kinds, table, powers, waves, amplitudes)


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
