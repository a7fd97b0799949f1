"""A disc about the origin. Its eigenfunctions are J_m(kr) cos mθ and J_m(kr) sin mθ.

Each is positive near the centre, just above the x-axis, and a cosine comes before its sine. Gauss
points in r and equal angles integrate their products to rounding.

The angular parts are numbered: 0 for the constant, 2m - 1 for cos mθ and 2m for sin mθ. For a
transform the coefficients are put in a table, with a row for each angular part and a column for
each k. Summing each row at each radius, and then the rows at each angle, gives the values.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Bounds, Orders
from tfspde.spde.space.quadrature import composite_gauss, resolving_points

# The values at so many points stay in the processor's cache.
_POINTS_A_PIECE = 1024
# Values at given points are worked out in blocks of about so many numbers.
_NUMBERS_AT_ONCE = 2**19
# Enough to find a zero to rounding, even the very small one of a nearly closed rim.
_BISECTIONS = 70


@dataclass(frozen=True)
class Circle:
    """The region of a `Disc`."""

    radius: float
    dimension = 2
    max_modes = 128

    @property
    def bounds(self) -> Bounds:
        side = (-self.radius, self.radius)
        return side, side

    @property
    def description(self) -> str:
        return f"disc of radius {self.radius:g}"

    @property
    def settings(self) -> dict[str, Any]:
        return {"shape": "disc", "radius": self.radius}

    def contains(self, points: Floats) -> np.ndarray:
        return np.hypot(*points.T) <= self.radius * (1 + 1e-12)


class _Modes(NamedTuple):
    """The eigenfunctions of the unit disc, in rising order. Each array has an entry for each."""

    k: Floats
    """The square root of the eigenvalue."""
    angular: Integers
    """The number of the angular part, which is the row in the table."""
    radial: Integers
    """The place among the functions with that angular part, which is the column."""
    scale: Floats
    """The factor that gives the function the norm 1."""

    @property
    def table_shape(self) -> tuple[int, int]:
        return int(self.angular.max()) + 1, int(self.radial.max()) + 1

    def tabled(self, coefficients: Floats) -> Floats:
        """From (modes, n) to (angular parts, functions of each, n), with zeros in the gaps."""
        table = np.zeros((*self.table_shape, coefficients.shape[1]))
        table[self.angular, self.radial] = coefficients
        return table

    def radial_parts(self, radius: float, shares: Floats, shift: int) -> Floats:
        """The scaled k^|shift| J_(m+shift)(kr) at these shares of a disc's radius.

        The shape is (angular parts, shares, functions of each).
        """
        from scipy.special import jv

        # A sine takes the values of the cosine just before it.
        cosines = _is_cosine(self.angular)
        orders = _angular_order(self.angular[cosines])[:, None] + shift
        values = jv(orders, np.outer(self.k[cosines], shares))[np.cumsum(cosines) - 1]
        factors = self.scale / radius * (self.k / radius) ** abs(shift)
        rows, columns = self.table_shape
        table = np.zeros((rows, len(shares), columns))
        table[self.angular, :, self.radial] = values * factors[:, None]
        return table


def _angular_order(angular: Integers) -> Integers:
    """The m of these angular parts."""
    return (angular + 1) // 2


def _is_cosine(angular: Integers) -> np.ndarray:
    """The constant counts as cos 0θ."""
    return (angular % 2 == 1) | (angular == 0)


@functools.lru_cache(maxsize=64)
def _modes(condition: Boundary, radius: float, least: int) -> _Modes:
    """The first `least` functions, and the last one's sine if it has one."""
    from scipy.special import jv

    # By Weyl's law about k²/4 functions lie below k. The margin covers the boundary's term.
    largest_k = 2 * math.sqrt(least) + 6
    functions = []
    for m in range(math.ceil(largest_k)):
        parts = [2 * m - 1, 2 * m] if m else [0]
        for column, zero in enumerate(_wavenumbers(condition, radius, m, largest_k)):
            functions += [(zero, part, column) for part in parts]
    functions.sort()
    _, last_part, _ = functions[least - 1]
    count = least + 1 if last_part % 2 == 1 else least
    k, angular, radial = map(np.array, zip(*functions[:count], strict=True))

    orders = _angular_order(angular)
    # Twice the integral of J_m(kr)² r, by Lommel's formula.
    squares = jv(orders, k) ** 2 - jv(orders - 1, k) * jv(orders + 1, k)
    norms = np.sqrt(np.pi * squares / np.where(orders, 2, 1))
    return _Modes(k, angular, radial, 1 / norms)


