"""What the shape of an expression says about it: its terms, its degree and its parity."""

import math
from collections.abc import Collection, Iterator, Mapping

from tfspde.spde.expressions.functions import FUNCTIONS
from tfspde.spde.expressions.parities import EVEN, NO_PARITY, ODD
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FINITE,
    FRACTIONAL,
    INTEGRAL,
    OPERATORS,
    Call,
    Node,
    calls,
    names,
)

JUMPS = {name for name, function in FUNCTIONS.items() if function.jumps}
_KINKS = {name for name, function in FUNCTIONS.items() if function.kinks}
_BOUNDED = {name for name, function in FUNCTIONS.items() if function.bounded}
_EVEN_FUNCTIONS = {name for name, function in FUNCTIONS.items() if function.parity == EVEN}
_ODD_FUNCTIONS = {name for name, function in FUNCTIONS.items() if function.parity == ODD} | {FINITE}


def is_call(node: Node, *operations: str) -> bool:
    """Whether the outermost operation is one of these."""
    return isinstance(node, Call) and node.operation in operations


def has_operator(node: Node) -> bool:
    """Whether an expression has a derivative, a fractional power or an integral anywhere."""
    return any(part.operation in OPERATORS for part in calls(node))


def pointwise_calls(node: Node) -> Iterator[Call]:
    """Every operation in an expression, but for those inside a fractional power."""
    if not isinstance(node, Call):
        return
    yield node
    if node.operation != FRACTIONAL:
        for argument in node.arguments:
            yield from pointwise_calls(argument)


def fractional_arguments(node: Node) -> list[Node]:
    """The distinct arguments of the outermost fractional powers in an expression."""
    powers = [part for part in pointwise_calls(node) if part.operation == FRACTIONAL]
    return [power.arguments[0] for power in dict.fromkeys(powers)]


def integrated_parts(node: Node) -> list[Node]:
    """The distinct arguments of an expression's integrals, but for those in a fractional power."""
    integrals = [part for part in pointwise_calls(node) if part.operation == INTEGRAL]
    return [integral.arguments[0] for integral in dict.fromkeys(integrals)]


def without_integrals(node: Node) -> Node:
    """`node` with a name in place of each integral, which in space is a constant."""
    if not isinstance(node, Call):
        return node
    if node.operation == INTEGRAL:
        return "an integral"
    return Call(node.operation, tuple(map(without_integrals, node.arguments)))


def terms(node: Node) -> dict[Node, float]:
    """`node` as a sum of factor·term, with constant factors multiplied out."""
    match node:
        case float():
            return {1.0: node}
        case Call("+" | "-" as operation, (left, right)):
            sign = 1.0 if operation == "+" else -1.0
            factors = terms(left)
            for term, factor in terms(right).items():
                factors[term] = factors.get(term, 0.0) + sign * factor
            return factors
        case Call("*", (float(scale), inner)) | Call("*", (inner, float(scale))):
            return {term: factor * scale for term, factor in terms(inner).items()}
        case Call("/", (inner, float(divisor))) if divisor != 0:
            return {term: factor / divisor for term, factor in terms(inner).items()}
        case Call("^", (inner, 1.0)):
            return terms(inner)
    return {node: 1.0}


def degree(node: Node, weights: Mapping[str, int]) -> int | None:
    """The degree as a polynomial in variables that have these degrees, or None if it is none.

    Other variables count as constants. A fractional power is a sum of basis functions, as a
    field is, and has the degree 1.
    """
    if isinstance(node, str):
        return weights.get(node, 0)
    if not isinstance(node, Call):
        return 0
    if node.operation == FRACTIONAL:
        return 1

    degrees = []
    for argument in node.arguments:
        of_argument = degree(argument, weights)
        if of_argument is None:
            return None
        degrees.append(of_argument)

    if not any(degrees):
        return 0
    if node.operation in ("+", "-", *DERIVATIVES, INTEGRAL):
        return max(degrees)
    if node.operation == "*":
        return sum(degrees)
    if node.operation == "/" and degrees[1] == 0:
        return degrees[0]
    power = _whole_power(node)
    if power is not None and power >= 0:
        return degrees[0] * power
    return None


def growth(node: Node, fields: Collection[str]) -> float:
    """A power p with |node| ≤ C(1 + |fields|)^p. It is ∞ if the expression's shape shows none."""
    if names(node).isdisjoint(fields):
        return 0
    if not isinstance(node, Call) or node.operation == FRACTIONAL:
        return 1
    if node.operation in _BOUNDED:
        return 0

    growths = [growth(argument, fields) for argument in node.arguments]
    last = node.arguments[-1]
    if node.operation in ("+", "-", *DERIVATIVES):
        return max(growths)
    if node.operation == "*":
        return sum(growths)
    if node.operation == "/" and names(last).isdisjoint(fields):
        return growths[0]
    if node.operation == "^" and isinstance(last, float) and last > 0:
        return growths[0] * last
    return math.inf


def parity(node: Node, axis: int, fields: Collection[str], of_fields: int) -> int:
    """EVEN, ODD or NO_PARITY, under a reflection of one axis that gives the fields `of_fields`.

    Any other variable is taken to be even, and NO_PARITY includes what cannot be told.
    """
    if not isinstance(node, Call):
        return of_fields if node in fields else EVEN
    operation = node.operation
    if operation == FRACTIONAL:
        return of_fields
    if operation == INTEGRAL:
        return EVEN

    parities = [parity(argument, axis, fields, of_fields) for argument in node.arguments]
    first = parities[0]
    if operation == DERIVATIVES[axis]:
        return -first
    if set(parities) == {EVEN}:
        return EVEN
    if operation in ("+", "-"):
        return ODD if set(parities) == {ODD} else NO_PARITY
    if operation in ("*", "/"):
        return math.prod(parities)
    if operation in _ODD_FUNCTIONS or operation in DERIVATIVES:
        return first
    if operation in _EVEN_FUNCTIONS and first == ODD:
        return EVEN
    power = _whole_power(node)
    if power is not None and first == ODD:
        return ODD if power % 2 else EVEN
    return NO_PARITY


def has_jump(node: Node, variables: Collection[str]) -> bool:
    """Whether the expression may jump as these variables change."""
    return any(part.operation in JUMPS for part in _calls_in(node, variables))


def has_kink(node: Node, variables: Collection[str]) -> bool:
    """Whether its derivative in these variables may jump or be unbounded."""
    for part in _calls_in(node, variables):
        exponent = part.arguments[-1]
        is_root = part.operation == "^" and isinstance(exponent, float) and exponent % 1 != 0
        if is_root or part.operation in _KINKS:
            return True
    return False


def _calls_in(node: Node, variables: Collection[str]) -> Iterator[Call]:
    """The operations that depend on any of these variables."""
    return (part for part in calls(node) if not names(part).isdisjoint(variables))


def _whole_power(node: Call) -> int | None:
    """The exponent, if `node` is a power with a whole number for one."""
    exponent = node.arguments[-1]
    if node.operation == "^" and isinstance(exponent, float) and exponent.is_integer():
        return int(exponent)
    return None
