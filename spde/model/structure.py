"""What the shape of an expression says about it: its terms, its degree and its parity."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping

from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Call, Node, calls, names

EVEN = 1
ODD = -1
NEITHER = 0
"""The parities. That of a product is the product of its factors'."""

_ODD = {"sin", "tan", "asin", "atan", "sinh", "tanh", "sign", "erf", "finite"}
_EVEN = {"cos", "cosh", "abs"}


def is_call(node: Node, *operations: str) -> bool:
    """Whether the outermost operation is one of these."""
    return isinstance(node, Call) and node.operation in operations


def fractional_powers(node: Node) -> Iterator[Call]:
    """The fractional powers in an expression, but not those inside them."""
    if not isinstance(node, Call):
        return
    if node.operation == FRACTIONAL:
        yield node
        return
    for argument in node.arguments:
        yield from fractional_powers(argument)


def terms(node: Node) -> dict[Node, float]:
    """`node` as a sum of factor·term, with constant factors multiplied out."""
    match node:
        case float():
            return {1.0: node}
        case Call("+" | "-" as sign, (left, right)):
            found = terms(left)
            for term, factor in terms(right).items():
                found[term] = found.get(term, 0.0) + (factor if sign == "+" else -factor)
            return found
        case Call("*", (float(scale), inner)) | Call("*", (inner, float(scale))):
            return {term: factor * scale for term, factor in terms(inner).items()}
        case Call("/", (inner, float(divisor))) if divisor:
            return {term: factor / divisor for term, factor in terms(inner).items()}
        case Call("^", (inner, 1.0)):
            return terms(inner)
    return {node: 1.0}


def degree(node: Node, weights: Mapping[str, int]) -> int | None:
    """The degree as a polynomial in the variables with these degrees; None if it is none."""
    if isinstance(node, Call) and node.operation == FRACTIONAL:
        return 1
    if not isinstance(node, Call):
        return weights.get(node, 0) if isinstance(node, str) else 0
    left, *others = (degree(argument, weights) for argument in node.arguments)
    right = others[0] if others else left
    if left is None or right is None:
        return None
    match node.operation, node.arguments[-1]:
        case _ if left == right == 0:
            return 0
        case "+" | "-" | "dx" | "dy" | "dz", _:
            return max(left, right)
        case "*", _:
            return left + right
        case "/", _ if right == 0:
            return left
        case "^", float(power) if power >= 0 and power.is_integer():
            return left * int(power)
    return None


def parity(node: Node, axis: int, fields: Collection[str], own: int) -> int:
    """1 if even, -1 if odd and 0 if not known, under a reflection that gives the fields `own`.

    Any other variable is taken to be even.
    """
    if not isinstance(node, Call):
        return own if node in fields else 1
    if node.operation == FRACTIONAL:
        return own
    parities = [parity(argument, axis, fields, own) for argument in node.arguments]
    match node.operation, node.arguments[-1]:
        case name, _ if name == DERIVATIVES[axis]:
            return -parities[0]
        case _ if min(parities) == 1:
            return 1
        case "+" | "-", _:
            return -1 if max(parities) == -1 else 0
        case "*" | "/", _:
            return math.prod(parities)
        case "^", float(power) if power.is_integer() and parities[0]:
            return -1 if power % 2 else 1
        case name, _ if name in _ODD or name in DERIVATIVES:
            return parities[0]
        case name, _ if name in _EVEN:
            return abs(parities[0])
    return 0


def has_jump(node: Node, variables: Collection[str]) -> bool:
    return _any_call(node, variables, lambda each: each.operation in ("sign", "floor"))


def has_kink(node: Node, variables: Collection[str]) -> bool:
    """Whether a derivative in these variables may jump or be unbounded."""

    def rough(each: Call) -> bool:
        power = each.arguments[-1]
        broken = each.operation == "^" and isinstance(power, float) and not power.is_integer()
        return broken or each.operation in ("sign", "floor", "abs", "min", "max", "sqrt")

    return _any_call(node, variables, rough)


def _any_call(node: Node, variables: Collection[str], test: Callable[[Call], bool]) -> bool:
    return any(test(each) and not names(each).isdisjoint(variables) for each in calls(node))
