"""Quadrature rules, and projection of given data on the eigenbasis."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats
from .basis import Box, contract

Field = Callable[..., ArrayLike]
"""A function of as many broadcast coordinate arrays as the box has sides."""

_PANEL_POINTS = 24
_MODES_A_PANEL = 4
_MOST_POINTS = (2**15, 1600, 200)
_BLOCK = 2**20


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


def project(box: Box, modes: int, field: Field) -> tuple[Floats, float]:
    """The coefficients of `field`, and an estimate of their relative error in L².

    A sine transform of samples would alias unless the field's odd extension were smooth. Gauss
    panels need no boundary condition. They are halved until the result settles or, for a field
    with a kink or a jump, until a size limit.
    """
    count = 2 * math.ceil(modes / _MODES_A_PANEL / 4)
    previous, _ = _project_on_panels(box, modes, field, count)
    while True:
        count *= 2
        current, norm = _project_on_panels(box, modes, field, count)
        if not np.isfinite(norm):
            return current, math.inf
        error = float(np.linalg.norm(current - previous)) / norm if norm else 0.0
        too_large = 2 * count * _PANEL_POINTS > _MOST_POINTS[box.dimension - 1]
        # A narrow bump can fall between all the nodes, so zero has not settled.
        if too_large or (norm and error < 1e-13):
            return current, error
        previous = current


def _project_on_panels(box: Box, modes: int, field: Field, count: int) -> tuple[Floats, float]:
    rules = [panels(np.linspace(0, side, count + 1), _PANEL_POINTS) for side in box.lengths]
    size = count * _PANEL_POINTS
    others = [(box.functions(modes, a, x) * w).T for a, (x, w) in enumerate(rules) if a]
    coefficients = np.zeros((modes,) * box.dimension)
    squared_norm = 0.0
    slab = max(1, _BLOCK // max(modes, size ** (box.dimension - 1)))
    for start in range(0, size, slab):
        nodes, weights = (part[start : start + slab] for part in rules[0])
        mesh = np.ix_(nodes, *(x for x, _ in rules[1:]))
        with np.errstate(all="ignore"):
            values = np.broadcast_to(field(*mesh), np.broadcast_shapes(*(m.shape for m in mesh)))
            coefficients += contract(
                values, [(box.functions(modes, 0, nodes) * weights).T, *others]
            )
            sums = [w[:, None] for w in (weights, *(w for _, w in rules[1:]))]
            squared_norm += contract(np.square(values, dtype=float), sums).item()
    return coefficients, math.sqrt(squared_norm)


def project_samples(box: Box, modes: int, samples: Floats) -> Floats:
    """The coefficients of the cubic spline through `samples`, which span the box evenly."""
    from scipy.interpolate import make_interp_spline

    result = samples
    for axis, length in enumerate(box.lengths):
        knots = np.linspace(0, length, len(result))
        spline = make_interp_spline(knots, result, k=min(3, len(knots) - 1))
        nodes, weights = panels(knots, resolving_points(modes / (len(knots) - 1)))
        step = max(1, _BLOCK // max(modes, result[0].size))
        result = np.zeros((*result.shape[1:], modes))
        for start in range(0, len(nodes), step):
            part = slice(start, start + step)
            weighted = box.functions(modes, axis, nodes[part]) * weights[part]
            result += np.tensordot(spline(nodes[part]), weighted, axes=(0, 1))
    return result


def gauss_axes(box: Box, count: int) -> tuple[Sequence[Floats], Sequence[Floats]]:
    """Nodes and weights of one Gauss rule along every side."""
    nodes, weights = gauss(count)
    return [nodes * side for side in box.lengths], [weights * side for side in box.lengths]
