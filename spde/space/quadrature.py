"""Gauss rules. A composite rule has one on each *cell* between neighbouring edges."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from tfspde.spde.arrays import Floats

Rule = tuple[Floats, Floats]
"""Nodes and weights."""

# NumPy's nodes are tested up to this count. Beyond it, SciPy's are worth their import.
_MOST_BY_NUMPY = 100
# What `resolving_points` gives for a function that hardly varies.
_POINTS_FOR_A_CONSTANT = 5


@functools.lru_cache(maxsize=32)
def gauss(count: int) -> Rule:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    if count <= _MOST_BY_NUMPY:
        nodes, weights = np.polynomial.legendre.leggauss(count)
    else:
        from scipy.special import roots_legendre

        nodes, weights = roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


def resolving_points(half_waves: float) -> int:
    """How many Gauss points integrate cos(half_waves·πx) over (0, 1) to rounding.

    The rule begins to converge at π/4 points a half-wave. The points that it then needs to reach
    rounding grow as the cube root.
    """
    return math.ceil(half_waves * np.pi / 4 + 6.5 * half_waves ** (1 / 3) + 4)


def composite_gauss(edges: Floats, count: int) -> Rule:
    """The rule with `count` Gauss points in each cell between neighbouring edges."""
    nodes, weights = gauss(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def graded(edges: Sequence[float], half_waves: float, least: int) -> Rule:
    """A composite rule that resolves `half_waves` a unit length, with `least` points a cell."""
    nodes = []
    weights = []
    for low, high in itertools.pairwise(edges):
        extra = resolving_points(half_waves * (high - low)) - _POINTS_FOR_A_CONSTANT
        cell_nodes, cell_weights = composite_gauss(np.array([low, high]), least + extra)
        nodes.append(cell_nodes)
        weights.append(cell_weights)
    return np.concatenate(nodes), np.concatenate(weights)


def contract(array: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply each of the last len(matrices) axes of `array` by its (old, new) matrix."""
    # Each product takes the first of those axes and puts the new one last, so they end in order.
    for matrix in matrices:
        array = np.tensordot(array, matrix, axes=(array.ndim - len(matrices), 0))
    return array
