"""What the rest of the code asks about the derivative in time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tfspde.spde.arrays import Floats

MAX_GROWTH_RATE = 1e100
"""Growth rates are capped at this, so that sums of them stay finite."""
# Orders are sums of the user's decimals, so they are compared with this much room.
_ORDER_ROUNDING = 1e-9
# An order of 0 would make an extrapolation infinite.
_LEAST_ORDER = 0.01


@dataclass(frozen=True)
class Evolution:
    """How a mode with the decay rate a answers to the drift f and the noise:

        ∂^order u = -a u + I^drift_integration f + I^noise_integration Ḃ

    A fractional derivative is Caputo's, and I is the integral of Riemann and Liouville.

    `Evolution(...)` gives an instance of the subclass that `covers` its arguments. The methods here
    hold for every order up to 1, and a subclass overrides those that differ for it.
    """

    order: float = 1.0
    damping: float = 0.0
    noise_integration: float = 0.0
    drift_integration: float = 0.0

    ordinary: ClassVar[bool] = False
    """Whether it is the first derivative, with no integrals."""
    has_memory: ClassVar[bool] = False
    """Whether a step needs the steps before it."""
    has_energy: ClassVar[bool] = False
    """Whether errors can be measured in sqrt(‖A^(1/2) u‖² + ‖u_t‖²)."""
    has_milstein_term: ClassVar[bool] = True
    """Whether the noise moves the fields themselves, on which a multiplier depends."""
    further_parts: ClassVar[tuple[str, ...]] = ()
    """The names of what a stored state has after the fields: u's derivatives in time."""
    data_keys: ClassVar[tuple[str, ...]] = ("initial",)
    """The keys of a field that give its data at the time 0: its value, and then its derivatives."""
    takes_damping: ClassVar[bool] = False
    stepped_implicitly: ClassVar[bool] = True
    """Whether a scheme for it that is not `convolved` divides by 1 + a·τ^order."""
    higher_orders: ClassVar[str] = ""
    """For messages: the orders above 1 that it covers, if any."""
    smoothing_text: ClassVar[str]
    """For messages: `noise_smoothing` for A = (-Δ)^alpha."""
    chain_rule_text: ClassVar[str] = "alpha min(2 hurst - 1, 1)"
    """For messages: half of `chain_rule_fall` for A = (-Δ)^alpha."""

    def __new__(
        cls,
        order: float = 1.0,
        damping: float = 0.0,
        noise_integration: float = 0.0,
        drift_integration: float = 0.0,
    ) -> Any:
        if cls is not Evolution:
            return super().__new__(cls)
        integrated = bool(noise_integration or drift_integration)
        return super().__new__(kind_of(order, integrated))

    def __post_init__(self) -> None:
        if not self.covers(self.order, bool(self.noise_integration or self.drift_integration)):
            raise ValueError(f"{self} is of another kind; make it with Evolution(...)")

    @staticmethod
    def covers(order: float, integrated: bool) -> bool:
        """Whether this class is the one for an order, with or without integrals on the right."""
        raise NotImplementedError

    @property
    def drift_order(self) -> float:
        """How often the drift is integrated on its way to u."""
        return self.order + self.drift_integration

    @property
    def takes_integrals(self) -> bool:
        """Whether a study of this order may integrate its drift and its noise."""
        return False

    @property
    def singular_kernel(self) -> bool:
        """Whether a mode's answer to a kick is infinite at first."""
        return self.order < 1

    @property
    def data_gain(self) -> float:
        """The g for which what a fast mode keeps of its initial data falls as a^-g."""
        raise NotImplementedError

    def kept_data(self, time: float, rates: Floats) -> tuple[Floats, Floats]:
        """Roughly the share of its data that each mode keeps, and its logarithmic slope in a."""
        raise NotImplementedError

    def noise_gain(self, hurst: float) -> float:
        """The g for which a fast mode's deviation falls as a^-g. If g ≤ 0, it has no deviation.

        The noise has the density ω^(1-2H), and a mode answers as ω^-integration / (ω^order + a).
        """
        return min(self._smoothness_in_time(hurst) / self.order, 1.0)

    def noise_smoothing(self, hurst: float, damping: float, speed: float) -> float:
        """The power of |k| by which a mode's deviation falls faster than its noise.

        The mode's decay rate grows as |k|^damping, and its whole rate of change as |k|^speed.
        """
        return damping * max(self.noise_gain(hurst), 0)

    def chain_rule_fall(self, hurst: float, damping: float, speed: float) -> float:
        """The power of |k| with which ∫ K(s) R(s) ds falls, for orders as in `noise_smoothing`.

        K is a mode's answer to a kick, and R(s) ~ s^(2H - 2) the noise's covariance.
        K = exp(-as) gives a^(1 - 2H).
        """
        return speed * (2 * hurst - 1)

    def variance_order(self, hurst: float) -> float:
        """With memory, the best order at which steps find a mode's variance. It can be near 0."""
        if abs(self.order + self.noise_integration - 1) < _ORDER_ROUNDING:
            # The kernel starts from a constant, which the steps get right.
            return 1.0
        return float(np.clip(2 * self._smoothness_in_time(hurst), _LEAST_ORDER, 1))

    def step_gain(self, tau: float, rates: Floats | float) -> Floats:
        """Times the drift's slope, this is 2 where an explicit step of length τ turns unstable."""
        return 2 * (tau / 2) ** self.drift_order / (1 + self.exposure(tau, rates))

    def reach(self, time: float, rates: Floats) -> Floats:
        """About how far a unit of drift can move each mode in this time."""
        return time**self.drift_order / np.maximum(self.exposure(time, rates), 1)

    def growth_rate(self, slope: Floats) -> Floats:
        """The rate at which a disturbance grows under a drift with this slope ≥ 0."""
        return np.minimum(slope ** (1 / self.drift_order), MAX_GROWTH_RATE)

    def exposure(self, time: float, rates: Floats | float) -> Floats:
        """a·time^order, which is about 1 when a mode begins to feel A. It is 0 if a < 0."""
        return np.maximum(rates, 0) * time**self.order

    def _smoothness_in_time(self, hurst: float) -> float:
        """The Hölder exponent of a mode that does not decay."""
        return hurst + self.noise_integration + self.order - 1


def kinds() -> list[type[Evolution]]:
    return Evolution.__subclasses__()


def kind_of(order: float, integrated: bool = False) -> type[Evolution]:
    """The class for an order, with or without integrals on the right. Raises ValueError."""
    for kind in kinds():
        if kind.covers(order, integrated):
            return kind
    raise ValueError(f"time_order = {order:g} must be above 0 and at most 1{or_higher_orders()}")


def or_higher_orders() -> str:
    """The end of a message that has named the orders up to 1."""
    return "".join(f", or {kind.higher_orders}" for kind in kinds() if kind.higher_orders)


def further_parts_of(any_of: Iterable[type[Evolution]]) -> tuple[str, ...]:
    """What a stored state has after the fields, under any of these kinds."""
    return tuple(dict.fromkeys(part for kind in any_of for part in kind.further_parts))
