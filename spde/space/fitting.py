"""From values on any product of coordinates to the coefficients that fit them best.

The fit is by least squares, with each point weighted by the space around it. So a sum of the modes
comes back to rounding. Modes that the points cannot tell from earlier ones are left at 0.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.box import Box
from tfspde.spde.space.interface import SPACE_NAMES, Space

# A mode is resolved if, on the points, this much of its norm of 1 is apart from the earlier modes.
_LEAST_NEW_PART = 0.3
# Of the matrix of all modes at all points, on a domain.
_MAX_ENTRIES = 2**26
_ROUNDING = 1e-6


class FitError(ValueError):
    """These points cannot give a level's coefficients."""


class ModeFit:
    """From values (..., points, ...) on rising coordinates to coefficients (..., modes, ...).

    Values outside a domain are ignored. Raises `FitError`.
    """

    def __init__(self, space: Space, modes: int, axes: Sequence[Floats]) -> None:
        self._dimension = space.dimension
        self._inside: np.ndarray | None = None
        self._matrices: list[Floats] = []
        widths = [_widths(space, axis, x) for axis, x in enumerate(axes)]
        if isinstance(space, Box):
            for side, x, width, (low, _) in zip(
                space.sides(modes), axes, widths, space.bounds, strict=True
            ):
                self._matrices.append(_least_squares(side.functions(x - low), width))
        elif space.dimension:
            (count,) = space.shape(modes)
            points = math.prod(map(len, axes))
            if count * points > _MAX_ENTRIES:
                raise FitError(f"{points} points are too many to fit {count} modes to; take fewer")
            functions = space.on_grid(modes, axes)(np.eye(count))
            self._inside = ~np.isnan(functions[0])
            areas = functools.reduce(np.multiply.outer, widths)
            self._matrices.append(_least_squares(functions[:, self._inside], areas[self._inside]))

    @property
    def resolves_all(self) -> bool:
        """Whether no mode is left at 0."""
        return all(matrix[:, -1].any() for matrix in self._matrices)

    def __call__(self, values: Floats) -> Floats:
        if not self._dimension:
            return values[..., None]
        if self._inside is not None:
            return values[..., self._inside] @ self._matrices[0]
        # Each takes the first axis of the points and puts its modes last, so they end in order.
        for matrix in self._matrices:
            values = np.moveaxis(values, -self._dimension, -1) @ matrix
        return values


def _widths(space: Space, axis: int, x: Floats) -> Floats:
    """The part of an axis that is nearest to each point."""
    low, high = space.bounds[axis]
    before = x[0] - low
    after = high - x[-1]
    widest = np.diff(x).max() if len(x) > 1 else math.inf
    if max(before, after) > widest * (1 + _ROUNDING):
        raise FitError(
            f"{SPACE_NAMES[axis]} goes from {x[0]:g} to {x[-1]:g}, and must come within one "
            f"spacing of {low:g} and of {high:g}"
        )
    if space.ends[axis].periodic:
        before = (before + after) / 2
        after = before
    edges = np.concatenate([[x[0] - max(before, 0)], (x[1:] + x[:-1]) / 2, [x[-1] + max(after, 0)]])
    return np.diff(edges)


def _least_squares(functions: Floats, weights: Floats) -> Floats:
    """From functions (modes, points) to the matrix (points, modes) that fits the resolved ones."""
    roots = np.sqrt(weights)[:, None]
    orthonormal, triangle = np.linalg.qr(roots * functions.T)
    is_new = np.abs(triangle.diagonal()) > _LEAST_NEW_PART
    resolved = int(np.logical_and.accumulate(is_new).sum())
    if not resolved:
        raise FitError("its points are too few to show even the first mode")
    matrix = np.zeros(functions.T.shape)
    fitted = np.linalg.solve(triangle[:resolved, :resolved], (roots * orthonormal[:, :resolved]).T)
    matrix[:, :resolved] = fitted.T
    return matrix
