"""What a `Space` has in common on all domains whose eigenfunctions stand in one list."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Call, Node, bind, evaluate
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Bounds, Integrand, Projection, spread_points
from tfspde.spde.space.points import BATCH, Piece, PointGrid, named

_MAX_DEFAULT_DEGREE = 8
# The points that a function of place is sampled at, at least.
_PROJECTING_POINTS = 100_000


class ListedSpace(ABC):
    """A level keeps the first modes^d functions, and the rest of the last one's eigenspace."""

    boundary: str
    batch = BATCH
    along_axes = False

    @property
    @abstractmethod
    def bounds(self) -> Bounds: ...

    @abstractmethod
    def eigenvalues(self, modes: int) -> Floats: ...

    @abstractmethod
    def contains(self, points: Floats) -> np.ndarray: ...

    @abstractmethod
    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        """A function from coefficients (count, n) to values (points, n), NaN outside."""

    @abstractmethod
    def rule(self, count: int, degree: float, *, kept: bool) -> Iterable[Piece]: ...

    @abstractmethod
    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]: ...

    @abstractmethod
    def drift_grid(self, count: int, degree: float, polynomial: bool) -> PointGrid:
        """For products of this degree, with the function that they are projected on."""

    @abstractmethod
    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        """Points, and cells between them, that are fine enough to show a state."""

    @abstractmethod
    def walls(self) -> Floats:
        """The boundary, as segments or triangles; shape (count, corners, coordinates)."""

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    def shape(self, modes: int) -> tuple[int, ...]:
        return self.eigenvalues(modes).shape

    def coordinates(self, modes: int) -> dict[str, Integers]:
        return {"mode": np.arange(*self.shape(modes)) + (self.boundary == "dirichlet")}

    def within(self, modes: int) -> tuple[Any, ...]:
        return ..., slice(*self.shape(modes))

    def mode_variables(self, modes: int) -> dict[str, Floats]:
        return {"eigenvalue": self.eigenvalues(modes)}

    def far_modes(self) -> list[tuple[int, dict[str, Floats]]]:
        return [(self.dimension, {"eigenvalue": np.array([2.0**40, 2.0**48])})]

    def noise_order(self, levels: Sequence[int]) -> Integers:
        return np.arange(*self.shape(levels[-1]))

    def sample_points(self, count: int) -> dict[str, Floats]:
        return spread_points(self.bounds, count)

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        return _at_point(self, modes, tuple(point))

    def on_grid(self, modes: int, axes: Sequence[Floats]) -> Callable[[Floats], Floats]:
        return self.on_points(modes, np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))

    def on_points(self, modes: int, points: Floats) -> Callable[[Floats], Floats]:
        """As `on_grid`, for points of the shape (..., dimension)."""
        values = self.at_points(self.shape(modes)[0], points.reshape(-1, self.dimension))
        return functools.partial(_by_last_axis, values, points.shape[:-1])

    def grid(self, modes: int, integrands: Sequence[Integrand], factor: float | None) -> PointGrid:
        needs = [math.inf if each.degree is None else each.degree + 1 for each in integrands]
        defaults = [4 if need == math.inf else min(need, _MAX_DEFAULT_DEGREE) for need in needs]
        degree = max([2, *defaults]) if factor is None else 2 * factor
        return self.drift_grid(self.shape(modes)[0], degree, all(need <= degree for need in needs))

    def project(self, modes: int, function: Node) -> Projection:
        count = self.shape(modes)[0]
        if function == 0:
            return Projection(np.zeros(count), 0.0)
        return _projected(self, count, function)

    def project_samples(self, modes: int, samples: Floats) -> Floats:
        """Of the cubic spline through samples that span the bounds. NaN takes the nearest value."""
        from scipy.interpolate import NdBSpline, make_interp_spline
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(np.isnan(samples), None, False, True)
        coefficients, splines = samples[tuple(nearest)], []
        for axis, (ends, size) in enumerate(zip(self.bounds, samples.shape, strict=True)):
            x = np.linspace(*ends, size)
            splines.append(make_interp_spline(x, coefficients, min(3, size - 1), axis=axis))
            coefficients = np.moveaxis(splines[-1].c, 0, axis)
        spline = NdBSpline(tuple(s.t for s in splines), coefficients, tuple(s.k for s in splines))
        count = self.shape(modes)[0]
        return self._moments(count, self._degree_for(count, 2 * samples.size), spline)[0]

    def integrals(self, states: Mapping[str, Floats], integrand: Node, degree: int) -> Floats:
        rows, count = next(iter(states.values())).shape
        # In whole batches, so that a trajectory's value does not depend on how many there are.
        spare = (0, 0), (0, -rows % BATCH)
        padded = {name: np.pad(state.T, spare) for name, state in states.items()}
        result, plain = np.zeros(rows + spare[1][1]), (0,) * self.dimension
        for piece in self.rule(count, max(degree, 2), kept=False):
            places = {name: x[:, None] for name, x in named(piece.points).items()}
            for start in range(0, rows, BATCH):
                part = slice(start, start + BATCH)
                fields = {name: piece.values(c[:, part], plain) for name, c in padded.items()}
                values = evaluate(integrand, places | fields) * piece.weights[:, None]
                result[part] += values.sum(axis=0)
        return result[:rows]

    def _degree_for(self, count: int, points: int) -> float:
        """Of the first rule from the fourth degree on with so many points."""
        degree, most = 4.0, min(points, 8 * _PROJECTING_POINTS)
        while self.rule_size(count, degree)[0] < most:
            degree *= 1.25
        return degree

    def _moments(
        self, count: int, degree: float, function: Callable[[Floats], Any]
    ) -> tuple[Floats, float]:
        """The coefficients, and the function's norm."""
        coefficients, square = np.zeros(count), 0.0
        with np.errstate(all="ignore"):
            for piece in self.rule(count, degree, kept=False):
                weighted = (values := function(piece.points)) * piece.weights
                coefficients += piece.sums(weighted[:, None], (0,) * self.dimension)[:, 0]
                square += float(np.sum(weighted * values))
        return coefficients, math.sqrt(square)


