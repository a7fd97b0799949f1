"""The convolutions of one path at many decay rates, as sums of those at a few.

Over an interval, the functions exp(-rate·s) of any range of rates lie close to the span of a few
of them. So ξ(rate) = Σ weight·ξ(node), path by path and for any law of the noise.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.quadrature import Rule, composite_gauss

# The relative error of a convolution. That of its variance is the square, if the noise is white.
_TOLERANCE = 1e-7
# A range of rate·length ends at a power of e, so that rounding in the rates moves no node.
_LEAST_POWER = -8
_MOST_POWER_OF_GROWTH = 5
_CANDIDATES_A_POWER = 24
_FEWEST_CANDIDATES = 64
_POINTS_A_CELL = 12
# Of candidates that are nearly as good as the best, the first is taken, so no tie can arise.
_NEARLY = 0.9
_RATES_AT_ONCE = 4096


class RateNodes(NamedTuple):
    rates: Floats
    """The first is 0."""
    weights: Floats
    """Shape (nodes, wanted rates)."""


def rate_nodes(rates: Floats, length: float, wanted: Floats | None = None) -> RateNodes:
    """Nodes for the range of `rates`, on intervals of at most this length.

    The weights are for the `wanted` rates, or else for `rates`. Raises OverflowError if a mode
    grows by more than float64 can follow.
    """
    growth = _power_above(-rates.min() * length) if rates.min() < 0 else None
    if growth is not None and growth > _MOST_POWER_OF_GROWTH:
        raise OverflowError("a mode grows beyond what float64 can hold")
    nodes, rule = _nodes(_power_above(rates.max() * length), growth)

    of_nodes, node_norms = _unit_exponentials(nodes, rule)
    orthonormal, triangle = np.linalg.qr(of_nodes)
    distinct, which = np.unique(rates if wanted is None else wanted, return_inverse=True)
    weights = np.empty((len(nodes), len(distinct)))
    for start in range(0, len(distinct), _RATES_AT_ONCE):
        some = slice(start, start + _RATES_AT_ONCE)
        functions, norms = _unit_exponentials(distinct[some] * length, rule)
        fitted = np.linalg.solve(triangle, orthonormal.T @ functions)
        weights[:, some] = fitted * norms / node_norms[:, None]
    return RateNodes(nodes / length, weights[:, which.ravel()])


def _power_above(exponent: float) -> int:
    return math.ceil(math.log(max(exponent, math.exp(_LEAST_POWER - 0.5))))


@functools.lru_cache(maxsize=32)
def _nodes(decay: int, growth: int | None) -> tuple[Floats, Rule]:
    """For exponents from -e^growth to e^decay on (0, 1), with a rule that resolves them."""
    candidates = _up_to(decay)
    edges = [0.0, *_halvings(decay)]
    if growth is not None:
        candidates = np.concatenate([candidates, -_up_to(growth)])
        edges += list(1 - _halvings(growth))
    rule = composite_gauss(np.unique(edges), _POINTS_A_CELL)

    # Each turn takes the function that is furthest from the span of those taken so far.
    rests, _ = _unit_exponentials(candidates, rule)
    chosen = []
    distances = np.ones(len(candidates))
    while distances.max() > _TOLERANCE:
        best = int(np.argmax(distances >= _NEARLY * distances.max()))
        chosen.append(best)
        direction = rests[:, best] / np.linalg.norm(rests[:, best])
        rests -= np.outer(direction, direction @ rests)
        distances = np.linalg.norm(rests, axis=0)
    return candidates[chosen], rule


def _up_to(power: int) -> Floats:
    """Exponents from 0 to e^power: evenly spaced up to about 1, and in equal ratios beyond."""
    count = _FEWEST_CANDIDATES + _CANDIDATES_A_POWER * max(power, 0)
    return np.sinh(np.linspace(0, math.asinh(math.exp(power)), count))


def _halvings(power: int) -> Floats:
    """From 1 down to below e^-power."""
    return 0.5 ** np.arange(max(math.ceil(power / math.log(2)), 0) + 2)


def _unit_exponentials(exponents: Floats, rule: Rule) -> tuple[Floats, Floats]:
    """Each exp(-exponent·s) as a unit column, times the roots of the weights, and its norm."""
    places, weights = rule
    functions = np.sqrt(weights)[:, None] * np.exp(-np.outer(places, exponents))
    norms = np.linalg.norm(functions, axis=0)
    return functions / norms, norms
