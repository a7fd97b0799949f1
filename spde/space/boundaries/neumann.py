"""∂u/∂n = 0. Between two such ends the functions are √(1/L), then √(2/L) cos(kπx/L)."""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.parities import EVEN
from tfspde.spde.space.boundaries.interface import Wall


@dataclass(frozen=True)
class Neumann(Wall):
    name = "neumann"
    parity = EVEN
    even_points = "midpoint"

    def phase(self, frequencies: Floats) -> Floats:
        return np.zeros_like(frequencies)
