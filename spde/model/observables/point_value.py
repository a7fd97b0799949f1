"""The value of one field at one point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.lifted_expressions import harmonic_part
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.observables.states import SECONDS_A_COEFFICIENT, by_field
from tfspde.spde.space.interface import SPACE_NAMES, Space


@dataclass(frozen=True)
class PointValue(Observable):
    point: tuple[float, ...]
    fields: tuple[str, ...] = ("u",)
    field: str = "u"
    """The one that is measured."""

    KEYS: ClassVar = {"point": Holds.POINT, "field": Holds.FIELD}
    EXAMPLE = "{ point = [0.5, 0.5] }"

    @classmethod
    def of(cls, keys: Mapping[str, Any], fields: tuple[str, ...]) -> Self:
        return cls(keys["point"], fields, keys["field"])

    @staticmethod
    def in_words(keys: Mapping[str, Any]) -> str:
        return f"{keys['field']}({keys['point']})"

    @property
    def subject(self) -> Node:
        return self.field

    @property
    def degree(self) -> int:
        return 1

    def __call__(
        self, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
    ) -> Floats:
        basis = space.at_point(modes, self.point)
        harmonic = 0.0
        if lifted:
            states = states - lifted.coefficients(modes, len(states))
            variables = dict(zip(SPACE_NAMES, self.point, strict=False), t=lifted.times)
            harmonic = evaluate(
                harmonic_part(lifted.lift, self.fields.index(self.field)), variables
            )
        coefficients = by_field(states, self.fields)[self.field]
        return np.tensordot(coefficients, basis, basis.ndim) + harmonic

    def seconds(self, space: Space, modes: int) -> float:
        return SECONDS_A_COEFFICIENT * math.prod(space.shape(modes))
