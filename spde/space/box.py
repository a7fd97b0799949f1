"""A box as a `Space`: products of the functions of its sides."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Node
from tfspde.spde.space import integration
from tfspde.spde.space.dealiasing import BoxGrid, choose_grid
from tfspde.spde.space.interface import Bounds, Integrand, Projection, spread_points
from tfspde.spde.space.quadrature import contract
from tfspde.spde.space.side import Side

BOUNDARIES = ("dirichlet", "neumann", "periodic")
INDEX_NAMES = ("i", "j", "k")


@dataclass(frozen=True)
class Box:
    lengths: tuple[float, ...]
    boundary: str = "dirichlet"
    adaptive: bool = True
    """Whether quadrature follows jumps and narrow features. Some stores were made without."""
    along_axes = True

    @property
    def dimension(self) -> int:
        return len(self.lengths)

    @property
    def bounds(self) -> Bounds:
        return tuple((0.0, length) for length in self.lengths)

    @property
    def batch(self) -> int:
        return 8 if self.dimension == 1 else 1

    def contains(self, points: Floats) -> np.ndarray:
        return np.asarray(((points >= 0) & (points <= self.lengths)).all(axis=1))

    def sides(self, modes: int) -> tuple[Side, ...]:
        return tuple(Side(length, self.boundary, modes) for length in self.lengths)

    def shape(self, modes: int) -> tuple[int, ...]:
        return (modes,) * self.dimension

    def coordinates(self, modes: int) -> dict[str, Integers]:
        return dict.fromkeys(INDEX_NAMES[: self.dimension], self.sides(modes)[0].labels)

    def within(self, modes: int) -> tuple[Any, ...]:
        return ..., *map(slice, self.shape(modes))

    def eigenvalues(self, modes: int) -> Floats:
        return self.mode_variables(modes)["eigenvalue"]

    def eigenvalue_errors(self, modes: int) -> Floats:
        return np.zeros(self.shape(modes))

    def mode_variables(self, modes: int) -> dict[str, Floats]:
        return self._variables(np.ix_(*[1.0 * side.wavenumbers for side in self.sides(modes)]))

    def _variables(self, wavenumbers: Sequence[Floats]) -> dict[str, Floats]:
        # Whole numbers are summed before scaling, so that on a cube equal eigenvalues are equal
        # floats and share their set-up.
        first, pairs = self.sides(1)[0], zip(wavenumbers, self.lengths, strict=True)
        squares: Any = sum(k**2 * (first.length / length) ** 2 for k, length in pairs)
        eigenvalues = squares * np.float64(first.turn / first.length) ** 2
        return dict(zip(INDEX_NAMES, wavenumbers, strict=False)) | {"eigenvalue": eigenvalues}

    def far_modes(self) -> list[tuple[int, dict[str, Floats]]]:
        """Some wavenumbers run, odd or even, and the others stay at their lowest values."""
        far = [np.array([2.0**20, 2.0**24]) + odd for odd in (0, 1)]
        near = [np.full(2, k) for k in (0.0, 1.0, 2.0) if k or self.boundary != "dirichlet"]
        families = itertools.product([*far, *near], repeat=self.dimension)
        counted = [(sum(int(k[0] > 2) for k in family), family) for family in families]
        return [(running, self._variables(family)) for running, family in counted if running]

    def noise_order(self, levels: Sequence[int]) -> Integers:
        """By level, so that each reads a leading stretch; then by parity along the axes."""
        index = np.indices(self.shape(levels[-1])).reshape(self.dimension, -1)
        shell = np.searchsorted(levels, index.max(axis=0), side="right")
        order = np.lexsort((*index[::-1] % 2, shell))
        return np.argsort(order).reshape(self.shape(levels[-1]))

    def on_grid(self, modes: int, axes: Sequence[Floats]) -> Callable[[Floats], Floats]:
        sides = zip(self.sides(modes), axes, strict=True)
        return functools.partial(contract, matrices=[side.functions(x) for side, x in sides])

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        sides = zip(self.sides(modes), point, strict=True)
        values = [side.functions(np.array([x]))[:, 0] for side, x in sides]
        return functools.reduce(np.multiply.outer, values)

    def sample_points(self, count: int) -> dict[str, Floats]:
        return spread_points(self.bounds, count)

    def project(self, modes: int, function: Node) -> Projection:
        return integration.project(self.sides(modes), function, self.adaptive)

    def project_samples(self, modes: int, samples: Floats) -> Floats:
        return integration.project_samples(self.sides(modes), samples)

    def integrals(self, states: Mapping[str, Floats], integrand: Node, degree: int) -> Floats:
        sides = self.sides(next(iter(states.values())).shape[-1])
        return integration.integrals(sides, states, integrand, degree, self.adaptive)

    def grid(self, modes: int, integrands: Sequence[Integrand], factor: float | None) -> BoxGrid:
        return choose_grid(self.sides(modes), integrands, factor)
