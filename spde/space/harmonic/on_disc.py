"""Harmonic functions on a disc. With z = (x + iy)/radius, each is

    w = Re Σ a_m z^m + bowl·(|z|² - 1/2).

The a_m follow from the Fourier series of the values. The bowl carries a net inflow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.space.domains.disc import Disc
from tfspde.spde.space.harmonic.interface import Probes, probed, sizes
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.points import named

# The probes are looked at on so many points of the rim, and the series has at most so many terms.
_MOST_POINTS = 2**14
_MOST_TERMS = 2**10
_LEAST_POINTS = 64
_POINTS_A_TERM = 4
# Terms below this share of the values' size are left out.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class DiscHarmonics:
    space: Disc
    series: Complexes
    """The a_m; shape (functions, terms)."""
    bowls: Floats
    laplacians: "DiscHarmonics | None" = None

    def values(self, coordinates: Sequence[Floats], orders: Orders) -> Floats:
        radius = self.space.region.radius
        x, y = coordinates
        z = np.asarray((x + 1j * y) / radius)
        # Outside the disc the series may diverge, and its value is not used.
        z = z / np.maximum(np.abs(z), 1)
        along_x, along_y = orders
        derivative = polynomial.polyder(self.series.T, along_x + along_y)
        values = (1j**along_y * polynomial.polyval(z, derivative)).real

        bowl = np.array([[-0.5, 0, 1], [0, 0, 0], [1, 0, 0]])
        bowl = polynomial.polyder(polynomial.polyder(bowl, along_x, axis=0), along_y, axis=1)
        values += np.multiply.outer(self.bowls, polynomial.polyval2d(z.real, z.imag, bowl))
        return values / radius ** (along_x + along_y)

    def coefficients(self, modes: int) -> Floats:
        """Over (0, 1), J_m(ks) s^(m+1) has the integral J_(m+1)(k)/k."""
        from scipy.special import jv

        k, m, is_cosine, scales = self.space.bessel_modes(modes)
        series = np.pad(self.series, [(0, 0), (0, m.max())])[:, m]
        amplitudes = np.where(is_cosine, series.real, -series.imag)
        is_constant = k == 0
        divisors = np.where(is_constant, 1, k)
        of_powers = np.where(is_constant, 0.5, jv(m + 1, k) / divisors)
        # There is a bowl only under Neumann's condition, for which this holds.
        of_the_bowl = np.where((m == 0) & ~is_constant, 2 * jv(0, k) / divisors**2, 0)
        around = np.where(m == 0, 2 * np.pi, np.pi)
        radial = amplitudes * of_powers + np.outer(self.bowls, of_the_bowl)
        return radial * around * scales * self.space.region.radius

    def products(self) -> Floats:
        squares = np.pi / (2 * np.arange(self.series.shape[1]) + 2)
        squares[0] = np.pi
        of_series = (self.series * squares @ self.series.conj().T).real
        of_bowls = np.pi / 12 * np.outer(self.bowls, self.bowls)
        return (of_series + of_bowls) * self.space.region.radius**2


@dataclass(frozen=True)
class DiscWalls:
    space: Disc
    count: int
    """Of the points, which are equally spaced."""
    terms: int
    error: float = 0.0

    @classmethod
    def resolving(cls, space: Disc, probes: Probes) -> "DiscWalls":
        finest = cls(space, _MOST_POINTS, _MOST_TERMS)
        values = probed(probes[0], named(finest.points[0]))
        spectrum = np.abs(np.fft.rfft(values / sizes(values), norm="forward")).max(axis=0)
        terms = int(np.flatnonzero(spectrum > _NEGLIGIBLE).max(initial=0)) + 1
        if terms <= _MOST_TERMS:
            return cls(space, max(_POINTS_A_TERM * terms, _LEAST_POINTS), terms)
        # What the highest waves still hold is about what aliases into the others.
        return cls(space, _MOST_POINTS, _MOST_TERMS, error=float(spectrum[-_MOST_TERMS:].max()))

    @property
    def _angles(self) -> Floats:
        """Half a spacing keeps the points off the axes, where users' values tend to jump."""
        return (np.arange(self.count) + 0.5) * (2 * np.pi / self.count)

    @property
    def points(self) -> list[Floats]:
        directions = np.column_stack([np.cos(self._angles), np.sin(self._angles)])
        return [self.space.region.radius * directions]

    def extended(self, values: Sequence[Floats]) -> DiscHarmonics:
        radius = self.space.region.radius
        condition = self.space.condition
        m = np.arange(self.terms)
        series = np.fft.rfft(values[0], norm="forward")[:, : self.terms]
        series *= np.where(m == 0, 1, 2) * np.exp(-1j * m * self._angles[0])
        no_bowls = np.zeros(len(series))
        if condition.vanishes:
            return DiscHarmonics(self.space, series, no_bowls)
        # On the rim, ∂/∂n + rate multiplies z^m by this.
        factors = m / radius + condition.rate
        if not condition.admits_constants:
            return DiscHarmonics(self.space, series / factors, no_bowls)

        mean_inflows = series[:, :1]
        laplacians = DiscHarmonics(self.space, 2 * mean_inflows / radius, no_bowls)
        factors[0] = np.inf
        bowls = mean_inflows[:, 0].real * radius / 2
        return DiscHarmonics(self.space, series / factors, bowls, laplacians)
