"""The two ends are joined.

The functions are √(1/L), and then √(2/L) times sin(2πx/L), cos(2πx/L), sin(4πx/L), and so on.
"""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.space.boundaries.interface import Basis, Boundary


@dataclass(frozen=True)
class Periodic(Boundary):
    name = "periodic"
    periodic = True
    even_points = "midpoint"

    def basis(self, high: Boundary, length: float, modes: int) -> Basis:
        if high != self:
            raise ValueError(
                f"a side that is periodic at one end cannot be {high.name} at the other"
            )
        labels = np.arange(modes)
        return Basis(
            labels=labels,
            wavenumbers=(labels + 1) // 2,
            turn=2 * np.pi,
            sizes=np.sqrt(np.where(labels == 0, 1, 2) / length),
            phasors=np.where(labels % 2 == 1, -1j, 1),
        )