def _wavenumbers(condition: Boundary, radius: float, m: int, below: float) -> list[float]:
    """The k for which J_m(kr/radius) meets the condition on the rim."""
    from scipy.special import jn_zeros, jnp_zeros

    # They start above m, and lie about π apart.
    count = int((below - m) / np.pi) + 2
    if condition.vanishes:
        zeros = jn_zeros(m, count)
    elif m == 0:
        zeros = np.append(0.0, jnp_zeros(m, count))
    else:
        zeros = jnp_zeros(m, count)
    if condition.rate:
        zeros = _robin_zeros(m, condition.rate * radius, zeros, jn_zeros(m, len(zeros)))
    return zeros[zeros < below].tolist()


def _robin_zeros(m: int, rate: float, of_slope: Floats, of_value: Floats) -> Floats:
    """Those of k J_m'(k) + rate J_m(k). Each lies between a zero of J_m' and the next of J_m."""
    from scipy.special import jv

    signs = np.sign(jv(m, of_slope))
    low = of_slope
    high = of_value
    for _ in range(_BISECTIONS):
        k = (low + high) / 2
        is_too_low = signs * ((m + rate) * jv(m, k) - k * jv(m + 1, k)) > 0
        low = np.where(is_too_low, k, low)
        high = np.where(is_too_low, high, k)
    return low


def _angular_parts(count: int, angles: Floats, shift: int = 0, *, turned: bool = False) -> Floats:
    """The first angular parts, with m + shift for m; shape (angles, count).

    `turned` adds a quarter turn to each phase: a cosine becomes minus the sine, a sine the cosine.
    """
    parts = np.arange(count)
    phases = np.outer(angles, _angular_order(parts) + shift)
    if turned:
        return np.where(_is_cosine(parts), -np.sin(phases), np.cos(phases))
    return np.where(_is_cosine(parts), np.cos(phases), np.sin(phases))


@dataclass(frozen=True)
class Disc(ListedSpace):
    region: Circle
    boundary: str | Boundary

    def _listed(self, least: int) -> _Modes:
        # Only under Robin's condition do the functions depend on the radius.
        return _modes(self.condition, self.region.radius if self.condition.rate else 1.0, least)

    def bessel_modes(self, modes: int) -> tuple[Floats, Integers, np.ndarray, Floats]:
        """Of each function of a level: k, m, whether it is a cosine, and its scale.

        It is scale/radius·J_m(kr/radius) times cos mθ or sin mθ.
        """
        k, angular, _, scales = self._listed(modes**2)
        return k, _angular_order(angular), _is_cosine(angular), scales

    def eigenvalues(self, modes: int) -> Floats:
        return (self._listed(modes**2).k / self.region.radius) ** 2

    def _radii_and_angles(self, count: int, degree: float) -> tuple[int, int]:
        """How many of each a rule has, with room for a few more waves in x and y."""
        modes = self._listed(count)
        half_waves = degree * max(modes.k[-1], 1) / np.pi
        turns = degree * (_angular_order(modes.angular).max() + 1)
        # A multiple of four, so that the rule treats x and y alike.
        return resolving_points(half_waves + 4), 4 * math.ceil(turns / 4 + 2)

    def rule(self, count: int, degree: float, *, kept: bool) -> Iterator["_Ring"]:
        radii, angles = self._radii_and_angles(count, degree)
        shares, weights = composite_gauss(np.array([0.0, 1.0]), radii)
        spokes = _Spokes(self._listed(count), angles)
        rings = min(radii, math.ceil(radii * angles / _POINTS_A_PIECE))
        for ring in np.array_split(np.arange(radii), rings):
            yield _Ring(spokes, self.region.radius, shares[ring], weights[ring])

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        radii, angles = self._radii_and_angles(count, degree)
        rows, columns = self._listed(count).table_shape
        multiply_adds = rows * radii * (columns + angles)
        numbers = rows * (radii * columns + angles)
        return radii * angles, multiply_adds, numbers

    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        return _AtPoints(self._listed(count), self.region, points)

    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        """The centre, and rings about it of which the nth has 6n points."""
        from scipy.spatial import Delaunay

        rings = max(24, 2 * modes)
        places = [np.array([0j])]
        for n in range(1, rings + 1):
            places.append(n / rings * np.exp(2j * np.pi * np.arange(6 * n) / (6 * n)))
        points = self.region.radius * _as_points(np.concatenate(places))
        return points, Delaunay(points).simplices.astype(np.int64)

    def walls(self) -> Floats:
        """The rim, with a segment for each degree."""
        rim = _as_points(self.region.radius * np.exp(1j * np.linspace(0, 2 * np.pi, 361)))
        return np.stack([rim[:-1], rim[1:]], axis=1)


def _as_points(places: np.ndarray) -> Floats:
    """Complex numbers as rows of x and y."""
    return places.view(float).reshape(-1, 2)


