"""Multiplying an expression out, and gathering its like terms.

The product rule repeats the same few products many times over. The tenth derivative of u·u has 1024
terms as it is first written, and 6 that differ.
"""

from collections import Counter

from tfspde.spde.expressions.tree import Call, Node
from tfspde.spde.model.structure import is_call

MAX_TERMS = 120
"""Multiplying out can also make an expression far longer, so it is given up beyond this."""

Monomial = frozenset[tuple[int, int]]
"""The number of each factor in it, with its power."""
Polynomial = dict[Monomial, float]
_ONE: Monomial = frozenset()


class _TooManyTermsError(Exception):
    pass


def gathered(node: Node) -> Node:
    """`node` as a sum of distinct products, or as it is if there would be too many."""
    numbers: dict[Node, int] = {}
    try:
        polynomial = _multiplied_out(node, numbers)
    except _TooManyTermsError:
        return node
    factors = list(numbers)
    terms = []
    for monomial, coefficient in polynomial.items():
        term: Node = coefficient
        for number, power in sorted(monomial):
            factor = factors[number] if power == 1 else Call("^", (factors[number], float(power)))
            term = Call("*", (term, factor))
        if coefficient != 0:
            terms.append(term)
    return _balanced_sum(terms)


def _multiplied_out(node: Node, numbers: dict[Node, int]) -> Polynomial:
    """Whatever is no sum or product is a factor, and is given a number in `numbers`."""
    match node:
        case float():
            return {_ONE: node}
        case Call("+" | "-" | "*" as operation, arguments):
            left, right = (_multiplied_out(argument, numbers) for argument in arguments)
            if operation == "*":
                return _product(left, right)
            sign = 1.0 if operation == "+" else -1.0
            for monomial, coefficient in right.items():
                _add(left, monomial, sign * coefficient)
            return left
        # A power of a sum stays whole, as its terms could cancel.
        case Call("^", (base, float(power))) if not is_call(base, "+", "-", "*"):
            if power >= 1 and power.is_integer():
                return {frozenset({(numbers.setdefault(base, len(numbers)), int(power))}): 1.0}
    return {frozenset({(numbers.setdefault(node, len(numbers)), 1)}): 1.0}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    result: Polynomial = {}
    for first, first_coefficient in left.items():
        for second, second_coefficient in right.items():
            powers = Counter(dict(first)) + Counter(dict(second))
            _add(result, frozenset(powers.items()), first_coefficient * second_coefficient)
    return result


def _add(polynomial: Polynomial, monomial: Monomial, coefficient: float) -> None:
    polynomial[monomial] = polynomial.get(monomial, 0.0) + coefficient
    if len(polynomial) > MAX_TERMS:
        raise _TooManyTermsError


def _balanced_sum(terms: list[Node]) -> Node:
    """A sum by halves, whose tree stays shallow."""
    if len(terms) <= 1:
        return terms[0] if terms else 0.0
    middle = len(terms) // 2
    return Call("+", (_balanced_sum(terms[:middle]), _balanced_sum(terms[middle:])))
