"""From the expression of a linear operator to its terms in weak form.

A derivative around a coefficient that varies is taken by parts, so that the coefficient may jump.
On a box the term on the walls is kept, whatever their condition. A domain's functions have only
first derivatives and their Laplacians, so there every term is brought into one of those forms.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    GATE,
    Call,
    ExpressionError,
    Node,
    call,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import along, by_chain_rule, one_more, product, total
from tfspde.spde.model.structure import has_operator, is_call, terms
from tfspde.spde.model.walls import has_constant_mode, is_dirichlet, true_laplacians
from tfspde.spde.operators.terms import Form, Linear, LinearTerm, Power
from tfspde.spde.space.box import Box
from tfspde.spde.space.interface import SPACE_NAMES, Orders, Space

# Two coefficients count as the same if they agree to this share at so many places.
_PLACES = 64
_SAME = 1e-12
_NOT_LINEAR = (
    "each of its terms must be a field or a derivative of one, times a function of x, y and z; "
    "put the others in the drift"
)


class _Piece(NamedTuple):
    """∫ ∂^test φ · coefficient · ∂^trial base, where the base is a field or a fractional power."""

    test: Orders
    trial: Orders
    base: Node
    wall: int | None = None


_Sum = dict[_Piece, Node]
"""Pieces, each with its coefficient."""


def linear_of(written: Node, space: Space, fields: Collection[str]) -> Linear:
    """Split an expression into terms. Raises `ExpressionError`, above all if it is not linear."""
    if written == 0:
        return Linear()
    if "t" in names(written):
        raise ExpressionError("its coefficients may not depend on t; put such terms in the drift")
    splitter = _Splitter(space, fields)
    return Linear(tuple(splitter.terms(true_laplacians(written, space, fields))), written)


def linear_terms_in(drift: Node, space: Space, fields: Collection[str]) -> list[LinearTerm]:
    """Those of a drift's terms that could be part of a linear operator."""
    movable: list[LinearTerm] = []
    for body, factor in terms(drift).items():
        try:
            movable += linear_of(product(factor, body), space, fields).terms
        except ExpressionError:
            continue
    return movable


