"""The orthonormal eigenbasis of -Δ on a box.

On a side of length L, position p = 0, 1, ... holds

    dirichlet   √(2/L) sin((p+1)πx/L)
    neumann     √(1/L), then √(2/L) cos(pπx/L)
    periodic    √(1/L), then √(2/L) sin(2πx/L), cos(2πx/L), sin(4πx/L), ...

so even positions are even about the middle of the side and odd ones odd, and the basis with fewer
modes is a leading corner of the one with more.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Floats, Integers

BOUNDARIES = ("dirichlet", "neumann", "periodic")
SPACE_NAMES = ("x", "y", "z")
INDEX_NAMES = ("i", "j", "k")


@dataclass(frozen=True)
class Box:
    lengths: tuple[float, ...]
    boundary: str = "dirichlet"

    @property
    def dimension(self) -> int:
        return len(self.lengths)

    def labels(self, modes: int) -> Integers:
        """The name of each position: from 1 for Dirichlet, else from 0, the constant mode."""
        return np.arange(modes) + (self.boundary == "dirichlet")

    def wavenumbers(self, modes: int) -> Integers:
        labels = self.labels(modes)
        return (labels + 1) // 2 if self.boundary == "periodic" else labels

    def frequencies(self, wavenumbers: Floats | Integers, axis: int) -> Floats:
        turn = 2 * np.pi if self.boundary == "periodic" else np.pi
        return np.asarray(wavenumbers * (turn / self.lengths[axis]), dtype=float)

    def eigenvalues(self, modes: int) -> Floats:
        """Shape (modes,) * dimension."""
        # Whole numbers are summed before scaling, so that on a cube equal eigenvalues are equal
        # floats and share their set-up.
        squares = self.wavenumbers(modes) ** 2.0
        sides = [squares * (self.lengths[0] / length) ** 2 for length in self.lengths]
        return functools.reduce(np.add.outer, sides) * self.frequencies(np.ones(1), 0)[0] ** 2

    def functions(self, modes: int, axis: int, points: Floats) -> Floats:
        """One side's basis at `points`; shape (modes, points)."""
        phase = np.outer(self.frequencies(self.wavenumbers(modes), axis), points)
        if self.boundary == "dirichlet":
            values = np.sin(phase)
        else:
            values = np.cos(phase)
            values[0] = np.sqrt(0.5)
            if self.boundary == "periodic":
                values[1::2] = np.sin(phase[1::2])
        values *= np.sqrt(2 / self.lengths[axis])
        return values

    def on_grid(self, coefficients: Floats, axes: Sequence[Floats]) -> Floats:
        """Coefficients (..., modes, ..., modes) to values (..., len(axes[0]), ...)."""
        modes = coefficients.shape[-1]
        return contract(coefficients, [self.functions(modes, *side) for side in enumerate(axes)])

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        """Every basis function at one point; shape (modes,) * dimension."""
        sides = [self.functions(modes, axis, np.array([x]))[:, 0] for axis, x in enumerate(point)]
        return functools.reduce(np.multiply.outer, sides)


def contract(array: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each of the last len(matrices) axes of `array` by its (old, new) matrix."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, axes=(array.ndim - len(matrices), 0))
    return array


def corner(modes: int, dimension: int) -> tuple[slice, ...]:
    """Index of the first `modes` modes along every axis."""
    return (slice(modes),) * dimension


def squared_distance(coarse: Floats, fine: Floats, dimension: int) -> Floats:
    """‖fine - coarse‖² in L² by Parseval, over the last `dimension` axes."""
    difference = fine.copy()
    shared: tuple[Any, ...] = (..., *corner(coarse.shape[-1], dimension))
    difference[shared] -= coarse
    flat = difference.reshape(*fine.shape[: fine.ndim - dimension], fine.shape[-1] ** dimension)
    return np.einsum("...m,...m->...", flat, flat)
