"""Trees of arithmetic expressions, and their evaluation with NumPy."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from tfspde.spde.expressions.functions import FUNCTIONS


class ExpressionError(ValueError):
    """An expression cannot be read or used. The message says what would work."""


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Node", ...]


Node = float | str | Call
"""A number, a variable's name, or an operation."""


class Computable(Protocol):
    """A hashable function that is known by its values."""

    def __call__(self, *arguments: Any) -> Any: ...

    def slope(self, argument: int) -> "Computed | None":
        """Its derivative in this argument, or None if that is 0."""


class Computed(str):
    """An operation that is not part of the grammar, and carries its own function."""

    function: Computable

    @classmethod
    def of(cls, name: str, function: Computable) -> "Computed":
        operation = cls(name)
        operation.function = function
        return operation

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computed) and self.function == other.function

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


GATE = "gate"
"""Its second argument where the first is 1. Elsewhere 0, even if the second is not finite."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function.evaluate for name, function in FUNCTIONS.items()},
    GATE: lambda switch, value: np.where(switch == 0, 0.0, switch * value),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
"""All that can be evaluated at a point, on NumPy arrays."""
DERIVATIVES = ("dx", "dy", "dz")
"""They act on whole fields, so they have no value at a point."""
FRACTIONAL = "fractional"
"""(-Δ)^s of its first argument, where s is the second. It has no value at a point."""
INTEGRAL = "integral"
"""Of its argument over the domain. It is the same at every point."""
OPERATORS = (*DERIVATIVES, FRACTIONAL, INTEGRAL)
"""They act on whole fields, where all other operations act point by point."""
FINITE = "finite"
"""Its argument, or 0 where that is not finite. It is not part of the grammar."""
CONSTANTS = {"pi": math.pi, "e": math.e}


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of `node`. Overflow and undefined values give inf and NaN, for callers to check."""
    if isinstance(node, str):
        return values[node]
    if not isinstance(node, Call):
        return node
    arguments = [evaluate(argument, values) for argument in node.arguments]
    if node.operation == FINITE:
        return np.nan_to_num(arguments[0], posinf=0, neginf=0)
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    with np.errstate(all="ignore"):
        if isinstance(node.operation, Computed):
            return node.operation.function(*arrays)
        return OPERATIONS[node.operation](*arrays)


def bind(node: Node, values: Mapping[str, Node]) -> Node:
    """`node` with numbers or expressions in place of some variables."""
    if isinstance(node, Call):
        arguments = [bind(argument, values) for argument in node.arguments]
        return call(node.operation, *arguments)
    if isinstance(node, str):
        node = values.get(node, node)
    return node if isinstance(node, str | Call) else float(node)


def names(node: Node) -> frozenset[str]:
    """Of the variables in the tree."""
    if isinstance(node, Call):
        return frozenset().union(*map(names, node.arguments))
    return frozenset([node]) if isinstance(node, str) else frozenset()


def calls(node: Node) -> Iterator[Call]:
    """Every operation in the tree."""
    if isinstance(node, Call):
        yield node
        for argument in node.arguments:
            yield from calls(argument)


def parts_in(node: Node, variables: Collection[str]) -> list[Node]:
    """The largest parts that depend on some of these variables and on no others."""
    if names(node) <= set(variables):
        return [node] if names(node) else []
    arguments = node.arguments if isinstance(node, Call) else ()
    return [part for argument in arguments for part in parts_in(argument, variables)]


def call(operation: str, *arguments: Node) -> Node:
    """The operation on these arguments; or its value, if they are all numbers."""
    node = Call(operation, arguments)
    if operation in OPERATORS:
        return node
    if not all(isinstance(argument, float) for argument in arguments):
        return node
    value = float(evaluate(node, {}))
    if not math.isfinite(value):
        shown = [f"{argument:g}" for argument in arguments]
        part = f"{operation}({shown[0]})" if len(shown) == 1 else operation.join(shown)
        raise ExpressionError(f"{part} is not a finite number")
    return value
