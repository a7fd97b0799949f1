"""Derivatives of expressions."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable

from tfspde.spde.expressions.functions import FUNCTIONS
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    INTEGRAL,
    OPERATORS,
    Call,
    Computed,
    ExpressionError,
    Node,
    bind,
    call,
    calls,
    names,
)
from tfspde.spde.model.polynomials import gathered
from tfspde.spde.model.structure import JUMPS, is_call, without_integrals
from tfspde.spde.space.interface import SPACE_NAMES, Orders

MAX_OPERATIONS = 20_000
"""In one derivative. Each one that is nested around a product multiplies their number."""
# A shorter derivative keeps its form, which tends to cancel less than one that is multiplied out.
_GATHERED_ABOVE = 1000


def product(*factors: Node) -> Node:
    """The product of some expressions, with factors of 1 left out, and 0 if one is 0."""
    if 0 in factors:
        return 0.0
    kept = [factor for factor in factors if factor != 1]
    if not kept:
        return 1.0
    return functools.reduce(functools.partial(call, "*"), kept)


def total(terms: Iterable[Node]) -> Node:
    """The sum of some expressions, with terms of 0 left out."""
    kept = [term for term in terms if term != 0]
    if not kept:
        return 0.0
    return functools.reduce(functools.partial(call, "+"), kept)


def partial_derivative(node: Node, name: str) -> Node:
    """The partial derivative of a pointwise expression in one field. A jump counts for nothing."""

    def of_leaf(part: Node) -> Node | None:
        if isinstance(part, Call):
            return None
        return 1.0 if part == name else 0.0

    return _chain_rule(node, of_leaf)


def along(node: Node, axis: int, fields: Collection[str], *, ignore_jumps: bool = False) -> Node:
    """The derivative in space, with dx, dy and dz left only on fields and fractional powers.

    Raises `ExpressionError` if it grows too long, or at a jump, unless jumps are to be ignored.
    """

    def of_leaf(part: Node) -> Node | None:
        if is_call(part, INTEGRAL):
            return 0.0
        if part in fields or is_call(part, *OPERATORS):
            return Call(DERIVATIVES[axis], (part,))
        if not isinstance(part, Call):
            return 1.0 if part == SPACE_NAMES[axis] else 0.0
        may_jump = part.operation in JUMPS and not ignore_jumps
        if may_jump and names(without_integrals(part)) & {*fields, SPACE_NAMES[axis]}:
            raise ExpressionError(
                f"{DERIVATIVES[axis]} of a jump, such as sign(...), is not a function"
            )
        return None

    derivative = _chain_rule(node, of_leaf)
    if _operations(derivative) > _GATHERED_ABOVE:
        derivative = min(derivative, gathered(derivative), key=_operations)
    if _operations(derivative) > MAX_OPERATIONS:
        raise ExpressionError(
            f"worked out by the chain rule, its derivatives have more than {MAX_OPERATIONS} "
            "operations; nest fewer of them around products, or multiply them out by hand"
        )
    return derivative


def _operations(node: Node) -> int:
    """How many operations an expression has. The count stops just beyond the limit."""
    return sum(1 for _ in itertools.islice(calls(node), MAX_OPERATIONS + 1))


def by_chain_rule(node: Node, fields: Collection[str]) -> Node:
    """`node` with its derivatives worked out, until only fields and fractional powers have any."""
    if not isinstance(node, Call) or node.operation == FRACTIONAL:
        return node
    arguments = [by_chain_rule(argument, fields) for argument in node.arguments]
    if node.operation in DERIVATIVES:
        return along(arguments[0], DERIVATIVES.index(node.operation), fields)
    return call(node.operation, *arguments)


def one_more(orders: Orders, axis: int) -> Orders:
    """These orders of a derivative, with one more along an axis."""
    return *orders[:axis], orders[axis] + 1, *orders[axis + 1 :]


def _chain_rule(node: Node, of_leaf: Callable[[Node], Node | None]) -> Node:
    """The derivative of `node`. `of_leaf` gives that of a part, or None to go on into the part."""
    derivative = of_leaf(node)
    if derivative is not None:
        return derivative
    assert isinstance(node, Call)
    derivatives = [_chain_rule(argument, of_leaf) for argument in node.arguments]
    if all(each == 0 for each in derivatives):
        return 0.0
    if isinstance(node.operation, Computed):
        return _of_computed(node.operation, node.arguments, derivatives)
    if len(node.arguments) == 2:
        return _of_two_arguments(node, *derivatives)
    slope = FUNCTIONS[node.operation].slope
    assert slope is not None
    return product(bind(parse(slope, "a"), {"a": node.arguments[0]}), derivatives[0])


def _of_computed(operation: Computed, arguments: tuple[Node, ...], derivatives: list[Node]) -> Node:
    parts = []
    for number, derivative in enumerate(derivatives):
        if derivative != 0 and (slope := operation.function.slope(number)):
            parts.append(product(Call(slope, arguments), derivative))
    return total(parts)


def _of_two_arguments(node: Call, da: Node, db: Node) -> Node:
    """The derivative of an operation on a and b, from their derivatives da and db."""
    a, b = node.arguments
    match node.operation:
        case "+":
            return total([da, db])
        case "-":
            return _difference(da, db)
        case "*":
            return total([product(da, b), product(a, db)])
        case "/":
            return call("/", total([da, product(-1.0, node, db)]), b)
        case "^":
            by_base = product(b, _power(a, call("-", b, 1.0)), da)
            by_exponent = 0.0 if db == 0 else product(node, call("log", a), db)
            return total([by_base, by_exponent])
        case "gate":
            return 0.0 if db == 0 else call("gate", a, db)
        case "max" | "min":
            # max(a, b) = (a + b + |a - b|)/2, and min(a, b) = (a + b - |a - b|)/2.
            lead = call("-", a, b) if node.operation == "max" else call("-", b, a)
            return product(0.5, total([da, db, product(call("sign", lead), _difference(da, db))]))
    raise NotImplementedError(f"the derivative of {node.operation} is missing")


def _difference(left: Node, right: Node) -> Node:
    return total([left, product(-1.0, right)])


def _power(base: Node, exponent: Node) -> Node:
    if exponent == 0:
        return 1.0
    if exponent == 1:
        return base
    return call("^", base, exponent)