class _Spokes:
    """What the rings of a rule share: their equal angles, and the angular parts at those."""

    def __init__(self, modes: _Modes, angles: int) -> None:
        self.modes = modes
        self.angles = (np.arange(angles) + 0.5) * (2 * np.pi / angles)
        self._terms: dict[Orders, dict[int, Floats]] = {}

    def terms(self, orders: Orders) -> dict[int, Floats]:
        """A derivative as a sum over shifts: for each, what multiplies its radial part.

        ∂/∂x of J_m(kr) cos mθ is (k/2) [J_(m-1)(kr) cos (m-1)θ - J_(m+1)(kr) cos (m+1)θ].
        ∂/∂y has both terms with a plus, and their phases a quarter turn on. Sines are alike.
        """
        if orders not in self._terms:
            parts = functools.partial(_angular_parts, self.modes.table_shape[0], self.angles)
            if orders == (0, 0):
                terms = {0: parts()}
            elif orders == (1, 0):
                terms = {-1: parts(-1) / 2, 1: -parts(1) / 2}
            else:
                terms = {-1: parts(-1, turned=True) / 2, 1: parts(1, turned=True) / 2}
            self._terms[orders] = terms
        return self._terms[orders]


class _Ring:
    """A `Piece` of a few radii, at all angles."""

    def __init__(self, spokes: _Spokes, radius: float, shares: Floats, weights: Floats) -> None:
        self._spokes = spokes
        self._modes = spokes.modes
        self._radial = functools.cache(functools.partial(spokes.modes.radial_parts, radius, shares))
        self._angles = len(spokes.angles)
        self.points = _as_points(radius * np.outer(np.exp(1j * spokes.angles), shares))
        sector = 2 * np.pi * radius**2 / self._angles
        self.weights = np.tile(sector * shares * weights, self._angles)

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        if out is None:
            out = np.empty((len(self.points), coefficients.shape[1]))
        by_angle = out.reshape(self._angles, -1)
        table = self._modes.tabled(coefficients)
        for number, (shift, angular) in enumerate(self._spokes.terms(orders).items()):
            by_part = (self._radial(shift) @ table).reshape(len(table), -1)
            if number == 0:
                np.matmul(angular, by_part, out=by_angle)
            else:
                by_angle += angular @ by_part
        return out

    def sums(self, values: Floats, orders: Orders) -> Floats:
        by_angle = values.reshape(self._angles, -1)
        terms = []
        for shift, angular in self._spokes.terms(orders).items():
            by_part = (angular.T @ by_angle).reshape(angular.shape[1], -1, values.shape[1])
            table = self._radial(shift).mT @ by_part
            terms.append(table[self._modes.angular, self._modes.radial])
        return functools.reduce(np.add, terms)

    def variance(self, variances: Floats) -> Floats:
        by_part = self._radial(0) ** 2 @ self._modes.tabled(variances[:, None])
        angular = self._spokes.terms((0, 0))[0]
        return (angular**2 @ by_part[..., 0]).ravel()


class _AtPoints:
    """From coefficients to the values at given points.

    Bessel functions are slow, so the radial parts are Chebyshev series, exact to rounding.
    """

    def __init__(self, modes: _Modes, circle: Circle, points: Floats) -> None:
        self._modes = modes
        self._angles = np.arctan2(points[:, 1], points[:, 0])
        self._shares = np.minimum(np.hypot(*points.T) / circle.radius, 1)
        self._inside = np.flatnonzero(circle.contains(points))
        # The series of J_m(kr) on [0, 1] falls to rounding within a few k^(1/3) beyond k/2.
        k = modes.k[-1]
        self._degree = math.ceil(k / 2 + 10 * k ** (1 / 3) + 8)
        nodes = chebyshev.chebpts1(self._degree + 1)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, self._degree))
        self._series = to_series @ modes.radial_parts(circle.radius, (nodes + 1) / 2, 0)

    def __call__(self, coefficients: Floats) -> Floats:
        series = (self._series @ self._modes.tabled(coefficients)).swapaxes(0, 1)
        terms, parts, columns = series.shape
        series = series.reshape(terms, -1)
        values = np.full((len(self._shares), columns), np.nan)
        blocks = len(self._inside) * parts * columns // _NUMBERS_AT_ONCE + 1
        for block in np.array_split(self._inside, blocks):
            polynomials = chebyshev.chebvander(2 * self._shares[block] - 1, self._degree)
            radial = (polynomials @ series).reshape(-1, parts, columns)
            angular = _angular_parts(parts, self._angles[block])
            values[block] = (angular[:, None] @ radial)[:, 0]
        return values