def _by_last_axis(
    values: Callable[[Floats], Floats], shape: tuple[int, ...], coefficients: Floats
) -> Floats:
    flat = coefficients.reshape(-1, coefficients.shape[-1])
    return values(flat.T).T.reshape(*coefficients.shape[:-1], *shape)


@functools.lru_cache(maxsize=256)
def _at_point(space: ListedSpace, modes: int, point: tuple[float, ...]) -> Floats:
    count = space.shape(modes)[0]
    values = space.at_points(count, np.array([point]))
    blocks = (np.eye(count, min(256, count - n), -n) for n in range(0, count, 256))
    return np.concatenate([values(block)[0] for block in blocks])


@functools.lru_cache(maxsize=8)
def _projected(space: ListedSpace, count: int, function: Node) -> Projection:
    """By two rules. Both can miss a narrow feature, so those are looked for by other means."""
    degree = space._degree_for(count, _PROJECTING_POINTS)
    (rough, _), (good, norm) = (
        space._moments(count, own, lambda points: evaluate(function, named(points)))
        for own in (degree, 1.3 * degree)
    )
    if not math.isfinite(norm + np.linalg.norm(rough)):
        return Projection(good, math.inf)
    error = float(np.linalg.norm(good - rough)) / norm if norm else 0.0
    corner = {
        x: Call("+", (x, low)) for x, (low, _) in zip(SPACE_NAMES, space.bounds, strict=False)
    }
    lengths = tuple(high - low for low, high in space.bounds)
    edges = feature_edges(bind(function, corner), lengths)
    narrowest = min(np.diff(own).min() / own[-1] for own in edges)
    resolved = narrowest > 0.5 * _PROJECTING_POINTS ** (-1 / space.dimension)
    return Projection(good, error if resolved else max(error, 1e-2))
