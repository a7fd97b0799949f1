"""The integral over the domain of an expression in the fields."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, names
from tfspde.spde.model.observables.states import SECONDS_A_COEFFICIENT, by_field
from tfspde.spde.model.structure import degree, has_jump, terms
from tfspde.spde.space.interface import Space, powers

MAX_RULE_DEGREE = 8
"""Polynomials in the fields are integrated exactly up to this degree."""
DEFAULT_RULE_DEGREE = 4
"""For an integrand that is no polynomial."""

# Measured on one core of the benchmark machine.
_SECONDS_A_BOX_POINT = 3e-9
_SECONDS_A_DOMAIN_POINT = 1e-8
_SECONDS_A_MULTIPLY_ADD = 3e-11


class _Input(NamedTuple):
    """(-Δ)^power of a field."""

    field: str
    power: float


class Product(NamedTuple):
    """factor·left·right, for the names of two inputs."""

    factor: float
    left: str
    right: str


@dataclass(frozen=True)
class Integral:
    integrand: Node
    fields: tuple[str, ...] = ("u",)
    """All that a state has."""

    @property
    def degree(self) -> int | None:
        return degree(self.integrand, dict.fromkeys(self.fields, 1))

    @property
    def jumps(self) -> bool:
        return has_jump(self.integrand, self.fields)

    @property
    def rule_degree(self) -> int:
        """The degree up to which the quadrature rule is exact."""
        if self.degree is None:
            return DEFAULT_RULE_DEGREE
        return min(self.degree, MAX_RULE_DEGREE)

    @property
    def integrated_exactly(self) -> bool:
        return self.degree == self.rule_degree and names(self.integrand) <= set(self.fields)

    @functools.cached_property
    def products(self) -> list[Product] | None:
        """The integrand as a sum of products of two inputs, or None if it is no such sum.

        Parseval's identity integrates those without a grid.
        """
        products = []
        for term, factor in terms(self._pointwise).items():
            match term:
                case Call("*", (left, right)):
                    pass
                case Call("^", (left, 2.0)):
                    right = left
                case _:
                    return None
            pairs = itertools.product(terms(left).items(), terms(right).items())
            for (first, first_factor), (second, second_factor) in pairs:
                if first not in self._inputs or second not in self._inputs:
                    return None
                scale = factor * first_factor * second_factor
                products.append(Product(scale, str(first), str(second)))
        return products

    def __call__(self, space: Space, modes: int, states: Floats) -> Floats:
        if self.products is None:
            return self.by_rule(space, modes, states, self.rule_degree)
        shape = len(states), math.prod(space.shape(modes))
        inputs = self._coefficients(space, modes, states)
        parts = [
            factor * np.vecdot(inputs[left].reshape(shape), inputs[right].reshape(shape))
            for factor, left, right in self.products
        ]
        return np.sum(parts, axis=0)

    def by_rule(self, space: Space, modes: int, states: Floats, rule_degree: int) -> Floats:
        """The integral for each state, by a rule that is exact up to this degree."""
        inputs = self._coefficients(space, modes, states)
        return space.integrals(inputs, self._pointwise, rule_degree)

    def seconds(self, space: Space, modes: int) -> float:
        if self.products is not None:
            return SECONDS_A_COEFFICIENT * math.prod(space.shape(modes))
        if space.along_axes:
            # About the Gauss points a side that the default degree takes.
            points = (3 * modes + 40) ** space.dimension
            return _SECONDS_A_BOX_POINT * points
        grid = space.grid(modes, [], DEFAULT_RULE_DEGREE / 2)
        return _SECONDS_A_MULTIPLY_ADD * grid.cost + _SECONDS_A_DOMAIN_POINT * grid.shape[0]

    @property
    def _pointwise(self) -> Node:
        """The integrand, with a name in place of each fractional power of a field."""
        return self._named[0]

    @property
    def _inputs(self) -> dict[str, _Input]:
        """What the names of `_pointwise` stand for."""
        return self._named[1]

    @functools.cached_property
    def _named(self) -> tuple[Node, dict[str, _Input]]:
        inputs = {name: _Input(name, 0.0) for name in self.fields}

        def renamed(node: Node) -> Node:
            match node:
                case Call("fractional", (str(field), float(power))):
                    name = f"{field} {power}"
                    inputs[name] = _Input(field, power)
                    return name
                case Call(operation, arguments):
                    return Call(operation, tuple(map(renamed, arguments)))
            return node

        return renamed(self.integrand), inputs

    def _coefficients(self, space: Space, modes: int, states: Floats) -> dict[str, Floats]:
        """Of each input that the integrand uses."""
        fields = by_field(states, self.fields)
        used = names(self._pointwise)
        coefficients = {}
        for name, (field, power) in self._inputs.items():
            if name not in used:
                continue
            coefficients[name] = fields[field]
            if power != 0:
                coefficients[name] = fields[field] * powers(space.eigenvalues(modes), power)
        # A rule learns the number of states from them, even if the integrand uses no field.
        return coefficients or fields
