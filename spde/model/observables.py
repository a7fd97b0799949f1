"""Numbers computed from a state: integrals of an expression, and point values."""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, names
from tfspde.spde.model.structure import degree, has_jump, terms
from tfspde.spde.space.interface import Space, powers


@dataclass(frozen=True)
class PointValue:
    point: tuple[float, ...]
    fields: tuple[str, ...] = ("u",)
    field: str = "u"
    degree = 1
    jumps = False

    def __call__(self, space: Space, modes: int, states: Floats) -> Floats:
        basis = space.at_point(modes, self.point)
        return np.tensordot(by_field(states, self.fields)[self.field], basis, basis.ndim)


@dataclass(frozen=True)
class Integral:
    """By a rule that is exact for polynomials in the fields up to degree 8.

    Any other integrand gets the rule for degree 4.
    """

    integrand: Node
    fields: tuple[str, ...] = ("u",)

    @property
    def degree(self) -> int | None:
        return degree(self.integrand, dict.fromkeys(self.fields, 1))

    @property
    def jumps(self) -> bool:
        """Whether it is the indicator of an event, or holds one."""
        return has_jump(self.integrand, self.fields)

    @property
    def integrated_exactly(self) -> bool:
        return self.degree == self.rule_degree and names(self.integrand) <= set(self.fields)

    @property
    def rule_degree(self) -> int:
        return 4 if self.degree is None else min(self.degree, 8)

    @functools.cached_property
    def _plain(self) -> tuple[Node, dict[str, tuple[str, float]]]:
        """The integrand with a name for each power of -Δ on a field, and what the names mean."""
        meanings = {name: (name, 0.0) for name in self.fields}

        def renamed(node: Node) -> Node:
            match node:
                case Call("fractional", (str(field), float(power))):
                    meanings[name := f"{field} {power}"] = field, power
                    return name
                case Call(operation, arguments):
                    return Call(operation, tuple(map(renamed, arguments)))
            return node

        return renamed(self.integrand), meanings

    @functools.cached_property
    def products(self) -> list[tuple[float, str, str]] | None:
        """If it is a sum of factor·field·field, those. Parseval's identity then needs no grid."""
        (integrand, meanings), found = self._plain, []
        for term, factor in terms(integrand).items():
            match term:
                case Call("*", (left, right)):
                    pairs = itertools.product(terms(left).items(), terms(right).items())
                case Call("^", (left, 2.0)):
                    pairs = itertools.product(terms(left).items(), terms(left).items())
                case _:
                    return None
            for (a, first), (b, second) in pairs:
                if not (isinstance(a, str) and isinstance(b, str) and {a, b} <= meanings.keys()):
                    return None
                found.append((factor * first * second, a, b))
        return found

    def __call__(self, space: Space, modes: int, states: Floats) -> Floats:
        if self.products is None:
            return self.by_rule(space, modes, states, self.rule_degree)
        size, inputs = math.prod(space.shape(modes)), self._inputs(space, modes, states)
        flat = {name: each.reshape(len(states), size) for name, each in inputs.items()}
        return np.sum(
            [factor * np.vecdot(flat[a], flat[b]) for factor, a, b in self.products], axis=0
        )

    def by_rule(self, space: Space, modes: int, states: Floats, rule_degree: int) -> Floats:
        return space.integrals(self._inputs(space, modes, states), self._plain[0], rule_degree)

    def _inputs(self, space: Space, modes: int, states: Floats) -> dict[str, Floats]:
        (integrand, meanings), fields = self._plain, by_field(states, self.fields)
        return {
            name: fields[field] * powers(space.eigenvalues(modes), power)
            if power
            else fields[field]
            for name, (field, power) in meanings.items()
            if name in names(integrand)
        } or fields


Observable = PointValue | Integral


def by_field(states: Floats, fields: tuple[str, ...]) -> dict[str, Floats]:
    """From stored states, whose first axis is the trajectory."""
    return {name: states[:, n] if len(fields) > 1 else states for n, name in enumerate(fields)}


def measured(observable: Observable, space: Space, modes: int, states: Floats) -> Floats:
    """+∞ where it or the state is not finite. In a store, NaN means that nothing was written."""
    with np.errstate(all="ignore"):
        values = observable(space, modes, states)
    first: tuple[Any, ...] = (slice(None), *[0] * (states.ndim - 1))
    return np.where(np.isfinite(values) & np.isfinite(states[first]), values, np.inf)
