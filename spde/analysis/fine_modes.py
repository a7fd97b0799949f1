"""How a spectrum or an operator behaves on ever finer modes.

The modes that stand for infinity lie at a fixed multiple of the domain's own lowest ones, so
nothing here depends on the unit of length.
"""

import functools
import itertools
import math

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.colour import Colour
from tfspde.spde.model.structure import terms
from tfspde.spde.space.box import INDEX_NAMES
from tfspde.spde.space.interface import Space

Axes = tuple[int, ...]
"""A family of modes, by the axes along which their wavenumbers run to infinity."""

# On a domain of unit size. No level comes near them.
_FAR_EIGENVALUES = np.array([2.0**40, 2.0**48])
# Rounding takes the trace of lower terms off an exponent, so that a borderline case is exact.
_SPECTRUM_DIGITS = 4
ORDER_DIGITS = 6
# The order that stands for growth beyond any power.
_EXPONENTIAL_ORDER = 100.0


def size_of(space: Space) -> float:
    """The longest side of the box around a domain."""
    return float(max(high - low for low, high in space.bounds))


def families(space: Space) -> list[Axes]:
    """On a box a spectrum may fall differently along each set of axes."""
    every_axis = tuple(range(space.dimension))
    if not space.along_axes:
        return [every_axis]
    counts = range(1, space.dimension + 1)
    return [axes for count in counts for axes in itertools.combinations(every_axis, count)]


@functools.lru_cache(maxsize=256)
def decays(space: Space, spectrum: Node | Colour) -> dict[Axes, float]:
    """For each family of modes, the least ρ in |spectrum| ~ eigenvalue^-ρ."""
    if isinstance(spectrum, Colour) and space.dimension:
        return {axes: spectrum.decay(space, len(axes)) for axes in families(space)}
    if isinstance(spectrum, Colour):
        return dict.fromkeys(families(space), math.inf)
    slowest = dict.fromkeys(families(space), math.inf)
    for axes, variables in _far_modes(space):
        rho = -_exponent(evaluate(spectrum, variables), variables["eigenvalue"])
        if not math.isnan(rho):
            slowest[axes] = min(slowest[axes], round(rho, _SPECTRUM_DIGITS))
    return slowest


@functools.lru_cache(maxsize=256)
def operator_powers(space: Space, operator: Node) -> dict[float, float]:
    """An operator's symbol as Σ coefficient·|k|^order, from the leading power of each term."""
    eigenvalues = _far_eigenvalues(space)
    coefficients: dict[float, float] = {}
    for term, factor in terms(operator).items():
        values = factor * evaluate(term, {"eigenvalue": eigenvalues}) * np.ones(2)
        exponent = _exponent(values, eigenvalues)
        if np.isinf(values[1]):
            order = _EXPONENTIAL_ORDER
            coefficient = float(np.sign(values[1]))
        elif exponent > 0:
            order = round(2 * exponent, ORDER_DIGITS)
            coefficient = float(values[1] / eigenvalues[1] ** exponent)
        else:
            continue
        coefficients[order] = coefficients.get(order, 0.0) + coefficient
    return coefficients


def _far_eigenvalues(space: Space) -> Floats:
    return _FAR_EIGENVALUES / size_of(space) ** 2


def _far_modes(space: Space) -> list[tuple[Axes, dict[str, Floats]]]:
    """Pairs of modes far out, as the variables of a spectrum, each after its family."""
    if not space.along_axes:
        return [(tuple(range(space.dimension)), {"eigenvalue": _far_eigenvalues(space)})]
    pairs = []
    for _, variables in space.far_modes():
        wavenumbers = [variables[name] for name in INDEX_NAMES[: space.dimension]]
        running = tuple(axis for axis, (near, far) in enumerate(wavenumbers) if far > near)
        pairs.append((running, variables))
    return pairs


def _exponent(values: Floats | float, eigenvalues: Floats) -> float:
    """The p in |values| ~ eigenvalue^p, from two eigenvalues."""
    with np.errstate(all="ignore"):
        near, far = np.log(np.abs(values) * np.ones(2))
        if far == -math.inf:
            return -math.inf
        return float((far - near) / math.log(eigenvalues[1] / eigenvalues[0]))
