"""Arithmetic expressions: a whitelist grammar, and evaluation of its trees with NumPy.

The text is never given to Python's own parser or run as code.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

MOST_CHARACTERS = 4000
MOST_DEPTH = 100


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


def parse(text: str, variables: Collection[str]) -> Node:
    """The tree of `text`, with its constant parts worked out."""
    if len(text) > MOST_CHARACTERS:
        raise ExpressionError(f"it has {len(text)} characters; the limit is {MOST_CHARACTERS}")
    parser = _Parser(_TOKEN.findall(plain_text(text)), variables)
    node = parser.sum(0)
    parser.expect("")
    return node


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    """The value of `node`. Overflow and undefined values give inf and NaN, for callers to check."""
    if isinstance(node, Call):
        arguments = [evaluate(argument, values) for argument in node.arguments]
        with np.errstate(all="ignore"):
            return OPERATIONS[node.operation](*arguments, dtype=float)
    return values[node] if isinstance(node, str) else node


def bind(node: Node, values: Mapping[str, float]) -> Node:
    """`node` with numbers in place of some variables."""
    if isinstance(node, Call):
        return call(node.operation, *(bind(argument, values) for argument in node.arguments))
    return float(values[node]) if isinstance(node, str) and node in values else node


def names(node: Node) -> frozenset[str]:
    if isinstance(node, Call):
        return frozenset().union(*map(names, node.arguments))
    return frozenset([node] if isinstance(node, str) else [])


def call(operation: str, *arguments: Node) -> Node:
    node = Call(operation, arguments)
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

    def __init__(self, tokens: list[str], variables: Collection[str]) -> None:
        self.tokens = [*tokens, ""]
        self.position = 0
        self.variables = variables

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
        return token if token in self.variables else self.word(token, nesting)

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
        if depth > MOST_DEPTH:
            raise ExpressionError(f"it nests or chains more than {MOST_DEPTH} operations")
