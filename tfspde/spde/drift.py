"""What an expression's shape says about a drift: its linear part, its degree and its parity."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .basis import SPACE_NAMES
from .expression import Call, Node, call, evaluate, names

Function = Callable[[Mapping[str, Any]], Any]
"""A pointwise function of the arrays u, x, y, z and the number t, given by name."""

_ODD = {"sin", "tan", "asin", "atan", "sinh", "tanh", "sign"}
_EVEN = {"cos", "cosh", "abs"}


@dataclass(frozen=True)
class Drift:
    """f(u) = slope·u + forcing(x) + scale·rest(u, x, t).

    Only `rest` needs a grid at every step.
    """

    slope: float = 0.0
    forcing: Node | None = None
    rest: Node | Function | None = None
    scale: float = 1.0

    @classmethod
    def of(cls, node: Node) -> "Drift":
        terms = {term: factor for term, factor in _terms(node).items() if factor}
        slope = terms.pop("u", 0.0)
        rest = {term: factor for term, factor in terms.items() if names(term) & {"u", "t"}}
        forcing = _sum({term: factor for term, factor in terms.items() if term not in rest})
        if len(rest) == 1:
            return cls(slope, forcing, *next(iter(rest.items())))
        return cls(slope, forcing, _sum(rest))

    @property
    def linear(self) -> bool:
        return self.rest is None

    @property
    def degree(self) -> int | None:
        """The degree of `rest` if it is a polynomial in u alone."""
        if self.rest is None or callable(self.rest) or names(self.rest) & set(SPACE_NAMES):
            return None
        return degree(self.rest)

    def keeps_symmetry(self, boundary: str) -> bool:
        """Whether rest(u) extends across the boundary as smoothly as u does."""
        if self.rest is None:
            return True
        if callable(self.rest) or names(self.rest) & set(SPACE_NAMES):
            return False
        return boundary != "dirichlet" or _parity(self.rest) == -1

    def rest_at(self, values: Mapping[str, Any]) -> Any:
        """The value of `rest`, without `scale`."""
        if self.rest is None:
            return 0.0
        return self.rest(values) if callable(self.rest) else evaluate(self.rest, values)

    def at(self, values: Mapping[str, Any]) -> Any:
        forcing = 0.0 if self.forcing is None else evaluate(self.forcing, values)
        return self.slope * values["u"] + forcing + self.scale * self.rest_at(values)


def degree(node: Node) -> int | None:
    """The degree in u, or None if `node` is no polynomial in u."""
    if "u" not in names(node):
        return 0
    if not isinstance(node, Call):
        return 1
    left, right = degree(node.arguments[0]), degree(node.arguments[-1])
    if left is None or right is None:
        return None
    match node.operation, node.arguments[-1]:
        case "+" | "-", _:
            return max(left, right)
        case "*", _:
            return left + right
        case "/", _ if right == 0:
            return left
        case "^", float(power) if power >= 0 and power.is_integer():
            return left * int(power)
    return None


def _parity(node: Node) -> int:
    """1 if even in u, -1 if odd, 0 if not known to be either."""
    if not isinstance(node, Call):
        return -1 if node == "u" else 1
    parities = [_parity(argument) for argument in node.arguments]
    if min(parities) == 1:
        return 1
    match node.operation, node.arguments[-1]:
        case "+" | "-", _:
            return -1 if max(parities) == -1 else 0
        case "*" | "/", _:
            return math.prod(parities)
        case "^", float(power) if power.is_integer() and parities[0]:
            return -1 if power % 2 else 1
        case name, _ if name in _ODD:
            return parities[0]
        case name, _ if name in _EVEN:
            return abs(parities[0])
    return 0


def _terms(node: Node) -> dict[Node, float]:
    """`node` as a sum of factor·term, with constant factors multiplied out."""
    match node:
        case float():
            return {1.0: node}
        case Call("+" | "-" as sign, (left, right)):
            terms = _terms(left)
            for term, factor in _terms(right).items():
                terms[term] = terms.get(term, 0.0) + (factor if sign == "+" else -factor)
            return terms
        case Call("*", (float(scale), inner)) | Call("*", (inner, float(scale))):
            return {term: factor * scale for term, factor in _terms(inner).items()}
        case Call("/", (inner, float(divisor))) if divisor:
            return {term: factor / divisor for term, factor in _terms(inner).items()}
        case Call("^", (inner, 1.0)):
            return _terms(inner)
    return {node: 1.0}


def _sum(terms: Mapping[Node, float]) -> Node | None:
    parts = [term if factor == 1 else call("*", factor, term) for term, factor in terms.items()]
    return functools.reduce(functools.partial(call, "+"), parts) if parts else None
