"""The `Space` of an ordinary SDE: a single point. `Space` explains each member.

A field has one coefficient, which is its value. Its basis function is 1, and an integral is the
integrand's value. The eigenvalue is taken as 1, so that A = diffusivity·eigenvalue^α is the
diffusivity itself.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.space.boundaries.interface import Ends
from tfspde.spde.space.interface import Bounds, Integrand, Orders, Projection

LANES = 480
"""The trajectories in a work array. Each instruction's own cost is then small beside its work.
With a power of two, the noise of successive intervals would compete for places in the cache."""
FEW_LANES = 32
"""The same where few trajectories are wanted, or where each has a long history."""


@dataclass(frozen=True)
class OnePoint:
    """The `Grid` of `NoSpace`, and the plain engine's `Rule` for it."""

    lanes: int = LANES
    shape = (1,)
    exact = True
    cost = 0.0

    @property
    def coordinates(self) -> dict[str, Floats]:
        return {}

    @property
    def weights(self) -> Floats:
        return np.ones(1)

    def values(self, coefficients: Floats, orders: Orders) -> Floats:
        return coefficients

    def integrals(self, values: Floats, orders: Orders) -> Floats:
        return self.weights * values

    def variance(self, variances: Floats) -> Floats:
        return variances

    def finer(self, parts: Sequence[Node]) -> "OnePoint":
        return self


@dataclass(frozen=True)
class NoSpace:
    dimension = 0
    ends: tuple[Ends, ...] = ()
    bounds: Bounds = ()
    along_axes = True
    batch = LANES

    def contains(self, points: Floats) -> np.ndarray:
        return np.ones(len(points), bool)

    def shape(self, modes: int) -> tuple[int, ...]:
        return (1,)

    def coordinates(self, modes: int) -> dict[str, Integers]:
        return {"mode": np.arange(1)}

    def within(self, modes: int) -> tuple[Any, ...]:
        return ..., slice(1)

    def eigenvalues(self, modes: int) -> Floats:
        return np.ones(1)

    def eigenvalue_errors(self, modes: int) -> Floats:
        return np.zeros(1)

    def mode_variables(self, modes: int) -> dict[str, Floats]:
        return {"eigenvalue": self.eigenvalues(modes)}

    def far_modes(self) -> list[tuple[int, dict[str, Floats]]]:
        return []

    def noise_order(self, levels: Sequence[int]) -> Integers:
        return np.arange(1)

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        return np.ones(1)

    def on_grid(self, modes: int, axes: Sequence[Floats]) -> Callable[[Floats], Floats]:
        return _values

    def sample_points(self, count: int) -> dict[str, Floats]:
        return {}

    def project(self, modes: int, function: Node) -> Projection:
        return Projection(np.full(1, evaluate(function, {})), 0.0)

    def project_samples(self, modes: int, samples: Floats) -> Floats:
        return samples.reshape(1)

    def integrals(self, states: Mapping[str, Floats], integrand: Node, degree: int) -> Floats:
        fields = {name: _values(state) for name, state in states.items()}
        trajectories = len(next(iter(fields.values())))
        return evaluate(integrand, fields) * np.ones(trajectories)

    def grid(self, modes: int, integrands: Sequence[Integrand], factor: float | None) -> OnePoint:
        return OnePoint()


def _values(coefficients: Floats) -> Floats:
    return coefficients[..., 0]
