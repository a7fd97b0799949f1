"""Derivatives of expressions."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable

from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    Call,
    ExpressionError,
    Node,
    bind,
    call,
    calls,
    names,
)
from tfspde.spde.space.interface import SPACE_NAMES, Orders

MAX_OPERATIONS = 20_000
"""In one derivative. Each one that is nested around a product multiplies their number."""

_SLOPES = {
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "tan": "1 + tan(a)^2",
    "asin": "1/sqrt(1 - a^2)",
    "acos": "-1/sqrt(1 - a^2)",
    "atan": "1/(1 + a^2)",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1 - tanh(a)^2",
    "exp": "exp(a)",
    "log": "1/a",
    "sqrt": "0.5/sqrt(a)",
    "abs": "sign(a)",
    "sign": "0",
    "floor": "0",
    "erf": "2/sqrt(pi) * exp(-a^2)",
}


def product(*factors: Node) -> Node:
    kept = [factor for factor in factors if factor != 1]
    if 0 in kept or not kept:
        return 0.0 if kept else 1.0
    return functools.reduce(functools.partial(call, "*"), kept)


def total(terms: Iterable[Node]) -> Node:
    kept = [term for term in terms if term != 0]
    return functools.reduce(functools.partial(call, "+"), kept) if kept else 0.0


def by_field(node: Node, name: str) -> Node:
    """The partial derivative of a pointwise expression. A jump counts for nothing."""
    return _chain_rule(node, lambda part: None if isinstance(part, Call) else float(part == name))


def along(node: Node, axis: int, fields: Collection[str], *, ignore_jumps: bool = False) -> Node:
    """The derivative in space, with dx, dy and dz left only on fields and fractional powers.

    Raises `ExpressionError` if it grows too long, or at a jump, unless jumps are to be ignored.
    """

    def of_leaf(part: Node) -> Node | None:
        if part in fields or (
            isinstance(part, Call) and part.operation in (*DERIVATIVES, FRACTIONAL)
        ):
            return Call(DERIVATIVES[axis], (part,))
        if not isinstance(part, Call):
            return float(part == SPACE_NAMES[axis])
        may_jump = part.operation in ("sign", "floor") and not ignore_jumps
        if may_jump and names(part) & {*fields, SPACE_NAMES[axis]}:
            raise ExpressionError(
                f"{DERIVATIVES[axis]} of a jump, such as sign(...), is not a function"
            )
        return None

    derivative = _chain_rule(node, of_leaf)
    beyond_the_limit = itertools.islice(calls(derivative), MAX_OPERATIONS, None)
    if next(beyond_the_limit, None) is not None:
        raise ExpressionError(
            f"worked out by the chain rule, its derivatives have more than {MAX_OPERATIONS} "
            "operations; nest fewer of them around products, or multiply them out by hand"
        )
    return derivative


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
    if (known := of_leaf(node)) is not None:
        return known
    assert isinstance(node, Call)
    a, b = node.arguments[0], node.arguments[-1]
    da, *others = (_chain_rule(argument, of_leaf) for argument in node.arguments)
    db = others[0] if others else 0.0
    match node.operation:
        case _ if da == db == 0:
            return 0.0
        case "+" | "-" as sign:
            return total([da, product(1.0 if sign == "+" else -1.0, db)])
        case "*":
            return total([product(da, b), product(a, db)])
        case "gate":
            return 0.0 if db == 0 else call("gate", a, db)
        case "/":
            return call("/", total([da, product(-1.0, node, db)]), b)
        case "^":
            lower = call("-", b, 1.0)
            power = a if lower == 1 else 1.0 if lower == 0 else call("^", a, lower)
            by_exponent = 0.0 if db == 0 else product(node, call("log", a), db)
            return total([product(b, power, da), by_exponent])
        case "min" | "max" as name:
            side = call("sign", call("-", *((a, b) if name == "max" else (b, a))))
            gap = total([da, product(-1.0, db)])
            return product(0.5, total([da, db, product(side, gap)]))
        case name:
            return product(bind(parse(_SLOPES[name], "a"), {"a": a}), da)
