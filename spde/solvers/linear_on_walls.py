"""What the linear terms L make of the harmonic w, which is a source for u - w.

It is projected once for each term of the lift, in the weak form in which the plain engine takes
any expression. So a coefficient may jump, and the flux through a wall counts.
"""

import itertools

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node
from tfspde.spde.model.calculus import product, total
from tfspde.spde.model.equation import Equation
from tfspde.spde.model.lift import Lift
from tfspde.spde.model.lifted_expressions import harmonic_of, of_one_term
from tfspde.spde.model.problem import DataError
from tfspde.spde.model.structure import terms
from tfspde.spde.model.walls import true_laplacians
from tfspde.spde.solvers.plain.galerkin import Galerkin
from tfspde.spde.solvers.plain.rules import (
    EXACT_DEGREE,
    Rule,
    TooLargeError,
    generous_rule,
    rule_size,
)
from tfspde.spde.space.dealiasing import functions_of_place
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Orders
from tfspde.spde.space.points import named

# A generous rule follows the corners of w better, and is taken while it has so few numbers.
_FEW_NUMBERS = 2**22
# Otherwise it is for products of so many basis functions.
_LEAN_DEGREE = 2
_DEGREE_ON_A_DOMAIN = 4


def linear_sources(equation: Equation, lift: Lift, modes: int) -> Floats | float:
    """The coefficients of L w, with the shape (terms, fields, modes, ...); 0 if there are none."""
    space = equation.space
    if not any(field.linear.terms for field in equation.fields):
        return 0.0
    count = len(lift.terms.factors)
    sources = np.zeros((count, len(equation.fields), *space.shape(modes)))
    expressions = {}
    for term, (number, field) in itertools.product(range(count), enumerate(equation.fields)):
        of_the_shape = of_one_term(field.linear.written, lift, equation.names, term)
        rest = []
        for body, factor in terms(of_the_shape).items():
            if (known := _known_coefficients(body, lift, modes)) is not None:
                sources[term, number] += factor * known[term]
            else:
                rest.append(product(factor, body))
        if (expression := total(rest)) != 0:
            expressions[term, number] = true_laplacians(expression, space, equation.names)
    if not expressions:
        return sources

    try:
        galerkin = Galerkin(equation, modes, _rule(equation, modes))
    except TooLargeError:
        _, number = next(iter(expressions))
        reason = "is projected by dense matrices if there are boundary values; take fewer modes"
        raise DataError(equation.names[number], "linear", reason) from None
    at_rest = galerkin.state(np.zeros_like(sources[0]), 0.0)
    for place, expression in expressions.items():
        sources[place] += galerkin.project(expression, at_rest, equation.underived)
    return sources


def _known_coefficients(body: Node, lift: Lift, modes: int) -> Floats | None:
    """Those of each term's w or Δw, if the body is one of these. They need no rule."""
    harmonic = harmonic_of(body)
    if harmonic is None or any(harmonic.orders):
        return None
    return lift.laplacians(modes) if harmonic.laplacian else lift.terms.coefficients(modes)


def _rule(equation: Equation, modes: int) -> Rule:
    space = equation.space
    if isinstance(space, ListedSpace):
        return _RuleInPieces(space, modes)
    written = [field.linear.written for field in equation.fields]
    coefficients = [part for each in written for part in functions_of_place(each)]
    degree = EXACT_DEGREE if max(rule_size(space, modes)) <= _FEW_NUMBERS else _LEAN_DEGREE
    return generous_rule(space, modes, coefficients, degree)


class _RuleInPieces:
    """A `Rule` on a domain that is used a few times only, and so needs no whole matrix."""

    def __init__(self, space: ListedSpace, modes: int) -> None:
        self._pieces = list(space.rule(space.count(modes), _DEGREE_ON_A_DOMAIN, kept=False))
        self.coordinates = named(np.concatenate([piece.points for piece in self._pieces]))
        self.weights = np.concatenate([piece.weights for piece in self._pieces])

    def values(self, coefficients: Floats, orders: Orders) -> Floats:
        by_piece = [piece.values(coefficients[:, None], orders) for piece in self._pieces]
        return np.concatenate(by_piece)[:, 0]

    def integrals(self, values: Floats, orders: Orders) -> Floats:
        ends = np.cumsum([len(piece.weights) for piece in self._pieces])
        weighted = np.split((self.weights * values)[:, None], ends[:-1])
        pairs = zip(self._pieces, weighted, strict=True)
        return np.sum([piece.sums(part, orders)[:, 0] for piece, part in pairs], axis=0)

    def variance(self, variances: Floats) -> Floats:
        return np.concatenate([piece.variance(variances) for piece in self._pieces])
