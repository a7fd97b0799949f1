"""Between a level's coefficients and its drift grid: by matrix products, or by FFT when large."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Integers
from .basis import SPACE_NAMES, Box, corner
from .driftgrid import DriftGrid
from .kernels.advance import Transforms
from .kernels.products import BUTTERFLY, PRODUCT
from .workspace import Workspace


def parity_layout(modes: int, dimension: int) -> Integers:
    """Where each mode stands in a level's arrays; shape (modes,) * dimension.

    Modes are grouped by their parity along every axis, and each group is a block whose sides are
    padded to a multiple of 4.
    """
    side = _side(modes)
    group = place = np.zeros((), dtype=np.int64)
    for _ in range(dimension):
        group = np.add.outer(2 * group, np.arange(modes) % 2)
        place = np.add.outer(side * place, np.arange(modes) // 2)
    return group * side**dimension + place


def layout_size(modes: int, dimension: int) -> int:
    return (2 * _side(modes)) ** dimension


def _side(modes: int) -> int:
    return 4 * math.ceil(modes / 8)


class MatrixPlan(NamedTuple):
    transforms: Transforms
    values: int
    """The offset of the grid's values."""


def matrix_plan(
    box: Box, modes: int, grid: DriftGrid, space: Workspace, u: int, f: int
) -> MatrixPlan:
    """Tables that take the coefficients at `u` to the grid, and the grid's values to `f`.

    Each parity group is transformed on the first half of every side only. Butterflies then give
    the halves and their mirror images, which halves the arithmetic.
    """
    dimension, side, half = box.dimension, _side(modes), grid.points // 2
    block, cells = side**dimension, half**dimension
    values = space.reserve(2**dimension * cells)
    scratch = [space.reserve(side * cells // half) for _ in range(dimension - 1)]
    nodes, weights = (part[:half] for part in grid.unit_rule())
    synthesis, analysis = {}, {}
    for axis, length in enumerate(box.lengths):
        functions = box.functions(modes, axis, nodes * length)
        for parity in (0, 1):
            matrix = np.zeros((side, half))
            matrix[: len(functions[parity::2])] = functions[parity::2]
            weighted, last = matrix * weights * length, axis == dimension - 1
            synthesis[axis, parity] = space.place(matrix if last else matrix.T)
            analysis[axis, parity] = space.place(weighted.T if last else weighted)

    to_grid: list[tuple[int, ...]] = []
    from_grid: list[tuple[int, ...]] = []
    for group, parities in enumerate(itertools.product((0, 1), repeat=dimension)):
        # Stage s has axes before s as modes and the others on the grid.
        stages = [values + group * cells, *scratch]
        up, down = [], []
        for axis, parity in enumerate(parities):
            count, wide = (modes + 1 - parity) // 2, half ** (dimension - 1 - axis)
            to, back, on_grid = synthesis[axis, parity], analysis[axis, parity], stages[axis]
            if axis == dimension - 1:
                rows = side**axis
                up.append((PRODUCT, on_grid, u + group * block, to, rows, half, count, side))
                down.append((PRODUCT, f + group * block, on_grid, back, rows, side, half, half))
                continue
            for outer in range(side**axis):
                there, here = on_grid + outer * half * wide, stages[axis + 1] + outer * side * wide
                up.append((PRODUCT, there, to, here, half, wide, count, side))
                down.append((PRODUCT, here, back, there, side, wide, half, half))
        to_grid += reversed(up)
        from_grid += down
    butterflies = [
        (BUTTERFLY, start, start + reach, reach, 0, 0, 0, 0)
        for reach in (cells * 2**axis for axis in range(dimension))
        for start in range(values, values + 2**dimension * cells, 2 * reach)
    ]
    tables = np.array(to_grid + butterflies), np.array(butterflies + from_grid)
    return MatrixPlan(Transforms(*tables, 2**dimension * cells), values)


def matrix_coordinates(box: Box, grid: DriftGrid) -> dict[str, Floats]:
    """The coordinates of the values of a `matrix_plan`, in their order."""
    nodes, half = grid.unit_rule()[0], grid.points // 2
    halves = np.stack([nodes[:half], nodes[::-1][:half]])
    index = np.indices((2,) * box.dimension + (half,) * box.dimension, sparse=True)
    sides = [
        halves[index[a], index[box.dimension + a]] * side for a, side in enumerate(box.lengths)
    ]
    return dict(zip(SPACE_NAMES, map(np.ravel, np.broadcast_arrays(*sides)), strict=False))


def fourier_projection(
    box: Box, points: int, state: Floats, function: Callable[[Floats], Floats]
) -> Floats:
    """The coefficients of function(u), from its values at `points` midpoints a side."""
    from scipy import fft

    modes, scale = len(state), math.sqrt(points**box.dimension / math.prod(box.lengths))
    if box.boundary != "periodic":
        there, back = (
            (fft.idstn, fft.dstn) if box.boundary == "dirichlet" else (fft.idctn, fft.dctn)
        )
        values = there(state * scale, s=(points,) * box.dimension, norm="ortho")
        return back(function(values), norm="ortho")[corner(modes, box.dimension)] / scale
    values = state * scale
    for _ in box.lengths:
        spectrum = np.zeros((points // 2 + 1, *values.shape[1:]), complex)
        spectrum.real[: (modes + 1) // 2] = values[::2]
        spectrum.imag[1 : modes // 2 + 1] = -values[1::2]
        spectrum[1:] /= math.sqrt(2)
        values = fft.irfft(np.moveaxis(spectrum, 0, -1), points, norm="ortho")
    values = function(values)
    for _ in box.lengths:
        spectrum = np.moveaxis(fft.rfft(values, axis=0, norm="ortho"), 0, -1)
        spectrum[..., 1:] *= math.sqrt(2)
        values = np.empty((*spectrum.shape[:-1], modes))
        values[..., ::2] = spectrum.real[..., : (modes + 1) // 2]
        values[..., 1::2] = -spectrum.imag[..., 1 : modes // 2 + 1]
    return values / scale
