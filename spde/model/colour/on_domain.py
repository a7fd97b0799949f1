"""A stationary covariance in the basis of a domain that is no box.

With the functions set to 0 outside the domain, Q_mn = Σ k̂(ω) φ̂_m(ω)* φ̂_n(ω) over the frequencies
of a periodic box that is over twice as long. The transform k̂ has the kernel's kink in it exactly.
The φ̂ come from the domain's own rule, whose points are spread onto an even grid by B-splines.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.colour.lags import LagWeights, Reach
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.points import Piece
from tfspde.spde.space.quadrature import contract

# The grid holds frequencies up to so many times the highest mode's.
_OVERSAMPLING = 3
# By dimension: the least cells along the longest side, and the order of the splines.
_LEAST_CELLS = (1024, 64, 20)
_SPLINE_ORDERS = (6, 6, 4)
_FEWEST_CELLS_OF_A_SIDE = 16
_POINTS_A_CELL = 3
# In lengths of the domain. Between 1 and half of this, the kernel fades out.
_PERIOD = 2.5
# erfc is within 1e-6 of its limits at this distance from 0.
_FADED = 3.4
_NUMBERS_AT_ONCE = 2**22
_FEWEST_MODES_AT_ONCE = 8
# A rule of this degree integrates the product of two functions.
_LEAST_DEGREE = 2.0

_SECONDS_A_CELL_AND_MODE = 2e-6
_LEAST_SECONDS = 0.1


def matrix_on_domain(
    covariance: LagWeights,
    space: ListedSpace,
    modes: int,
    fineness: float,
    scales: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> Floats:
    """Q for one level. `scales` gives factors a and b at some points, for a(x)·k(x2 - x)·b(x2)."""
    from scipy import fft

    count = space.count(modes)
    lows, highs = np.transpose(space.bounds)
    extents = highs - lows
    highest = math.sqrt(space.eigenvalues(modes)[-1])
    density = max(
        _LEAST_CELLS[space.dimension - 1] / extents.max(), _OVERSAMPLING * highest / np.pi
    )
    cells = np.ceil(fineness * np.maximum(density * extents, _FEWEST_CELLS_OF_A_SIDE)).astype(int)
    spacings = extents / cells
    shape = [fft.next_fast_len(math.ceil(_PERIOD * each), real=True) for each in cells]
    symbol = _symbol(covariance, extents, spacings, shape, fineness)

    pieces = rule_with(space, count, _POINTS_A_CELL * math.prod(cells))
    points = np.concatenate([piece.points for piece in pieces])
    weights = np.concatenate([piece.weights for piece in pieces])
    places = np.clip((points - lows) / spacings, 0, cells)
    spreading = _spreading(places, weights, cells)
    of_first, of_second = scales(points) if scales else np.ones((2, len(points)))
    used = (cells + _SPLINE_ORDERS[space.dimension - 1] - 1).tolist()
    ends = np.cumsum([len(piece.weights) for piece in pieces])

    underived = (0,) * space.dimension
    axes = tuple(range(1, space.dimension + 1))
    at_once = max(_NUMBERS_AT_ONCE // max(len(points), math.prod(shape)), _FEWEST_MODES_AT_ONCE)
    matrix = np.zeros((count, count))
    for start in range(0, count, at_once):
        units = np.eye(count, min(at_once, count - start), -start)
        values = np.concatenate([piece.values(units, underived) for piece in pieces])
        values *= of_second[:, None]
        moments = (spreading.T @ values).T.reshape(-1, *used)
        convolved = fft.irfftn(fft.rfftn(moments, shape, axes) * symbol, shape, axes)
        on_grid = convolved[(..., *map(slice, used))].reshape(len(moments), -1)
        weighted = np.split(of_first[:, None] * (spreading @ on_grid.T), ends[:-1])
        for piece, part in zip(pieces, weighted, strict=True):
            matrix[:, start : start + at_once] += piece.sums(part, underived)
    return matrix


def seconds_on_domain(dimension: int, modes: int) -> float:
    cells = max(_LEAST_CELLS[dimension - 1], _OVERSAMPLING * modes) ** dimension
    return _LEAST_SECONDS + _SECONDS_A_CELL_AND_MODE * cells * modes**dimension


def rule_with(
    space: ListedSpace, count: int, points: float, degree: float = _LEAST_DEGREE
) -> list[Piece]:
    """A rule for the first `count` functions, with at least so many points and this degree."""
    while space.rule_size(count, degree)[0] < points:
        degree *= 1.1
    return list(space.rule(count, degree, kept=False))


def _symbol(
    covariance: LagWeights, extents: Floats, spacings: Floats, shape: Sequence[int], fineness: float
) -> Floats:
    """k̂ at the frequencies of a real FFT, with the smoothing by two splines undone."""
    from scipy.special import erfc

    order = _SPLINE_ORDERS[len(shape) - 1]
    reaches = [Reach(size * h / 2, np.pi / h) for size, h in zip(shape, spacings, strict=True)]
    nodes, weights = covariance(reaches, fineness)
    matrices = []
    for axis, lags in enumerate(nodes):
        is_last = axis == len(shape) - 1
        turns = np.fft.rfftfreq(shape[axis]) if is_last else np.fft.fftfreq(shape[axis])
        # From -1 at the longest lag in the domain to 1 at half the period.
        beyond = 2 * (np.abs(lags) - extents[axis]) / (reaches[axis].length - extents[axis]) - 1
        fading = erfc(_FADED * beyond) / 2
        waves = np.exp(-2j * np.pi * np.outer(lags / spacings[axis], turns))
        matrices.append(fading[:, None] * waves / np.sinc(turns) ** (2 * order) / spacings[axis])
    return contract(weights, matrices).real


def _spreading(places: Floats, weights: Floats, cells: np.ndarray) -> Any:
    """The sparse matrix of each point's weight times each spline there; shape (points, splines)."""
    from scipy.interpolate import BSpline
    from scipy.sparse import csr_array

    order = _SPLINE_ORDERS[len(cells) - 1]
    count = len(places)
    values = weights[:, None]
    columns = np.zeros((count, 1), dtype=int)
    splines = 1
    for place, size in zip(places.T, cells, strict=True):
        knots = np.arange(1.0 - order, size + order)
        along_axis = BSpline.design_matrix(place, knots, order - 1)
        width = along_axis.shape[1]
        values = values[:, :, None] * along_axis.data.reshape(count, 1, order)
        columns = columns[:, :, None] * width + along_axis.indices.reshape(count, 1, order)
        values = values.reshape(count, -1)
        columns = columns.reshape(count, -1)
        splines *= width
    row_starts = np.arange(count + 1) * values.shape[1]
    return csr_array((values.ravel(), columns.ravel(), row_starts), shape=(count, splines))
