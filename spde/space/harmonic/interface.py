"""What it takes to go from values on the walls to a function on the whole domain.

That function w has Δw = 0, and meets the space's own conditions with the values g in place of 0:
w = g on a Dirichlet wall, and ∂w/∂n + rate·w = g on any other. If the space has a constant mode,
a net inflow leaves no such w. Then Δw is the constant that balances it, and w has the mean 0.

A box has two walls for each axis, the low one first. Any other domain has one.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.space.interface import Orders

Probes = Sequence[Sequence[Node]]
"""For each wall, functions of place that are typical of the values that it will be given."""


class Harmonics(Protocol):
    """Several functions w. They run along the first axis of every result."""

    @property
    def laplacians(self) -> "Harmonics | None":
        """Δw for each, if the space has a constant mode."""

    def values(self, coordinates: Sequence[Floats], orders: Orders) -> Floats:
        """This derivative at points whose coordinates broadcast to one shape."""

    def coefficients(self, modes: int) -> Floats:
        """In a level's basis."""

    def products(self) -> Floats:
        """The integral of the product of each two."""


class Walls(Protocol):
    """Points on a space's walls, at which values are given."""

    @property
    def points(self) -> Sequence[Floats]:
        """For each wall, with the shape (points, dimension)."""

    @property
    def error(self) -> float:
        """The share of the probes that values at these points miss."""

    def extended(self, values: Sequence[Floats]) -> Harmonics:
        """From each wall's values, of the shape (functions, points)."""


def sampled(functions: Sequence[Node], coordinates: Mapping[str, Floats]) -> Floats:
    """The values of functions of place, with the shape (functions, *points)."""
    shape = np.broadcast_shapes(*map(np.shape, coordinates.values()))
    values = np.empty((len(functions), *shape))
    for row, function in enumerate(functions):
        values[row] = evaluate(function, coordinates)
    return values


def probed(functions: Sequence[Node], coordinates: Mapping[str, Floats]) -> Floats:
    """As `sampled`, with 0 for what is not finite. That is for the caller to report."""
    return np.nan_to_num(sampled(functions, coordinates), posinf=0, neginf=0)


def sizes(values: Floats) -> Floats:
    """The largest magnitude of each function, or 1 if it is all 0. It broadcasts to `values`."""
    largest = np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
    return np.where(largest > 0, largest, 1.0)
