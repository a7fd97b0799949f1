"""The first derivative in time: u_t = -a u + f + Ḃ."""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.interface import Evolution


class Diffusion(Evolution):
    ordinary = True

    @staticmethod
    def covers(order: float, integrated: bool) -> bool:
        return order == 1 and not integrated

    @property
    def data_gain(self) -> float:
        """What is left of the data falls faster than any power of a."""
        return np.inf

    def kept_data(self, time: float, rates: Floats) -> tuple[Floats, Floats]:
        exposure = self.exposure(time, rates)
        return np.exp(-exposure), exposure
