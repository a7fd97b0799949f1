"""The integral over the domain of an expression in the fields."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, names
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.observables.states import SECONDS_A_COEFFICIENT, Pointwise
from tfspde.spde.model.structure import degree, terms
from tfspde.spde.space.interface import Space, modes_a_side

MAX_RULE_DEGREE = 8
"""Polynomials in the fields are integrated exactly up to this degree."""
DEFAULT_RULE_DEGREE = 4
"""For an integrand that is no polynomial."""

# Measured on one core of the benchmark machine.
_SECONDS_A_BOX_POINT = 3e-9
_SECONDS_A_DOMAIN_POINT = 1e-8
_SECONDS_A_MULTIPLY_ADD = 3e-11


class Product(NamedTuple):
    """factor·left·right, for the names of two inputs."""

    factor: float
    left: str
    right: str


@dataclass(frozen=True)
class Integral(Observable):
    integrand: Node
    fields: tuple[str, ...] = ("u",)

    KEYS: ClassVar = {"integral": Holds.EXPRESSION}
    EXAMPLE = '{ integral = "u^2" }'
    integrates = True

    @classmethod
    def of(cls, keys: Mapping[str, Any], fields: tuple[str, ...]) -> Self:
        return cls(keys["integral"], fields)

    @staticmethod
    def in_words(keys: Mapping[str, Any]) -> str:
        return f"integral of {keys['integral']}"

    @property
    def subject(self) -> Node:
        return self.integrand

    @property
    def degree(self) -> int | None:
        return degree(self.integrand, dict.fromkeys(self.fields, 1))

    @property
    def exact(self) -> bool:
        return self.products is not None or self.integrated_exactly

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
        inputs = self._pointwise.inputs
        products = []
        for term, factor in terms(self._pointwise.expression).items():
            match term:
                case Call("*", (left, right)):
                    pass
                case Call("^", (left, 2.0)):
                    right = left
                case _:
                    return None
            pairs = itertools.product(terms(left).items(), terms(right).items())
            for (first, first_factor), (second, second_factor) in pairs:
                if first not in inputs or second not in inputs:
                    return None
                scale = factor * first_factor * second_factor
                products.append(Product(scale, str(first), str(second)))
        return products

    def __call__(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> Floats:
        if self.products is None:
            return self.by_rule(space, modes, states, self.rule_degree, lifted)
        shape = len(states), math.prod(space.shape(modes))
        inputs = self._pointwise.projections(space, modes, states, lifted)
        parts = [
            factor * np.vecdot(inputs[left].reshape(shape), inputs[right].reshape(shape))
            for factor, left, right in self.products
        ]
        return np.sum(parts, axis=0) + self._of_the_tails(modes, lifted)

    def _of_the_tails(self, modes: int, lifted: Lifted | None) -> Floats | float:
        """What the tails add to `products`. They are orthogonal to every sum of basis functions."""
        if lifted is None:
            return 0.0
        by_parts = lifted.lift.tail_products(modes, lifted.lift.amplitudes(lifted.times))
        result = np.zeros(lifted.times.shape)
        for factor, left, right in self.products or ():
            inputs = [self._pointwise.inputs[name] for name in (left, right)]
            if all(each.power == 0 for each in inputs):
                first, second = (self.fields.index(each.field) for each in inputs)
                result += factor * by_parts[..., first, second]
        return result

    def refined(
        self, space: Space, modes: int, states: Floats, extra: int, lifted: Lifted | None = None
    ) -> Floats:
        return self.by_rule(space, modes, states, self.rule_degree + extra, lifted)

    def by_rule(
        self,
        space: Space,
        modes: int,
        states: Floats,
        rule_degree: int,
        lifted: Lifted | None = None,
    ) -> Floats:
        """The integral for each state, by a rule that is exact up to this degree."""
        inputs = self._pointwise.coefficients(space, modes, states, lifted)
        if lifted:
            inputs["t"] = np.broadcast_to(lifted.times, len(states))
        return space.integrals(inputs, self._pointwise.whole_expression(lifted), rule_degree)

    def seconds(self, space: Space, modes: int) -> float:
        if self.products is not None:
            return SECONDS_A_COEFFICIENT * math.prod(space.shape(modes))
        if space.along_axes:
            # About the Gauss points a side that the default degree takes.
            points = math.prod(3 * count + 40 for count in modes_a_side(space, modes))
            return _SECONDS_A_BOX_POINT * points
        grid = space.grid(modes, [], DEFAULT_RULE_DEGREE / 2)
        return _SECONDS_A_MULTIPLY_ADD * grid.cost + _SECONDS_A_DOMAIN_POINT * grid.shape[0]

    @functools.cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise.of(self.integrand, self.fields)
