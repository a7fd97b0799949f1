"""Caputo's derivative of an order β between 1 and 2, which starts from a value and a velocity.

A mode swings as a wave's does, but ever less, and ends in the slow tail of subdiffusion.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.interface import Evolution
from tfspde.spde.evolution.memory import Memory

# In a stiff mode the scheme's extrapolated drift turns unstable at this share of the decay rate.
_STABLE_SHARE = 1 / 8


class Superdiffusion(Evolution):
    has_memory = True
    has_milstein_term = False
    data_keys = ("initial", "initial_velocity")
    higher_orders = "between 1 and 2 for superdiffusion"
    smoothing_text = Memory.smoothing_text
    chain_rule_text = "alpha min((2 hurst + time_order + integration - 2)/time_order, 1)"

    @staticmethod
    def covers(order: float, integrated: bool) -> bool:
        return 1 < order < 2

    @property
    def takes_integrals(self) -> bool:
        return True

    @property
    def data_gain(self) -> float:
        """The data decay as a Mittag-Leffler function, whose tail is 1/a."""
        return 1.0

    def kept_data(self, time: float, rates: Floats) -> tuple[Floats, Floats]:
        """The swing or the tail, whichever is larger. The swing's slope is that of its phase."""
        exposure = self.exposure(time, rates)
        phase = exposure ** (1 / self.order)
        swing = np.exp(phase * math.cos(math.pi / self.order))
        tail = 1 / (1 + exposure)
        slope = np.where(swing > tail, phase / self.order, exposure * tail)
        return np.maximum(swing, tail), slope

    def chain_rule_fall(self, hurst: float, damping: float, speed: float) -> float:
        """The answer to a kick rises as s^(β + integration - 1), until the time a^(-1/β)."""
        return damping * min((self._smoothness_in_time(hurst) + hurst - 1) / self.order, 1.0)

    def variance_order(self, hurst: float) -> float:
        """The steps miss the noise's course inside each, and are of the second order otherwise."""
        return min(2 * self._smoothness_in_time(hurst), 2 * hurst + 1, 2.0)

    def step_gain(self, tau: float, rates: Floats | float) -> Floats:
        return 2 * tau**self.drift_order / (1 + _STABLE_SHARE * self.exposure(tau, rates))
