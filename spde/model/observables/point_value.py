"""The value of one field at one point."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.observables.states import SECONDS_A_COEFFICIENT, by_field
from tfspde.spde.space.interface import Space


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

    def __call__(self, space: Space, modes: int, states: Floats) -> Floats:
        basis = space.at_point(modes, self.point)
        coefficients = by_field(states, self.fields)[self.field]
        return np.tensordot(coefficients, basis, basis.ndim)

    def seconds(self, space: Space, modes: int) -> float:
        return SECONDS_A_COEFFICIENT * math.prod(space.shape(modes))
