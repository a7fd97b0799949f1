"""What a `Space` has in common on all domains whose eigenfunctions stand in one list.

`modes` names a level, and `count` is the number of functions that a level keeps. A rule's `degree`
is the number of those functions whose product it integrates.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.space.boundaries import as_condition
from tfspde.spde.space.boundaries.interface import Boundary, Ends
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import Bounds, Integrand, Projection, from_corner, spread_points
from tfspde.spde.space.points import BATCH, Piece, PointGrid, named

# A drift that is no polynomial is projected as a cubic would be.
_DEGREE_OF_OTHER_DRIFTS = 4
_MAX_DEFAULT_DEGREE = 8
# The points that a function of place is sampled at: at least, and for an array at most.
_PROJECTING_POINTS = 100_000
_MAX_PROJECTING_POINTS = 800_000
# The error that is owned up to for a feature that falls between those points.
_UNRESOLVED_ERROR = 1e-2
# Eigenvalues so large that a spectrum's slope between them is its slope at infinity.
_FAR_EIGENVALUES = (2.0**40, 2.0**48)
# Taking so many functions at a time bounds the memory.
_FUNCTIONS_AT_ONCE = 256
# Points inside the domain are picked from so many times as many between its bounds, and again
# from so many times more while they are too few. In a thin domain those found are repeated.
_TRIED_A_POINT = 4
_TRIED_IN_A_THIN_DOMAIN = 2**12
_MOST_TRIED = 2**18


class ListedSpace(ABC):
    """A level keeps the first modes^d functions, and the rest of the last one's eigenspace.

    Where the functions have a formula, subclass `ClosedForm`, which needs fewer members.
    """

    region: Region
    boundary: str | Boundary
    """The condition on all walls, or its name."""
    batch = BATCH
    along_axes = False

    @abstractmethod
    def eigenvalues(self, modes: int) -> Floats:
        """Those of -Δ that this level keeps, in rising order."""

    @abstractmethod
    def at_points(self, count: int, points: Floats) -> Callable[[Floats], Floats]:
        """A function from coefficients (count, n) to values (points, n), NaN outside."""

    @abstractmethod
    def rule(self, count: int, degree: float, *, kept: bool) -> Iterable[Piece]:
        """A quadrature rule in pieces. `kept` says that they will be used many times."""

    @abstractmethod
    def rule_size(self, count: int, degree: float) -> tuple[int, int, int]:
        """A rule's points, the multiply-adds of a transform, and the numbers in its matrices."""

    @abstractmethod
    def triangulation(self, modes: int) -> tuple[Floats, Integers]:
        """Points, and cells between them, that are fine enough to show a state."""

    def walls(self) -> Floats:
        """The boundary, as segments or triangles; shape (count, corners, coordinates)."""
        mesh = Mesh.of(*self.triangulation(1))
        return mesh.points[mesh.boundary]

    def eigenvalue_errors(self, modes: int) -> Floats:
        """Estimates of the eigenvalues' relative errors. A formula has none."""
        return np.zeros(self.shape(modes))

    def drift_grid(self, count: int, degree: float, polynomial: bool) -> PointGrid:
        """The rule for a drift. `degree` counts the function that it is projected on too."""
        return PointGrid(self, count, degree, polynomial)

    @property
    def condition(self) -> Boundary:
        return as_condition(self.boundary)

    @property
    def ends(self) -> tuple[Ends, ...]:
        return (Ends(self.condition, self.condition),) * self.dimension

    @property
    def bounds(self) -> Bounds:
        return self.region.bounds

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    def contains(self, points: Floats) -> np.ndarray:
        return self.region.contains(points)

    def count(self, modes: int) -> int:
        """The number of functions that this level keeps."""
        return len(self.eigenvalues(modes))

    def shape(self, modes: int) -> tuple[int, ...]:
        return (self.count(modes),)

    def coordinates(self, modes: int) -> dict[str, Integers]:
        first = 0 if self.condition.admits_constants else 1
        return {"mode": first + np.arange(self.count(modes))}

    def within(self, modes: int) -> tuple[Any, ...]:
        return ..., slice(self.count(modes))

    def mode_variables(self, modes: int) -> dict[str, Floats]:
        return {"eigenvalue": self.eigenvalues(modes)}

    def far_modes(self) -> list[tuple[int, dict[str, Floats]]]:
        return [(self.dimension, {"eigenvalue": np.array(_FAR_EIGENVALUES)})]

    def noise_order(self, levels: Sequence[int]) -> Integers:
        return np.arange(self.count(levels[-1]))

    def sample_points(self, count: int) -> dict[str, Floats]:
        # The region is asked, as a mesh would have to work out its basis to answer.
        tried = _TRIED_A_POINT * count
        while True:
            points = np.column_stack(list(spread_points(self.bounds, tried).values()))
            inside = points[self.region.contains(points)]
            if len(inside) >= count or (len(inside) and tried > _TRIED_IN_A_THIN_DOMAIN):
                return named(np.resize(inside, (count, self.dimension)))
            if tried > _MOST_TRIED:
                return spread_points(self.bounds, count)
            tried *= _TRIED_A_POINT

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        return _at_point(self, modes, tuple(point))

    def on_grid(self, modes: int, axes: Sequence[Floats]) -> Callable[[Floats], Floats]:
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return self.on_points(modes, points)

    def on_points(self, modes: int, points: Floats) -> Callable[[Floats], Floats]:
        """A function from coefficients (..., count) to the values at points (..., dimension)."""
        values = self.at_points(self.count(modes), points.reshape(-1, self.dimension))
        return functools.partial(_by_last_axis, values, points.shape[:-1])

    def grid(self, modes: int, integrands: Sequence[Integrand], factor: float | None) -> PointGrid:
        degree: float = 2
        exact_from: float = 0
        for integrand in integrands:
            if integrand.degree is None:
                degree = max(degree, _DEGREE_OF_OTHER_DRIFTS)
                exact_from = math.inf
            else:
                degree = max(degree, min(integrand.degree + 1, _MAX_DEFAULT_DEGREE))
                exact_from = max(exact_from, integrand.degree + 1)
        if factor is not None:
            degree = 2 * factor
        return self.drift_grid(self.count(modes), degree, polynomial=exact_from <= degree)

    def project(self, modes: int, function: Node) -> Projection:
        count = self.count(modes)
        if function == 0:
            return Projection(np.zeros(count), 0.0)
        return _projected(self, count, function)

    def project_samples(self, modes: int, samples: Floats) -> Floats:
        """The coefficients of the cubic spline through samples that span the bounds."""
        count = self.count(modes)
        degree = _degree_with(self, count, min(2 * samples.size, _MAX_PROJECTING_POINTS))
        coefficients, _ = _by_rule(self, count, degree, _spline(samples, self.bounds))
        return coefficients

    def integrals(self, states: Mapping[str, Floats], integrand: Node, degree: int) -> Floats:
        trajectories, count = next(iter(states.values())).shape
        # In whole batches, so that a trajectory's value does not depend on how many there are.
        spare = -trajectories % BATCH
        fields = {name: state for name, state in states.items() if name != "t"}
        padded = {name: np.pad(state.T, [(0, 0), (0, spare)]) for name, state in fields.items()}
        times = np.pad(states.get("t", np.zeros(trajectories)), (0, spare))
        totals = np.zeros(trajectories + spare)
        no_derivative = (0,) * self.dimension
        for piece in self.rule(count, max(degree, 2), kept=False):
            variables = {name: x[:, None] for name, x in named(piece.points).items()}
            for start in range(0, trajectories, BATCH):
                batch = slice(start, start + BATCH)
                for name, coefficients in padded.items():
                    variables[name] = piece.values(coefficients[:, batch], no_derivative)
                variables["t"] = times[batch]
                weighted = evaluate(integrand, variables) * piece.weights[:, None]
                totals[batch] += weighted.sum(axis=0)
        return totals[:trajectories]


