"""Second moments of the noise, for any law, free of cancellation.

Everything here is about ξ(I) = ∫_I exp(-rate·(end of I - s)) dβ(s) over an interval I. At rate 0
that is the plain increment.

The increments' covariance is a second difference of Var β(t), which does not survive float64 for
smooth noise. Instead:

- Var ξ is a positive combination of values of Var β(t), which the law gives.
- For I before J with a gap g between them, and the law's spectral density S,

      Cov(ξ(I), ξ(J)) = (1/π) Re ∫₀^∞ S(ω) F_I(ω) exp(iωg) G_J(ω) dω,

  with F and G the Fourier transforms of the two weights. Along the ray arg ω = π/4 the integrand
  decays instead of oscillating, and the trapezoid rule in log|ω| converges geometrically. No
  value of H is special.

The last bit of a covariance can decide which sampler a seed gets (see `choice`), so the order of
the operations here must stay.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.noise.laws import DEFAULT_LAW, LAWS
from tfspde.spde.noise.laws.interface import TAIL, Law
from tfspde.spde.noise.laws.normalisation import NORMALISATIONS, PAPER, STANDARD, standardised
from tfspde.spde.noise.timegrid import TimeGrid
from tfspde.spde.space.quadrature import composite_gauss

MAX_HURST = 5.0

# Of the nodes on the ray: a dyadic fraction, so that they are exactly equidistant. The rule's
# error is exp(-π²/(2·spacing)).
_SPACING = 3 / 32
# So many Gauss points integrate a power of t from one time to its double, to rounding.
POINTS_AN_OCTAVE = 14
# How much is worked out at once: enough for BLAS, and little enough for the processor's cache.
_RATES_AT_ONCE = 256
_LAGS_AT_ONCE = 512
_INTERVALS_AT_ONCE = 32


@dataclass(frozen=True)
class Noise:
    """The process β that drives each mode: a law from `LAWS`, its parameters and its factor."""

    hurst: float
    mu: float
    law: str = DEFAULT_LAW
    normalisation: str = PAPER

    def __post_init__(self) -> None:
        if not 0 < self.hurst <= MAX_HURST:
            raise ValueError(f"hurst = {self.hurst} must be above 0 and at most {MAX_HURST:g}")
        if not 0 <= self.mu < math.inf:
            raise ValueError(f"mu = {self.mu} must be 0 or a finite positive number")
        _require_one_of("law", self.law, tuple(LAWS))
        _require_one_of("normalisation", self.normalisation, NORMALISATIONS)
        self._process()  # The law has limits of its own.

    def _process(self) -> Law:
        law = LAWS[self.law](self.hurst, self.mu)
        return standardised(law) if self.normalisation == STANDARD else law

    @property
    def white(self) -> bool:
        """Whether β is Brownian motion."""
        return self._process().white

    @property
    def roughness(self) -> float:
        """The h for which the spectral density falls as ω^(1 - 2h) at high frequencies."""
        return self._process().roughness

    @property
    def quadratic_variation(self) -> float:
        """Of β in a unit of time, if its paths are as rough as Brownian ones, and otherwise 0.

        It is then the density's limit at high frequencies, and what Itô's integral takes off.
        """
        law = self._process()
        if law.roughness != 0.5:
            return 0.0
        return float(law.strength / law.roll_off(1.0, 0.0))

    def motion_variance(self, times: Floats) -> Floats:
        """Var β(t), for t > 0."""
        return self._process().motion_variance(times)

    def rate_density(self, excess: Floats) -> Floats:
        """The ρ in Cov(β'(0), β'(t)) = ∫₀^∞ ρ(u) exp(-(μ + u)t) du, for t > 0."""
        return self._process().rate_density(excess)

    @property
    def singularity(self) -> float:
        """The γ for which `rate_density` behaves as u^-γ at 0."""
        return self._process().singularity

    def log_density(self, log_frequencies: Floats) -> Floats:
        """log S(ω) from log ω. It is 0 for white noise, and does not overflow at any frequency."""
        law = self._process()
        log_mu = math.log(self.mu) if self.mu else -math.inf
        # The larger of ω and μ is taken out of both.
        log_size = np.maximum(log_frequencies, log_mu)
        log_unit = log_frequencies - log_size
        roll_off = law.roll_off(np.exp(log_unit), np.exp(log_mu - log_size))
        log_shape = law.low_power * log_unit - np.log(roll_off)
        return math.log(law.strength) + (1 - 2 * self.hurst) * log_size + log_shape

    def spectral_density(self, frequencies: Floats) -> Floats:
        """S(ω) of the derivative of β, for ω > 0. It is 1 for white noise."""
        return np.exp(self.log_density(np.log(frequencies)))

    def continued_density(self, frequencies: Complexes) -> Complexes:
        """S(ω) for complex ω with 0 ≤ arg ω < π/2."""
        law = self._process()
        # The larger of μ and |ω| is taken out, so nothing overflows.
        size = np.maximum(np.abs(frequencies), self.mu)
        unit = frequencies / size
        shape = unit**law.low_power / law.roll_off(unit, self.mu / size)
        return law.strength * size ** (1 - 2 * self.hurst) * shape

    def spectrum(self, frequencies: Floats, step: float, rates: Floats) -> Floats:
        """The density in Cov(ξ_0, ξ_lag) = ∫₀^∞ density(ω) cos(ω·lag·step) dω; (rates, ω)."""
        law = self._process()
        exponents = (rates[:, None] + 1j * frequencies) * step
        gain = np.abs(step * mean_decay(exponents)) ** 2
        shape = frequencies**law.low_power / law.roll_off(frequencies, self.mu)
        return law.strength / np.pi * shape * gain

    def variance(self, length: float, rates: Floats, *, bits: int = 52) -> Floats:
        """Var ξ over an interval of this length, for each rate a, to about so many bits.

        With V(t) = Var β(t), integrating by parts twice gives
        exp(-a·length) V(length) + (a/2) ∫₀^length exp(-at) (1 - exp(-2a(length - t))) V(t) dt.
        """
        result = np.exp(-rates * length) * self.motion_variance(np.array([length]))
        if not rates.any():
            return result

        # The fastest mode sees only the times up to about 1/a.
        halvings = bits + math.ceil(math.log2(max(1.0, rates.max() * length)))
        times, weights = _rule_with_variance(self, length, halvings)
        for start in range(0, len(rates), _RATES_AT_ONCE):
            some = slice(start, start + _RATES_AT_ONCE)
            a = rates[some, None]
            kernel = a / 2 * np.exp(-a * times) * -np.expm1(-2 * a * (length - times))
            result[some] += kernel @ weights
        return result

    def autocovariance(self, step: float, count: int, rates: Floats) -> Floats:
        """Cov(ξ_0, ξ_lag) on a uniform grid for lag < count; shape (rates, count)."""
        result = np.empty((len(rates), count))
        result[:, 0] = self.variance(step, rates)

        nodes, weights = ray(self, step, step * count, float(rates.max()))
        earlier, later = transforms(nodes, rates[:, None], np.array(step))
        weights = weights * earlier * later

        # The gap is lag - 1 steps. Written as start + offset, it makes exp(-node·gap) a product,
        # and the sums over the nodes a product of matrices.
        gaps = count - 1
        width = min(max(gaps, 1), _LAGS_AT_ONCE, math.isqrt(count * len(rates)) + 1)
        by_offset = _real_columns(np.exp(-np.outer(np.arange(width) * step, nodes)))
        for start in range(0, gaps, width):
            by_start = (weights * np.exp(-nodes * (start * step))).view(float)
            result[:, 1 + start : 1 + start + width] = by_start @ by_offset[:, : gaps - start]
        return result

    def at_lags(self, step: float, lags: Integers, rates: Floats) -> Floats:
        """Cov(ξ_0, ξ_lag) on a uniform grid, for lags that rise from 0; shape (rates, lags)."""
        nodes, weights = ray(self, step, step * (lags[-1] + 1), float(rates.max()))
        earlier, later = transforms(nodes, rates[:, None], np.array(step))
        by_gap = _real_columns(np.exp(-np.outer((lags[1:] - 1) * step, nodes)))
        apart = (weights * earlier * later).view(float) @ by_gap
        return np.column_stack([self.variance(step, rates), apart])

    def covariance(self, grid: TimeGrid, rate: float = 0.0) -> Floats:
        """The covariance matrix of ξ over the intervals of any grid."""
        rates = np.array([rate])
        if grid.uniform:
            first_row = self.autocovariance(grid.final_time / grid.size, grid.size, rates)[0]
            return toeplitz(first_row).copy()

        result = _below_diagonal(self, grid, rate)
        result += result.T
        lengths, length_of = np.unique(grid.lengths, return_inverse=True)
        variances = np.array([self.variance(length, rates)[0] for length in lengths])
        result[np.diag_indices(grid.size)] = variances[length_of]
        return result


def _require_one_of(name: str, value: object, options: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} = {value!r} must be one of {', '.join(map(repr, options))}")


def mean_decay(exponent: np.ndarray) -> np.ndarray:
    """(1 - exp(-z)) / z, the mean of exp(-zs) over 0 < s < 1."""
    tiny = np.abs(exponent) < 1e-20
    safe = np.where(tiny, 1, exponent)
    return np.where(tiny, 1, -np.expm1(-safe) / safe)


def toeplitz(row: Floats) -> Floats:
    """The symmetric Toeplitz matrix with this first row, as a view that takes no memory."""
    both_ways = np.concatenate([row[:0:-1], row])
    return np.lib.stride_tricks.sliding_window_view(both_ways, len(row))[::-1]


def _below_diagonal(noise: Noise, grid: TimeGrid, rate: float) -> Floats:
    """The covariances of each interval with the earlier ones, and zeros elsewhere.

    A covariance is Re Σ weight·F·exp(-node·gap)·G over the nodes. The intervals are taken in
    groups. Those of earlier groups are carried to the group's start, and so are the group's own
    factors G, so that all their covariances are one product of matrices.
    """
    times = grid.times
    lengths, length_of = np.unique(grid.lengths, return_inverse=True)
    nodes, weights = ray(noise, lengths[0], grid.final_time, rate)
    earlier, later = transforms(nodes, np.array(rate), lengths[:, None])
    earlier = earlier * weights
    decays = np.exp(-nodes * lengths[:, None])

    result = np.zeros((grid.size, grid.size))
    # Row k is weight·F of interval k, carried forward to the present.
    past = np.empty((grid.size, len(nodes)), complex)
    for start in range(0, grid.size, _INTERVALS_AT_ONCE):
        stop = min(start + _INTERVALS_AT_ONCE, grid.size)
        ahead = later[length_of[start:stop]]
        decay_since_start = np.ones_like(nodes)
        for k in range(start, stop):
            result[k, start:k] = (past[start:k] @ ahead[k - start]).real
            ahead[k - start] *= decay_since_start
            decay_since_start *= decays[length_of[k]]
            past[start:k] *= decays[length_of[k]]
            past[k] = earlier[length_of[k]]
        result[start:stop, :start] = (past[:start].view(float) @ _real_columns(ahead)).T
        past[:start] *= np.exp(-nodes * (times[stop] - times[start]))
    return result


def _real_columns(rows: Complexes) -> Floats:
    """The real matrix M with `left.view(float) @ M == (left @ rows.T).real`."""
    return rows.conj().view(float).T


@functools.lru_cache(maxsize=256)
def _rule_with_variance(noise: Noise, length: float, halvings: int) -> tuple[Floats, Floats]:
    """Nodes crowding towards 0, and weights for ∫₀^length (...) Var β(t) dt."""
    edges = length * np.exp2(np.arange(-halvings, 1.0))
    times, weights = composite_gauss(edges, POINTS_AN_OCTAVE)
    return times, weights * noise.motion_variance(times)


def ray(noise: Noise, shortest: float, span: float, rate: float) -> tuple[Complexes, Complexes]:
    """Nodes ν = -iω and weights such that Σ weight·h(ν) is (1/π) ∫ S(ω) h(-iω) dω.

    They serve intervals no shorter than `shortest`, within `span`, and rates up to `rate`.
    """
    law = noise._process()
    first = _lowest_log_frequency(noise, span)
    last = math.log(max(1 / shortest, noise.mu, rate)) + TAIL
    logs = np.arange(math.floor(first / _SPACING), math.ceil(last / _SPACING)) * _SPACING
    moduli = np.exp(logs)

    # ω·S(ω), as dω = ω d(log|ω|). The larger of μ and |ω| is taken out, so nothing overflows.
    size = np.maximum(moduli, noise.mu)
    unit = moduli / size * np.exp(0.25j * np.pi)
    weights = size ** (2 - 2 * noise.hurst) * unit ** (law.low_power + 1)
    weights /= law.roll_off(unit, noise.mu / size)
    weights *= law.strength / np.pi * _SPACING

    # Beyond the ends the terms are geometric. Each end takes the sum of its tail.
    weights[-1] /= -math.expm1(-2 * law.roughness * _SPACING)
    if noise.mu == 0:
        weights[0] /= -math.expm1((2 * noise.hurst - 2) * _SPACING)
    return moduli * np.exp(-0.25j * np.pi), weights


def _lowest_log_frequency(noise: Noise, span: float) -> float:
    """The log|ω| below which the terms on the ray are negligible, or at μ = 0 geometric."""
    slowest = -math.log(span)
    if noise.mu == 0:
        return slowest - TAIL
    # Below μ the terms fall as ω^(low_power + 1). Half a power is kept as a margin.
    lowest = min(slowest, math.log(noise.mu)) - TAIL / (noise._process().low_power + 0.5)
    if noise.hurst < 1:
        # Frequencies this low carry nothing, however small μ is.
        return max(lowest, slowest - TAIL / (1 - noise.hurst))
    return lowest


def transforms(nodes: Complexes, rate: Floats, length: Floats) -> tuple[Complexes, Complexes]:
    """F and G: the integrals of ξ's weight against exp(-ν·time), for each node ν.

    For F, of the earlier interval, the time is that to its end. For G it is that from the start.
    """
    earlier = length * mean_decay((rate + nodes) * length)
    # G is symmetric in the node and the rate. Taking out the slower decay avoids overflow.
    slower = np.where(nodes.real < rate, nodes, rate)
    faster = np.where(nodes.real < rate, rate, nodes)
    later = length * np.exp(-slower * length) * mean_decay((faster - slower) * length)
    return earlier, later
