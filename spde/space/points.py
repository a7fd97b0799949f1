"""A quadrature rule that is no product of lines, so that its transforms are matrix products."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node
from tfspde.spde.space.interface import SPACE_NAMES, Orders

BATCH = 64
"""The trajectories in every product. A fixed number keeps each one's rounding its own."""


class Piece(Protocol):
    """Some of a rule's points: few enough for their values to stay in the processor's cache."""

    @property
    def points(self) -> Floats:
        """Shape (points, dimension)."""

    @property
    def weights(self) -> Floats:
        """The rule's weight at each point."""

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        """From (modes, n) to this derivative's values, (points, n)."""

    def sums(self, values: Floats, orders: Orders) -> Floats:
        """The transpose of `values`: from (points, n) to (modes, n). It applies no weights."""

    def variance(self, variances: Floats) -> Floats:
        """The variance at each point of a field whose coefficients are independent."""


def named(points: Floats) -> dict[str, Floats]:
    """x, y and z of points of the shape (count, dimension)."""
    return dict(zip(SPACE_NAMES, points.T, strict=False))


class Rules(Hashable, Protocol):
    """A domain that has quadrature rules for its functions."""

    def rule(self, count: int, degree: float, *, kept: bool) -> Iterable[Piece]:
        """A rule for products of `degree` of the first `count` functions.

        If its matrices are not `kept`, they are worked out whenever they are used.
        """

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        """That rule's points, multiply-adds a transform, and numbers in its matrices."""


@dataclass(frozen=True)
class PointGrid:
    """A `Grid` from a domain's `Rules`. It holds no matrices: each process works them out once."""

    space: Rules
    count: int
    """The number of basis functions."""
    degree: float
    """The rule is for products of so many of them."""
    exact: bool
    kept: bool = True
    """Whether the matrices stay in memory between transforms."""
    batch: int = dataclasses.field(default=BATCH, compare=False)
    """The trajectories in each product of matrices."""

    @property
    def shape(self) -> tuple[int, ...]:
        points, _, _ = self.space.rule_size(self.count, self.degree)
        return (points,)

    @property
    def cost(self) -> float:
        _, multiply_adds, _ = self.space.rule_size(self.count, self.degree)
        return multiply_adds

    @property
    def matrix_bytes(self) -> int:
        _, _, numbers = self.space.rule_size(self.count, self.degree)
        return 8 * numbers

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return _pieces(self)

    @property
    def coordinates(self) -> dict[str, Floats]:
        return named(np.concatenate([piece.points for piece in self.pieces]))

    def variance(self, variances: Floats) -> Floats:
        return np.concatenate([piece.variance(variances) for piece in self.pieces])

    def finer(self, parts: Sequence[Node]) -> "PointGrid":
        # A function of place counts as two more factors.
        degree = self.degree + (4 if parts else 2)
        return dataclasses.replace(self, degree=degree, kept=False)


@functools.lru_cache(maxsize=8)
def _pieces(grid: PointGrid) -> tuple[Piece, ...]:
    return tuple(grid.space.rule(grid.count, grid.degree, kept=grid.kept))
