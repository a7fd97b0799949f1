"""Arithmetic expressions: a whitelist grammar, and evaluation of its trees with NumPy.

The text is never given to Python's own parser or run as code.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

MAX_CHARACTERS = 4000
MAX_DEPTH = 100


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
OPERATIONS: dict[str, np.ufunc] = FUNCTIONS | {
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
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"÷": "/", "∕": "/", "ˆ": "^", "π": " pi "}
)
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")


def plain_text(text: str) -> str:
    """`text` with typeset signs, as pasted from a PDF, in their keyboard form."""
    raised = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", lambda match: f"^({match[0]})", text.replace("ˆ", "^"))
    if any(unicodedata.decomposition(sign).startswith("<fraction>") for sign in raised):
        raise ExpressionError("write a fraction as (1/2) or 0.5")
    return unicodedata.normalize("NFKC", raised).translate(_TYPOGRAPHY)


def parse(text: str, variables: Collection[str], *, operators: bool = False) -> Node:
    """The tree of `text`, with its constant parts worked out.

    `operators` allows dx, dy, dz, laplacian and fractional.
    """
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(f"it has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    parser = _Parser(_TOKEN.findall(plain_text(text)), variables, operators)
    node = parser.sum(0)
    parser.expect("")
    return node


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of `node`. Overflow and undefined values give inf and NaN, for callers to check."""
    if isinstance(node, Call):
        arguments = [evaluate(argument, values) for argument in node.arguments]
        if node.operation == FINITE:
            return np.nan_to_num(arguments[0], posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            return OPERATIONS[node.operation](*arguments, dtype=float)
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
        part = f"{operation}({shown[0]})" if operation in FUNCTIONS else operation.join(shown)
        raise ExpressionError(f"{part} is not a finite number")
    return value


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.arguments)) if isinstance(node, Call) else 0


class _Parser:
    """Recursive descent. Powers bind tightest and to the right, so -u^2 is -(u^2)."""

    def __init__(self, tokens: list[str], variables: Collection[str], operators: bool) -> None:
        self.tokens = [*tokens, ""]
        self.position = 0
        self.variables = variables
        self.operators = operators

    def take(self, *wanted: str) -> str | None:
        token = self.tokens[self.position]
        if token not in wanted:
            return None
        self.position += 1
        return token

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is not None:
            return
        token, before = self.tokens[self.position], self.tokens[self.position - 1]
        if token == ",":
            raise ExpressionError("it has a stray comma; write decimals with a point, as in 0.5")
        if token == "(" or token[:1].isalnum():
            raise ExpressionError(
                f"an operator is missing between {before} and {token}; "
                f"for a product write {before}*{token}"
            )
        raise ExpressionError(f"{token!r} is not allowed here" if token else "a ')' is missing")

    def chain(self, operand: Callable[[int], Node], nesting: int, *operators: str) -> Node:
        node = operand(nesting)
        while operator := self.take(*operators):
            node = call(operator, node, operand(nesting))
            self.check_depth(_depth(node))
        return node

    def sum(self, nesting: int) -> Node:
        return self.chain(self.product, nesting, "+", "-")

    def product(self, nesting: int) -> Node:
        return self.chain(self.power, nesting, "*", "/")

    def power(self, nesting: int) -> Node:
        self.check_depth(nesting)
        if sign := self.take("+", "-"):
            operand = self.power(nesting + 1)
            return operand if sign == "+" else call("*", -1.0, operand)
        base = self.atom(nesting + 1)
        return call("^", base, self.power(nesting + 1)) if self.take("^", "**") else base

    def atom(self, nesting: int) -> Node:
        token = self.tokens[self.position]
        if not token:
            raise ExpressionError("it ends where a number or a name should follow")
        self.position += 1
        if token == "(":
            node = self.sum(nesting)
            self.expect(")")
            return node
        if re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                raise ExpressionError(f"{token} is not a finite number")
            return float(token)
        if not token.isidentifier():
            raise ExpressionError(f"{token!r} is not allowed here")
        # The bracket tells the operator dx from a parameter of that name.
        if token.lower() in (*DERIVATIVES, FRACTIONAL, "laplacian") and self.take("("):
            return self.operator(token.lower(), nesting)
        return token if token in self.variables else self.word(token, nesting)

    def operator(self, name: str, nesting: int) -> Node:
        if not self.operators:
            raise ExpressionError(f"{name}(...) may be used in a drift only")
        if name in DERIVATIVES and name[1] not in self.variables:
            raise ExpressionError(f"{name}(...) needs a domain that extends along {name[1]}")
        arguments = [self.sum(nesting)]
        if name == FRACTIONAL:
            if not self.take(","):
                raise ExpressionError("fractional takes two arguments, as in fractional(u, 0.5)")
            arguments.append(self.sum(nesting))
        self.expect(")")
        if name == "laplacian":
            return call("*", -1.0, call(FRACTIONAL, *arguments, 1.0))
        return call(name, *arguments)

    def word(self, token: str, nesting: int) -> Node:
        name = _SYNONYMS.get(token.lower(), token.lower())
        if name in FUNCTIONS:
            if not self.take("("):
                raise ExpressionError(f"{token} needs brackets, as in {name}(...)")
            arguments = [self.sum(nesting)]
            while FUNCTIONS[name].nin == 2 and self.take(","):
                arguments.append(self.sum(nesting))
            self.expect(")")
            if len(arguments) != FUNCTIONS[name].nin:
                raise ExpressionError(f"{name} takes two arguments, not {len(arguments)}")
            return call(name, *arguments)
        if token == "T" and "t" in self.variables:
            raise ExpressionError("T is ambiguous; write t for the time, or the final time's value")
        if name in self.variables:
            return name
        if name in CONSTANTS:
            return CONSTANTS[name]
        close = difflib.get_close_matches(name, [*self.variables, *FUNCTIONS, *CONSTANTS], n=1)
        hint = f" (did you mean {close[0]}?)" if close else ""
        raise ExpressionError(
            f"{token} is not known{hint}; it may use {', '.join([*self.variables, *CONSTANTS])} "
            f"and the functions {', '.join(FUNCTIONS)}"
        )

    @staticmethod
    def check_depth(depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ExpressionError(f"it nests or chains more than {MAX_DEPTH} operations")
