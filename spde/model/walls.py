"""What an expression in the fields does on the walls, and what that means for its Laplacian.

The Laplacian of w has the coefficients -λ_i w_i only if w meets the boundary condition of the
basis. The grammar writes every Laplacian in that form, as -fractional(w, 1), and `true_laplacians`
rewrites those for which it does not hold.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from tfspde.spde.expressions.parities import EVEN, NO_PARITY, ODD
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    GATE,
    Call,
    ExpressionError,
    Node,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import along, by_chain_rule, product, total
from tfspde.spde.model.structure import is_call, parity, pointwise_calls, terms, without_integrals
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.interface import SPACE_NAMES, Space

# sin(pi*x) at x = 1 is not quite 0. This is relative to the sine's argument.
_ROUNDING_OF_A_PHASE = 1e-15


class Face(NamedTuple):
    """The part of the boundary on which an expression is looked at."""

    parity: int
    """That of the basis under the reflection in it: ODD for Dirichlet's, EVEN for Neumann's."""
    axis: int | None
    """The axis that crosses it, or None for the whole boundary of a domain that is no box."""
    place: float | None = None
    """The coordinate along that axis, or None for both ends at once."""


def conditions_of(space: Space) -> list[Boundary]:
    """The condition on each wall, axis by axis."""
    return [condition for axis in range(space.dimension) for condition in space.ends[axis]]


def is_periodic(space: Space) -> bool:
    """Whether it has no wall at all."""
    return all(condition.periodic for condition in conditions_of(space))


def has_constant_mode(space: Space) -> bool:
    return all(condition.admits_constants for condition in conditions_of(space))


def is_dirichlet(space: Space) -> bool:
    """Whether the basis is zero on the whole boundary, and there is one."""
    return {condition.vanishes for condition in conditions_of(space)} == {True}


def vanishes(node: Node, face: Face, fields: Collection[str]) -> bool:
    """Whether an expression is sure to be zero on a wall, whatever the fields are."""
    return _constant_on(by_chain_rule(without_integrals(node), fields), face, fields) == 0


def _constant_on(node: Node, face: Face, fields: Collection[str]) -> float | None:
    """The value that `node` has all over the wall, or None if it has none that can be told."""
    if isinstance(node, float):
        return node
    if node in fields or is_call(node, FRACTIONAL, *DERIVATIVES):
        return 0.0 if _zero_by_the_basis(node, face, fields) else None
    if isinstance(node, str):
        crosses_the_wall = face.axis is not None and node == SPACE_NAMES[face.axis]
        return face.place if crosses_the_wall else None

    values = [_constant_on(argument, face, fields) for argument in node.arguments]
    if node.operation in ("*", GATE) and 0 in values:
        return 0.0
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return 0.0 if node.operation == "/" and values[0] == 0 else None
    value = float(evaluate(Call(node.operation, tuple(known)), {}))
    if node.operation in ("sin", "cos") and abs(value) < _ROUNDING_OF_A_PHASE * abs(known[0]):
        return 0.0
    return value


def _zero_by_the_basis(node: Node, face: Face, fields: Collection[str]) -> bool:
    """For a field or a fractional power, or a derivative of one."""
    if face.axis is None:
        return face.parity == ODD and not is_call(node, *DERIVATIVES)
    return parity(node, face.axis, fields, face.parity) == ODD


def true_laplacians(node: Node, space: Space, fields: Collection[str]) -> Node:
    """`node` with derivatives in place of each Laplacian that the eigenvalues would get wrong."""
    if is_periodic(space):
        return node
    return _rewritten(node, space, fields, differentiated=False)


def _rewritten(node: Node, space: Space, fields: Collection[str], *, differentiated: bool) -> Node:
    """If the node is `differentiated`, the values of its Laplacians on the walls matter too."""
    if not isinstance(node, Call):
        return node
    if node.operation != FRACTIONAL:
        differentiated = differentiated or node.operation in DERIVATIVES
        arguments = [
            _rewritten(argument, space, fields, differentiated=differentiated)
            for argument in node.arguments
        ]
        return Call(node.operation, tuple(arguments))

    inner, power = node.arguments
    inner = _rewritten(inner, space, fields, differentiated=power == 1)
    if power != 1:
        return Call(FRACTIONAL, (inner, power))

    def suits_the_basis(part: Node) -> bool:
        if _continues_as_the_basis(part, space, fields):
            return True
        return not differentiated and _meets_the_condition(part, space, fields)

    if suits_the_basis(inner):
        return Call(FRACTIONAL, (inner, power))
    parts = []
    for term, factor in terms(inner).items():
        if suits_the_basis(term):
            parts.append(product(factor, Call(FRACTIONAL, (term, power))))
        else:
            parts.append(product(-factor, _laplacian_by_derivatives(term, space, fields)))
    return total(parts)


def _continues_as_the_basis(node: Node, space: Space, fields: Collection[str]) -> bool:
    """Whether `node` meets the boundary condition, and so do its Laplacians of every order."""
    if all(term in fields or is_call(term, FRACTIONAL) for term in terms(node)):
        return True
    if not space.along_axes or not names(node).isdisjoint(SPACE_NAMES):
        return False
    return all(
        face.parity != NO_PARITY and parity(node, axis, fields, face.parity) == face.parity
        for axis, face in _faces(space)
    )


def _faces(space: Space) -> Iterator[tuple[int, Face]]:
    """Each wall of a box, after the axis that crosses it."""
    for axis, (ends, places) in enumerate(zip(space.ends, space.bounds, strict=True)):
        if not ends.periodic:
            for condition, place in zip(ends, places, strict=True):
                yield axis, Face(condition.parity, axis, place)


def _meets_the_condition(node: Node, space: Space, fields: Collection[str]) -> bool:
    """Whether `node` is zero on Dirichlet walls, or has no slope across Neumann walls."""
    if any(each.parity == NO_PARITY and not each.periodic for each in conditions_of(space)):
        return False
    if not space.along_axes:
        if is_dirichlet(space):
            return vanishes(node, Face(ODD, None), fields)
        return names(node).isdisjoint(SPACE_NAMES) and not _has_derivatives(node)

    for axis, face in _faces(space):
        must_vanish = by_chain_rule(node, fields)
        if face.parity == EVEN:
            must_vanish = along(must_vanish, axis, fields, ignore_jumps=True)
        if not vanishes(must_vanish, face, fields):
            return False
    return True


def _has_derivatives(node: Node) -> bool:
    """Whether there is a derivative outside of all fractional powers."""
    return any(part.operation in DERIVATIVES for part in pointwise_calls(node))


def _laplacian_by_derivatives(node: Node, space: Space, fields: Collection[str]) -> Node:
    names_of_axes = DERIVATIVES[: space.dimension]
    laplacian = total(Call(name, (Call(name, (node,)),)) for name in names_of_axes)
    if space.along_axes:
        return laplacian
    if _has_derivatives(by_chain_rule(node, fields)):
        raise ExpressionError(
            "on a [domain], laplacian takes a term with derivatives only if it is zero on a "
            "Dirichlet wall; otherwise that needs third derivatives, which only a box has"
        )
    return _without_second_derivatives(by_chain_rule(laplacian, fields), space.dimension)


def _without_second_derivatives(node: Node, dimension: int) -> Node:
    """For a Laplacian that the chain rule has worked out, on a domain.

    The second derivatives of a field along the axes all have the same factor there. So each can
    be replaced by an equal share of their sum, which the eigenvalues give.
    """
    if not isinstance(node, Call) or node.operation == FRACTIONAL:
        return node
    if node.operation in DERIVATIVES:
        (inner,) = node.arguments
        if isinstance(inner, Call) and inner.operation in DERIVATIVES:
            return product(-1 / dimension, Call(FRACTIONAL, (*inner.arguments, 1.0)))
        return node
    arguments = [_without_second_derivatives(argument, dimension) for argument in node.arguments]
    return Call(node.operation, tuple(arguments))
