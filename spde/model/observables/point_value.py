"""The value of one field at one point."""

import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables.states import SECONDS_A_COEFFICIENT, by_field
from tfspde.spde.space.interface import Space


@dataclass(frozen=True)
class PointValue:
    point: tuple[float, ...]
    fields: tuple[str, ...] = ("u",)
    """All that a state has."""
    field: str = "u"
    """The one that is measured."""
    degree = 1
    jumps = False

    def __call__(self, space: Space, modes: int, states: Floats) -> Floats:
        basis = space.at_point(modes, self.point)
        coefficients = by_field(states, self.fields)[self.field]
        return np.tensordot(coefficients, basis, basis.ndim)

    def seconds(self, space: Space, modes: int) -> float:
        return SECONDS_A_COEFFICIENT * math.prod(space.shape(modes))
