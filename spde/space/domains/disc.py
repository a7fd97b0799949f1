"""A disc about the origin. Its eigenfunctions are J_m(kr) cos mθ and J_m(kr) sin mθ.

Each is positive near the centre, just above the x-axis, and a cosine comes before its sine. Gauss
points in r and equal angles integrate their products to rounding.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Bounds, Orders
from tfspde.spde.space.points import PointGrid
from tfspde.spde.space.quadrature import panels, resolving_points

MAX_MODES = 128
_POINTS_A_PIECE = 1024


@dataclass(frozen=True)
class Circle:
    radius: float
    dimension = 2

    @property
    def bounds(self) -> Bounds:
        return ((-self.radius, self.radius),) * 2

    def contains(self, points: Floats) -> np.ndarray:
        return np.hypot(*points.T) <= self.radius * (1 + 1e-12)


class _Modes(NamedTuple):
    """On the unit disc."""

    k: Floats
    angular: Integers
    """0 for the constant, 2m - 1 for cos mθ and 2m for sin mθ."""
    radial: Integers
    """Its number among the functions with that angular part."""
    scale: Floats

    @property
    def m(self) -> Integers:
        return (self.angular + 1) // 2


@functools.lru_cache(maxsize=64)
def _modes(boundary: str, least: int) -> _Modes:
    from scipy.special import jn_zeros, jnp_zeros, jv

    top, found = 2 * math.sqrt(least) + 6, []
    for m in range(math.ceil(top)):
        zeros = (jn_zeros if boundary == "dirichlet" else jnp_zeros)(m, int((top - m) / np.pi) + 2)
        own = [0.0] * (boundary == "neumann" and not m) + zeros[zeros < top].tolist()
        found += [(k, a, n) for a in {max(2 * m - 1, 0), 2 * m} for n, k in enumerate(own)]
    found.sort()
    k, angular, radial = map(np.array, zip(*found[: least + found[least - 1][1] % 2], strict=True))
    m = (angular + 1) // 2
    # Twice the integral of J_m(kr)² r, by Lommel's formula.
    squares = jv(m, k) ** 2 - jv(m - 1, k) * jv(m + 1, k)
    return _Modes(k, angular, radial, 1 / np.sqrt(np.pi * squares / np.where(m, 2, 1)))


def _waves(count: int, angles: Floats, shift: int = 0) -> Floats:
    """The angular parts, with m + shift for m; shape (angles, count)."""
    phases = np.outer(angles, (np.arange(count) + 1) // 2 + shift)
    return np.where(
        (np.arange(count) % 2 == 1) | (np.arange(count) == 0), np.cos(phases), np.sin(phases)
    )


@dataclass(frozen=True)
class Disc(ListedSpace):
    region: Circle
    boundary: str

    @property
    def bounds(self) -> Bounds:
        return self.region.bounds

    def contains(self, points: Floats) -> np.ndarray:
        return self.region.contains(points)

    def eigenvalues(self, modes: int) -> Floats:
        return (_modes(self.boundary, modes**2).k / self.region.radius) ** 2

    def eigenvalue_errors(self, modes: int) -> Floats:
        return np.zeros(self.shape(modes))

    def _counts(self, count: int, degree: float) -> tuple[int, int]:
        """Of the radii and of the angles, with room for a few more waves in x and y."""
        modes = _modes(self.boundary, count)
        radii = resolving_points(degree * max(modes.k[-1], 1) / np.pi + 4)
        return radii, 4 * math.ceil(degree * (modes.m.max() + 1) / 4 + 2)

    def rule(self, count: int, degree: float, *, kept: bool) -> Iterator["_Ring"]:
        radii, angles = self._counts(count, degree)
        nodes, weights = panels(np.array([0.0, 1.0]), radii)
        turn = _Turn(self, count, (np.arange(angles) + 0.5) * (2 * np.pi / angles))
        for part in np.array_split(
            np.arange(radii), min(radii, -(-radii * angles // _POINTS_A_PIECE))
        ):
            yield _Ring(turn, nodes[part], weights[part])

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        (radii, angles), modes = self._counts(count, degree), _modes(self.boundary, count)
        parts, longest = int(modes.angular.max()) + 1, int(modes.radial.max()) + 1
        numbers = parts * (radii * longest + angles)
        return radii * angles, parts * radii * (longest + angles), numbers

    def drift_grid(self, count: int, degree: float, polynomial: bool) -> PointGrid:
        return PointGrid(self, count, degree, polynomial)

    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        return _AtPoints(self, count, points)

    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        from scipy.spatial import Delaunay

        rings = max(24, 2 * modes)
        circles = [
            n / rings * np.exp(2j * np.pi * np.arange(6 * n) / (6 * n)) for n in range(1, rings + 1)
        ]
        points = self.region.radius * np.concatenate([[0j], *circles]).view(float).reshape(-1, 2)
        return points, Delaunay(points).simplices.astype(np.int64)

    def walls(self) -> Floats:
        rim = self.region.radius * np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        return np.column_stack([rim[:-1], rim[1:]]).view(float).reshape(-1, 2, 2)


class _Turn:
    """What the rings of a rule share: their angles, and the angular matrices."""

    def __init__(self, disc: Disc, count: int, angles: Floats) -> None:
        self.radius, self.modes, self.angles = (
            disc.region.radius,
            _modes(disc.boundary, count),
            angles,
        )
        self.table = int(self.modes.angular.max()) + 1, int(self.modes.radial.max()) + 1
        self._terms: dict[Orders, list[tuple[int, Floats]]] = {}

    def terms(self, orders: Orders) -> list[tuple[int, Floats]]:
        """A derivative is a sum of k J_(m+shift)(kr) times an angular part, for shift = ±1."""
        if orders not in self._terms:
            count, angles = self.table[0], self.angles
            if not any(orders):
                self._terms[orders] = [(0, _waves(count, angles))]
            elif orders == (1, 0):
                self._terms[orders] = [(s, -s / 2 * _waves(count, angles, s)) for s in (-1, 1)]
            else:
                # ∂/∂y is ∂/∂x a quarter turn later: of each wave, i times the other.
                m, cosines = (np.arange(count) + 1) // 2, _waves(count, np.zeros(1))[0] == 1
                phases = {s: np.outer(angles, m + s) for s in (-1, 1)}
                self._terms[orders] = [
                    (s, np.where(cosines, -np.sin(p), np.cos(p)) / 2) for s, p in phases.items()
                ]
        return self._terms[orders]

    def radial(self, radii: Floats, shift: int) -> Floats:
        """Shape (angular parts, radii, functions of each), for radii as shares of the disc's."""
        from scipy.special import jv

        modes, result = self.modes, np.zeros((self.table[0], len(radii), self.table[1]))
        sizes = modes.scale / self.radius * (modes.k / self.radius) ** abs(shift)
        first = (modes.angular % 2 == 1) | (modes.angular == 0)
        values = jv(modes.m[first, None] + shift, np.outer(modes.k[first], radii))
        result[modes.angular, :, modes.radial] = values[np.cumsum(first) - 1] * sizes[:, None]
        return result

    def tabled(self, coefficients: Floats) -> Floats:
        table = np.zeros((*self.table, coefficients.shape[1]))
        table[self.modes.angular, self.modes.radial] = coefficients
        return table


