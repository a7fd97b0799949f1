"""Sampling a stationary sequence by circulant embedding, in O(M log M) for every H.

The covariance of M steps is folded back on itself, to make that of a periodic sequence of about
twice the length. Such a sequence has independent Fourier coefficients, whose variances are the FFT
of the folded covariance. So a path is the inverse FFT of scaled normals, cut off after M steps.

For smooth noise some of those variances are negative: the fold leaves a kink that outweighs the
tiny spectrum at high frequencies. Clipping would change the law. Instead the lowest frequencies
are split off and drawn as an explicit sum of sinusoids. What is left has a covariance that dies
out before the fold, so its embedding is positive, and the two parts add up to the wanted
covariance exactly.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.noise.blocks import DrawnAhead
from tfspde.spde.noise.covariance import POINTS_AN_OCTAVE, Noise
from tfspde.spde.noise.interface import CIRCULANT, SPLIT_CIRCULANT, Bookmark, Streams, Window
from tfspde.spde.noise.interpolation import RateTable
from tfspde.spde.noise.laws import DEFAULT_LAW
from tfspde.spde.noise.synthesis import Synthesis, choose_synthesis
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.quadrature import composite_gauss
from tfspde.spde.threads import Task, share, threads_now

MAX_PASSES = 16
"""The most times that a path is drawn, to hold only a part of it at once."""

# The steps that a split embedding holds at least, so that the low band ends below its top.
SHORTEST_SPLIT = 64
# Below this share of the low band's width, its rule cannot tell μ from 0.
_NEGLIGIBLE_MU = 1e-16
# The steps for which the sinusoids are tabulated.
_TABULATED_STEPS = 1024
# The most numbers in a table of every kind's deviations.
_MAX_TABULATED_DEVIATIONS = 2**23
# A split embedding draws the normals of the FFTs of a block of paths, and then those of their
# sinusoids. So these two decide a seed's paths, and must stay.
_PATHS_A_BLOCK = 32
_MAX_BLOCK_NUMBERS = 2**22
# A plain embedding may take any block. One of this size stays in the processor's cache.
_CACHED_NUMBERS = 2**16


def embedding_size(count: int) -> int:
    """The least even length with no prime factor above 5 that embeds `count` values."""
    sizes = []
    for threes in range(4):
        for fives in range(4):
            odd = 3**threes * 5**fives
            twos = max(1, math.ceil(math.log2(2 * count / odd)))
            sizes.append(odd * 2**twos)
    return min(sizes)


def embedding_eigenvalues(autocovariance: Floats) -> Floats:
    """The eigenvalues of the circulant matrices that begin with these rows and their mirrors."""
    mirrored = np.concatenate([autocovariance, autocovariance[:, -2:0:-1]], axis=1)
    return np.fft.rfft(mirrored).real


@dataclass(frozen=True)
class Sinusoids:
    """The functions exp(i·angle·m) of the step m, for some angles."""

    angles: Floats
    table: Floats
    """Shape (first steps, 2·angles): the cosines and the negated sines, interleaved."""

    @classmethod
    def of(cls, angles: Floats, steps: int) -> "Sinusoids":
        phases = np.outer(np.arange(min(steps, _TABULATED_STEPS)), angles)
        return cls(angles, np.exp(-1j * phases).view(float))

    def add(self, coefficients: Complexes, out: Floats, first: int = 0) -> None:
        """Add Re Σ coefficient·exp(i·angle·(first + m)) to out[m], a column for each path."""
        for start in range(0, len(out), _TABULATED_STEPS):
            part = out[start : start + _TABULATED_STEPS]
            # Turning the coefficients lets one table serve every stretch of steps.
            turned = coefficients * np.exp(1j * self.angles * (first + start))
            part += self.table[: len(part)] @ turned.view(float).T


@dataclass(frozen=True)
class CirculantSampler:
    """A path needs all its normals at once. To hold less of it, it is drawn several times."""

    grid: TimeGrid
    kinds: Integers
    """Which of the table's rates each path has."""
    table: RateTable
    powers: Floats
    """The variance of each frequency's normals; shape (the table's nodes, size/2 + 1)."""
    sinusoids: Sinusoids | None
    """The low band, if it is split off."""
    amplitudes: Floats
    """The deviation of each sinusoid's normals; shape (kinds, sinusoids)."""

    @property
    def method(self) -> str:
        return CIRCULANT if self.sinusoids is None else SPLIT_CIRCULANT

    @property
    def size(self) -> int:
        """The length of the periodic sequence."""
        return 2 * (self.powers.shape[1] - 1)

    @property
    def block(self) -> int:
        """The number of paths that are drawn together."""
        paths = _PATHS_A_BLOCK
        if self.sinusoids is None and self._all_deviations is not None:
            # The compiled FFT takes 8 paths at a time.
            paths = max(8, _CACHED_NUMBERS // self.size // 8 * 8)
        return min(paths, max(1, _MAX_BLOCK_NUMBERS // self.size))

    def windows(
        self, normals: Streams, spare_bytes: float, bookmark: Bookmark | None = None
    ) -> Iterator[Window]:
        trajectories = len(normals)
        intervals = self.grid.size
        paths = len(self.kinds)
        whole_bytes = 8 * trajectories * intervals * paths
        allowed_bytes = spare_bytes + whole_bytes / MAX_PASSES + 1
        passes = max(1, math.ceil(whole_bytes / allowed_bytes))
        rows = math.ceil(intervals / passes)

        synthesis = self.synthesis()
        noise = synthesis.buffer(trajectories, rows, paths)
        beginning = bookmark.interval if bookmark else 0
        for first in range(beginning, intervals, rows):
            # The last window ends with the grid, and overlaps the one before.
            overlap = max(0, first + rows - intervals)
            threads = threads_now() if trajectories == 1 else 1
            if threads == 1:
                self.draw(synthesis, normals.copy(), self.kinds, noise, first - overlap)
            else:
                share(self._tasks(normals.copy(), noise, first - overlap), threads)
            yield Window(noise, range(overlap, rows))

    def synthesis(self) -> Synthesis:
        """An inverse FFT for `draw`. It has buffers, so threads must not share it."""
        return choose_synthesis(self.size, self.block)

    def draw(
        self, synthesis: Synthesis, normals: Streams, kinds: Integers, out: Floats, first: int
    ) -> None:
        """Draw a path of each of `kinds`, and keep the intervals from `first` on in `out`.

        `out` has the shape (trajectories, intervals, paths).
        """
        block = self.block
        for column in range(0, len(kinds), block):
            self._draw_block(synthesis, normals, kinds[column : column + block], out, first, column)

    def _tasks(self, stream: Streams, out: Floats, first: int) -> Iterator[Task]:
        """`draw` for one trajectory. Each block gets its normals when its task is taken."""
        synthesis_of = functools.cache(lambda thread: self.synthesis())

        def draw_block(normals: Streams, kinds: Integers, column: int, thread: int) -> None:
            self._draw_block(synthesis_of(thread), normals, kinds, out, first, column)

        normals_a_path = self.size + 2 + 2 * self.amplitudes.shape[1]
        block = self.block
        for column in range(0, len(self.kinds), block):
            kinds = self.kinds[column : column + block]
            normals = DrawnAhead.of(stream, len(kinds) * normals_a_path)
            yield functools.partial(draw_block, normals, kinds, column)

    def _draw_block(
        self,
        synthesis: Synthesis,
        normals: Streams,
        kinds: Integers,
        out: Floats,
        first: int,
        column: int,
    ) -> None:
        deviations = self._all_deviations
        rows = kinds
        if deviations is None:
            deviations = self._deviations(kinds)
            rows = np.arange(len(kinds))
        synthesis.draw(normals, deviations, rows, out, first, column)
        self._add_low_band(normals, kinds, out[..., column : column + len(kinds)], first)

    def _add_low_band(self, normals: Streams, kinds: Integers, out: Floats, first: int) -> None:
        if self.sinusoids is None:
            return
        pairs = np.empty((len(out), len(kinds), 2 * len(self.sinusoids.angles)))
        normals.fill(pairs)
        for complex_normals, paths in zip(pairs.view(np.complex128), out, strict=True):
            self.sinusoids.add(complex_normals * self.amplitudes[kinds], paths, first)

    @functools.cached_property
    def _all_deviations(self) -> Floats | None:
        """The `_deviations` of every kind, or None if they would take too much memory."""
        kind_count = len(self.table.first)
        numbers = kind_count * self.powers.shape[1]
        if numbers > max(_MAX_TABULATED_DEVIATIONS, self.powers.size):
            return None
        return self._deviations(np.arange(kind_count))

    def _deviations(self, kinds: Integers) -> Floats:
        """The deviation of each frequency's normals, in a row for each of these kinds."""
        powers = self.table.at(self.powers, kinds)
        np.maximum(powers, 0, out=powers)
        return np.sqrt(powers, out=powers)


def circulant_sampler(
    noise: Noise, grid: TimeGrid, rates: Floats, kinds: Integers, *, split: bool, slack: float = 1.0
) -> CirculantSampler | None:
    """A sampler on the uniform grid that holds `grid`, with the low band `split` off or not.

    None if the embedding is indefinite by more than `slack` times rounding.
    """
    grid = grid.filled()
    step = grid.final_time / grid.size
    size = embedding_size(max(grid.size, SHORTEST_SPLIT if split else 1))
    lags = size // 2 + 1

    sinusoids = None
    amplitudes = np.empty((len(rates), 0))
    if split:
        frequencies, weights = low_band(noise, step * size / 2)
        sinusoids = Sinusoids.of(frequencies * step, lags)
        amplitudes = np.sqrt(noise.spectrum(frequencies, step, rates) * weights)

    table = RateTable.of(rates, step)
    powers = np.empty((len(table.nodes), lags))
    # Some 16 MB of covariances at a time.
    nodes_at_once = max(1, min(128, 2**21 // size))
    for start in range(0, len(powers), nodes_at_once):
        some = slice(start, start + nodes_at_once)
        autocovariance = noise.autocovariance(step, lags, table.nodes[some])
        rounding = 8 * np.finfo(float).eps * math.sqrt(size) * autocovariance[:, 0]
        if sinusoids is not None:
            low_powers = noise.spectrum(frequencies, step, table.nodes[some]) * weights
            sinusoids.add(-low_powers.astype(complex), autocovariance.T)

        eigenvalues = embedding_eigenvalues(autocovariance) / size
        # Dropping negative eigenvalues moves no covariance by more than their sum.
        dropped = 2 * np.maximum(-eigenvalues, 0).sum(axis=1)
        if (dropped > slack * rounding).any():
            return None
        # Between 0 and the highest frequency, a real and an imaginary part share the variance.
        eigenvalues[:, 1:-1] /= 2
        powers[some] = eigenvalues
    return CirculantSampler(grid, kinds, table, powers, sinusoids, amplitudes)


def low_band(noise: Noise, span: float) -> tuple[Floats, Floats]:
    """The frequencies and weights of a quadrature rule for the spectrum times a smooth step down.

    The step is Gaussian with width s, so the rest of the covariance falls as exp(-(st/2)²), which
    is below rounding at t = span. The step stands at 6s and the rule ends at 12s. So it is flat to
    rounding at both ends: at 0 too, where the spectrum has its peak.
    """
    width = 12.5 / span
    # Cells are halved towards the peak. Below μ the spectrum is smooth, and from H = 1 on μ > 0.
    # The first law's rule below H = 1 is part of what a seed means.
    has_peak_at_mu = noise.law != DEFAULT_LAW and noise.mu > _NEGLIGIBLE_MU * width
    finest = min(noise.mu, width) / 2 if noise.hurst >= 1 or has_peak_at_mu else width * 1e-8
    halvings = math.ceil(math.log2(width / finest))
    towards_zero = width * np.exp2(-np.arange(halvings, 0, -1.0))
    edges = np.concatenate([[0], towards_zero, width * np.arange(1, 13)])
    frequencies, weights = composite_gauss(edges, POINTS_AN_OCTAVE)
    step_down = [math.erfc(frequency / width - 6) / 2 for frequency in frequencies]
    return frequencies, weights * np.array(step_down)
