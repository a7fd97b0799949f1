"""The weights of backward Euler convolution quadrature, as a short sum of geometric sequences.

For an integral of order s they are the coefficients of (1 - ζ)^-s:

    w_0 = 1,    w_n = sin(πs)/π ∫₀^∞ exp(-(n + s)x) (1 - exp(-x))^-s dx.

The trapezoid rule in log x gives that to rounding with some 200 terms. They are then projected onto
the few combinations that matter for n up to the number of steps. Each remaining term is a state
that a step updates in O(1), so a history takes O(log M) states and O(M log M) work.
"""

import functools
import math

import numpy as np

from tfspde.spde.arrays import Floats

TOLERANCE = 1e-10
"""Of every weight, relative to itself."""

# The trapezoid rule in log x: its spacing, its least node times the steps, and its greatest node.
_SPACING = 0.25
_LEAST_NODE = 1e-14
_GREATEST_NODE = 40
# The weights are checked at this many lags, which are spread evenly in log n.
_CHECKED_LAGS = 400
_LEAST_STEPS = 4


def typical_terms(steps: int) -> int:
    """About how many terms a history takes, as fitted to `geometric_terms`. For cost estimates."""
    return math.ceil(6 + 3.2 * math.log(steps))


@functools.lru_cache(maxsize=256)
def geometric_terms(order: float, steps: int) -> tuple[Floats, Floats]:
    """Sizes and ratios with w_n = Σ size·ratio^(n - 1) for 1 ≤ n ≤ steps, for 0 < order ≤ 1."""
    if order == 1:
        return np.ones(1), np.ones(1)
    sizes, rates = _trapezoid_terms(order, steps)
    lags = np.geomspace(1, max(steps, _LEAST_STEPS), _CHECKED_LAGS) - 1
    fewer_sizes, fewer_rates = _compressed(sizes, rates, lags)
    return fewer_sizes, np.exp(-fewer_rates)


def _trapezoid_terms(order: float, steps: int) -> tuple[Floats, Floats]:
    """Sizes and rates x with w_n = Σ size·exp(-(n - 1)x), from the integral above."""
    x = np.exp(np.arange(math.log(_LEAST_NODE / steps), math.log(_GREATEST_NODE), _SPACING))
    sizes = x * np.exp(-(1 + order) * x) * (-np.expm1(-x)) ** -order
    # sin(πs) = sin(π(1 - s)), and the smaller argument keeps its digits.
    sine = math.sin(math.pi * min(order, 1 - order))
    sizes *= sine / math.pi * _SPACING
    # Below the first node the terms are geometric, and all but constant in n.
    sizes[0] /= -math.expm1((order - 1) * _SPACING)
    return sizes, x


def _compressed(sizes: Floats, rates: Floats, lags: Floats) -> tuple[Floats, Floats]:
    """The fewest terms whose sum is that of the given ones at these lags, to the tolerance.

    The sum is ‖exp(-X·lag/2) √sizes‖², for the diagonal matrix X of the rates. X is restricted to
    the leading directions that this vector takes, and made diagonal again there.
    """
    vectors = np.sqrt(sizes)[:, None] * np.exp(-np.outer(rates, lags / 2))
    weights = np.square(vectors).sum(axis=0)
    directions = np.linalg.svd(vectors / np.sqrt(weights), full_matrices=False)[0]
    for count in range(1, len(rates) + 1):
        leading = directions[:, :count]
        _, roots, rotation = np.linalg.svd(np.sqrt(rates)[:, None] * leading, full_matrices=False)
        fewer_rates = roots**2
        fewer_sizes = (rotation @ (np.sqrt(sizes) @ leading)) ** 2
        sums = fewer_sizes @ np.exp(-np.outer(fewer_rates, lags))
        if np.abs(sums / weights - 1).max() < TOLERANCE / 2:
            break
    return fewer_sizes, fewer_rates
