"""Combinations of the sensors that fall into independent groups.

On an even grid of a box, every mode looks like one of the first few, so each of those gathers its
aliases into a channel of its own. Elsewhere the sensors form one group, with a full covariance.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.fitting.record import Record
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Space
from tfspde.spde.space.quadrature import contract

MAX_COUPLED = 128
"""The most sensors in one group. Its cost grows as the cube."""
# Relative. It leaves room for coordinates and values that were saved in single precision.
_ROUNDING = 1e-5
# The same for a function's share in another's channel, which grows with the wavenumber.
_ALIAS_ROUNDING = 2e-3
_MAX_BASIS_VALUES = 2**25
# The sensors are taken to resolve functions whose Gram matrix has a condition below this.
_MAX_CONDITION = 1e8
_MAX_PATTERNS = 2**14


@dataclass(frozen=True)
class Loadings:
    """How each mode shows in the channels: in one group, with a value for each of its members."""

    group: Integers
    values: Floats


@dataclass(frozen=True)
class Channels:
    record: Record
    """Of the sensors that are used. On a grid the last axis varies fastest."""
    points: Floats
    """Their places, of the shape (sensors, dimension)."""
    matrices: tuple[Floats, ...] = ()
    """From sensors to independent channels, one for each axis. With none they are one group."""
    kept_modes: Integers | None = None
    """If the data are a sum of the study's modes and nothing else: that of each channel."""
    left_out: int = 0
    """The number of sensors that have data, and are too many to be used."""

    @property
    def groups(self) -> int:
        return math.prod(matrix.shape[1] for matrix in self.matrices)

    @property
    def members(self) -> int:
        return 1 if self.matrices else len(self.points)

    def of(self, by_sensor: Floats) -> Floats:
        """From the shape (..., sensors) to (..., groups, members)."""
        leading = by_sensor.shape[:-1]
        if self.matrices:
            on_grid = by_sensor.reshape(*leading, *map(len, self.matrices))
            by_sensor = contract(on_grid, self.matrices)
        return by_sensor.reshape(*leading, self.groups, self.members)

    def transposed(self, by_channel: Floats) -> Floats:
        """The transpose of `of`."""
        leading = by_channel.shape[:-2]
        if self.matrices:
            on_grid = by_channel.reshape(*leading, *(matrix.shape[1] for matrix in self.matrices))
            by_channel = contract(on_grid, [matrix.T for matrix in self.matrices])
        return by_channel.reshape(*leading, -1)

    def squared(self) -> "Channels":
        """With the square of each entry of the transform, which then acts on variances."""
        return dataclasses.replace(self, matrices=tuple(map(np.square, self.matrices)))

    @functools.cached_property
    def noise_gains(self) -> Floats:
        """Each group's covariance for independent sensors of unit variance."""
        if not self.matrices:
            return np.eye(self.members)[None]
        by_axis = [np.square(matrix).sum(axis=0) for matrix in self.matrices]
        return functools.reduce(np.multiply.outer, by_axis).reshape(-1, 1, 1)

    @functools.cached_property
    def log_jacobian(self) -> float:
        """Turns a density of the channels at one time into one of the sensors."""
        total = 0.0
        for matrix in self.matrices:
            copies = self.groups // matrix.shape[1]
            total += copies * np.linalg.slogdet(matrix.T @ matrix)[1] / 2
        return float(total)

    def loadings(self, space: Space, modes: int) -> Loadings:
        count = math.prod(space.shape(modes))
        if self.kept_modes is not None:
            group = np.zeros(count, int)
            group[self.kept_modes] = np.arange(self.groups)
            is_kept = np.isin(np.arange(count), self.kept_modes)
            return Loadings(group, is_kept[:, None].astype(float))
        if not self.matrices:
            return Loadings(np.zeros(count, int), basis_at(space, modes, self.points))

        group = np.zeros((), int)
        values = np.ones(())
        functions = _along_axes(space, modes, _distinct_coordinates(self.points))
        for of_axis, matrix in zip(functions, self.matrices, strict=True):
            shares = of_axis @ matrix
            alias = np.abs(shares).argmax(axis=1)
            group = np.add.outer(group * matrix.shape[1], alias)
            values = np.multiply.outer(values, shares[np.arange(len(shares)), alias])
        return Loadings(group.ravel(), values.reshape(-1, 1))


def basis_at(space: Space, modes: int, points: Floats) -> Floats:
    """Every function of a level at every point; shape (functions, points)."""
    if isinstance(space, ListedSpace):
        return space.on_points(modes, points)(np.eye(space.count(modes)))
    if not space.dimension:
        return np.ones((1, len(points)))
    values = np.ones((1, len(points)))
    for of_axis in _along_axes(space, modes, list(points.T)):
        values = (values[:, None] * of_axis).reshape(-1, len(points))
    return values


def as_one_group(record: Record, points: Floats) -> Channels:
    """If the sensors are too many, those are kept that lie farthest apart."""
    if len(points) <= MAX_COUPLED:
        return Channels(record, points)
    chosen = [int(record.observed.sum(axis=(0, 1)).argmax())]
    distances = np.full(len(points), np.inf)
    while len(chosen) < MAX_COUPLED:
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    chosen.sort()
    thinned = Record(record.times, record.values[:, :, chosen])
    return Channels(thinned, points[chosen], left_out=len(points) - MAX_COUPLED)


