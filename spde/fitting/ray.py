"""Inverse Fourier transforms at many evenly spaced times, as sums of exponentials.

As in `noise.covariance`, (1/π) Re ∫₀^∞ F(ω) exp(iωt) dω is taken along the ray arg ω = π/4, by the
trapezoid rule in log|ω|. With the nodes ν = -iω it is Re Σ weight·exp(-νt). Here the nodes do not
depend on the parameters, so a fit works out the exponentials once.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.fitting.record import Times
from tfspde.spde.noise.laws.interface import TAIL

# The rule's error is exp(-π²/(2·spacing)), or 2e-11.
_SPACING = 0.2
# A pole nearer than this to the imaginary axis changes the rule's sum by less than 1e-8.
_LARGEST_POLE_ANGLE = 0.45 * math.pi
# An end term below this share of the largest is rounding, and has no tail.
_NEGLIGIBLE = 1e-13
_LEAST_WIDTH = 128


@dataclass(frozen=True)
class Ray:
    """Weights have a column for each node, and may have one more for a pole of their row."""

    times: Times
    slowest: float
    """The least |ω|, times the last time."""
    fastest: float
    """The greatest |ω|, times the step."""

    @functools.cached_property
    def nodes(self) -> Complexes:
        last_time = self.times.first + self.times.span
        first = math.floor(math.log(self.slowest / last_time) / _SPACING)
        last = math.ceil(math.log(self.fastest / self.times.step) / _SPACING)
        return np.exp(np.arange(first, last) * _SPACING - 0.25j * math.pi)

    @functools.cached_property
    def measure(self) -> Complexes:
        """dω/π at each node."""
        return 1j * self.nodes * (_SPACING / math.pi)

    def pole_weights(self, poles: Complexes, residues: Complexes) -> Complexes:
        """The weights of the nodes -pole, for poles of F in s = iω in the upper half plane.

        A pole between the real axis and the ray counts in full, and one far beyond it not at all.
        Near the ray its share also corrects the trapezoid rule.
        """
        log_frequencies = np.log(-1j * poles)
        from_ray = log_frequencies - 0.25j * math.pi
        shares = -1 / np.expm1(-2j * math.pi * from_ray / _SPACING)
        return np.where(log_frequencies.imag < _LARGEST_POLE_ANGLE, 2 * shares * residues, 0)

    def with_tails(self, weights: Complexes) -> Complexes:
        """With the geometric sums beyond both ends added to the ends. NaN if one diverges."""
        last = len(self.nodes) - 1
        sizes = np.abs(weights)
        ends = weights[:, : last + 1 : last]
        inner = weights[:, 1 : last : last - 2]
        has_tail = sizes[:, : last + 1 : last] > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
        ratios = np.divide(ends, inner, out=np.zeros_like(ends), where=has_tail)
        weights = weights.copy()
        weights[:, : last + 1 : last] /= np.where(np.abs(ratios) < 1, 1 - ratios, np.nan)
        return weights

    def series(self, weights: Complexes, nodes: Complexes, count: int) -> Floats:
        """Re Σ weight·exp(-node·lag·step) for each row and each lag below `count`."""
        by_start, by_offset = self._exponentials
        lasting = weights[:, None, : by_start.shape[1]] * by_start
        sums = lasting.reshape(-1, by_start.shape[1]).view(float) @ by_offset
        result = sums.reshape(len(weights), -1)[:, :count]
        if weights.shape[1] > len(self.nodes):
            exponents = np.outer(-nodes[:, -1], self.times.step * np.arange(count))
            result += (weights[:, -1:] * np.exp(exponents)).real
        result[:, 0] = weights.sum(axis=1).real
        return result

    @functools.cached_property
    def _exponentials(self) -> tuple[Complexes, Floats]:
        """A lag is start + offset, which makes the sum over the nodes a product of matrices.

        Nodes that die within one step are left out.
        """
        count = self.times.count
        exponents = -self.nodes * self.times.step
        exponents = exponents[exponents.real > -TAIL]
        width = min(count, max(_LEAST_WIDTH, math.isqrt(count)))
        by_start = _flushed(np.exp(np.outer(np.arange(0, count, width), exponents)))
        by_offset = _flushed(np.exp(np.outer(np.arange(width), exponents)))
        return by_start, np.ascontiguousarray(by_offset.conj().view(float).T)


def _flushed(values: Complexes) -> Complexes:
    """Products of tiny numbers are subnormal, and slow a processor down a hundredfold."""
    return np.where(np.abs(values) < math.exp(-2 * TAIL), 0, values)
