"""From the coefficients along one side to the values at a rule's points, by the cheapest route.

    "matrix"   A matrix, halved by the functions' parity about the middle: O(N²).
    "fft"      An FFT, if the points are equally spaced over a period.
    "window"   For any other points, an FFT to twice the points that the modes need, and
               interpolation from there with a Kaiser-Bessel window: the non-uniform FFT of Dutt
               and Rokhlin. It agrees with the matrix to 1e-13.
    "full"     The whole matrix, for a side that is not `harmonic`.
    "mirror"   Between a Dirichlet and a Neumann end, the window of a side of twice the length.

Each route leaves the values in an order of its own, and `Line.rule` has the points in that order.

Sines and cosines have a period of two sides, and so their FFTs run round a *circle* of that length.
Its points are shifted by a quarter of their spacing. Those beyond the wall then mirror into the
gaps between the others, and together they are the midpoints of equal cells:

    side      │ 0   7   1   6   2   5   3   4 │
    circle    │ 0       1       2       3     │ 4       5       6       7     │
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.expressions.parities import ODD
from tfspde.spde.space.factors import Factor, Fold, Fourier, Sparse, fast_size, sinusoids_on_circle
from tfspde.spde.space.fft_plans import transform_cost
from tfspde.spde.space.interface import CONSTANT
from tfspde.spde.space.quadrature import Rule, gauss, graded
from tfspde.spde.space.side import Side

# The points from which a value is interpolated. With twice the points needed, each gains a digit.
_WINDOW = 14
# Kaiser's β, with which the window's spectrum ends just where the first alias begins.
_SHARPNESS = 0.75 * math.pi * _WINDOW
# The fewest Gauss points between two edges.
_POINTS_A_CELL = 8
# The halved matrix is applied in blocks of four rows, to each half of the points.
_MATRIX_MULTIPLE = 8
# What a point costs beyond the entries of its row, in multiply-adds.
_MATRIX_OVERHEAD = 4
_WINDOW_OVERHEAD = 6


@dataclass(frozen=True)
class Line:
    """A quadrature rule on one side, and the way to its points."""

    side: Side
    kind: str
    """"gauss"; the "left" ends, "midpoint" or "interior" ends of equal cells; or "circle"."""
    count: int
    edges: tuple[float, ...] = ()
    """With more than the two ends, Gauss points follow these edges, and there are more of them."""
    turned: bool = False
    """Whether even a periodic side's circle has its points shifted by a quarter of a spacing."""

    @property
    def points(self) -> int:
        """The number of points."""
        return len(self._ascending[0]) if self._composite else self.count

    @property
    def rule(self) -> Rule:
        """Nodes and weights, in the order of the values."""
        order = np.arange(self.points)
        if self._route == "fft":
            order = np.argsort(Fourier(self.points).places)
        elif self._route == "matrix":
            # A `Fold` leaves the mirror images of the first half in the second.
            half = self.points // 2
            order[half:] = order[::-1][:half]
        nodes, weights = self._ascending
        return nodes[order], weights[order]

    @property
    def cost(self) -> float:
        """The nominal multiply-adds of one transform."""
        return self._costs[self._route]

    @property
    def planned_cost(self) -> float:
        """The cost of one transform, with the passes that an FFT really takes."""
        return transform_cost(self.points) if self.kind == "circle" else self.cost

    def factors(self, order: int, *, weighted: bool) -> list[Factor]:
        """The transform to this derivative's values. If `weighted`, each is times its weight."""
        nodes, weights = self.rule
        if not weighted:
            weights = np.ones_like(weights)
        if order == CONSTANT:
            rows = np.arange(self.points)
            return [Sparse(rows, np.zeros_like(rows), weights, rows, np.arange(self.side.modes))]
        if self._route == "fft":
            return self._on_circle(self.side.amplitudes(order) * weights[0], self.points)
        if self._route == "window":
            return self._through_window(nodes, weights, order)
        if self._route == "mirror":
            return self._through_the_mirror(nodes, weights, order)
        if self._route == "matrix":
            return self._halved_matrix(nodes, weights, order)
        return self._full_matrix(nodes, weights, order)

    @property
    def matrix_entries(self) -> int:
        """Those of a whole matrix, if its transform is one."""
        return self.side.modes * self.points if self._route == "full" else 0

    @property
    def _composite(self) -> bool:
        return len(self.edges) > 2

    @functools.cached_property
    def _ascending(self) -> Rule:
        """The rule, with its nodes in rising order."""
        length = self.side.length
        if self._composite:
            # A Gauss rule resolves 4/π half-waves a point.
            return graded(self.edges, 4 / np.pi * self.count / length, _POINTS_A_CELL)
        if self.kind == "gauss":
            nodes, weights = gauss(self.count)
            return nodes * length, weights * length

        cells = self.count
        places = np.arange(self.count, dtype=float)
        if self.kind == "interior":
            cells += 1
            places += 1
        elif self.kind == "midpoint":
            places += 0.5
        elif self.kind == "circle":
            sides_a_period = 2 * np.pi / self.side.turn
            places = (places + self._shift) * sides_a_period
        return places / cells * length, np.full(self.count, length / cells)

    @property
    def _costs(self) -> dict[str, float]:
        """The cost of each route that applies."""
        if not self.side.harmonic:
            costs: dict[str, float] = {"full": (self.side.modes + _MATRIX_OVERHEAD) * self.points}
            if mirrored := self.side.mirrored:
                costs["mirror"] = Line(mirrored[0], "gauss", self.points)._costs["window"]
            return costs
        if self.kind == "circle":
            return {"fft": Fourier(self.points).cost}
        interpolation = (_WINDOW + _WINDOW_OVERHEAD) * self.points
        costs = {"window": Fourier(self._oversampled).cost + interpolation}
        symmetric = not self._composite and self.kind != "left"
        if symmetric and self.points % _MATRIX_MULTIPLE == 0:
            costs["matrix"] = (self.side.modes / 2 + _MATRIX_OVERHEAD) * self.points
        return costs

    @property
    def _route(self) -> str:
        costs = self._costs
        return min(costs, key=lambda route: costs[route])

    @property
    def _shift(self) -> float:
        """How far along the circle its first point lies, in spacings."""
        return 0.0 if self.side.periodic and not self.turned else 0.25

    @property
    def _oversampled(self) -> int:
        """The number of points from which a window interpolates."""
        return fast_size(max(2 * self.side.modes, _WINDOW))

    def _full_matrix(self, nodes: Floats, weights: Floats, order: int) -> list[Factor]:
        values = self.side.functions(nodes, order) * weights
        columns, rows = np.indices(values.shape).reshape(2, -1)
        orders = np.arange(self.points), np.arange(self.side.modes)
        return [Sparse(rows, columns, values.ravel(), *orders)]

    def _halved_matrix(self, nodes: Floats, weights: Floats, order: int) -> list[Factor]:
        """At the first half of the points, sum the even functions and the odd ones apart.

        Their sum is the value there, and their difference that at the mirror image.
        """
        half = self.points // 2
        modes = np.arange(self.side.modes)
        values = self.side.functions(nodes[:half], order) * weights[:half]
        is_odd = (modes + order) % 2
        rows = np.arange(half) + half * is_odd[:, None]
        by_parity = np.argsort(modes % 2, kind="stable")
        sums = Sparse(
            rows.ravel(), modes.repeat(half), values.ravel(), np.arange(self.points), by_parity
        )
        return [sums, Fold(self.points)]

    def _on_circle(self, amplitudes: Complexes, size: int) -> list[Factor]:
        """To the values at `size` points of the circle, for functions with these amplitudes."""
        wavenumbers = self.side.wavenumbers
        shifted = amplitudes * np.exp(2j * np.pi * wavenumbers * self._shift / size)
        return sinusoids_on_circle(shifted, wavenumbers, size)

    def _through_window(self, nodes: Floats, weights: Floats, order: int) -> list[Factor]:
        """Smoothing by the window multiplies each mode by its spectrum, so that is divided out."""
        side = self.side
        size = self._oversampled
        reach = _WINDOW / 2
        root = np.sqrt(_SHARPNESS**2 - (side.wavenumbers * side.turn / size * reach) ** 2)
        spectrum = 2 * reach * np.sinh(root) / root
        return [
            *self._on_circle(side.amplitudes(order) / spectrum, size),
            self._window(nodes, order).scaled(weights),
        ]

    def _through_the_mirror(self, nodes: Floats, weights: Floats, order: int) -> list[Factor]:
        assert self.side.mirrored
        longer, functions = self.side.mirrored
        line = Line(longer, "gauss", self.points)
        spectrum, *others = line._through_window(nodes, math.sqrt(2) * weights, order)
        assert isinstance(spectrum, Sparse)
        return [spectrum.of_columns(functions), *others]

    def _window(self, nodes: Floats, order: int) -> Sparse:
        """The matrix that sums the circle's values near each node, weighted by the window."""
        size = self._oversampled
        reach = _WINDOW / 2
        # In spacings from the first of `size` equally spaced points of the side.
        places = nodes / self.side.length * size - 2 * self._shift
        near = np.ceil(places - reach).astype(int)[:, None] + np.arange(_WINDOW)
        inside = np.maximum(1 - ((near - places[:, None]) / reach) ** 2, 0)
        values = np.i0(_SHARPNESS * np.sqrt(inside))

        if not self.side.periodic:
            # Every second point of the side is on the circle only as its mirror image.
            mirrored = near % 2 == 1
            if self.side.parity * (-1) ** order == ODD:
                values[mirrored] *= -1
            near = np.where(mirrored, -near - 1, near) // 2

        rows = np.arange(len(nodes))
        row_of_point = Fourier(size).places
        columns = row_of_point[near.ravel() % size]
        column_order = row_of_point[self._along_side(size)]
        return Sparse(rows.repeat(_WINDOW), columns, values.ravel(), rows, column_order)

    def _along_side(self, size: int) -> Integers:
        """The circle's points, in the order in which they or their images lie on the side."""
        turns = (np.arange(size) + self._shift) / size
        return np.argsort(turns if self.side.periodic else np.minimum(turns, 1 - turns))
