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
_SPACING = 0.25


def typical_terms(steps: int) -> int:
    """For cost estimates."""
    return math.ceil(6 + 3.2 * math.log(steps))


@functools.lru_cache(maxsize=256)
def geometric_terms(order: float, steps: int) -> tuple[Floats, Floats]:
    """Sizes and ratios with w_n = Σ size·ratio^(n - 1) for 1 ≤ n ≤ steps, for 0 < order ≤ 1."""
    if order == 1:
        return np.ones(1), np.ones(1)
    x = np.exp(np.arange(math.log(1e-14 / steps), math.log(40), _SPACING))
    sizes = x * np.exp(-(1 + order) * x) * (-np.expm1(-x)) ** -order
    sizes *= math.sin(math.pi * min(order, 1 - order)) / math.pi * _SPACING
    # Below the first node the terms are geometric, and all but constant in n.
    sizes[0] /= -math.expm1((order - 1) * _SPACING)
    lags = np.geomspace(1, max(steps, 4), 400) - 1
    halves = np.sqrt(sizes)[:, None] * np.exp(-np.outer(x, lags / 2))
    weights = np.square(halves).sum(axis=0)
    directions = np.linalg.svd(halves / np.sqrt(weights), full_matrices=False)[0]
    for count in range(1, len(x) + 1):
        _, roots, turn = np.linalg.svd(np.sqrt(x)[:, None] * directions[:, :count], False)
        kept = (turn @ (np.sqrt(sizes) @ directions[:, :count])) ** 2
        if np.abs(kept @ np.exp(-np.outer(roots**2, lags)) / weights - 1).max() < TOLERANCE / 2:
            break
    return kept, np.exp(-(roots**2))
