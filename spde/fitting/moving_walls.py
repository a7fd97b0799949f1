"""The mean that boundary values add as they change in time, at the first order in time.

The field is w + v, with w = Σ factor(t)·shape. A mode of v with the rate a follows
v' = -a v + factor·source - factor'·coefficient.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.record import Times
from tfspde.spde.space.quadrature import composite_gauss

# Within a step of the data, a factor is taken as the polynomial through Chebyshev's points.
_DEGREE = 8
# The rule for a step crowds towards its end, where a fast mode's memory is.
_HALVINGS = 36
_POINTS_A_PANEL = 8


@dataclass(frozen=True)
class MovingWalls:
    """Arrays have a row for each term of w."""

    values: Hashable
    """What they are compared by."""
    factors: Callable[[Floats], Floats] = field(compare=False)
    """From times to the shape (*times, terms)."""
    at_sensors: Floats = field(compare=False)
    coefficients: Floats = field(compare=False)
    sources: Floats = field(compare=False)

    def changes(self, times: Floats) -> Floats:
        """Of the factors, since the time 0."""
        return self.factors(times) - self.factors(np.zeros(1))

    def responses(self, rates: Floats, times: Times) -> tuple[Floats, Floats]:
        """Of modes at rest to the changes, and to their slopes; shape (times, terms, rates)."""
        skipped = int(times.first / times.step)
        begin = times.first - skipped * times.step
        starts = begin + times.step * np.arange(skipped + times.count - 1)
        gains = self._gains(rates, starts, times.step)
        states = np.zeros((len(starts) + 1, *gains.shape[1:]))
        if begin > 0:
            states[0] = self._gains(rates, np.zeros(1), begin)[0]
        decays = np.exp(-rates * times.step)
        for step, gain in enumerate(gains):
            states[step + 1] = decays * states[step] + gain
        return states[skipped:, 0], states[skipped:, 1]

    def _gains(self, rates: Floats, starts: Floats, length: float) -> Floats:
        """What each step adds by its end; shape (steps, 2, terms, rates)."""
        chebyshev = np.polynomial.chebyshev
        nodes = chebyshev.chebpts2(_DEGREE + 1)
        cardinal = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
        edges = np.concatenate([[0], np.exp2(np.arange(-_HALVINGS, 1.0))])
        to_end, weights = composite_gauss(edges, _POINTS_A_PANEL)
        kernels = weights * np.exp(-np.outer(rates * length, to_end))
        of_values = length * chebyshev.chebval(1 - 2 * to_end, cardinal) @ kernels.T
        of_slopes = 2 * chebyshev.chebval(1 - 2 * to_end, chebyshev.chebder(cardinal)) @ kernels.T
        samples = self.changes(starts[:, None] + length * (nodes + 1) / 2).mT
        return np.stack([samples @ of_values, samples @ of_slopes], axis=1)
