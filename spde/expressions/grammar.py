"""From the text of an expression to its tree, by a whitelist grammar.

The text is never given to Python's own parser or run as code. From loosest to tightest:

    either      both { ("|" or "or") both }
    both        comparison { ("&" or "and") comparison }
    comparison  sum { ("<", ">=", ...) sum }
    sum         product { ("+" or "-") product }
    product     power { ("*" or "/") power }
    power       ("+" or "-") power,  or  atom [ ("^" or "**") power ]
    atom        a number, a name, name(arguments), or (either)

So -u^2 is -(u^2), and powers group to the right. A condition is 1 or 0, and a < x < b means both.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence

from tfspde.spde.expressions.advice import unknown_name
from tfspde.spde.expressions.functions import COMPARISONS, DEFINED, FUNCTIONS, SYNONYMS
from tfspde.spde.expressions.text import tokens_of
from tfspde.spde.expressions.tree import (
    CONSTANTS,
    DERIVATIVES,
    FRACTIONAL,
    GATE,
    INTEGRAL,
    Call,
    ExpressionError,
    Node,
    bind,
    call,
    calls,
)

MAX_CHARACTERS = 4000
MAX_DEPTH = 100
# A definition may repeat its arguments, so nested ones could grow a tree without bound.
_MAX_OPERATIONS = 2 * MAX_CHARACTERS
_OPERATORS = (*DERIVATIVES, "laplacian", FRACTIONAL, INTEGRAL)
_VARIABLE_SYNONYMS = {"u_t": "velocity"}
_END = ""


def parse(text: str, variables: Collection[str], *, operators: bool = False) -> Node:
    """The tree of `text`, with its constant parts worked out.

    `operators` allows dx, dy, dz, laplacian, fractional and integral.
    """
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(f"it has {len(text)} characters; the limit is {MAX_CHARACTERS}")
    parser = _Parser(tokens_of(text), variables, operators)
    node = parser.either(0)
    parser.expect(_END)
    return node


def function_names() -> list[str]:
    """Of all pointwise functions."""
    return [*FUNCTIONS, *DEFINED, "where"]


class _Parser:
    """Recursive descent, with a method for each rule. `nesting` counts the rules under way."""

    def __init__(self, tokens: list[str], variables: Collection[str], operators: bool) -> None:
        self.tokens = [*tokens, _END]
        self.position = 0
        self.variables = variables
        self.operators = operators

    @property
    def next_token(self) -> str:
        return self.tokens[self.position]

    def take(self, *wanted: str) -> str | None:
        """Move past the next token and give it, if it is one of these."""
        token = self.next_token
        if token not in wanted:
            return None
        self.position += 1
        return token

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            raise ExpressionError(_unexpected(self.next_token, self.tokens[self.position - 1]))

    def either(self, nesting: int) -> Node:
        node = self.both(nesting)
        while self.take("|", "or"):
            node = _expanded("max(a != 0, b != 0)", node, self.both(nesting))
        return node

    def both(self, nesting: int) -> Node:
        node = self.comparison(nesting)
        while self.take("&", "and"):
            node = _expanded("(a != 0) * (b != 0)", node, self.comparison(nesting))
        return node

    def comparison(self, nesting: int) -> Node:
        left = self.sum(nesting)
        all_hold = None
        while sign := self.take(*COMPARISONS):
            right = self.sum(nesting)
            holds = _expanded(COMPARISONS[sign], left, right)
            all_hold = holds if all_hold is None else _bounded(call("*", all_hold, holds))
            left = right
        return left if all_hold is None else all_hold

    def sum(self, nesting: int) -> Node:
        return self.chain(self.product, nesting, "+", "-")

    def product(self, nesting: int) -> Node:
        return self.chain(self.power, nesting, "*", "/")

    def chain(self, operand: Callable[[int], Node], nesting: int, *signs: str) -> Node:
        """Operands with these signs between them, grouped to the left."""
        node = operand(nesting)
        while sign := self.take(*signs):
            node = call(sign, node, operand(nesting))
            _check_depth(_depth(node))
        return node

    def power(self, nesting: int) -> Node:
        _check_depth(nesting)
        if self.take("+"):
            return self.power(nesting + 1)
        if self.take("-"):
            return call("*", -1.0, self.power(nesting + 1))
        base = self.atom(nesting + 1)
        if self.take("^", "**"):
            return call("^", base, self.power(nesting + 1))
        return base

    def atom(self, nesting: int) -> Node:
        token = self.next_token
        if token == _END:
            raise ExpressionError("it ends where a number or a name should follow")
        self.position += 1
        if token == "(":
            node = self.either(nesting)
            self.expect(")")
            return node
        if re.match(r"\.?[0-9]", token):
            if not math.isfinite(float(token)):
                raise ExpressionError(f"{token} is not a finite number")
            return float(token)
        if token in ("∇", "∂", "∆") and self.operators:
            raise ExpressionError(f"{token!r} is not allowed here; write dx(u) or laplacian(u)")
        if not token.isidentifier():
            raise ExpressionError(f"{token!r} is not allowed here")
        # The bracket tells a function or an operator from a parameter of the same name.
        name = SYNONYMS.get(token.lower(), token.lower())
        if name in _OPERATORS and self.take("("):
            return self.operator(name, nesting)
        if name in function_names() and self.take("("):
            return self.function(name, nesting)
        return self.word(token)

    def operator(self, name: str, nesting: int) -> Node:
        """What follows the opening bracket of dx, dy, dz, laplacian, fractional or integral."""
        if name == INTEGRAL:
            return self.integral(nesting)
        if not self.operators:
            raise ExpressionError(
                f"{name}(...) may be used only in a drift, in linear or in an observable"
            )
        if "x" not in self.variables:
            raise ExpressionError(f"{name}(...) needs space, and lengths = [] gives none")
        if name in DERIVATIVES and (axis := name.removeprefix("d")) not in self.variables:
            raise ExpressionError(f"{name}(...) needs a domain that extends along {axis}")
        arguments = [self.sum(nesting)]
        if name == FRACTIONAL:
            if not self.take(","):
                raise ExpressionError("fractional takes two arguments, as in fractional(u, 0.5)")
            arguments.append(self.sum(nesting))
        self.expect(")")
        if name == "laplacian":
            return call("*", -1.0, call(FRACTIONAL, *arguments, 1.0))
        return call(name, *arguments)

    def integral(self, nesting: int) -> Node:
        if not self.operators:
            raise ExpressionError("integral(...) may be used only in a drift")
        integrand = self.either(nesting)
        if self.next_token == ",":
            raise ExpressionError(
                "integral takes one argument, and is over the whole domain; for a part of it, "
                "write as in integral(u*(x < 0.5))"
            )
        self.expect(")")
        has_space = "x" in self.variables
        return call(INTEGRAL, integrand) if has_space else integrand

    def function(self, name: str, nesting: int) -> Node:
        """What follows the opening bracket of a pointwise function."""
        if name in FUNCTIONS:
            return call(name, *self.arguments(name, [FUNCTIONS[name].arguments], nesting))
        if name in DEFINED:
            arguments = self.arguments(name, list(DEFINED[name]), nesting)
            return _expanded(DEFINED[name][len(arguments)], *arguments)
        return _where(*self.arguments(name, [3], nesting))

    def arguments(self, name: str, counts: Sequence[int], nesting: int) -> list[Node]:
        """Up to the closing bracket. There must be as many as one of `counts`."""
        arguments = [self.either(nesting)]
        # In a function of one argument, a comma is more likely a decimal mark.
        while max(counts) > 1 and self.take(","):
            arguments.append(self.either(nesting))
        self.expect(")")
        if len(arguments) not in counts:
            wanted = " or ".join(map(str, counts))
            raise ExpressionError(f"{name} takes {wanted} arguments, not {len(arguments)}")
        return arguments

    def word(self, token: str) -> Node:
        """A variable or a constant. Case matters only where a variable is spelt just so."""
        if token in self.variables:
            return token
        if token == "T" and "t" in self.variables:
            raise ExpressionError("T is ambiguous; write t for the time, or the final time's value")
        word = token.lower()
        for name in (word, _VARIABLE_SYNONYMS.get(word)):
            if name and name in self.variables:
                return name
        if word in CONSTANTS:
            return CONSTANTS[word]
        raise ExpressionError(self.unknown(token))

    def unknown(self, token: str) -> str:
        word = SYNONYMS.get(token.lower(), token.lower())
        if word in function_names() or (self.operators and word in _OPERATORS):
            return f"{token} needs brackets, as in {word}(...)"
        operators = self.usable_operators() if self.operators else []
        return unknown_name(token, self.variables, function_names(), operators)

    def usable_operators(self) -> list[str]:
        if "x" not in self.variables:
            return []
        derivatives = [name for name in DERIVATIVES if name.removeprefix("d") in self.variables]
        return [*derivatives, "laplacian", FRACTIONAL, INTEGRAL]


def _unexpected(token: str, before: str) -> str:
    """Why `token` cannot follow a whole expression that ends in `before`."""
    if token == _END:
        return "a ')' is missing"
    if token == ",":
        return "it has a stray comma; write decimals with a point, as in 0.5"
    if token == "=":
        return "to compare, write =="
    if token == "if":
        return "write a choice as where(condition, a, b)"
    if token == "(" or token[0].isalnum():
        return (
            f"an operator is missing between {before} and {token}; "
            f"for a product write {before}*{token}"
        )
    return f"{token!r} is not allowed here"


def _expanded(definition: str, *arguments: Node) -> Node:
    """The tree of a definition, with these arguments in place of a and b."""
    return _bounded(bind(parse(definition, ("a", "b")), dict(zip("ab", arguments, strict=False))))


def _where(condition: Node, if_true: Node, if_false: Node) -> Node:
    """Gates, and not products, so that the branch that is not taken may be undefined."""
    holds = _expanded("a != 0", condition)
    if isinstance(holds, float):
        return if_true if holds else if_false
    fails = _expanded("a == 0", condition)
    return _bounded(call("+", call(GATE, holds, if_true), call(GATE, fails, if_false)))


def _bounded(node: Node) -> Node:
    """`node`, unless it has too many operations or nests too deep."""
    beyond_the_limit = itertools.islice(calls(node), _MAX_OPERATIONS, None)
    if next(beyond_the_limit, None) is not None:
        raise ExpressionError("it nests too many conditions")
    _check_depth(_depth(node))
    return node


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.arguments)) if isinstance(node, Call) else 0


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ExpressionError(f"it nests or chains more than {MAX_DEPTH} operations")
