"""Interval arithmetic: bounds on an expression over whole ranges of its variables.

Between the ends of its arguments' ranges, an operation takes its extremes at those ends, or where
it turns, or at a pole. So a function needs no mention here if it is monotone, or even and monotone
on either side of 0.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tfspde.spde.expressions.functions import FUNCTIONS
from tfspde.spde.expressions.parities import EVEN
from tfspde.spde.expressions.tree import OPERATIONS, Call, Node

Range = tuple[Any, Any]
"""The least and the greatest value, as numbers or as arrays."""

# Outside these ranges a function has no value, so its argument is cut to them.
_DOMAINS = {"log": (0, np.inf), "sqrt": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1)}
# Where these are 1. Half a period on, they are -1.
_CRESTS = {"sin": np.pi / 2, "cos": 0.0}


def enclosure(node: Node, box: Mapping[str, Range]) -> Range:
    """Bounds on the expression when each variable lies between its own, up to rounding."""
    if isinstance(node, str):
        return box[node]
    if not isinstance(node, Call):
        return np.float64(node), np.float64(node)

    first, *others = (enclosure(argument, box) for argument in node.arguments)
    first = _within_domain(node, first)
    values = _possible_extremes(node.operation, first, others)
    low = functools.reduce(np.fmin, values)
    high = functools.reduce(np.fmax, values)
    pole = _has_pole(node, first, others)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _within_domain(node: Call, first: Range) -> Range:
    """The part of the first argument's range in which the operation has a value."""
    least, greatest = _DOMAINS.get(node.operation, (-np.inf, np.inf))
    if node.operation == "^":
        power = node.arguments[1]
        if not (isinstance(power, float) and power.is_integer()):
            least = 0
    low, high = first
    return np.maximum(low, least), np.minimum(high, greatest)


def _possible_extremes(name: str, first: Range, others: list[Range]) -> list[Any]:
    """The operation's values at the corners of its arguments' ranges, and where it turns."""
    function = OPERATIONS[name]
    if others:
        values = [function(x, y) for x in first for y in others[0]]
    else:
        values = [function(x) for x in first]

    is_even = name in FUNCTIONS and FUNCTIONS[name].parity == EVEN
    if is_even or name == "^":
        nearest_zero = np.clip(0.0, *first)
        values.append(function(nearest_zero, *(low for low, _ in others)))
    if name in _CRESTS:
        for extreme, phase in ((1.0, _CRESTS[name]), (-1.0, np.pi + _CRESTS[name])):
            values.append(np.where(_holds(first, phase, 2 * np.pi), extreme, values[0]))
    return values


def _has_pole(node: Call, first: Range, others: list[Range]) -> Any:
    """Whether the operation is unbounded within its arguments' ranges."""
    if node.operation == "/":
        low, high = others[0]
        return (low <= 0) & (high >= 0)
    if node.operation == "tan":
        return _holds(first, np.pi / 2, np.pi)
    power = node.arguments[-1]
    if node.operation == "^" and isinstance(power, float) and power < 0:
        low, high = first
        return (low < 0) & (high >= 0)
    return False


def _holds(bounds: Range, phase: float, period: float) -> Any:
    """Whether the range holds phase + n·period for some whole n."""
    low, high = bounds
    last_below_high = np.floor((high - phase) / period) * period + phase
    return last_below_high >= low
