"""A linear operator as a sum of terms, each a product of weak forms and powers of -Δ."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate, names
from tfspde.spde.operators.partition import Reach
from tfspde.spde.space.box import Box
from tfspde.spde.space.interface import SPACE_NAMES, Orders, Space, powers

# A coefficient that varies is looked at in so many places.
_PLACES = 64


class Power(NamedTuple):
    """(-Δ)^exponent, for an exponent other than 0."""

    exponent: float


class Form(NamedTuple):
    """The matrix ∫ ∂^test φ_i · coefficient · ∂^trial φ_j."""

    test: Orders
    coefficient: Node
    trial: Orders
    wall: int | None = None
    """If given, the integral is over the two walls across this axis, with the outward normal."""

    def reach(self, space: Box, axis: int) -> Reach:
        """Which modes it couples along one axis of a box."""
        varies = SPACE_NAMES[axis] in names(self.coefficient)
        if varies or self.test[axis] or self.wall == axis:
            return Reach.ALL
        if self.trial[axis] % 2 == 0:
            return Reach.SINGLE
        return Reach.PAIRS if space.sides(1)[axis].periodic else Reach.ALL


class LinearTerm(NamedTuple):
    """factor·chain[0]·chain[1]···, applied to the field `source`."""

    source: str
    factor: float
    chain: tuple[Form | Power, ...]

    @property
    def forms(self) -> list[Form]:
        return [link for link in self.chain if isinstance(link, Form)]

    @property
    def order(self) -> float:
        """The power of the wavenumber with which it grows."""
        of_forms = sum(sum(form.test) + sum(form.trial) for form in self.forms)
        return of_forms + sum(2 * link.exponent for link in self.chain if isinstance(link, Power))


@dataclass(frozen=True)
class Linear:
    """L in one field's equation."""

    terms: tuple[LinearTerm, ...] = ()
    written: Node = 0.0
    """The expression that the terms come from."""


def reaches(terms: Iterable[LinearTerm], space: Space) -> tuple[Reach, ...]:
    """Which modes the terms couple, along each axis of a level's coefficients."""
    forms = [form for term in terms for form in term.forms]
    if not isinstance(space, Box):
        return (Reach.ALL if forms else Reach.SINGLE,)
    return tuple(
        max((form.reach(space, axis) for form in forms), default=Reach.SINGLE)
        for axis in range(space.dimension)
    )


def growth_rates(terms: Sequence[LinearTerm], space: Space, modes: int) -> Floats:
    """How fast the terms let each mode grow, where their coefficients favour that most.

    That is the real part of their symbol, with the coefficients frozen at one place. If the terms
    couple no modes, it is their matrix's diagonal.
    """
    eigenvalues = space.eigenvalues(modes)
    terms = [term for term in terms if all(form.wall is None for form in term.forms)]
    symbols = []
    for term in terms:
        symbol: Any = np.ones_like(eigenvalues)
        for link in term.chain:
            if isinstance(link, Power):
                symbol = symbol * powers(eigenvalues, link.exponent)
            else:
                symbol = symbol * _derivatives_of_a_wave(link, space, modes)
        symbols.append(np.real(symbol))
    if not terms:
        return np.zeros_like(eigenvalues)

    by_place = np.column_stack(np.broadcast_arrays(*(_sizes(term, space) for term in terms)))
    stacked = np.array(symbols)
    rates = (np.tensordot(sizes, stacked, axes=1) for sizes in by_place)
    return functools.reduce(np.maximum, rates)


def largest_rate(terms: Iterable[LinearTerm], space: Space, eigenvalue: float) -> float:
    """About how fast the terms can change a mode with this eigenvalue of -Δ."""
    wavenumber = math.sqrt(eigenvalue) or 1.0
    return sum(float(np.abs(_sizes(term, space)).max()) * wavenumber**term.order for term in terms)


def _sizes(term: LinearTerm, space: Space) -> Floats:
    """The factor times the coefficients: at some places, or once if they are constant."""
    sizes = np.array([term.factor])
    for form in term.forms:
        places = space.sample_points(_PLACES) if names(form.coefficient) else {}
        sizes = sizes * evaluate(form.coefficient, places)
    return sizes


def _derivatives_of_a_wave(form: Form, space: Space, modes: int) -> Any:
    """(-ik)^test (ik)^trial for each mode, as a mean over the directions that its k has."""
    orders = np.add(form.test, form.trial)
    if (orders % 2).any():
        return 0.0
    symbol: Any = (-1.0) ** (sum(form.test) + orders.sum() // 2)
    if not isinstance(space, Box):
        return symbol * (space.eigenvalues(modes) / space.dimension) ** (orders.sum() // 2)
    frequencies = [side.wavenumbers * side.turn / side.length for side in space.sides(modes)]
    for along_axis, order in zip(np.ix_(*frequencies), orders, strict=True):
        symbol = symbol * along_axis**order
    return symbol
