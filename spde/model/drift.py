"""A drift, split by how each part is best computed."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    Call,
    ExpressionError,
    Node,
    bind,
    calls,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import by_chain_rule, product, total
from tfspde.spde.model.structure import terms
from tfspde.spde.model.walls import Wall, true_laplacians, vanishes
from tfspde.spde.space.interface import Orders, Space

Function = Callable[[Mapping[str, Any]], Any]
"""A pointwise function of the fields, the arrays x, y, z and the number t, given by name."""
_OPERATORS = (*DERIVATIVES, FRACTIONAL)


class Term(NamedTuple):
    """factor·(-Δ)^power ∂^orders body. A field's name as the body needs no grid."""

    body: Node | Function
    orders: Orders
    """Of the derivatives that are moved onto the basis, by parts."""
    powers: tuple[float, ...] = ()
    factor: float = 1.0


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
        plain = (0,) * space.dimension
        if callable(given):
            return cls(rest=(Term(given, plain),), written=given)
        given = true_laplacians(given, space, fields)
        groups: dict[tuple[Orders, tuple[float, ...]], dict[Node, float]] = {}
        for body, orders, powers, factor in _expanded(given, plain, space, fields):
            assert not callable(body)
            group = groups.setdefault((orders, powers), {})
            group[body] = group.get(body, 0.0) + factor
        linear, forcing, rest = [], [], []
        for (orders, powers), group in groups.items():
            left = {}
            for body, factor in group.items():
                if body in fields and orders == plain and factor:
                    linear.append(Term(body, orders, powers, factor))
                elif (orders, powers) == (plain, ()) and _of_place(body, fields):
                    forcing.append(product(factor, body))
                elif factor:
                    left[body] = factor
            if len(left) == 1:
                rest.append(Term(next(iter(left)), orders, powers, *left.values()))
            elif left:
                rest.append(
                    Term(total(product(f, body) for body, f in left.items()), orders, powers)
                )
        if not space.along_axes:
            _refuse_second_derivatives(rest, space, fields)
        return cls(tuple(linear), total(forcing), tuple(rest), given)

    def slope(self, name: str) -> float | None:
        """c, if the drift is c·name + g(x)."""
        if self.rest or any(term.body != name or term.powers for term in self.linear):
            return None
        return sum(term.factor for term in self.linear)

    def through(self, outer: Node, name: str) -> "Drift":
        """With the rest put for r in an expression in r and u, where u is the field `name`."""

        def changed(term: Term) -> Term:
            if not callable(term.body):
                return Term(
                    bind(outer, {"r": product(term.factor, term.body), "u": name}), term.orders
                )
            return Term(functools.partial(_composed, outer, term.body, name), term.orders)

        return (
            self
            if outer == "r"
            else Drift(self.linear, self.forcing, tuple(map(changed, self.rest)))
        )

    @property
    def pointwise(self) -> bool:
        bodies = [term.body for term in self.rest if not callable(term.body)]
        inside = any(each.operation in _OPERATORS for body in bodies for each in calls(body))
        return not inside and not any(any(t.orders) or t.powers for t in self.linear + self.rest)

    @property
    def expression(self) -> Node | None:
        """The whole of a pointwise drift, unless it is a Python function."""
        parts = [self.forcing]
        for term in self.linear + self.rest:
            if callable(term.body) or not self.pointwise:
                return None
            parts.append(product(term.factor, term.body))
        return total(parts)


def _composed(outer: Node, inner: Function, name: str, values: Mapping[str, Any]) -> Any:
    return evaluate(outer, {"r": inner(values), "u": values[name]})


def _refuse_second_derivatives(rest: list[Term], space: Space, fields: Collection[str]) -> None:
    """Finite elements have only first derivatives, and at a corner so have the eigenfunctions."""

    def check(node: Node) -> None:
        if not isinstance(node, Call):
            return
        inner = node.arguments[0]
        if node.operation == FRACTIONAL:
            Drift.of(inner, space, fields)
            return
        if node.operation in DERIVATIVES and getattr(inner, "operation", "") in DERIVATIVES:
            raise ExpressionError(
                "second derivatives by dx, dy and dz need a box; on a [domain] use laplacian"
            )
        for argument in node.arguments:
            check(argument)

    for term in rest:
        if not callable(term.body):
            check(term.body)


def _of_place(body: Node, fields: Collection[str]) -> bool:
    plain = not any(each.operation in _OPERATORS for each in calls(body))
    return plain and names(body).isdisjoint({*fields, "t"})


def _expanded(node: Node, orders: Orders, space: Space, fields: Collection[str]) -> Iterator[Term]:
    """The terms of ∂^orders node."""
    for body, factor in terms(node).items():
        if not isinstance(body, Call) or body.operation not in _OPERATORS:
            yield Term(by_chain_rule(body, fields), orders, (), factor)
            continue
        inner, power = body.arguments[0], body.arguments[-1]
        if body.operation == FRACTIONAL and not any(orders):
            assert isinstance(power, float)
            for term in _expanded(inner, orders, space, fields):
                yield term._replace(powers=(*term.powers, power), factor=factor * term.factor)
            continue
        axis = _OPERATORS.index(body.operation)
        if body.operation != FRACTIONAL and _by_parts(inner, axis, orders, space, fields):
            more = tuple(order + (n == axis) for n, order in enumerate(orders))
            for term in _expanded(inner, more, space, fields):
                yield term._replace(factor=factor * term.factor)
        else:
            yield Term(by_chain_rule(body, fields), orders, (), factor)


def _by_parts(node: Node, axis: int, orders: Orders, space: Space, fields: Collection[str]) -> bool:
    """Whether one more derivative can move onto the basis with no term on the boundary.

    That saves a transform, and conserves mass on any grid.
    """
    if _of_place(node, fields) or (orders[axis] and space.boundary != "periodic"):
        return False
    if not space.along_axes:
        return space.boundary == "dirichlet" and not any(orders)
    return space.boundary != "neumann" or vanishes(node, Wall("neumann", axis), fields)
