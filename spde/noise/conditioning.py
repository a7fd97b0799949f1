"""The noise of a later stretch of time, given that of the earlier ones.

Each stretch, or *leg*, is first drawn by itself, as ξ with the covariance C, by any sampler. What
is missing is the correlation between legs, and that has a low rank: the covariance of an interval
with anything beyond an end of its leg is a sum of exponentials in its distance from that end.

With these exponentials as the rows of P, and G = P C⁻¹ Pᵀ, the numbers

    z = G^(-1/2) P C⁻¹ ξ

are independent standard normals, and the rest of ξ is independent of them and of every other leg.
So the z of all legs are given their true joint covariance, leg by leg as in a Cholesky factor, and
ξ moves by Pᵀ G^(-1/2) times the change of its z. The factor's diagonal blocks are symmetric roots,
so the result does not depend on the choice of P.

Smooth noise has a C that is singular to rounding. So C is that of ξ plus a trace of white noise,
the *blur*, which is really drawn and added where z is worked out.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Complexes, Floats, Integers
from tfspde.spde.noise.covariance import Noise, ray, transforms
from tfspde.spde.noise.laws.interface import TAIL
from tfspde.spde.noise.stationary import norm_bound, solve_stationary
from tfspde.spde.noise.timegrid import TimeGrid

# The blur's variance, as a share of the covariance's norm. It is far above rounding, and moves a
# covariance by its square root at worst.
_BLUR = 1e-10
# The exponentials' rates: so many up to the inverse of the leg's length, and then this far apart in
# the logarithm. Those between are then in their span, to rounding.
_SLOW_RATES = 10
_LOG_SPACING = 0.28
# Rounding moves a conditional variance of z by about the first of these, and must not be divided
# by. A variance that is negative by the second shows that the result would be wrong.
_LEAST_VARIANCE = 1e-6
_MOST_NEGATIVE = 1e-3
_INTERVALS_AT_ONCE = 1024


class Leg(NamedTuple):
    """A stretch of time, which begins where the one before ends."""

    grid: TimeGrid
    rates: Floats
    """The decay rate that each path is convolved with. All legs have the paths in one order."""


@dataclass(frozen=True)
class Conditioning:
    """A path of the last leg moves by shapesᵀ · Σ weights·(ξ + blur·normals), summed over legs."""

    paths_by_kind: list[Integers]
    """Paths are of one kind if they have the same rate on every leg."""
    shapes: Floats
    """Shape (shapes, the last leg's intervals)."""
    weights: list[Floats]
    """For each leg; shape (kinds, shapes, its intervals)."""
    blurs: Floats
    """The blur's deviation; shape (legs, paths)."""

    def amounts(self, leg: int, first: int, blurred: Floats) -> Floats:
        """What some intervals of a leg, from `first` on, add of each shape.

        `blurred` has the shape (trajectories, intervals, paths), and the result has the shapes in
        place of the intervals.
        """
        trajectories, intervals, paths = blurred.shape
        weights = self.weights[leg][..., first : first + intervals]
        if len(weights) == 1:
            return weights[0] @ blurred
        result = np.empty((trajectories, len(self.shapes), paths))
        for of_kind, columns in zip(weights, self.paths_by_kind, strict=True):
            result[..., columns] = of_kind @ blurred[..., columns]
        return result


def typical_shapes(intervals: int) -> int:
    """How many exponentials one end of a uniform leg has. For cost estimates."""
    return min(len(_exponential_rates(1.0, 1 / intervals)), intervals)


def conditioning(noise: Noise, legs: Sequence[Leg]) -> Conditioning:
    """Of the last leg on the others. Raises FloatingPointError if rounding prevents it."""
    every_rate = np.column_stack([leg.rates for leg in legs])
    kinds, kind_of_path = np.unique(every_rate, axis=0, return_inverse=True)
    grids = [leg.grid for leg in legs]
    shortest = min(float(grid.lengths.min()) for grid in grids)
    span = sum(grid.final_time for grid in grids)
    nodes, node_weights = ray(noise, shortest, span, float(kinds.max()))
    last = len(legs) - 1
    bases = [
        _Basis(grid, nodes, has_past=number > 0, has_future=number < last)
        for number, grid in enumerate(grids)
    ]

    shapes = bases[-1].rows
    weights: list[Floats] = [np.empty((len(kinds), len(shapes), grid.size)) for grid in grids]
    blurs = np.empty((len(legs), len(kinds)))
    for kind, rates in enumerate(kinds):
        whitened = [_whiten(noise, basis, rate) for basis, rate in zip(bases, rates, strict=True)]
        changes = _last_row_of_factor(_correlations(whitened, nodes, node_weights))
        changes[-1] = changes[-1] - np.eye(len(shapes))
        for number, leg in enumerate(whitened):
            weights[number][kind] = whitened[-1].inverse_root @ changes[number] @ leg.to_normals
            blurs[number, kind] = leg.blur
    kind_of_path = kind_of_path.ravel()
    paths_by_kind = [np.flatnonzero(kind_of_path == kind) for kind in range(len(kinds))]
    return Conditioning(paths_by_kind, shapes, weights, blurs[:, kind_of_path])


class _Basis:
    """P, which serves every decay rate, as each of its rows lies on intervals of one length.

    Attributes:
        rows: P. They are orthonormal.
        lengths: The distinct lengths of the intervals.
        length_of_row: Which of them each row has.
        at_start, at_end: Each row's sums against exp(-node·distance from that end), if another leg
            lies beyond it; shape (rows, nodes).
    """

    def __init__(
        self, grid: TimeGrid, nodes: Complexes, *, has_past: bool, has_future: bool
    ) -> None:
        self.grid = grid
        self.lengths, length_of_interval = np.unique(grid.lengths, return_inverse=True)
        from_start = grid.times[:-1]
        from_end = grid.times[-1] - grid.times[1:]
        distances = []
        if has_past:
            distances.append(from_start)
        if has_future:
            distances.append(from_end)

        rates = _exponential_rates(grid.final_time, self.lengths[0])
        blocks = []
        for length in range(len(self.lengths)):
            intervals = length_of_interval == length
            columns = [np.exp(-np.outer(distance[intervals], rates)) for distance in distances]
            orthonormal = np.linalg.qr(np.hstack(columns)).Q.T
            block = np.zeros((len(orthonormal), grid.size))
            block[:, intervals] = orthonormal
            blocks.append(block)
        self.rows = np.vstack(blocks)
        self.length_of_row = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])

        self.at_start = self._sums(from_start, nodes) if has_past else None
        self.at_end = self._sums(from_end, nodes) if has_future else None

    def _sums(self, distances: Floats, nodes: Complexes) -> Complexes:
        sums = np.zeros((len(self.rows), len(nodes)), complex)
        for start in range(0, len(distances), _INTERVALS_AT_ONCE):
            some = slice(start, start + _INTERVALS_AT_ONCE)
            # The nodes rise, and the faster ones do not reach this far.
            reaching = int(np.sum(nodes.real * distances[some].min() < TAIL))
            exponentials = np.exp(-np.outer(distances[some], nodes[:reaching]))
            sums[:, :reaching] += (self.rows[:, some] @ exponentials.view(float)).view(complex)
        return sums