class _Splitter:
    def __init__(self, space: Space, fields: Collection[str]) -> None:
        self.space = space
        self.fields = fields
        self.underived: Orders = (0,) * space.dimension

    def terms(self, node: Node) -> Iterator[LinearTerm]:
        if isinstance(self.space, Box):
            pieces = self._on_box(node, self.underived)
        else:
            pieces = self._on_domain(node)
        for piece, coefficient in pieces.items():
            if coefficient == 0:
                continue
            form = Form(piece.test, coefficient, piece.trial, piece.wall)
            is_plain = not any(piece.test + piece.trial) and piece.wall is None
            for term in self._of_base(piece.base):
                if is_plain and isinstance(coefficient, float):
                    yield term._replace(factor=coefficient * term.factor)
                else:
                    yield term._replace(chain=(form, *term.chain))

    def _of_base(self, base: Node) -> Iterator[LinearTerm]:
        if isinstance(base, str):
            yield LinearTerm(base, 1.0, ())
            return
        assert isinstance(base, Call)
        inner, exponent = base.arguments
        if not isinstance(exponent, float):
            raise ExpressionError("the power in fractional(..., s) must be a number or a parameter")
        for term in self.terms(inner):
            yield term._replace(chain=(Power(exponent), *term.chain)) if exponent else term

    def _on_box(self, node: Node, test: Orders) -> _Sum:
        """∫ node·∂^test φ, by Green's formula ∫ ∂w ψ = ∮ w ψ n - ∫ w ∂ψ where w varies."""
        sums = []
        for body, factor in _nonzero_terms(node):
            axis = self._axis_by_parts(body, test)
            if axis is None:
                sums.append(_scaled(self._strong(body, test), factor))
                continue
            inner = _argument(body)
            sums.append(_scaled(self._on_box(inner, one_more(test, axis)), -factor))
            if not all(end.periodic or end.vanishes for end in self.space.ends[axis]):
                sums.append(_scaled(self._strong(inner, test, wall=axis), factor))
        return _added(sums)

    def _axis_by_parts(self, body: Node, test: Orders) -> int | None:
        """The axis of a derivative around a term, if it is to be moved onto the basis."""
        if not isinstance(body, Call) or body.operation not in DERIVATIVES:
            return None
        axis = DERIVATIVES.index(body.operation)
        varies = SPACE_NAMES[axis] in names(body)
        if varies and (self.space.ends[axis].low.periodic or not test[axis]):
            return axis
        return None

    def _on_domain(self, node: Node) -> _Sum:
        """By parts where no term on the wall is left, and otherwise by the chain rule."""
        fluxes = []
        by_parts = []
        others = []
        for body, factor in _nonzero_terms(node):
            if not is_call(body, *DERIVATIVES) or names(body).isdisjoint(SPACE_NAMES):
                others.append(product(factor, body))
                continue
            assert isinstance(body, Call)
            test = one_more(self.underived, DERIVATIVES.index(body.operation))
            for part, share in _nonzero_terms(_argument(body)):
                whole = product(factor * share, Call(body.operation, (part,)))
                if is_dirichlet(self.space) or has_operator(part):
                    fluxes.append(whole)
                    by_parts.append(_scaled(self._strong(part, test), -factor * share))
                else:
                    others.append(whole)

        weak = _added(by_parts)
        if not (is_dirichlet(self.space) or self._passes_no_flux(weak)):
            weak = {}
            others += fluxes
        strong = self._strong(total(others), self.underived)
        pieces = _added([weak, self._without_second_derivatives(strong)])
        if any(sum(piece.trial) > 1 for piece, size in pieces.items() if size != 0):
            raise ExpressionError(
                "derivatives by dx, dy and dz beyond the second need a box; on a [domain] use "
                "laplacian"
            )
        return pieces

    def _passes_no_flux(self, weak: _Sum) -> bool:
        """Whether the pieces are ∫ c ∇φ·∇w, and the wall is Neumann's, on which ∂w/∂n = 0."""
        if not has_constant_mode(self.space):
            return False
        gradient = [one_more(self.underived, axis) for axis in range(self.space.dimension)]
        return all(
            self._is_isotropic(weak, [_Piece(axis, axis, base) for axis in gradient], list(weak))
            for base in {piece.base for piece in weak}
        )

    def _without_second_derivatives(self, strong: _Sum) -> _Sum:
        """They become a Laplacian if they are one, and are otherwise taken by parts."""
        second = [piece for piece in strong if sum(piece.trial) == 2 and strong[piece] != 0]
        sums = [{piece: size for piece, size in strong.items() if piece not in second}]
        for base in dict.fromkeys(piece.base for piece in second):
            laplacian = [
                _Piece(self.underived, one_more(one_more(self.underived, axis), axis), base)
                for axis in range(self.space.dimension)
            ]
            if self._is_isotropic(strong, laplacian, second):
                power = _Piece(self.underived, self.underived, Call(FRACTIONAL, (base, 1.0)))
                sums.append({power: product(-1.0, strong[laplacian[0]])})
            elif is_dirichlet(self.space):
                sums += [self._by_parts(each, strong[each]) for each in second if each.base == base]
            else:
                raise ExpressionError(
                    "second derivatives that differ between the directions need a box, or a "
                    "Dirichlet wall; other walls of a [domain] do not say what flux passes them"
                )
        return _added(sums)

    def _by_parts(self, piece: _Piece, coefficient: Node) -> _Sum:
        """∫ φ c ∂w = -∫ ∂φ c w - ∫ φ ∂c w, where φ is 0 on the wall."""
        axis = int(np.argmax(piece.trial))
        trial = tuple(order - (other == axis) for other, order in enumerate(piece.trial))
        return {
            _Piece(one_more(piece.test, axis), trial, piece.base): product(-1.0, coefficient),
            _Piece(piece.test, trial, piece.base): product(-1.0, along(coefficient, axis, ())),
        }

    def _is_isotropic(self, sizes: _Sum, diagonal: list[_Piece], among: list[_Piece]) -> bool:
        """Whether, of the pieces with their base, just these are there, with one coefficient."""
        if {piece for piece in among if piece.base == diagonal[0].base} != set(diagonal):
            return False
        places = self.space.sample_points(_PLACES)
        first, *others = (evaluate(sizes[piece], places) for piece in diagonal)
        return all(np.allclose(each, first, rtol=_SAME, atol=0, equal_nan=True) for each in others)

    def _strong(self, node: Node, test: Orders, wall: int | None = None) -> _Sum:
        """∫ node·∂^test φ, with the node's derivatives worked out by the chain rule."""
        pieces = self._pieces(by_chain_rule(node, self.fields))
        return {piece._replace(test=test, wall=wall): size for piece, size in pieces.items()}

    def _pieces(self, node: Node) -> _Sum:
        """Of an expression in which only fields and fractional powers have derivatives."""
        if node == 0:
            return {}
        if node in self.fields or is_call(node, FRACTIONAL):
            return {_Piece(self.underived, self.underived, node): 1.0}
        match node:
            case Call(operation, (inner,)) if operation in DERIVATIVES:
                axis = DERIVATIVES.index(operation)
                (piece,) = self._pieces(inner)
                return {piece._replace(trial=one_more(piece.trial, axis)): 1.0}
            case Call("+", (left, right)):
                return _added([self._pieces(left), self._pieces(right)])
            case Call("-", (left, right)):
                return _added([self._pieces(left), _scaled(self._pieces(right), -1.0)])
            case Call("*", (left, right)) if self._is_coefficient(left):
                return _scaled(self._pieces(right), left)
            case Call("*", (left, right)) if self._is_coefficient(right):
                return _scaled(self._pieces(left), right)
            case Call("/", (left, right)) if self._is_coefficient(right):
                return _scaled(self._pieces(left), call("/", 1.0, right))
            case Call("^", (left, 1.0)):
                return self._pieces(left)
            case Call(operation, (switch, right)) if operation == GATE:
                if self._is_coefficient(switch):
                    return _mapped(self._pieces(right), functools.partial(call, GATE, switch))
        raise ExpressionError(_NOT_LINEAR)

    def _is_coefficient(self, node: Node) -> bool:
        return names(node).isdisjoint(self.fields) and not has_operator(node)


def _argument(node: Node) -> Node:
    assert isinstance(node, Call)
    return node.arguments[0]


def _nonzero_terms(node: Node) -> list[tuple[Node, float]]:
    return [(body, factor) for body, factor in terms(node).items() if factor != 0]


def _mapped(pieces: _Sum, change: Callable[[Node], Node]) -> _Sum:
    return {piece: change(coefficient) for piece, coefficient in pieces.items()}


def _scaled(pieces: _Sum, factor: Node) -> _Sum:
    return _mapped(pieces, functools.partial(product, factor))


def _added(sums: Iterable[_Sum]) -> _Sum:
    result: _Sum = {}
    for pieces in sums:
        for piece, coefficient in pieces.items():
            result[piece] = total([result.get(piece, 0.0), coefficient])
    return result
