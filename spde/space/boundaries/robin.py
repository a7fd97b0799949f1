"""∂u/∂n + rate·u = 0. It lies between Neumann's condition, at the rate 0, and Dirichlet's."""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.boundaries.interface import Wall


@dataclass(frozen=True)
class Robin(Wall):
    rate: float
    """Above 0."""
    name = "robin"

    def phase(self, frequencies: Floats) -> Floats:
        return np.arctan2(self.rate, frequencies)
