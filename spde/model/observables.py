"""Numbers computed from a final state: integrals of an expression, and point values."""

from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expression import Node, names
from tfspde.spde.model.structure import degree, has_jump
from tfspde.spde.space.interface import Space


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

    def __call__(self, space: Space, modes: int, states: Floats) -> Floats:
        return self.by_rule(space, states, self.rule_degree)

    def by_rule(self, space: Space, states: Floats, rule_degree: int) -> Floats:
        fields = by_field(states, self.fields)
        used = {k: v for k, v in fields.items() if k in names(self.integrand)}
        return space.integrals(used or fields, self.integrand, rule_degree)


Observable = PointValue | Integral


def by_field(states: Floats, fields: tuple[str, ...]) -> dict[str, Floats]:
    """From stored states, whose first axis is the trajectory."""
    return {name: states[:, n] if len(fields) > 1 else states for n, name in enumerate(fields)}
