"""From the text of an expression to its tree, by a whitelist grammar.

The text is never given to Python's own parser or run as code.
"""

import difflib
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Collection

from tfspde.spde.expressions.tree import (
    CONSTANTS,
    DERIVATIVES,
    FRACTIONAL,
    FUNCTIONS,
    GATE,
    Call,
    ExpressionError,
    Node,
    bind,
    call,
    calls,
)

MAX_CHARACTERS = 4000
MAX_DEPTH = 100
_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "u_t": "velocity"}
_SYNONYMS |= {"minimum": "min", "maximum": "max", "absolute": "abs", "fabs": "abs", "power": "pow"}
_COMPARISONS = {
    ">": "max(sign(a - b), 0)",
    "<": "max(sign(b - a), 0)",
    ">=": "1 - (a < b)",
    "<=": "1 - (a > b)",
    "!=": "abs(sign(a - b))",
    "==": "1 - (a != b)",
}
# In terms of the operations, for each number of arguments. A parameter may have one of these names.
_DERIVED: dict[str, dict[int, str | Node]] = {
    "erf": {1: Call("erf", ("a",))},
    "floor": {1: Call("floor", ("a",))},
    "ceil": {1: "-floor(-a)"},
    "sech": {1: "1/cosh(a)"},
    "log10": {1: "log(a)/log(10)"},
    "log2": {1: "log(a)/log(2)"},
    "pow": {2: "a^b"},
    "heaviside": {1: "(1 + sign(a))/2", 2: "(a > 0) + b*(a == 0)"},
    "where": {3: ""},
}
_MODULES = re.compile(r"\b(?:np|numpy|math|scipy\.special|special)\.(?=[A-Za-z])")
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "÷": "/", "∕": "/", "ˆ": "^", "π": " pi "}
)
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")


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
    parser = _Parser(_TOKEN.findall(_MODULES.sub("", plain_text(text))), variables, operators)
    node = parser.whole(0)
    parser.expect("")
    return node


def _defined(definition: str | Node, *arguments: Node) -> Node:
    tree = parse(definition, "ab") if isinstance(definition, str) else definition
    return bind(tree, dict(zip("ab", arguments, strict=False)))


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
        if token == "=":
            raise ExpressionError("to compare, write ==")
        if token == "if":
            raise ExpressionError("write a choice as where(condition, a, b)")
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

    def whole(self, nesting: int) -> Node:
        """Conditions are 1 or 0. They bind loosest, and a < x < b means both."""
        node = self.both(nesting)
        while self.take("|", "or"):
            node = self.checked(_defined("max(a != 0, b != 0)", node, self.both(nesting)))
        return node

    def both(self, nesting: int) -> Node:
        node = self.comparison(nesting)
        while self.take("&", "and"):
            node = self.checked(_defined("(a != 0) * (b != 0)", node, self.comparison(nesting)))
        return node

    def comparison(self, nesting: int) -> Node:
        left, node = self.sum(nesting), None
        while sign := self.take(*_COMPARISONS):
            holds = _defined(_COMPARISONS[sign], left, left := self.sum(nesting))
            node = self.checked(holds if node is None else call("*", node, holds))
        return left if node is None else node

    def checked(self, node: Node) -> Node:
        """A definition may repeat its arguments, so nesting must not multiply without bound."""
        if (
            sum(1 for _ in itertools.islice(calls(node), 2 * MAX_CHARACTERS + 1))
            > 2 * MAX_CHARACTERS
        ):
            raise ExpressionError("it nests too many conditions")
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
            node = self.whole(nesting)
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
        if (name := _SYNONYMS.get(token.lower(), token.lower())) in _DERIVED and self.take("("):
            return self.derived(name, nesting)
        return token if token in self.variables else self.word(token, nesting)

    def operator(self, name: str, nesting: int) -> Node:
        if not self.operators:
            raise ExpressionError(f"{name}(...) may be used only in a drift or an observable")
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

    def derived(self, name: str, nesting: int) -> Node:
        arguments = [self.whole(nesting)]
        while max(_DERIVED[name]) > 1 and self.take(","):
            arguments.append(self.whole(nesting))
        self.expect(")")
        if len(arguments) not in _DERIVED[name]:
            counts = " or ".join(map(str, _DERIVED[name]))
            raise ExpressionError(f"{name} takes {counts} arguments, not {len(arguments)}")
        if name == "where":
            holds, fails = (_defined(test, arguments[0]) for test in ("a != 0", "a == 0"))
            if isinstance(holds, float):
                return arguments[1 if holds else 2]
            return self.checked(
                call("+", call(GATE, holds, arguments[1]), call(GATE, fails, arguments[2]))
            )
        return self.checked(_defined(_DERIVED[name][len(arguments)], *arguments))

    def word(self, token: str, nesting: int) -> Node:
        name = token.lower()
        if name not in self.variables or self.tokens[self.position] == "(":
            name = _SYNONYMS.get(name, name)
        if name in FUNCTIONS or (name in _DERIVED and name not in self.variables):
            if not self.take("("):
                raise ExpressionError(f"{token} needs brackets, as in {name}(...)")
            arguments = [self.whole(nesting)]
            while FUNCTIONS[name].nin == 2 and self.take(","):
                arguments.append(self.whole(nesting))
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
            f"and the functions {', '.join([*FUNCTIONS, *_DERIVED])}"
        )

    @staticmethod
    def check_depth(depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ExpressionError(f"it nests or chains more than {MAX_DEPTH} operations")
