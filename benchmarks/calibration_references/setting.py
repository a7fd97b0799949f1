"""What a reference is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

Function = Callable[[np.ndarray], np.ndarray | float]

ROUNDING = 1e-8
"""The share of a figure that rounding may reach in a reference, after many matrix products."""


@dataclass(frozen=True)
class Setting:
    modes: int
    steps: int | None
    """None for continuous time."""
    scheme: str
    final_time: float
    records: int
    """The number of evenly spaced times that are wanted. The last is the final time, and 0 is
    not among them."""
    boundary: str
    diffusivity: float

    @property
    def tau(self) -> float:
        return self.final_time / self.steps

    @property
    def times(self) -> np.ndarray:
        return self.final_time * np.arange(1, self.records + 1) / self.records


class Curves(NamedTuple):
    """Expected values at each time of a setting."""

    observable: np.ndarray
    squared_norm: np.ndarray

    @classmethod
    def of(cls, pairs: list[tuple[float, float]]) -> "Curves":
        """From the two values at each time."""
        return cls(*np.transpose(pairs))


class Reference(Protocol):
    accuracy: float
    """The share of a figure below which the reference cannot tell a bias from none."""

    def __call__(self, setting: Setting) -> Curves: ...


def phi_1(z: np.ndarray) -> np.ndarray:
    """(1 - exp(-z))/z, which is 1 at z = 0."""
    safe = np.where(z == 0, 1, z)
    return np.where(z == 0, 1, -np.expm1(-safe) / safe)


def phi_2(z: np.ndarray) -> np.ndarray:
    """(1 - φ₁(z))/z, by its series where that would cancel."""
    small = np.abs(z) < 1e-4
    return np.where(small, 1 / 2 - z / 6 + z**2 / 24, (1 - phi_1(z)) / np.where(small, 1, z))
