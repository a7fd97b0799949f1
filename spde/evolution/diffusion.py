"""The first derivative in time: u_t = -a u + f + Ḃ."""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.interface import Evolution


class Diffusion(Evolution):
    ordinary = True
    smoothing_text = "2 alpha min(hurst, 1)"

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

    def noise_smoothing(self, hurst: float, damping: float, speed: float) -> float:
        """A mode gathers the noise's density ω^(1 - 2H) at its own speed ω, while it is not damped.

        It also follows the slow part of the noise, divided by ω.
        """
        return min(speed * (hurst - 0.5) + damping / 2, speed)
