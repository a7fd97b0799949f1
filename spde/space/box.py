"""A box as a `Space`: products of the functions of its sides. `Space` explains each member."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Node
from tfspde.spde.space import integration
from tfspde.spde.space.axis_modes import Shape, shape_for
from tfspde.spde.space.boundaries import CONDITIONS
from tfspde.spde.space.boundaries.interface import Ends
from tfspde.spde.space.dealiasing import BoxGrid, choose_grid
from tfspde.spde.space.interface import Bounds, Integrand, Projection, from_corner, spread_points
from tfspde.spde.space.quadrature import contract
from tfspde.spde.space.side import Side

INDEX_NAMES = ("i", "j", "k")
"""What a study calls the wavenumber along each axis."""

# Two wavenumbers so large that a spectrum has settled into its power law there.
_FAR_WAVENUMBERS = np.array([2.0**20, 2.0**24])
# The wavenumbers that stay go up to this, and so many modes of any side have them all.
_HIGHEST_STAYING = 2
_STAYING_MODES = 4
# In one dimension each lane of the compiled loop takes a trajectory.
_TRAJECTORIES_ON_A_LINE = 8
# The share of its distance from 0 by which rounding may misplace the far wall of a moved box.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class Box:
    lengths: tuple[float, ...]
    boundary: str | tuple[Ends, ...] = "dirichlet"
    """The name of the condition on all walls, in `boundaries.CONDITIONS`, or those of each axis."""
    adaptive: bool = True
    """Whether quadrature follows jumps and narrow features."""
    origin: tuple[float, ...] = ()
    """The lowest corner, or empty for 0. Only `sides` measure from there, and nothing else."""
    axis_modes: tuple[Shape, ...] = ()
    """The shapes of the study's levels, or empty if every axis has as many modes."""
    along_axes = True

    @property
    def dimension(self) -> int:
        return len(self.lengths)

    @property
    def ends(self) -> tuple[Ends, ...]:
        if isinstance(self.boundary, str):
            condition = CONDITIONS[self.boundary]
            return (Ends(condition, condition),) * self.dimension
        return self.boundary

    @property
    def corner(self) -> tuple[float, ...]:
        """The lowest one."""
        return self.origin or (0.0,) * self.dimension

    @property
    def bounds(self) -> Bounds:
        sides = zip(self.corner, self.lengths, strict=True)
        return tuple((low, low + length) for low, length in sides)

    @property
    def batch(self) -> int:
        return _TRAJECTORIES_ON_A_LINE if self.dimension == 1 else 1

    def contains(self, points: Floats) -> np.ndarray:
        low, high = np.transpose(self.bounds)
        slack = _ROUNDING * np.where(low == 0, 0, np.abs(low) + np.abs(high))
        between_walls = (points >= low) & (points <= high + slack)
        return np.asarray(between_walls.all(axis=1))

    def sides(self, modes: int) -> tuple[Side, ...]:
        """The basis along each axis, as functions of the distance from the `corner`."""
        return self._sides_of(self.shape(modes))

    def _sides_of(self, shape: Sequence[int]) -> tuple[Side, ...]:
        return tuple(map(Side, self.lengths, self.ends, shape))

    def shape(self, modes: int) -> tuple[int, ...]:
        if self.axis_modes:
            return shape_for(modes, self.axis_modes, [ends.periodic for ends in self.ends])
        return (modes,) * self.dimension

    def coordinates(self, modes: int) -> dict[str, Integers]:
        sides = self.sides(modes)
        return {name: side.labels for name, side in zip(INDEX_NAMES, sides, strict=False)}

    def within(self, modes: int) -> tuple[Any, ...]:
        return ..., *map(slice, self.shape(modes))

    def eigenvalues(self, modes: int) -> Floats:
        return self.mode_variables(modes)["eigenvalue"]

    def eigenvalue_errors(self, modes: int) -> Floats:
        return np.zeros(self.shape(modes))

    def mode_variables(self, modes: int) -> dict[str, Floats]:
        wavenumbers = [side.wavenumbers.astype(float) for side in self.sides(modes)]
        return self._variables(np.ix_(*wavenumbers))

    def _variables(self, wavenumbers: Sequence[Floats]) -> dict[str, Floats]:
        """These wavenumbers by the names of their axes, and the eigenvalue that they have."""
        # Whole numbers are summed before scaling, so that on a cube equal eigenvalues are equal
        # floats and share their set-up.
        sides = self.sides(1)
        first = sides[0]
        squares: Any = 0
        for k, side in zip(wavenumbers, sides, strict=True):
            unit = first.length / side.length * (side.turn / first.turn)
            squares = squares + k**2 * unit**2
        variables = dict(zip(INDEX_NAMES, wavenumbers, strict=False))
        variables["eigenvalue"] = squares * np.float64(first.turn / first.length) ** 2
        return variables

    def far_modes(self) -> list[tuple[int, dict[str, Floats]]]:
        """Some wavenumbers run, even or odd, and the others stay at their lowest values."""
        running = [_FAR_WAVENUMBERS, _FAR_WAVENUMBERS + 1]
        by_axis = []
        for side in self._sides_of((_STAYING_MODES,) * self.dimension):
            lowest = np.unique(side.wavenumbers[side.wavenumbers <= _HIGHEST_STAYING])
            by_axis.append(running + [np.full(2, float(k)) for k in lowest])
        families = []
        for wavenumbers in itertools.product(*by_axis):
            running_axes = sum(1 for k in wavenumbers if k[0] >= _FAR_WAVENUMBERS[0])
            if running_axes:
                families.append((running_axes, self._variables(wavenumbers)))
        return families

    def noise_order(self, levels: Sequence[int]) -> Integers:
        """By level, so that each reads a leading stretch; then by parity along the axes."""
        shape = self.shape(levels[-1])
        indices = np.indices(shape).reshape(self.dimension, -1)
        counts_by_axis = np.transpose([self.shape(modes) for modes in levels])
        first_level_by_axis = [
            np.searchsorted(counts, along_axis, side="right")
            for counts, along_axis in zip(counts_by_axis, indices, strict=True)
        ]
        first_level = np.max(first_level_by_axis, axis=0)
        parities = indices % 2
        # The last key counts most.
        order = np.lexsort((*parities[::-1], first_level))
        return np.argsort(order).reshape(shape)

    def on_grid(self, modes: int, axes: Sequence[Floats]) -> Callable[[Floats], Floats]:
        sides = zip(self.sides(modes), axes, self.corner, strict=True)
        matrices = [side.functions(np.subtract(x, low)) for side, x, low in sides]
        return functools.partial(contract, matrices=matrices)

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        sides = zip(self.sides(modes), np.subtract(point, self.corner), strict=True)
        values = [side.functions(np.array([x]))[:, 0] for side, x in sides]
        return functools.reduce(np.multiply.outer, values)

    def sample_points(self, count: int) -> dict[str, Floats]:
        return spread_points(self.bounds, count)

    def project(self, modes: int, function: Node) -> Projection:
        function = from_corner(function, self.corner)
        return integration.project(self.sides(modes), function, self.adaptive)

    def project_samples(self, modes: int, samples: Floats) -> Floats:
        return integration.project_samples(self.sides(modes), samples)

    def integrals(self, states: Mapping[str, Floats], integrand: Node, degree: int) -> Floats:
        _, *shape = next(iter(states.values())).shape
        integrand = from_corner(integrand, self.corner)
        return integration.integrals(
            self._sides_of(shape), states, integrand, degree, self.adaptive
        )

    def grid(self, modes: int, integrands: Sequence[Integrand], factor: float | None) -> BoxGrid:
        grid = choose_grid(self.sides(modes), integrands, factor)
        return dataclasses.replace(grid, corner=self.corner)
