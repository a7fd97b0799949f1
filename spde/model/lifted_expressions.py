"""Expressions in fields that have boundary values.

What is known of a field on the walls holds for a sum of basis functions. So in an `Equation` with
a lift, a field's name in a drift or a multiplier stands for its homogeneous part, and the field
itself is written u + w. There w is an operation on x, y, z and t, like any function of those.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import FRACTIONAL, Call, Computed, Node, call, evaluate
from tfspde.spde.model.calculus import product, total
from tfspde.spde.model.lift import Lift
from tfspde.spde.model.structure import OPERATORS, terms
from tfspde.spde.model.walls import has_constant_mode
from tfspde.spde.space.interface import SPACE_NAMES, Orders


@dataclass(frozen=True)
class Harmonic:
    """A derivative of one part's w, or its Laplacian, as a function of the place and the time."""

    lift: Lift
    part: int
    orders: Orders
    laplacian: bool = False
    term: int | None = None
    """If given, it is the shape of that term alone."""

    @property
    def operation(self) -> Computed:
        name = "Δw" if self.laplacian else "w"
        return Computed.of(f"{name} {self.part} {self.orders}", self)

    def shapes(self, coordinates: Sequence[Floats]) -> Floats:
        """Of all the lift's terms, at these points."""
        return self.lift.terms.values(coordinates, self.orders, laplacian=self.laplacian)

    def __call__(self, *arguments: Any) -> Floats:
        *coordinates, times = arguments
        shapes = self.shapes(coordinates)
        if self.term is not None:
            return shapes[self.term]
        amplitudes = self.lift.amplitudes(times)[..., self.part, :]
        result = np.zeros(np.broadcast_shapes(shapes.shape[1:], np.shape(times)))
        for number in self.lift.factors(self.part):
            result += amplitudes[..., number] * shapes[number]
        return result

    def slope(self, argument: int) -> Computed | None:
        if argument == len(self.orders):
            raise NotImplementedError("nothing takes the derivative of a drift in time")
        if self.laplacian:
            return None
        orders = list(self.orders)
        orders[argument] += 1
        return dataclasses.replace(self, orders=tuple(orders)).operation


def harmonic_of(node: object) -> Harmonic | None:
    """What `node` is, if it is a w or a derivative of one."""
    if isinstance(node, Call) and isinstance(node.operation, Computed):
        function = node.operation.function
        return function if isinstance(function, Harmonic) else None
    return None


def is_plain_harmonic(node: object) -> bool:
    """Whether it is a w itself, whose coefficients are known."""
    harmonic = harmonic_of(node)
    return harmonic is not None and not any(harmonic.orders) and not harmonic.laplacian


def harmonic_part(lift: Lift, part: int, *, laplacian: bool = False) -> Node:
    """w or Δw for one part of a state; 0 if it has none."""
    field = part if part < len(lift.values) else 0
    if not lift.has_values(field) or (laplacian and not has_constant_mode(lift.space)):
        return 0.0
    dimension = lift.space.dimension
    function = Harmonic(lift, part, (0,) * dimension, laplacian)
    return Call(function.operation, (*SPACE_NAMES[:dimension], "t"))


def whole_field(lift: Lift | None, fields: Sequence[str], name: str) -> Node:
    """The field itself: its homogeneous part plus its w."""
    if lift is None:
        return name
    return total([name, harmonic_part(lift, fields.index(name))])


def of_whole_fields(given: Any, lift: Lift | None, fields: Sequence[str]) -> Any:
    """An expression or a Python function of the fields, as one of their homogeneous parts."""
    if lift is None:
        return given
    if callable(given):
        wholes = {name: whole_field(lift, fields, name) for name in fields}
        return functools.partial(_called_on, given, wholes)
    return _rewritten(given, lift, fields)


def of_one_term(linear: Node, lift: Lift, fields: Sequence[str], term: int) -> Node:
    """What an expression that is linear in the fields makes of the shape of one term of w."""

    def restricted(node: Node) -> Node:
        if not isinstance(node, Call):
            return 0.0 if node in fields else node
        if harmonic := harmonic_of(node):
            if harmonic.part != lift.terms.fields[term]:
                return 0.0
            return Call(dataclasses.replace(harmonic, term=term).operation, node.arguments)
        arguments = [restricted(argument) for argument in node.arguments]
        if node.operation == "*":
            return product(*arguments)
        if node.operation in ("/", *OPERATORS) and arguments[0] == 0:
            return 0.0
        return call(node.operation, *arguments)

    return restricted(_rewritten(linear, lift, fields))


def _called_on(function: Any, wholes: Mapping[str, Node], values: Mapping[str, Any]) -> Any:
    return function({**values, **{name: evaluate(whole, values) for name, whole in wholes.items()}})


def _rewritten(node: Node, lift: Lift, fields: Sequence[str]) -> Node:
    match node:
        case str() if node in fields:
            return whole_field(lift, fields, node)
        case Call(operation, (inner, float(power))) if operation == FRACTIONAL and power > 0:
            return _power_of_laplacian(inner, power, lift, fields)
        case Call(operation, arguments):
            return Call(operation, tuple(_rewritten(each, lift, fields) for each in arguments))
    return node


def _power_of_laplacian(node: Node, power: float, lift: Lift, fields: Sequence[str]) -> Node:
    """Of a field it acts on u - w, as A does. The Laplacian itself adds Δw."""
    inside = []
    outside = []
    for term, factor in terms(node).items():
        if term not in fields:
            inside.append(product(factor, _rewritten(term, lift, fields)))
            continue
        inside.append(product(factor, term))
        if power == 1:
            laplacian = harmonic_part(lift, fields.index(str(term)), laplacian=True)
            outside.append(product(-factor, laplacian))
    return total([Call(FRACTIONAL, (total(inside), power)), *outside])
