"""Second moments of tempered fractional Brownian motion β, free of cancellation.

Everything here is about ξ(I) = ∫_I exp(-rate·(end of I - s)) dβ(s) over an interval I. At rate 0
that is the plain increment.

The closed form of Var β(t) is a difference of nearly equal terms, and the increments' covariance
is a second difference of that. Neither survives float64. Instead:

- Var β(t) is the integral of a positive function (`_motion_variance`), and Var ξ a positive
  combination of its values.
- For I before J with a gap g between them,

      Cov(ξ(I), ξ(J)) = (1/π) Re ∫₀^∞ S(ω) F_I(ω) exp(iωg) G_J(ω) dω,
      S(ω) = Γ(H + 1/2)² ω² / (μ² + ω²)^(H + 1/2),

  with F and G the Fourier transforms of the two weights. Along the ray arg ω = π/4 the integrand
  decays instead of oscillating, and the trapezoid rule in log|ω| converges geometrically. No
  value of H is special.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.quadrature import panels

MAX_HURST = 5.0

# A dyadic fraction, so the nodes are exactly equidistant. The rule's error is exp(-π²/(2·spacing)).
_SPACING = 3 / 32
# exp(-_TAIL) is below rounding.
_TAIL = 38.0


@dataclass(frozen=True)
class Noise:
    """Tempered fBm in the normalisation of Liu and Deng; mu = 0 is plain fBm, for hurst < 1."""

    hurst: float
    mu: float

    def __post_init__(self) -> None:
        if not 0 < self.hurst <= MAX_HURST:
            raise ValueError(f"hurst = {self.hurst} must be above 0 and at most {MAX_HURST:g}")
        if not 0 <= self.mu < math.inf:
            raise ValueError(f"mu = {self.mu} must be 0 or a finite positive number")
        if self.mu == 0 and self.hurst >= 1:
            raise ValueError(
                f"mu = 0 (plain fBm) exists only for hurst < 1, not {self.hurst}: give mu > 0"
            )
        if self.hurst > 1 and (2 - 2 * self.hurst) * math.log10(self.mu) > 100:
            raise ValueError(
                f"hurst = {self.hurst} with mu = {self.mu} gives a variance above 1e100: raise mu"
            )

    @property
    def white(self) -> bool:
        """Whether β is Brownian motion."""
        return (self.hurst, self.mu) == (0.5, 0)

    def variance(self, length: float, rates: Floats, *, bits: int = 52) -> Floats:
        """Var ξ over an interval of this length, for each rate a, to about so many bits.

        With V(t) = Var β(t), integrating by parts twice gives
        exp(-a·length) V(length) + (a/2) ∫₀^length exp(-at) (1 - exp(-2a(length - t))) V(t) dt.
        """
        result = np.exp(-rates * length) * _motion_variance(self, np.array([length]))
        if not rates.any():
            return result
        halvings = bits + math.ceil(math.log2(max(1.0, rates.max() * length)))
        times, weights = _graded_variance(self, length, halvings)
        for start in range(0, len(rates), 256):
            a = rates[start : start + 256, None]
            kernel = a / 2 * np.exp(-a * times) * -np.expm1(-2 * a * (length - times))
            result[start : start + 256] += kernel @ weights
        return result

    def autocovariance(self, step: float, count: int, rates: Floats) -> Floats:
        """Cov(ξ_0, ξ_lag) on a uniform grid for lag < count; shape (rates, count)."""
        result = np.empty((len(rates), count))
        result[:, 0] = self.variance(step, rates)
        nodes, weights = _ray(self, step, step * count, float(rates.max()))
        before, after = _transforms(nodes, rates[:, None], np.array(step))
        weights = weights * before * after
        # exp(-node·gap) factors over gap = start + offset, which turns the sums into products.
        width = min(max(count - 1, 1), 512, math.isqrt(count * len(rates)) + 1)
        offsets = _real_columns(np.exp(-np.outer(np.arange(width) * step, nodes)))
        for start in range(0, count - 1, width):
            shifted = (weights * np.exp(-nodes * (start * step))).view(float)
            result[:, 1 + start : 1 + start + width] = shifted @ offsets[:, : count - 1 - start]
        return result

    def covariance(self, grid: TimeGrid, rate: float = 0.0) -> Floats:
        """The covariance matrix of ξ over the intervals of any grid."""
        size, times = grid.size, grid.times
        if grid.uniform:
            row = self.autocovariance(grid.final_time / size, size, np.array([rate]))[0]
            return toeplitz(row).copy()
        lengths, kind = np.unique(grid.lengths, return_inverse=True)
        nodes, weights = _ray(self, lengths[0], grid.final_time, rate)
        before, after = _transforms(nodes, np.array(rate), lengths[:, None])
        before, decay = before * weights, np.exp(-nodes * lengths[:, None])
        result = np.zeros((size, size))
        # Row k is interval k's factor, carried forward to the present.
        past = np.empty((size, len(nodes)), complex)
        for start in range(0, size, 32):
            stop = min(start + 32, size)
            ahead = after[kind[start:stop]]
            carried = np.ones_like(nodes)
            for k in range(start, stop):
                result[k, start:k] = (past[start:k] @ ahead[k - start]).real
                ahead[k - start] *= carried
                carried *= decay[kind[k]]
                past[start:k] *= decay[kind[k]]
                past[k] = before[kind[k]]
            result[start:stop, :start] = (past[:start].view(float) @ _real_columns(ahead)).T
            past[:start] *= np.exp(-nodes * (times[stop] - times[start]))
        result += result.T
        variances = np.array([self.variance(h, np.array([rate]))[0] for h in lengths])
        result[np.diag_indices(size)] = variances[kind]
        return result

    def spectrum(self, frequencies: Floats, step: float, rates: Floats) -> Floats:
        """The density in Cov(ξ_0, ξ_lag) = ∫₀^∞ density(ω) cos(ω·lag·step) dω; (rates, ω)."""
        gain = np.abs(step * mean_decay((rates[:, None] + 1j * frequencies) * step)) ** 2
        power = frequencies**2 / (self.mu**2 + frequencies**2) ** (self.hurst + 0.5)
        return math.gamma(self.hurst + 0.5) ** 2 / np.pi * power * gain


def mean_decay(exponent: np.ndarray) -> np.ndarray:
    """(1 - exp(-z)) / z, the mean of exp(-zs) over 0 < s < 1."""
    tiny = np.abs(exponent) < 1e-20
    safe = np.where(tiny, 1, exponent)
    return np.where(tiny, 1, -np.expm1(-safe) / safe)


def toeplitz(row: Floats) -> Floats:
    """The symmetric Toeplitz matrix with this first row, as a view that takes no memory."""
    both_ways = np.concatenate([row[:0:-1], row])
    return np.lib.stride_tricks.sliding_window_view(both_ways, len(row))[::-1]


def _real_columns(rows: Complexes) -> Floats:
    """The real matrix M with `left.view(float) @ M == (left @ rows.T).real`."""
    return rows.conj().view(float).T


def _motion_variance(noise: Noise, times: Floats) -> Floats:
    """Var β(t) = Γ(H+1/2)/√π (t/2)^2H ∫ exp(Hx - (μt/2)² eˣ) (1 - exp(-e⁻ˣ)) dx over all x."""
    hurst, gamma = noise.hurst, math.gamma(noise.hurst + 0.5) / math.sqrt(math.pi)
    scale = gamma * (times / 2) ** (2 * hurst)
    if noise.mu == 0:
        return scale * math.gamma(1 - hurst) / hurst
    cutoff = -2 * (math.log(noise.mu) + np.log(times / 2))[:, None]
    spacing = 3 / 16
    first, last = min(cutoff.min() - _TAIL, -4), cutoff.max() + 5
    x = np.arange(math.floor(first / spacing), math.ceil(last / spacing)) * spacing
    clipped = np.clip(x, -_TAIL, _TAIL)
    shape = np.log(-np.expm1(-np.exp(-clipped))) + (clipped - x) * (x > 0)
    if hurst > 1:
        # The integral's size goes into the scale, where it cancels the smallness of t.
        shape = shape - (hurst - 1) * cutoff
        scale = gamma * (times / 2) ** 2 * noise.mu ** (2 - 2 * hurst)
    terms = np.exp(hurst * x + shape - np.exp(np.minimum(x - cutoff, 10)))
    # To the left the terms fall geometrically, but for small H too slowly to be dropped.
    return scale * spacing * (terms.sum(axis=1) + terms[:, 0] / math.expm1(hurst * spacing))


@functools.lru_cache(maxsize=256)
def _graded_variance(noise: Noise, length: float, halvings: int) -> tuple[Floats, Floats]:
    """Nodes crowding towards 0, and weights for ∫₀^length (...) Var β(t) dt."""
    times, weights = panels(length * np.exp2(np.arange(-halvings, 1.0)), 14)
    return times, weights * _motion_variance(noise, times)


def _ray(noise: Noise, shortest: float, span: float, rate: float) -> tuple[Complexes, Complexes]:
    """Nodes ν = -iω and weights such that Σ weight·h(ν) is (1/π) ∫ S(ω) h(-iω) dω."""
    hurst, mu = noise.hurst, noise.mu
    if mu == 0:
        first = -math.log(span) - _TAIL
    else:
        first = min(-math.log(span), math.log(mu)) - _TAIL / 2.5
        if hurst < 1:
            # Frequencies this low carry nothing, however small μ is.
            first = max(first, -math.log(span) - _TAIL / (1 - hurst))
    last = math.log(max(1 / shortest, mu, rate)) + _TAIL
    x = np.arange(math.floor(first / _SPACING), math.ceil(last / _SPACING)) * _SPACING
    # ω³/(μ² + ω²)^(H+1/2), with the larger of μ and |ω| taken out so that nothing overflows.
    size = np.maximum(np.exp(x), mu)
    unit = np.exp(x) / size * np.exp(0.25j * np.pi)
    weights = size ** (2 - 2 * hurst) * unit**3 / ((mu / size) ** 2 + unit**2) ** (hurst + 0.5)
    weights *= math.gamma(hurst + 0.5) ** 2 / np.pi * _SPACING
    # Beyond the ends the terms are geometric. Each end takes the sum of its tail.
    weights[-1] /= -math.expm1(-2 * hurst * _SPACING)
    if mu == 0:
        weights[0] /= -math.expm1((2 * hurst - 2) * _SPACING)
    return np.exp(x) * np.exp(-0.25j * np.pi), weights


def _transforms(nodes: Complexes, rate: Floats, length: Floats) -> tuple[Complexes, Complexes]:
    """F and G: ξ's weight against exp(-ν·time to the interval's end), and time from its start."""
    before = length * mean_decay((rate + nodes) * length)
    slower = np.where(nodes.real < rate, nodes, rate)
    faster = np.where(nodes.real < rate, rate, nodes)
    return before, length * np.exp(-slower * length) * mean_decay((faster - slower) * length)
