"""Covariances for many decay rates, from those for a few.

They are analytic in asinh(rate·step), in a strip of half-width π/2. So 18 Chebyshev points on each
panel of unit length give them to rounding.
"""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers

_POINTS = 18


@dataclass(frozen=True)
class RateTable:
    nodes: Floats
    """The rates at which a function must be known."""
    first: Integers
    weights: Floats
    """For each rate that is wanted, its first node and the weights of those from there on."""

    @classmethod
    def of(cls, rates: Floats, step: float) -> "RateTable":
        """`rates` rise. If they are few, they are the nodes."""
        x = np.arcsinh(rates * step)
        count = math.ceil(x[-1] - x[0])
        if len(rates) <= 2 * _POINTS * max(count, 1) or x[0] < -1:
            return cls(rates, np.arange(len(rates)), np.ones((len(rates), 1)))
        width, unit = (x[-1] - x[0]) / count, (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
        places = (x - x[0]) / width
        panel = np.minimum(places.astype(int), count - 1)
        gaps = (places - panel)[:, None] - unit
        signs = (-1.0) ** np.arange(_POINTS) * np.where(unit % 1, 1, 0.5)
        weights = signs / np.where(gaps, gaps, 1e-100)
        nodes = np.sinh(x[0] + width * np.add.outer(np.arange(count), unit).ravel()) / step
        return cls(nodes, panel * _POINTS, weights / weights.sum(axis=1, keepdims=True))

    def at(self, values: Floats, wanted: Integers) -> Floats:
        """Some of the rates' rows, from the rows of `values` at the nodes."""
        if self.weights.shape[1] == 1:
            return values[wanted]
        result = np.empty((len(wanted), values.shape[1]))
        for first in np.unique(self.first[wanted]):
            own = self.first[wanted] == first
            result[own] = self.weights[wanted[own]] @ values[first : first + _POINTS]
        return result
