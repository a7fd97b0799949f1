"""Stored states, which have an axis of fields only if there are several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, bind, names
from tfspde.spde.model.calculus import total
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.lifted_expressions import harmonic_part
from tfspde.spde.space.interface import Space, powers

SECONDS_A_COEFFICIENT = 1e-9
"""What a sum over a state's coefficients takes."""


def by_field(states: Floats, fields: tuple[str, ...]) -> dict[str, Floats]:
    """Each field's coefficients, from stored states whose first axis is the trajectory."""
    if len(fields) == 1:
        return {fields[0]: states}
    return {name: states[:, number] for number, name in enumerate(fields)}


class Input(NamedTuple):
    """(-Δ)^power of a field."""

    field: str
    power: float


@dataclass(frozen=True)
class Pointwise:
    """An expression in the fields, with a name in place of each fractional power of a field.

    Its value at a point then follows from those of its inputs, which are sums of basis functions.
    """

    expression: Node
    inputs: Mapping[str, Input]
    """What the names stand for."""
    fields: tuple[str, ...]

    @classmethod
    def of(cls, node: Node, fields: tuple[str, ...]) -> Self:
        inputs = {name: Input(name, 0.0) for name in fields}

        def renamed(part: Node) -> Node:
            match part:
                case Call("fractional", (str(field), float(power))):
                    name = f"{field} {power}"
                    inputs[name] = Input(field, power)
                    return name
                case Call(operation, arguments):
                    return Call(operation, tuple(map(renamed, arguments)))
            return part

        return cls(renamed(node), inputs, fields)

    def projections(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> dict[str, Floats]:
        """The coefficients of each input that the expression uses; of the fields, if it uses none.

        With boundary values a field has a tail beyond these, and its powers have none.
        """
        fields = by_field(states, self.fields)
        used = names(self.expression)
        coefficients = {}
        for name, (field, power) in self.inputs.items():
            if name not in used:
                continue
            coefficients[name] = fields[field]
            if power > 0 and lifted:
                coefficients[name] = self._lifted_power(space, modes, states, lifted, name)
            elif power != 0:
                coefficients[name] = fields[field] * powers(space.eigenvalues(modes), power)
        # A rule learns the number of states from them.
        return coefficients or fields

    def _lifted_power(
        self, space: Space, modes: int, states: Floats, lifted: Lifted, name: str
    ) -> Floats:
        """A positive power acts on u - w, as A does. The Laplacian itself adds Δw."""
        field, power = self.inputs[name]
        homogeneous = by_field(states - lifted.coefficients(modes, len(states)), self.fields)[field]
        result = homogeneous * powers(space.eigenvalues(modes), power)
        if power == 1:
            amplitudes = lifted.lift.amplitudes(lifted.times)[..., self.fields.index(field), :]
            result -= np.tensordot(amplitudes, lifted.lift.laplacians(modes), axes=1)
        return result

    def coefficients(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> dict[str, Floats]:
        """For each name in `whole_expression`, the coefficients whose sum it stands for."""
        coefficients = self.projections(space, modes, states, lifted)
        if lifted:
            harmonic = by_field(lifted.coefficients(modes, len(states)), self.fields)
            for name in coefficients:
                field, power = self.inputs[name]
                if power == 0:
                    coefficients[name] = coefficients[name] - harmonic[field]
        return coefficients

    def whole_expression(self, lifted: Lifted | None) -> Node:
        """The expression, with each field as a sum of basis functions plus its w, which is in t."""
        if lifted is None:
            return self.expression
        wholes = {
            name: total([name, harmonic_part(lifted.lift, self.fields.index(field))])
            for name, (field, power) in self.inputs.items()
            if power == 0
        }
        return bind(self.expression, wholes)
