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
    def weights(self) -> Floats: ...

    def values(self, coefficients: Floats, orders: Orders, out: Floats | None = None) -> Floats:
        """From (modes, n) to this derivative's values, (points, n)."""

    def sums(self, values: Floats, orders: Orders) -> Floats:
        """The transpose of that. The weights are for the caller to apply."""

    def variance(self, variances: Floats) -> Floats: ...


def named(points: Floats) -> dict[str, Floats]:
    return dict(zip(SPACE_NAMES, points.T, strict=False))


class Rules(Hashable, Protocol):
    def rule(self, count: int, degree: float, *, kept: bool) -> Iterable[Piece]:
        """For products of `degree` of the first `count` functions.

        If its matrices are not `kept`, they are worked out whenever they are used.
        """

    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        """Its points, the multiply-adds of a transform, and the numbers in its matrices."""


@dataclass(frozen=True)
class PointGrid:
    """It travels without its matrices, which each process works out once."""

    space: Rules
    count: int
    degree: float
    exact: bool
    kept: bool = True
    batch: int = dataclasses.field(default=BATCH, compare=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.space.rule_size(self.count, self.degree)[:1]

    @property
    def cost(self) -> float:
        return self.space.rule_size(self.count, self.degree)[1]

    @property
    def matrix_bytes(self) -> int:
        return 8 * self.space.rule_size(self.count, self.degree)[2]

    @property
    def pieces(self) -> tuple[Piece, ...]:
        return _pieces(self)

    @property
    def coordinates(self) -> dict[str, Floats]:
        return named(np.concatenate([piece.points for piece in self.pieces]))

    def variance(self, variances: Floats) -> Floats:
        return np.concatenate([piece.variance(variances) for piece in self.pieces])

    def finer(self, parts: Sequence[Node]) -> "PointGrid":
        degree = self.degree + (4 if parts else 2)
        return dataclasses.replace(self, degree=degree, kept=False)


@functools.lru_cache(maxsize=8)
def _pieces(grid: PointGrid) -> tuple[Piece, ...]:
    return tuple(grid.space.rule(grid.count, grid.degree, kept=grid.kept))
