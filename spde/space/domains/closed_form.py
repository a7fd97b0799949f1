"""A `Space` from formulas for its eigenvalues and eigenfunctions, and a quadrature rule."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.interface import Orders

# The values at so many points stay in the processor's cache.
_POINTS_A_PIECE = 512
# By dimension: the least number of cells a side with which a state is shown.
_CELLS_TO_SHOW = {1: 256, 2: 96, 3: 24}


class ClosedForm(ListedSpace):
    """A subclass is a frozen dataclass of `region` and `boundary`.

    It gives `eigenvalues`, `functions` and `quadrature`. `line.py` is an example.
    """

    @abstractmethod
    def functions(self, count: int, points: Floats, orders: Orders) -> Floats:
        """The first orthonormal functions at these points; shape (points, count).

        `orders` is all zeros for the values, or has a 1 for the derivative along that axis.
        """

    @abstractmethod
    def quadrature(self, count: int, degree: float) -> tuple[Floats, Floats]:
        """Points (n, dimension) and weights that integrate a product of `degree` functions.

        The number of points must grow with the degree, without bound.
        """

    def rule(self, count: int, degree: float, *, kept: bool) -> Iterator["_Matrix"]:
        points, weights = self.quadrature(count, degree)
        for start in range(0, len(weights), _POINTS_A_PIECE):
            piece = slice(start, start + _POINTS_A_PIECE)
            yield _Matrix(self, count, points[piece], weights[piece])

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        points = _point_count(self, count, degree)
        return points, points * count, points * count

    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        return functools.partial(self._values, count, points)

    def _values(self, count: int, points: Floats, coefficients: Floats) -> Floats:
        values = np.full((len(points), coefficients.shape[1]), np.nan)
        inside = np.flatnonzero(self.contains(points))
        for start in range(0, len(inside), _POINTS_A_PIECE):
            some = inside[start : start + _POINTS_A_PIECE]
            values[some] = self.functions(count, points[some], (0,) * self.dimension) @ coefficients
        return values

    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        """The simplices of an even grid that lie inside. Override it to show smooth walls."""
        side = max(_CELLS_TO_SHOW[self.dimension], 4 * modes) + 1
        axes = [np.linspace(low, high, side) for low, high in self.bounds]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dimension)
        numbers = np.arange(len(points)).reshape((side,) * self.dimension)
        lowest_corners = numbers[(slice(-1),) * self.dimension].reshape(-1, 1)
        # A simplex is a walk across a cube, with one step along each axis.
        strides = side ** np.arange(self.dimension)
        walks = [np.cumsum([0, *steps]) for steps in itertools.permutations(strides)]
        cells = np.concatenate([lowest_corners + walk for walk in walks])
        mesh = Mesh.of(points, cells[self.contains(points)[cells].all(axis=1)])
        return mesh.points, mesh.cells


@functools.lru_cache(maxsize=256)
def _point_count(space: ClosedForm, count: int, degree: float) -> int:
    _, weights = space.quadrature(count, degree)
    return len(weights)


class _Matrix:
    """A `Piece` with a matrix of all functions at its points, for each derivative."""

    def __init__(self, space: ClosedForm, count: int, points: Floats, weights: Floats) -> None:
        self.points = points
        self.weights = weights
        self._matrix = functools.cache(functools.partial(space.functions, count, points))

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        return np.matmul(self._matrix(orders), coefficients, out)

    def sums(self, values: Floats, orders: Orders) -> Floats:
        return self._matrix(orders).T @ values

    def variance(self, variances: Floats) -> Floats:
        no_derivative = (0,) * self.points.shape[1]
        return self._matrix(no_derivative) ** 2 @ variances