def _by_last_axis(
    values: Callable[[Floats], Floats], shape: tuple[int, ...], coefficients: Floats
) -> Floats:
    """Apply `values`, which takes columns, to coefficients along the last axis."""
    rows = coefficients.reshape(-1, coefficients.shape[-1])
    return values(rows.T).T.reshape(*coefficients.shape[:-1], *shape)


@functools.lru_cache(maxsize=256)
def _at_point(space: ListedSpace, modes: int, point: tuple[float, ...]) -> Floats:
    """Every function of a level at one point."""
    count = space.count(modes)
    values = space.at_points(count, np.array([point]))
    blocks = []
    for start in range(0, count, _FUNCTIONS_AT_ONCE):
        unit_vectors = np.eye(count, min(_FUNCTIONS_AT_ONCE, count - start), -start)
        blocks.append(values(unit_vectors)[0])
    return np.concatenate(blocks)


def _spline(samples: Floats, bounds: Bounds) -> Callable[[Floats], Floats]:
    """The cubic spline through samples on an even grid. A NaN takes the nearest value."""
    from scipy.interpolate import NdBSpline, make_interp_spline
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(np.isnan(samples), return_distances=False, return_indices=True)
    coefficients = samples[tuple(nearest)]
    knots = []
    degrees = []
    for axis, size in enumerate(samples.shape):
        x = np.linspace(*bounds[axis], size)
        along_axis = make_interp_spline(x, coefficients, min(3, size - 1), axis=axis)
        coefficients = np.moveaxis(along_axis.c, 0, axis)
        knots.append(along_axis.t)
        degrees.append(along_axis.k)
    return NdBSpline(tuple(knots), coefficients, tuple(degrees))


