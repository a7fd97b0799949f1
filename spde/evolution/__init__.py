"""The derivative in time, and how a mode with the decay rate a answers to it."""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats

VELOCITY = "velocity"


@dataclass(frozen=True)
class Evolution:
    """∂^order u = -a u + I^drift_integration f + I^noise_integration Ḃ.

    Below 1 the derivative is Caputo's, and I is the integral of Riemann and Liouville. At 2 the
    left side is u_tt + damping·u_t.
    """

    order: float = 1.0
    damping: float = 0.0
    noise_integration: float = 0.0
    drift_integration: float = 0.0

    @property
    def wave(self) -> bool:
        return self.order == 2

    @property
    def has_memory(self) -> bool:
        return self.order < 1 or bool(self.noise_integration or self.drift_integration)

    @property
    def ordinary(self) -> bool:
        return not self.wave and not self.has_memory

    @property
    def has_milstein_term(self) -> bool:
        return not self.wave

    @property
    def drift_order(self) -> float:
        """How often the drift is integrated on its way to u."""
        return self.order + self.drift_integration

    def noise_gain(self, hurst: float) -> float:
        """The g for which a fast mode's deviation falls as a^-g. If g ≤ 0, it has none.

        The noise has the density ω^(1-2H). A wave answers at ω = √a, and any other mode as
        ω^-integration / (ω^order + a).
        """
        if self.wave:
            return min(hurst / 2 + 0.25, 1.0)
        return min((hurst + self.noise_integration + self.order - 1) / self.order, 1.0)

    def variance_order(self, hurst: float) -> float:
        """With memory, the best order at which steps find a mode's variance. It can be near 0."""
        if abs(self.order + self.noise_integration - 1) < 1e-9:
            return 1.0  # The kernel starts from a constant, which the steps get right.
        return float(np.clip(2 * (hurst + self.noise_integration + self.order - 1), 0.01, 1))

    @property
    def data_gain(self) -> float:
        """The same for what is left of the initial data."""
        return 0.0 if self.wave else 1.0 if self.order < 1 else np.inf

    def step_gain(self, tau: float, rates: Floats | float) -> Floats:
        """Times the drift's slope, this is 2 where an explicit step turns unstable."""
        rates = np.maximum(rates, 0)
        if self.wave:
            return tau**2 / 2 / np.maximum(np.sqrt(rates) * tau, 1)
        return 2 * (tau / 2) ** self.drift_order / (1 + rates * tau**self.order)

    def reach(self, time: float, rates: Floats) -> Floats:
        """About how far a unit of drift can move a mode in this time."""
        exposure = np.maximum(rates, 0) * time**self.order
        return time**self.drift_order / np.maximum(np.sqrt(exposure) if self.wave else exposure, 1)

    def growth_rate(self, slope: Floats) -> Floats:
        """Of a disturbance under a drift with this slope ≥ 0."""
        if self.wave:
            return np.sqrt(self.damping**2 / 4 + slope) - self.damping / 2
        return np.minimum(slope ** (1 / self.drift_order), 1e100)

    def kept_data(self, time: float, rates: Floats) -> tuple[Floats, Floats]:
        """Roughly the share of its data that a mode keeps, and its logarithmic slope in a."""
        exposure = np.maximum(rates, 0) * time**self.order
        if self.wave:
            return np.ones_like(rates), np.sqrt(exposure) / 2
        if self.order < 1:
            return 1 / (1 + exposure), exposure / (1 + exposure)
        return np.exp(-exposure), exposure
