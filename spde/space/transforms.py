"""From the coefficients along one side to the values at a rule's points, by the cheapest route.

- A matrix, halved by the functions' parity about the middle: O(N²).
- An FFT, if the points are equally spaced over a period.
- For any other points, an FFT to twice the points that the modes need, and interpolation from
  there with a Kaiser-Bessel window: the non-uniform FFT of Dutt and Rokhlin. It agrees with the
  matrix to 1e-13.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.space.factors import Factor, Fold, Fourier, Sparse, fast_size, waves_on_circle
from tfspde.spde.space.quadrature import Rule, gauss, graded
from tfspde.spde.space.side import Side

_WINDOW = 14
_SHARPNESS = 0.75 * math.pi * _WINDOW


@dataclass(frozen=True)
class Line:
    side: Side
    kind: str
    """"gauss"; the "left" ends, "midpoint" or "interior" ends of equal cells; or "circle".

    The last are equally spaced over a period of the basis. For sines and cosines they are the
    midpoints, with every second one replaced by its mirror image beyond the boundary.
    """
    count: int
    edges: tuple[float, ...] = ()
    """With more than the two ends, Gauss points follow these edges, and there are more of them."""

    @functools.cached_property
    def _ascending(self) -> Rule:
        length, count = self.side.length, self.count
        if len(self.edges) > 2:
            return graded(self.edges, 4 / np.pi * count / length, 8)
        if self.kind == "gauss":
            return gauss(count)[0] * length, gauss(count)[1] * length
        cells = count + (self.kind == "interior")
        places = np.arange(count) + {"interior": 1.0, "midpoint": 0.5}.get(self.kind, 0.0)
        if self.kind == "circle":
            places = (np.arange(count) + self._shift) * (2 * np.pi / self.side.turn)
        return places / cells * length, np.full(count, length / cells)

    @property
    def points(self) -> int:
        return len(self._ascending[0]) if len(self.edges) > 2 else self.count

    @property
    def rule(self) -> Rule:
        """Nodes and weights, in the order of the values."""
        order = np.arange(self.points)
        if self._route == "fft":
            order = np.argsort(Fourier(self.points).places)
        elif self._route == "matrix":
            order[self.points // 2 :] = order[::-1][: self.points // 2]
        return self._ascending[0][order], self._ascending[1][order]

    @property
    def _costs(self) -> dict[str, float]:
        if self.kind == "circle":
            return {"fft": Fourier(self.points).cost}
        costs = {"window": Fourier(self._oversampled).cost + (_WINDOW + 6) * self.points}
        if len(self.edges) <= 2 and self.points % 8 == 0 and self.kind != "left":
            costs["matrix"] = (self.side.modes / 2 + 4) * self.points
        return costs

    @property
    def _route(self) -> str:
        return min(self._costs, key=self._costs.__getitem__)

    @property
    def cost(self) -> float:
        """In multiply-adds."""
        return self._costs[self._route]

    def factors(self, order: int, *, weighted: bool) -> list[Factor]:
        """For this derivative of the basis. If `weighted`, each value is times its weight."""
        nodes, weights = self.rule
        weights = weights if weighted else np.ones_like(weights)
        if self._route == "fft":
            return self._on_circle(self.side.amplitudes(order) * weights[0], self.points)
        if self._route == "window":
            *first, window = self._through_window(nodes, order)
            assert isinstance(window, Sparse)
            return [*first, window.scaled(weights)]
        half, modes = self.points // 2, np.arange(self.side.modes)
        values = self.side.functions(nodes[:half], order) * weights[:half]
        rows = np.arange(half) + half * ((modes[:, None] + order) % 2)
        orders = np.arange(self.points), np.argsort(modes % 2, kind="stable")
        return [
            Sparse(rows.ravel(), modes.repeat(half), values.ravel(), *orders),
            Fold(self.points),
        ]

    @property
    def _shift(self) -> float:
        """Of the first point on the circle, in spacings."""
        return 0.0 if self.side.boundary == "periodic" else 0.25

    @property
    def _oversampled(self) -> int:
        return fast_size(max(2 * self.side.modes, _WINDOW))

    def _on_circle(self, amplitudes: Complexes, size: int) -> list[Factor]:
        k = self.side.wavenumbers
        return waves_on_circle(amplitudes * np.exp(2j * np.pi * k * self._shift / size), k, size)

    def _through_window(self, nodes: Floats, order: int) -> list[Factor]:
        side, size = self.side, self._oversampled
        amplitudes, reach = side.amplitudes(order), _WINDOW / 2
        root = np.sqrt(_SHARPNESS**2 - (side.wavenumbers * side.turn / size * reach) ** 2)
        spectrum = 2 * reach * np.sinh(root) / root
        # In spacings from the first of `size` equally spaced points of the side.
        places = nodes / side.length * size - 2 * self._shift
        near = np.ceil(places - reach).astype(int)[:, None] + np.arange(_WINDOW)
        inside = np.maximum(1 - ((near - places[:, None]) / reach) ** 2, 0)
        values = np.i0(_SHARPNESS * np.sqrt(inside))
        if side.boundary != "periodic":
            mirrored = near % 2 == 1
            if amplitudes.imag.any():
                values[mirrored] *= -1
            near = np.where(mirrored, -near - 1, near) // 2
        rows, stands = np.arange(len(nodes)), Fourier(size).places
        # Columns in the order of their places along the side, where neighbours share their rows.
        turns = (np.arange(size) + self._shift) / size
        along = np.argsort(turns if side.boundary == "periodic" else np.minimum(turns, 1 - turns))
        entries = rows.repeat(_WINDOW), stands[near.ravel() % size], values.ravel()
        return [
            *self._on_circle(amplitudes / spectrum, size),
            Sparse(*entries, rows, stands[along]),
        ]
