"""The mean and the covariance over time of a mode with unit noise, in continuous time.

A mode answers to its noise with a transfer function G(s), such as 1/(s + a). If it has run for
ever, its covariance at the lag t is (1/π) Re ∫₀^∞ S(ω) G(iω) G(-iω) exp(iωt) dω.

A mode that starts from a known state is that stationary one, less the free decay of the state
which it had at the time 0. So its covariance differs by a matrix of low rank.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.evolution import Evolution
from tfspde.spde.fitting.ray import Ray
from tfspde.spde.fitting.record import Times
from tfspde.spde.noise.covariance import Noise, mean_decay

# The ends of the ray. Fractional powers of s settle far more slowly than whole ones.
_PLAIN_ENDS = (1e-7, 1e13)
_FRACTIONAL_ENDS = (1e-14, 1e60)
# Times the step. A faster mode has no variance to speak of, and must stay within the ray.
_FASTEST_RATE = 1e10
# In units of the last time, a slower rate is as good as 0.
_SLOWEST_RATE = 1e-4
# A wave needs some damping to have a stationary law. This much takes 0.5% off its amplitude,
# and less would leave too few digits in the difference of that law and the low rank.
_LEAST_DAMPING = 1e-2
# Keeps a critically damped wave's two poles apart.
_LEAST_SPLIT = 1e-6
# Below this, the series of `_first_lag` is better than its formula.
_SMALL_EXPONENT = 1e-3


@dataclass(frozen=True, eq=False)
class Covariances:
    """For each of several kinds of series: Toeplitz(row) + Σ (left rightᵀ + right leftᵀ)."""

    rows: Floats | None
    """Of the shape (kinds, size)."""
    left: Floats | None = None
    """Of the shape (kinds, rank, size), as `right` is."""
    right: Floats | None = None


class Means(NamedTuple):
    """What a unit of each of these adds to each kind of mode; shape (kinds, size)."""

    initial: Floats
    velocity: Floats
    forcing: Floats


@functools.lru_cache(maxsize=4)
def _ray_for(times: Times, has_memory: bool) -> Ray:
    return Ray(times, *(_FRACTIONAL_ENDS if has_memory else _PLAIN_ENDS))


@dataclass(frozen=True)
class Responses:
    """Modes with these decay rates. Moments that do not exist are NaN.

    With memory, the covariance is the stationary one even after a known start.
    """

    noise: Noise
    evolution: Evolution
    rates: tuple[float, ...]
    integrated_slope: float
    """The factor of u in a drift that is integrated, and so is no part of the rates."""
    times: Times
    known_start: bool

    @functools.cached_property
    def covariances(self) -> Covariances:
        nodes, forward = self._forward
        weights = forward * self.noise.continued_density(1j * nodes) * self._transfer(nodes)
        if self.evolution.noise_integration:
            weights *= (nodes * -nodes) ** -self.evolution.noise_integration
        rows = self._rows(weights, nodes)
        if self.evolution.has_memory or not self.known_start:
            return Covariances(rows)

        # Each part of the state at the time 0: its free decay, and its transfer function over G.
        decays = [self.times.as_seen(decay) for decay in self._free_decays(self._damping)]
        factors = [np.ones_like(nodes), nodes][: len(decays)]
        mirrored = [1, -1]
        right = []
        for decay, factor, sign in zip(decays, factors, mirrored, strict=False):
            variance = self._ray.with_tails(sign * weights * factor**2).sum(axis=1).real
            with_later_values = self._transform(weights * factor, nodes)
            right.append(decay * variance[:, None] / 2 - with_later_values)
        right_factors = np.stack(right, axis=1)
        if self.times.differenced:
            right_factors[self._rates[:, 0] == 0] = 0
        return Covariances(rows, np.stack(decays, axis=1), right_factors)

    @functools.cached_property
    def means(self) -> Means:
        rates = np.array(self.rates)[:, None]
        times = self.times.points
        if self.evolution.has_memory:
            initial, velocity, forcing = self._fractional_means()
        elif self.evolution.ordinary:
            initial = np.exp(-rates * times)
            velocity = np.zeros_like(initial)
            forcing = times * mean_decay(rates * times)
        else:
            initial, velocity = self._free_decays(self.evolution.damping)
            forcing = (1 - initial) / self._rates
        if not self.known_start:
            decays = rates > self._slowest_rate
            forcing = np.where(decays, 1 / np.where(decays, rates, 1), forcing)
        return Means(*map(self.times.as_seen, (initial, velocity, forcing)))

    @property
    def _ray(self) -> Ray:
        return _ray_for(self.times, self.evolution.has_memory)

    @property
    def _last_time(self) -> float:
        return self.times.first + self.times.span

    @property
    def _slowest_rate(self) -> float:
        return _SLOWEST_RATE / self._last_time**self.evolution.order

    @property
    def _is_wave(self) -> bool:
        return self.evolution.takes_damping

    @property
    def _damping(self) -> float:
        return max(self.evolution.damping, _LEAST_DAMPING / self._last_time)

    @functools.cached_property
    def _rates(self) -> Floats:
        """As a column, and within what the ray resolves."""
        rates = np.array(self.rates)[:, None]
        rates = np.minimum(rates, _FASTEST_RATE / self.times.step**self.evolution.order)
        at_rest = self._slowest_rate if self._is_wave else 0.0
        return np.where(np.abs(rates) < self._slowest_rate, at_rest, rates)

    def _transfer(self, s: Complexes) -> np.ndarray:
        """G, without any integral of the noise."""
        if self.evolution.ordinary:
            return 1 / (s + self._rates)
        if self._is_wave:
            return 1 / (s * (s + self._damping) + self._rates)
        of_drift = self.integrated_slope * s**-self.evolution.drift_integration
        return 1 / (s**self.evolution.order - of_drift + self._rates)

    @functools.cached_property
    def _forward(self) -> tuple[Complexes, Complexes]:
        """The nodes, and the weights with which they invert G. Above the order 1 it has a pole."""
        ray = self._ray
        nodes = ray.nodes[None]
        weights = ray.measure * self._transfer(-nodes)
        order = self.evolution.order
        if order <= 1:
            return nodes, weights

        rates = self._rates[:, 0]
        residues: np.ndarray
        if self._is_wave:
            poles = -self._damping / 2 + self._split(self._damping)[:, 0]
            residues = 1 / (2 * poles + self._damping)
        else:
            radii = np.where(rates > 0, rates, 1) ** (1 / order)
            poles = radii * np.exp(1j * math.pi / order)
            residues = np.where(rates > 0, poles ** (1 - order) / order, 0)
        pole_weights = ray.pole_weights(poles, residues.astype(complex))
        # A pole that does not count may lie where the density is singular.
        pole_nodes = np.where(pole_weights == 0, ray.nodes[0], -poles)
        all_nodes = np.column_stack([np.broadcast_to(nodes, weights.shape), pole_nodes])
        return all_nodes, np.column_stack([weights, pole_weights])

    def _split(self, damping: float) -> Complexes:
        """A wave's poles are -damping/2 ± this."""
        split = np.sqrt(damping**2 / 4 - self._rates + 0j)
        least = _LEAST_SPLIT / self._last_time
        return np.where(np.abs(split) < least, least, split)

    def _rows(self, weights: Complexes, nodes: Complexes) -> Floats:
        ray = self._ray
        if not self.times.differenced:
            return ray.series(ray.with_tails(weights), nodes, self.times.size)
        exponents = nodes * self.times.step
        first = ray.with_tails(weights * _first_lag(exponents)).sum(axis=1).real
        later_weights = ray.with_tails(-weights * np.expm1(-exponents) ** 2)
        return np.column_stack([first, ray.series(later_weights, nodes, self.times.size - 1)])

    def _transform(self, weights: Complexes, nodes: Complexes) -> Floats:
        """What a likelihood sees of Re Σ weight·exp(-node·t)."""
        if self.times.differenced:
            weights = weights * np.expm1(-nodes * self.times.step)
        weights = self._ray.with_tails(weights) * np.exp(-nodes * self.times.first)
        return self._ray.series(weights, nodes, self.times.size)

    def _free_decays(self, damping: float) -> list[Floats]:
        """Without memory: the motion from a unit value, and for a wave from a unit velocity."""
        times = self.times.points
        if self.evolution.ordinary:
            return [np.exp(-np.minimum(self._rates * times, -math.log(1e-30)))]
        split = self._split(damping)
        slower = np.exp((split - damping / 2) * times)
        faster = np.exp((-split - damping / 2) * times)
        of_velocity = ((slower - faster) / (2 * split)).real
        return [(slower + faster).real / 2 + damping / 2 * of_velocity, of_velocity]

    def _fractional_means(self) -> Means:
        """Mittag-Leffler functions, from their transforms s^(β - 1) G and s^(β - 2) G."""
        order = self.evolution.order
        nodes, forward = self._forward
        times = self.times.points
        weights = forward * np.exp(-nodes * self.times.first)
        initial = self._ray.series(weights * (-nodes) ** (order - 1), nodes, len(times))
        velocity = np.zeros_like(initial)
        if order > 1:
            # The terms fall slowly towards ω = 0, as the order nears 1.
            of_velocity = self._ray.with_tails(weights * (-nodes) ** (order - 2))
            velocity = self._ray.series(of_velocity, nodes, len(times))
        initial[:, times == 0] = 1
        velocity[:, times == 0] = 0

        at_rest = (self._rates == 0) & (self.integrated_slope == 0)
        unopposed = times**order / math.gamma(1 + order)
        forcing = np.where(at_rest, unopposed, (1 - initial) / np.where(at_rest, 1, self._rates))
        return Means(np.where(at_rest, 1, initial), np.where(at_rest, times, velocity), forcing)


def _first_lag(z: Complexes) -> Complexes:
    """2(1 - exp(-z)), which gives a difference's variance, less 2z/(1 - z²).

    That term is imaginary for real ω, so it adds nothing. It makes the sum converge at z = 0.
    """
    series = -(z**2) * (1 + z * (5 / 3 + z / 12))
    formula = -2 * (np.expm1(-z) + z / (1 - z**2))
    return np.where(np.abs(z) < _SMALL_EXPONENT, series, formula)
