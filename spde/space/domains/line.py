"""An interval with any ends, as a mesh of segments gives it. Its functions are a box's."""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.domains.closed_form import ClosedForm
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.quadrature import composite_gauss
from tfspde.spde.space.side import Side

# So many Gauss points integrate so many half waves to rounding.
_POINTS_A_PANEL = 32
_HALF_WAVES_A_PANEL = 16


@dataclass(frozen=True)
class Line(ClosedForm):
    region: Region
    boundary: str | Boundary

    def sides(self, modes: int) -> tuple[Side]:
        ((low, high),) = self.bounds
        return (Side(high - low, self.ends[0], modes),)

    def eigenvalues(self, modes: int) -> Floats:
        (side,) = self.sides(modes)
        return (side.wavenumbers * side.turn / side.length) ** 2

    def functions(self, count: int, points: Floats, orders: Orders) -> Floats:
        ((low, _),) = self.bounds
        (side,) = self.sides(count)
        return side.functions(points[:, 0] - low, orders[0]).T

    def quadrature(self, count: int, degree: float) -> tuple[Floats, Floats]:
        ((low, high),) = self.bounds
        panel_count = math.ceil(degree * count / _HALF_WAVES_A_PANEL)
        x, weights = composite_gauss(np.linspace(low, high, panel_count + 1), _POINTS_A_PANEL)
        return x[:, None], weights
