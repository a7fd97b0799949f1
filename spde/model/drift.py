"""A drift, split by how the compiled engine best computes each part."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    Call,
    ExpressionError,
    Node,
    bind,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import by_chain_rule, one_more, product, total
from tfspde.spde.model.lifted_expressions import is_plain_harmonic
from tfspde.spde.model.structure import (
    fractional_arguments,
    has_operator,
    is_call,
    pointwise_calls,
    terms,
)
from tfspde.spde.model.walls import Face, is_dirichlet, true_laplacians, vanishes
from tfspde.spde.space.interface import Orders, Space

Function = Callable[[Mapping[str, Any]], Any]
"""A pointwise function of the fields, the arrays x, y, z and the number t, given by name."""


class Term(NamedTuple):
    """factor·(-Δ)^power ∂^orders body. A field's name or its w as the body needs no grid."""

    body: Node | Function
    orders: Orders
    """Of the derivatives that are moved onto the basis, by parts."""
    powers: tuple[float, ...] = ()
    """Of -Δ, one after the other. They are kept apart, as each drops a constant mode."""
    factor: float = 1.0
    integrated: bool = False
    """Whether the body is that of an `integral`, and so is not projected on the basis."""

    @property
    def pointwise(self) -> bool:
        """Whether it has no derivative, fractional power or integral, around its body or inside."""
        if any(self.orders) or self.powers:
            return False
        return callable(self.body) or not has_operator(self.body)


@dataclass(frozen=True)
class Drift:
    """The sum of terms that are linear in a field, a forcing in x alone, and all the rest.

    Only the rest needs a grid at every step.
    """

    linear: tuple[Term, ...] = ()
    forcing: Node = 0.0
    rest: tuple[Term, ...] = ()
    written: Node | Function = 0.0
    """The whole drift before it was split, which is what the plain engine works from."""

    @classmethod
    def of(cls, given: Node | Function, space: Space, fields: Collection[str] = ("u",)) -> "Drift":
        """Split an expression or a Python function. Raises `ExpressionError`."""
        underived = (0,) * space.dimension
        if callable(given):
            return cls(rest=(Term(given, underived),), written=given)
        written = true_laplacians(given, space, fields)

        linear = []
        forcing = []
        rest = []
        groups = _by_outer_operators(_expanded(written, underived, space, fields))
        for (orders, powers), factors in groups.items():
            on_the_grid = {}
            for body, factor in factors.items():
                if factor == 0:
                    continue
                if (body in fields or is_plain_harmonic(body)) and orders == underived:
                    linear.append(Term(body, orders, powers, factor))
                elif orders == underived and not powers and _of_place(body, fields):
                    forcing.append(product(factor, body))
                else:
                    on_the_grid[body] = factor
            if on_the_grid:
                rest.append(_as_one_term(on_the_grid, orders, powers))

        if not space.along_axes:
            _refuse_second_derivatives(rest, space, fields)
        return cls(tuple(linear), total(forcing), tuple(rest), written)

    def slope(self, name: str) -> float | None:
        """c, if the drift is c·name + g(x), and otherwise None."""
        of_fields = [term for term in self.linear if not is_plain_harmonic(term.body)]
        if self.rest or any(term.body != name or term.powers for term in of_fields):
            return None
        return sum(term.factor for term in of_fields)

    def through(self, outer: Node, field: Node) -> "Drift":
        """With the rest put for r in an expression in r and u, and `field` for u."""
        if outer == "r":
            return self
        rest = []
        for term in self.rest:
            body: Node | Function
            if callable(term.body):
                body = functools.partial(_composed, outer, term.body, field)
            else:
                body = bind(outer, {"r": product(term.factor, term.body), "u": field})
            rest.append(Term(body, term.orders))
        return dataclasses.replace(self, rest=tuple(rest))

    @property
    def pointwise(self) -> bool:
        """Whether it has no derivative, fractional power or integral."""
        return all(term.pointwise for term in self.linear + self.rest)

    @property
    def expression(self) -> Node | None:
        """The whole of a pointwise drift. None for any other, and for a Python function."""
        parts = [self.forcing]
        for term in self.linear + self.rest:
            if callable(term.body) or not term.pointwise:
                return None
            parts.append(product(term.factor, term.body))
        return total(parts)


def _expanded(node: Node, orders: Orders, space: Space, fields: Collection[str]) -> Iterator[Term]:
    """The terms of ∂^orders node, each with as many operators outside its body as can be."""
    for body, factor in terms(node).items():
        match body:
            case Call(operation, (inner, float(power))) if operation == FRACTIONAL:
                if not any(orders):
                    for term in _expanded(inner, orders, space, fields):
                        powers = (*term.powers, power)
                        yield term._replace(powers=powers, factor=factor * term.factor)
                    continue
            case Call(operation, (inner,)) if operation in DERIVATIVES:
                axis = DERIVATIVES.index(operation)
                if _moves_onto_the_basis(inner, axis, orders, space, fields):
                    for term in _expanded(inner, one_more(orders, axis), space, fields):
                        yield term._replace(factor=factor * term.factor)
                    continue
        yield Term(by_chain_rule(body, fields), orders, (), factor)


def _moves_onto_the_basis(
    node: Node, axis: int, orders: Orders, space: Space, fields: Collection[str]
) -> bool:
    """Whether one more derivative of `node` can be taken by parts, with no term on the walls.

    That saves a transform, and conserves mass on any grid.
    """
    if _of_place(node, fields):
        return False
    if not space.along_axes:
        return is_dirichlet(space) and not any(orders)
    ends = space.ends[axis]
    if ends.periodic:
        return True
    if orders[axis] > 0:
        return False
    return all(end.vanishes or vanishes(node, Face(end.parity, axis), fields) for end in ends)


def _by_outer_operators(
    expanded: Iterable[Term],
) -> dict[tuple[Orders, tuple[float, ...]], dict[Node, float]]:
    """For each pair of orders and powers, the factor of each body that has them."""
    groups: dict[tuple[Orders, tuple[float, ...]], dict[Node, float]] = {}
    for body, orders, powers, factor, _ in expanded:
        assert not callable(body)
        factors = groups.setdefault((orders, powers), {})
        factors[body] = factors.get(body, 0.0) + factor
    return groups


def _as_one_term(factors: dict[Node, float], orders: Orders, powers: tuple[float, ...]) -> Term:
    """Bodies under the same operators are added on the grid, and share one transform back."""
    if len(factors) == 1:
        ((body, factor),) = factors.items()
        return Term(body, orders, powers, factor)
    return Term(total(product(factor, body) for body, factor in factors.items()), orders, powers)


def _refuse_second_derivatives(rest: list[Term], space: Space, fields: Collection[str]) -> None:
    """Finite elements have only first derivatives, and at a corner so have the eigenfunctions."""
    for term in rest:
        assert not callable(term.body)
        for part in pointwise_calls(term.body):
            if part.operation in DERIVATIVES and is_call(part.arguments[0], *DERIVATIVES):
                raise ExpressionError(
                    "second derivatives by dx, dy and dz need a box; on a [domain] use laplacian"
                )
        # The argument of a fractional power is a drift of its own, and splitting it checks it.
        for argument in fractional_arguments(term.body):
            Drift.of(argument, space, fields)


def _of_place(body: Node, fields: Collection[str]) -> bool:
    """Whether it can be evaluated from x, y and z alone."""
    return names(body).isdisjoint({*fields, "t"}) and not has_operator(body)


def _composed(outer: Node, inner: Function, field: Node, values: Mapping[str, Any]) -> Any:
    return evaluate(outer, {"r": inner(values), "u": evaluate(field, values)})