def _exponential_rates(duration: float, shortest: float) -> Floats:
    """From 0 to one at which nothing is left after the shortest interval."""
    slow = (1 - np.cos(np.linspace(0, np.pi, _SLOW_RATES))) / 2
    logs = np.arange(_LOG_SPACING, math.log(TAIL * duration / shortest) + 1, _LOG_SPACING)
    return np.concatenate([slow, np.exp(logs)]) / duration


class _Whitened(NamedTuple):
    """One leg at one rate."""

    basis: _Basis
    rate: float
    blur: float
    to_normals: Floats
    """The matrix that gives z."""
    inverse_root: Floats
    """G^(-1/2)."""
    root: Floats


def _whiten(noise: Noise, basis: _Basis, rate: float) -> _Whitened:
    grid = basis.grid
    if grid.uniform:
        (first_row,) = noise.autocovariance(basis.lengths[0], grid.size, np.array([rate]))
        blur_variance = _BLUR * norm_bound(first_row)
        first_row[0] += blur_variance
        solved = solve_stationary(first_row, basis.rows)
    else:
        covariance = noise.covariance(grid, rate)
        blur_variance = _BLUR * float(np.linalg.norm(covariance, 1))
        covariance[np.diag_indices(grid.size)] += blur_variance
        solved = np.linalg.solve(covariance, basis.rows.T).T

    gram = solved @ basis.rows.T
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    if not values[0] > 0:
        raise FloatingPointError("the noise's covariance is not positive definite to rounding")
    inverse_root = vectors / np.sqrt(values) @ vectors.T
    root = vectors * np.sqrt(values) @ vectors.T
    blur = math.sqrt(blur_variance)
    return _Whitened(basis, rate, blur, inverse_root @ solved, inverse_root, root)


def _correlations(
    legs: Sequence[_Whitened], nodes: Complexes, node_weights: Complexes
) -> dict[tuple[int, int], Floats]:
    """Cov(z of a leg, z of an earlier one), under their numbers. `covariance` has the formula."""
    ahead = {}
    behind = {}
    for number, leg in enumerate(legs):
        basis = leg.basis
        as_earlier, as_later = transforms(nodes, np.array(leg.rate), basis.lengths[:, None])
        if basis.at_end is not None:
            ahead[number] = basis.at_end * as_earlier[basis.length_of_row] * node_weights
        if basis.at_start is not None:
            behind[number] = basis.at_start * as_later[basis.length_of_row]

    correlations = {}
    for early, late in itertools.combinations(range(len(legs)), 2):
        gap = sum(leg.basis.grid.final_time for leg in legs[early + 1 : late])
        covariance = (behind[late] * np.exp(-nodes * gap) @ ahead[early].T).real
        correlations[late, early] = legs[late].root @ covariance @ legs[early].root
    return correlations


def _last_row_of_factor(correlations: dict[tuple[int, int], Floats]) -> list[Floats]:
    """The last row of blocks of L, where L Lᵀ has these blocks below a diagonal of identities."""
    last = max(late for late, _ in correlations)
    first_size = correlations[1, 0].shape[1]
    rows: list[list[Floats]] = [[np.eye(first_size)]]
    for late in range(1, last + 1):
        row: list[Floats] = []
        for early in range(late):
            *left_blocks, diagonal = rows[early]
            explained = sum(new @ old.T for new, old in zip(row, left_blocks, strict=True))
            row.append(np.linalg.solve(diagonal, (correlations[late, early] - explained).T).T)
        unexplained = np.eye(len(row[0])) - sum(block @ block.T for block in row)
        values, vectors = np.linalg.eigh(unexplained)
        if values[0] < -_MOST_NEGATIVE:
            raise FloatingPointError("rounding spoils the covariance of the noise with its past")
        row.append(vectors * np.sqrt(np.maximum(values, _LEAST_VARIANCE)) @ vectors.T)
        rows.append(row)
    return rows[-1]
