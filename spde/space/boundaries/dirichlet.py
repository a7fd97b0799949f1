"""u = 0. Between two such ends the functions are √(2/L) sin(kπx/L), for k = 1, 2, ..."""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.parities import ODD
from tfspde.spde.space.boundaries.interface import Wall


@dataclass(frozen=True)
class Dirichlet(Wall):
    name = "dirichlet"
    parity = ODD
    even_points = "interior"

    def phase(self, frequencies: Floats) -> Floats:
        return np.full_like(frequencies, np.pi / 2)
