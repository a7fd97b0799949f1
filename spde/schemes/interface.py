"""What a scheme is, and what its formula is written in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution import Evolution


@dataclass(frozen=True, eq=False)
class Vector:
    """The coefficients of all fields, as a formula rather than as numbers.

    A step is called once, on vectors that stand for its state. They can be added, and multiplied
    by a number or by an array with one for each field and mode. What comes out is compiled for
    stepping, or read as a matrix for the exact law.
    """

    parts: Sequence[Mapping[Any, Any]]
    """For each field, the arrays that are summed, with their factors."""

    # So that NumPy leaves `array * vector` to this class.
    __array_ufunc__ = None

    def __add__(self, other: "Vector") -> "Vector":
        pairs = zip(self.parts, other.parts, strict=True)
        return Vector([{k: a.get(k, 0) + b.get(k, 0) for k in {**a, **b}} for a, b in pairs])

    def __sub__(self, other: "Vector") -> "Vector":
        return self + -1.0 * other

    def __rmul__(self, factor: float | Floats) -> "Vector":
        own: Any = [factor] * len(self.parts) if isinstance(factor, float | int) else factor
        return Vector(
            [{k: own[n] * v for k, v in part.items()} for n, part in enumerate(self.parts)]
        )


class History(NamedTuple):
    """The part of a fractional integral that earlier steps make."""

    past: Vector
    """τ^order Σ w_j g_(n-j) over j ≥ 1, with the weights of convolution quadrature."""
    record: Callable[[Vector], None]
    """Takes this step's g."""


class Step(Protocol):
    """One step of du = -a u dt + f(u) dt + g(u) dB."""

    tau: float
    """Its length."""
    noise_tau: float
    """The spacing of the grid on which its noise is summed."""
    decay_rates: Floats
    """The a of each field and mode."""
    evolution: Evolution

    def history(self, order: float) -> History:
        """A new one, for 0 < order ≤ 1."""

    def drift(self, u: Vector, elapsed: float = 0.0, through: str = "r") -> Vector:
        """f(u), at this time after the step's start.

        At each point, its nonlinear part r is replaced by the expression `through`, in r and u.
        """

    def noise(self, u: Vector, gain: float | Floats = 1.0, elapsed: float = 0.0) -> Vector:
        """gain·(the step's noise), multiplied by g(u) in the sense of the equation's calculus."""


def _first(u: Vector, *history: Vector) -> Vector:
    return u


def _ordinary(evolution: Evolution) -> bool:
    return evolution.ordinary


def half_more_than_hurst(hurst: float) -> float:
    return min(hurst + 0.5, 1.0)


def up_to_second_order(hurst: float) -> float:
    return min(hurst + 0.5, 2.0)


@dataclass(frozen=True)
class Scheme:
    step: Callable[..., Sequence[Vector]]
    """From a `Step` and the states to the next states."""
    order: Callable[[float], float] = half_more_than_hurst
    """The strong order in time as a function of H, for additive noise that is smooth in space."""
    states: int = 1
    starts: tuple[str, ...] = ("initial",)
    """The data that the first states start from. The others start from zero."""
    solution: Callable[..., Vector] = _first
    """What is stored, from the states: the fields, and then a wave's velocity."""
    applies: Callable[[Evolution], bool] = _ordinary
    stages: int = 1
    """How often a step evaluates the drift."""
    convolved: bool = False
    """Whether the noise is ξ = ∫ exp(-a(t_end - s)) dβ(s) rather than the increment of β."""
    takes_noise_steps: bool = False
    pointwise_only: bool = False
    """Whether it does not apply to a drift with derivatives."""
    tames: bool = False
    """Whether it stays stable on large data."""
