"""An interval with any ends, as a mesh of segments gives it. Its functions are sines or cosines."""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.closed_form import ClosedForm
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.quadrature import composite_gauss

# So many Gauss points integrate so many half waves to rounding.
_POINTS_A_PANEL = 32
_HALF_WAVES_A_PANEL = 16


@dataclass(frozen=True)
class Line(ClosedForm):
    region: Region
    boundary: str

    def _wavenumbers(self, count: int) -> Floats:
        ((low, high),) = self.bounds
        first = 1 if self.boundary == "dirichlet" else 0
        return (first + np.arange(count)) * np.pi / (high - low)

    def eigenvalues(self, modes: int) -> Floats:
        return self._wavenumbers(modes) ** 2

    def functions(self, count: int, points: Floats, orders: Orders) -> Floats:
        ((low, high),) = self.bounds
        k = self._wavenumbers(count)
        scales = np.sqrt(np.where(k > 0, 2, 1) / (high - low))
        # A cosine is a sine a quarter turn on, and so is a derivative.
        quarter_turns = orders[0] if self.boundary == "dirichlet" else orders[0] + 1
        return scales * k ** orders[0] * np.sin(k * (points - low) + quarter_turns * np.pi / 2)

    def quadrature(self, count: int, degree: float) -> tuple[Floats, Floats]:
        ((low, high),) = self.bounds
        panel_count = math.ceil(degree * count / _HALF_WAVES_A_PANEL)
        x, weights = composite_gauss(np.linspace(low, high, panel_count + 1), _POINTS_A_PANEL)
        return x[:, None], weights
