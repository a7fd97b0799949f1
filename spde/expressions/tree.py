"""Trees of arithmetic expressions, and their evaluation with NumPy."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


class ExpressionError(ValueError):
    pass


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Node", ...]


Node = float | str | Call
"""A number, a variable's name, or an operation."""

FUNCTIONS: dict[str, np.ufunc] = {
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
}


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


GATE = "gate"
"""Its second argument where the first is 1. Elsewhere 0, even if the second is not finite."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "erf": _erf,
    "floor": np.floor,
    GATE: lambda switch, value: np.where(switch == 0, 0.0, switch * value),
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
DERIVATIVES = ("dx", "dy", "dz")
FRACTIONAL = "fractional"
"""These act on whole fields, so they have no value at a point."""
FINITE = "finite"
"""Its argument, or 0 where that is not finite. It is not part of the grammar."""
CONSTANTS = {"pi": math.pi, "e": math.e}


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of `node`. Overflow and undefined values give inf and NaN, for callers to check."""
    if isinstance(node, Call):
        arguments = [evaluate(argument, values) for argument in node.arguments]
        if node.operation == FINITE:
            return np.nan_to_num(arguments[0], posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            return OPERATIONS[node.operation](*(np.asarray(a, dtype=float) for a in arguments))
    return values[node] if isinstance(node, str) else node


def bind(node: Node, values: Mapping[str, Node]) -> Node:
    """`node` with numbers or expressions in place of some variables."""
    if isinstance(node, Call):
        return call(node.operation, *(bind(argument, values) for argument in node.arguments))
    found = values.get(node, node) if isinstance(node, str) else node
    return found if isinstance(found, str | Call) else float(found)


def names(node: Node) -> frozenset[str]:
    if isinstance(node, Call):
        return frozenset().union(*map(names, node.arguments))
    return frozenset([node] if isinstance(node, str) else [])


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
    node = Call(operation, arguments)
    if operation in (*DERIVATIVES, FRACTIONAL):
        return node
    if not all(isinstance(argument, float) for argument in arguments):
        return node
    value = float(evaluate(node, {}))
    if not math.isfinite(value):
        shown = [f"{argument:g}" for argument in arguments]
        part = f"{operation}({shown[0]})" if len(shown) == 1 else operation.join(shown)
        raise ExpressionError(f"{part} is not a finite number")
    return value
