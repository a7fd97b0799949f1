"""Covariances for many decay rates, from those for a few.

They are analytic in x = asinh(rate·step), in a strip of half-width π/2. So 18 Chebyshev points on
each cell of unit length in x give them to rounding.
"""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers

_POINTS = 18
# In place of a gap of 0 to a node. That node's weight then outweighs all the others.
_TINY_GAP = 1e-100


@dataclass(frozen=True)
class RateTable:
    """Interpolation from a function's values at `nodes` to those at the wanted rates."""

    nodes: Floats
    """The rates at which the function must be known."""
    first: Integers
    """For each wanted rate, the first node of its cell."""
    weights: Floats
    """For each wanted rate, the weights of the nodes from that one on."""

    @classmethod
    def of(cls, rates: Floats, step: float) -> "RateTable":
        """For these rates, which rise. If they are few, they are the nodes themselves."""
        x = np.arcsinh(rates * step)
        cells = math.ceil(x[-1] - x[0])
        few = len(rates) <= 2 * _POINTS * max(cells, 1)
        # A mode that grows this fast has a covariance that no polynomial follows.
        grows_fast = x[0] < -1
        if few or grows_fast:
            return cls(rates, np.arange(len(rates)), np.ones((len(rates), 1)))

        width = (x[-1] - x[0]) / cells
        chebyshev = (1 - np.cos(np.linspace(0, np.pi, _POINTS))) / 2
        node_places = np.add.outer(np.arange(cells), chebyshev).ravel()
        nodes = np.sinh(x[0] + width * node_places) / step

        # The barycentric formula: the weights alternate in sign, and are halved at the ends.
        places = (x - x[0]) / width
        cell = np.minimum(places.astype(int), cells - 1)
        gaps = (places - cell)[:, None] - chebyshev
        signs = (-1.0) ** np.arange(_POINTS)
        signs[[0, -1]] /= 2
        weights = signs / np.where(gaps == 0, _TINY_GAP, gaps)
        return cls(nodes, cell * _POINTS, weights / weights.sum(axis=1, keepdims=True))

    def at(self, values: Floats, wanted: Integers) -> Floats:
        """The rows for the rates with the indices `wanted`, from a row of `values` a node."""
        if self.weights.shape[1] == 1:
            return values[wanted]
        result = np.empty((len(wanted), values.shape[1]))
        for first in np.unique(self.first[wanted]):
            in_cell = self.first[wanted] == first
            result[in_cell] = self.weights[wanted[in_cell]] @ values[first : first + _POINTS]
        return result