def _degree_with(space: ListedSpace, count: int, points: int) -> float:
    """The degree, from 4 on, of a rule that has at least so many points."""
    degree = 4.0
    while space.rule_size(count, degree)[0] < points:
        degree *= 1.25
    return degree


def _by_rule(
    space: ListedSpace, count: int, degree: float, function: Callable[[Floats], Any]
) -> tuple[Floats, float]:
    """A function's coefficients and its norm, by the rule of this degree."""
    coefficients = np.zeros(count)
    square = 0.0
    no_derivative = (0,) * space.dimension
    with np.errstate(all="ignore"):
        for piece in space.rule(count, degree, kept=False):
            values = function(piece.points)
            weighted = values * piece.weights
            coefficients += piece.sums(weighted[:, None], no_derivative)[:, 0]
            square += float(np.sum(weighted * values))
    return coefficients, math.sqrt(square)


@functools.lru_cache(maxsize=8)
def _projected(space: ListedSpace, count: int, function: Node) -> Projection:
    """An expression's coefficients, with the difference between two rules as their error."""

    def values(points: Floats) -> Any:
        return evaluate(function, named(points))

    degree = _degree_with(space, count, _PROJECTING_POINTS)
    rough, _ = _by_rule(space, count, degree, values)
    good, norm = _by_rule(space, count, 1.3 * degree, values)
    if not math.isfinite(norm + np.linalg.norm(rough)):
        return Projection(good, math.inf)
    error = float(np.linalg.norm(good - rough)) / norm if norm else 0.0
    # Both rules can miss a narrow feature, so those are looked for by other means.
    spacing = _PROJECTING_POINTS ** (-1 / space.dimension)
    if _narrowest_feature(function, space.bounds) <= spacing / 2:
        error = max(error, _UNRESOLVED_ERROR)
    return Projection(good, error)


def _narrowest_feature(function: Node, bounds: Bounds) -> float:
    """The width of an expression's narrowest feature, as a share of the bounds along its axis."""
    corner = [low for low, _ in bounds]
    lengths = tuple(high - low for low, high in bounds)
    edges_by_axis = feature_edges(from_corner(function, corner), lengths)
    return min(np.diff(edges).min() / edges[-1] for edges in edges_by_axis)
