"""Gauss rules."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats

Rule = tuple[Floats, Floats]
"""Nodes and weights."""


@functools.lru_cache(maxsize=32)
def gauss(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    if count <= 100:
        nodes, weights = np.polynomial.legendre.leggauss(count)
    else:
        from scipy.special import roots_legendre

        nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def resolving_points(half_waves: float) -> int:
    """How many Gauss points integrate cos(half_waves·πx) over (0, 1) to rounding."""
    return math.ceil(half_waves * np.pi / 4 + 6.5 * half_waves ** (1 / 3) + 4)


def panels(edges: Floats, count: int) -> tuple[Floats, Floats]:
    """The composite rule with `count` Gauss points between neighbouring edges."""
    nodes, weights = gauss(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def graded(edges: Sequence[float], half_waves: float, least: int) -> Rule:
    """Between neighbouring edges, `least` points more than these half-waves a unit length take."""
    parts = [
        panels(np.array([a, b]), least + resolving_points(half_waves * (b - a)) - 5)
        for a, b in itertools.pairwise(edges)
    ]
    return np.concatenate([x for x, _ in parts]), np.concatenate([w for _, w in parts])


def contract(array: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each of the last len(matrices) axes of `array` by its (old, new) matrix."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, axes=(array.ndim - len(matrices), 0))
    return array