def on_a_grid(record: Record, points: Floats, space: Space, modes: int) -> Channels | None:
    """A channel for each sensor, if they are a grid on which the modes alias without mixing.

    `modes` is a level with about twice as many functions along each axis as points, or more.
    """
    axes = _distinct_coordinates(points)
    if not isinstance(space, Box) or math.prod(map(len, axes)) != len(points):
        return None
    matrices = []
    for functions in _along_axes(space, modes, axes):
        matrix = _separating_matrix(functions)
        if matrix is None:
            return None
        matrices.append(matrix)
    order = np.lexsort(points.T[::-1])
    if len(np.unique(points, axis=0)) < len(points):
        return None
    return Channels(
        Record(record.times, record.values[:, :, order]), points[order], tuple(matrices)
    )


def in_the_span(
    record: Record, points: Floats, space: Space, modes: int, kept_modes: Integers, shapes: Floats
) -> Channels | None:
    """A channel for each kept mode, if the data change only by sums of this level's functions.

    Simulated fields do, on more points than they have modes. Sensors that are missing at some time
    then follow from the others. `shapes` are further functions by which the data may change, at
    the points.
    """
    count = math.prod(space.shape(modes))
    if not count < len(points) <= _MAX_BASIS_VALUES // count:
        return None
    snapshots = record.values.reshape(-1, len(points))
    fullest = np.argsort(np.isnan(snapshots).sum(axis=1), kind="stable")
    used = ~np.isnan(snapshots[fullest[0]])
    reference = snapshots[fullest[0], used]
    changes = snapshots[:, used] - reference
    functions = basis_at(space, modes, points[used])

    spanning = _with_new_directions(functions, shapes[:, used])

    # Most data fail on their first few snapshots.
    if _completed(changes[fullest[1:4]], spanning) is None:
        return None
    completed = _completed(changes, spanning)
    if completed is None:
        return None
    values = (completed + reference).reshape(*record.values.shape[:2], -1)
    matrix = np.linalg.solve(functions @ functions.T, functions).T
    return Channels(
        Record(record.times, values), points[used], (matrix[:, kept_modes],), kept_modes
    )


def informative_sensors(record: Record, points: Floats, space: Space, modes: int) -> np.ndarray:
    """Which sensors have data, are not where every function is 0, and repeat no other's series.

    A grid that includes the walls has such sensors: on Dirichlet's, and on both periodic ones.
    """
    informative = record.observed.sum(axis=1).max(axis=0) > 1
    if not space.dimension:
        return informative
    functions = basis_at(space, modes, points)
    sizes = np.linalg.norm(functions, axis=0)
    informative &= sizes > _ROUNDING * np.nanmax(sizes)
    for axis, (low, high) in enumerate(space.bounds):
        if isinstance(space, Box) and space.ends[axis].low.periodic:
            from_low = (points[:, axis] - low) / (high - low)
            if (from_low < _ROUNDING).any():
                informative &= from_low < 1 - _ROUNDING
    return informative


def _distinct_coordinates(points: Floats) -> list[Floats]:
    return [np.unique(coordinates) for coordinates in points.T]


def _along_axes(space: Space, modes: int, axes: list[Floats]) -> list[Floats]:
    """Each side's functions at these coordinates."""
    assert isinstance(space, Box)
    return [
        side.functions(coordinates - low)
        for side, coordinates, (low, _) in zip(space.sides(modes), axes, space.bounds, strict=True)
    ]


def _separating_matrix(functions: Floats) -> Floats | None:
    """The matrix that takes each row to a multiple of a unit vector, if there is one."""
    points = functions.shape[1]
    sizes = np.linalg.norm(functions, axis=1)
    visible = functions[sizes > _ALIAS_ROUNDING * sizes.max()]
    first = visible[:points]
    if len(first) < points or np.linalg.cond(first) > math.sqrt(_MAX_CONDITION):
        return None
    matrix = np.linalg.inv(first)
    shares = np.abs(visible[: 2 * points + 2] @ matrix)
    beside_the_largest = shares.sum(axis=1) - shares.max(axis=1)
    return matrix if beside_the_largest.max() < _ALIAS_ROUNDING * math.sqrt(points) else None


def _with_new_directions(functions: Floats, shapes: Floats) -> Floats:
    """The functions, and rows of their size for what the shapes have beyond them."""
    if not len(shapes):
        return functions
    coefficients, *_ = np.linalg.lstsq(functions.T, shapes.T)
    _, sizes, directions = np.linalg.svd(shapes - coefficients.T @ functions, full_matrices=False)
    is_new = sizes > _ROUNDING**2 * np.linalg.norm(shapes)
    return np.vstack([functions, directions[is_new] * np.linalg.norm(functions[0])])


def _completed(snapshots: Floats, functions: Floats) -> Floats | None:
    """With their missing values, if each is a sum of the functions. Empty snapshots stay so."""
    patterns, pattern_of = np.unique(~np.isnan(snapshots), axis=0, return_inverse=True)
    if len(patterns) > _MAX_PATTERNS or not patterns.any():
        return None
    completed = np.full_like(snapshots, np.nan)
    for number, seen in enumerate(patterns):
        if seen.sum() <= len(functions):
            continue
        gram = functions[:, seen] @ functions[:, seen].T
        if np.linalg.cond(gram, 1) > _MAX_CONDITION:
            continue
        rows = pattern_of == number
        coefficients = np.linalg.solve(gram, functions[:, seen] @ snapshots[rows][:, seen].T)
        completed[rows] = coefficients.T @ functions

    errors = np.abs(completed - snapshots)
    is_checked = ~np.isnan(errors)
    if is_checked.sum() < np.count_nonzero(~np.isnan(snapshots)) / 2:
        return None
    is_exact = errors[is_checked].max() < _ROUNDING * np.nanmax(np.abs(snapshots)) / 10
    return completed if is_exact else None
