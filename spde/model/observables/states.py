"""Stored states, which have an axis of fields only if there are several."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, names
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

    def coefficients(self, space: Space, modes: int, states: Floats) -> dict[str, Floats]:
        """Of each input that the expression uses; of the fields, if it uses none."""
        fields = by_field(states, self.fields)
        used = names(self.expression)
        coefficients = {}
        for name, (field, power) in self.inputs.items():
            if name not in used:
                continue
            coefficients[name] = fields[field]
            if power != 0:
                coefficients[name] = fields[field] * powers(space.eigenvalues(modes), power)
        # A rule learns the number of states from them.
        return coefficients or fields