class _Ring:
    """A `Piece` of a few radii. A transform sums over k for each m, and then over m."""

    def __init__(self, turn: _Turn, radii: Floats, weights: Floats) -> None:
        self.turn, self._radial = turn, functools.cache(functools.partial(turn.radial, radii))
        places = turn.radius * np.outer(np.exp(1j * turn.angles), radii)
        self.points = places.view(float).reshape(-1, 2)
        area = 2 * np.pi * turn.radius**2 / len(turn.angles)
        self.weights = np.tile(area * radii * weights, len(turn.angles))

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        table, result = self.turn.tabled(coefficients), out
        if result is None:
            result = np.empty((len(self.points), coefficients.shape[1]))
        flat = result.reshape(len(self.turn.angles), -1)
        for number, (shift, waves) in enumerate(self.turn.terms(orders)):
            by_part = (self._radial(shift) @ table).reshape(len(table), -1)
            if number:
                flat += waves @ by_part
            else:
                np.matmul(waves, by_part, out=flat)
        return result

    def sums(self, values: Floats, orders: Orders) -> Floats:
        turn, parts = self.turn, []
        for shift, waves in turn.terms(orders):
            by_part = waves.T @ values.reshape(len(turn.angles), -1)
            table = self._radial(shift).mT @ by_part.reshape(len(by_part), -1, values.shape[1])
            parts.append(table[turn.modes.angular, turn.modes.radial])
        return functools.reduce(np.add, parts)

    def variance(self, variances: Floats) -> Floats:
        by_part = self._radial(0) ** 2 @ self.turn.tabled(variances[:, None])
        return (self.turn.terms((0, 0))[0][1] ** 2 @ by_part[..., 0]).ravel()


class _AtPoints:
    """The radial parts are interpolated from Chebyshev points, which is exact to rounding."""

    def __init__(self, disc: Disc, count: int, points: Floats) -> None:
        self.turn = _Turn(disc, count, np.arctan2(points[:, 1], points[:, 0]))
        self.radii = np.minimum(np.hypot(*points.T) / disc.region.radius, 1)
        self.inside = disc.contains(points)
        k = self.turn.modes.k[-1]
        self.degree = math.ceil(k / 2 + 10 * k ** (1 / 3) + 8)
        nodes = np.polynomial.chebyshev.chebpts1(self.degree + 1)
        to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, self.degree))
        self.series = to_series @ self.turn.radial((nodes + 1) / 2, 0)

    def __call__(self, coefficients: Floats) -> Floats:
        series = (self.series @ self.turn.tabled(coefficients)).swapaxes(0, 1)
        result = np.full((len(self.radii), coefficients.shape[1]), np.nan)
        flat, inside = series.reshape(len(series), -1), np.flatnonzero(self.inside)
        for part in np.array_split(inside, len(inside) * flat.shape[1] // 2**19 + 1):
            radial = (
                np.polynomial.chebyshev.chebvander(2 * self.radii[part] - 1, self.degree) @ flat
            )
            waves = _waves(series.shape[1], self.turn.angles[part])
            result[part] = (waves[:, None] @ radial.reshape(-1, *series.shape[1:]))[:, 0]
        return result
