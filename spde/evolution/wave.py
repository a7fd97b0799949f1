"""The second derivative in time: u_tt + damping·u_t = -a u + f + Ḃ."""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.interface import Evolution

VELOCITY = "velocity"


class Wave(Evolution):
    """A mode swings with the frequency √a, and keeps its data."""

    has_energy = True
    has_milstein_term = False
    further_parts = (VELOCITY,)
    data_keys = ("initial", "initial_velocity")
    takes_damping = True
    stepped_implicitly = False
    higher_orders = "2 for the wave equation"
    smoothing_text = "alpha min(hurst + 1/2, 2)"
    chain_rule_text = "alpha min(hurst, 1)"

    @staticmethod
    def covers(order: float, integrated: bool) -> bool:
        return order == 2

    @property
    def data_gain(self) -> float:
        return 0.0

    def kept_data(self, time: float, rates: Floats) -> tuple[Floats, Floats]:
        """The slope is that of the phase."""
        return np.ones_like(rates), self._phase(time, rates) / 2

    def noise_gain(self, hurst: float) -> float:
        """The noise has the density ω^(1-2H), and a mode answers at ω = √a with the size 1/ω."""
        return min(hurst / 2 + 0.25, 1.0)

    def chain_rule_fall(self, hurst: float, damping: float, speed: float) -> float:
        """The answer to a kick is sin(√a s)/√a, which gives a^-H."""
        return damping * hurst

    def step_gain(self, tau: float, rates: Floats | float) -> Floats:
        return tau**2 / 2 / np.maximum(self._phase(tau, rates), 1)

    def reach(self, time: float, rates: Floats) -> Floats:
        return time**self.drift_order / np.maximum(self._phase(time, rates), 1)

    def growth_rate(self, slope: Floats) -> Floats:
        """The larger root of r² + damping·r = slope."""
        return np.sqrt(self.damping**2 / 4 + slope) - self.damping / 2

    def _phase(self, time: float, rates: Floats | float) -> Floats:
        """How far each mode swings in this time, in radians."""
        return np.sqrt(self.exposure(time, rates))
