"""What a scheme is, and what its formula is written in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution import Evolution
from tfspde.spde.operators.matrix import Operator

UNCHANGED = "r"
"""For `Step.drift`: the expression in r that leaves the nonlinear part r as it is."""

Vector = Any
"""The coefficients of all fields, with the shape (fields, modes, ...).

A step may add, subtract and negate vectors, and multiply or divide one by a number or by an array
of that shape. The plain engine passes NumPy arrays. The compiled engine and the exact law call the
step once, and pass a `Combination`.
"""


@dataclass(frozen=True, eq=False)
class Combination:
    """A vector as a formula rather than as numbers: a sum of arrays, each with a factor.

    The formula that a step returns is compiled for stepping, or read as a matrix for the exact law.
    """

    parts: Sequence[Mapping[Any, Any]]
    """For each field, the keys of the arrays that are summed, with their factors."""

    # So that NumPy leaves `array * vector` to this class.
    __array_ufunc__ = None

    def __add__(self, other: "Combination") -> "Combination":
        if not isinstance(other, Combination):
            return NotImplemented
        sums = []
        for left, right in zip(self.parts, other.parts, strict=True):
            keys = {**left, **right}
            sums.append({key: left.get(key, 0) + right.get(key, 0) for key in keys})
        return Combination(sums)

    def __radd__(self, other: int) -> "Combination":
        """For `sum`, which starts from 0."""
        if isinstance(other, int) and other == 0:
            return self
        return NotImplemented

    def __neg__(self) -> "Combination":
        return -1.0 * self

    def __sub__(self, other: "Combination") -> "Combination":
        return self + -other

    def __mul__(self, factor: float | Floats) -> "Combination":
        if isinstance(factor, Combination):
            raise TypeError("a step is linear in its vectors; only `drift` and `noise` are not")
        if isinstance(factor, Operator):
            return NotImplemented
        factors: Any = factor
        if np.ndim(factor) == 0:
            if factor == 0:
                return Combination([{} for _ in self.parts])
            factors = [factor] * len(self.parts)
        scaled = []
        for scale, part in zip(factors, self.parts, strict=True):
            scaled.append({key: scale * value for key, value in part.items()})
        return Combination(scaled)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float | Floats) -> "Combination":
        return self * (1 / divisor)


def always_zero(vector: Vector) -> bool:
    """Whether a vector is known to be zero at every step, so that work on it can be left out."""
    return isinstance(vector, Combination) and not any(vector.parts)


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
    decay_rates: Any
    """The a of each field and mode, as an array. Where L couples them, the `Operator` A - L."""
    evolution: Evolution

    def history(self, order: float) -> History:
        """A new history of an integral of this order, with 0 < order ≤ 1."""

    def drift(self, u: Vector, elapsed: float = 0.0, through: str = UNCHANGED) -> Vector:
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
    """A step's formula, and what the solvers and the checks must know of it."""

    step: Callable[..., Sequence[Vector]]
    """From a `Step` and the states to the next states."""
    order: Callable[[float], float] = half_more_than_hurst
    """The strong order in time as a function of H, for additive noise that is smooth in space."""
    states: int = 1
    """How many vectors a step takes and gives."""
    starts: tuple[str, ...] = ("initial",)
    """The data that the first states start from. The others start from zero."""
    noise_state: int | None = None
    """The number of a state that sums the noise alone, and is added to the first for the fields."""
    solution: Callable[..., Vector] = _first
    """The fields, from the states."""
    velocity: Callable[..., Vector] | None = None
    """Their derivative in time, from the states, if the equation has one to store."""
    applies: Callable[[Evolution], bool] = _ordinary
    """Whether it is for this derivative in time."""
    stages: int = 1
    """How often a step evaluates the drift."""
    convolved: bool = False
    """Whether the noise is ξ = ∫ exp(-a(t_end - s)) dβ(s) rather than the increment of β."""
    takes_noise_steps: bool = False
    """Whether its noise may be summed on a finer grid than its steps."""
    pointwise_only: bool = False
    """Whether it does not apply to a drift with derivatives."""
    tames: bool = False
    """Whether it stays stable on large data."""
    variants: tuple["Scheme", ...] = ()
    """Other steps that go by its name, for some of the derivatives that it applies to."""

    def suited_to(self, evolution: Evolution) -> "Scheme":
        """The variant for this derivative in time, or else the scheme itself."""
        return next((variant for variant in self.variants if variant.applies(evolution)), self)

    def stored(self, *states: Vector) -> list[Vector]:
        """What is kept of the states: the fields, and then any velocity."""
        if self.velocity is None:
            return [self.solution(*states)]
        return [self.solution(*states), self.velocity(*states)]
