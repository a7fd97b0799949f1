"""What the equations and the solvers ask of a domain."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.expressions.tree import Call, Node, bind
from tfspde.spde.space.boundaries.interface import Ends
from tfspde.spde.space.factors import Factor

SPACE_NAMES = ("x", "y", "z")
Orders = tuple[int, ...]
"""How often a function is differentiated along each axis."""
CONSTANT = -1
"""In place of the order along every axis: the first coefficient's function is 1, and the others
have none. So a projection gives the integral, and the way to the grid spreads that over it."""
Bounds = tuple[tuple[float, float], ...]
"""The least and the greatest of each coordinate."""


@dataclass(frozen=True)
class Integrand:
    """What decides the grid on which a function of the solution can be projected."""

    degree: int | None
    """Its degree, if it is a polynomial in the fields alone."""
    symmetric: bool
    """Whether it extends across the boundary as the basis does."""
    on_walls: bool = False
    """Whether, times the function it is projected on, it may differ from 0 on a Dirichlet wall."""
    underived: bool = False
    """Whether no derivative is taken in it, or of the function it is projected on."""
    aliases: bool = False
    """Whether it has a small part that `degree` leaves out: Milstein's term, or that of taming."""


class Projection(NamedTuple):
    """A function of place in a level's basis."""

    coefficients: Floats
    error: float
    """An estimate, relative and in L². Infinite if the function is not finite."""


class Grid(Protocol):
    """A quadrature rule. It is an `AxisGrid` or a `PointGrid`, which know the way to its points."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array with a value for each point."""

    @property
    def exact(self) -> bool:
        """Whether it projects its integrands to rounding."""

    @property
    def cost(self) -> float:
        """Multiply-adds for one transform."""

    @property
    def coordinates(self) -> Mapping[str, Floats]:
        """Arrays that broadcast to `shape`."""

    def variance(self, variances: Floats) -> Floats:
        """The variance at each point of a field whose coefficients are independent."""

    def finer(self, parts: Sequence[Node]) -> "Grid":
        """A rule to check this one against, which also resolves these functions of place."""


class AxisGrid(Grid, Protocol):
    """A product of lines, which is transformed axis by axis."""

    def synthesis(self, axis: int, order: int) -> list[Factor]:
        """From coefficients to the values of this derivative."""

    def analysis(self, axis: int, order: int) -> list[Factor]:
        """From values to their integrals against this derivative of the basis."""


class Space(Hashable, Protocol):
    """The orthonormal eigenfunctions of -Δ on a domain. `modes` names a level of resolution."""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""

    @property
    def ends(self) -> tuple[Ends, ...]:
        """For each axis, the conditions on the walls across it. Off a box they are all the same."""

    @property
    def bounds(self) -> Bounds:
        """The least box that holds it."""

    @property
    def along_axes(self) -> bool:
        """Whether its walls lie along the axes, so that the basis goes on smoothly across them."""

    @property
    def batch(self) -> int:
        """The number of trajectories that are stepped together."""

    def contains(self, points: Floats) -> np.ndarray:
        """Whether each of these points, of the shape (count, dimension), is in the domain."""

    def shape(self, modes: int) -> tuple[int, ...]:
        """The shape of one field's coefficients on a level."""

    def coordinates(self, modes: int) -> dict[str, Integers]:
        """The name of each axis of a level's coefficients, and the labels along it."""

    def within(self, modes: int) -> tuple[Any, ...]:
        """The index that picks a level's coefficients out of the last axes of a finer one's."""

    def eigenvalues(self, modes: int) -> Floats:
        """The eigenvalue of -Δ for each coefficient of a level."""

    def eigenvalue_errors(self, modes: int) -> Floats:
        """An estimate of each eigenvalue's relative error."""

    def mode_variables(self, modes: int) -> dict[str, Floats]:
        """What an expression for a spectrum may use."""

    def far_modes(self) -> list[tuple[int, dict[str, Floats]]]:
        """For each family of modes that runs to infinity: its dimension, and two modes far out."""

    def noise_order(self, levels: Sequence[int]) -> Integers:
        """The place of each of the finest level's modes among the paths that are drawn."""

    def at_point(self, modes: int, point: Sequence[float]) -> Floats:
        """Every basis function at one point."""

    def on_grid(self, modes: int, axes: Sequence[Floats]) -> Callable[[Floats], Floats]:
        """A function from coefficients (..., *shape) to values (..., len(axes[0]), ...).

        They are NaN outside the domain.
        """

    def sample_points(self, count: int) -> dict[str, Floats]:
        """The coordinates of points that are spread over the domain."""

    def project(self, modes: int, function: Node) -> Projection:
        """The coefficients of an expression in x, y and z."""

    def project_samples(self, modes: int, samples: Floats) -> Floats:
        """The coefficients of the spline through samples that span the bounds evenly."""

    def integrals(self, states: Mapping[str, Floats], integrand: Node, degree: int) -> Floats:
        """The integral of an expression in the fields and the place, for each trajectory.

        The rule is exact for a polynomial of this degree in the fields. After the fields, `states`
        may have an entry "t" with each trajectory's time.
        """

    def grid(self, modes: int, integrands: Sequence[Integrand], factor: float | None) -> Grid:
        """A grid on which to project these integrands. `factor` is the user's points a mode."""


def powers(eigenvalues: Floats, power: float) -> Floats:
    """The symbol of (-Δ)^power, for a power other than 0. A constant mode drops out."""
    positive = eigenvalues > 0
    return np.where(positive, np.where(positive, eigenvalues, 1) ** power, 0.0)


def modes_a_side(space: Space, modes: int) -> tuple[int, ...]:
    """About how many half-waves a level resolves along each coordinate."""
    if space.along_axes:
        return space.shape(modes)[: space.dimension]
    return (modes,) * space.dimension


def modes_text(space: Space, modes: int) -> str:
    """A level's modes for a message: "32", or "80 × 16" if the axes differ."""
    counts = modes_a_side(space, modes)
    return " × ".join(map(str, counts)) if len(set(counts)) > 1 else str(modes)


def from_corner(node: Node, corner: Sequence[float]) -> Node:
    """The same function of place, in coordinates that are measured from this corner."""
    axes = zip(SPACE_NAMES, corner, strict=False)
    shifted = {name: Call("+", (name, float(low))) for name, low in axes if low}
    return bind(node, shifted) if shifted else node


def spread_points(bounds: Bounds, count: int) -> dict[str, Floats]:
    """The coordinates of points that fill a box evenly, and line up with nothing in it.

    Along each axis they advance by the square root of a prime, modulo the side.
    """
    coordinates = {}
    for name, (low, high), prime in zip(SPACE_NAMES, bounds, (2, 3, 5), strict=False):
        shares = (0.5 + np.arange(count) * np.sqrt(prime)) % 1
        coordinates[name] = low + shares * (high - low)
    return coordinates


def squared_distance(coarse: Floats, fine: Floats) -> Floats:
    """‖fine - coarse‖² in L² by Parseval, for each entry of the first axis.

    On every space, a level's coefficients are a leading corner of a finer one's.
    """
    difference = fine.copy()
    difference[tuple(map(slice, coarse.shape))] -= coarse
    flat = difference.reshape(len(fine), math.prod(fine.shape[1:]))
    return np.vecdot(flat, flat)
