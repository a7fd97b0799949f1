"""Subdiffusion, and a first derivative whose drift or noise is integrated.

Either way the present depends on the whole past, which `history.py` keeps in a few states.
"""

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.diffusion import Diffusion
from tfspde.spde.evolution.interface import Evolution


class Memory(Evolution):
    has_memory = True
    smoothing_text = "2 alpha min((hurst + time_order + integration - 1)/time_order, 1)"

    @staticmethod
    def covers(order: float, integrated: bool) -> bool:
        return 0 < order < 1 or (order == 1 and integrated)

    @property
    def takes_integrals(self) -> bool:
        """The first order has them only as the end of a sweep over lower ones."""
        return self.order < 1

    @property
    def data_gain(self) -> float:
        """Below the first order the data decay as a Mittag-Leffler function, whose tail is 1/a."""
        return 1.0 if self.order < 1 else Diffusion().data_gain

    def kept_data(self, time: float, rates: Floats) -> tuple[Floats, Floats]:
        if self.order == 1:
            return Diffusion().kept_data(time, rates)
        exposure = self.exposure(time, rates)
        return 1 / (1 + exposure), exposure / (1 + exposure)
