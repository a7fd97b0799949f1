"""Noise of a few shapes: B = Σ p_n(x) β_n(t). All fields that have profiles share the β_n."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.colour.covariances import ColourError, LowRank
from tfspde.spde.model.colour.interface import Colour
from tfspde.spde.model.colour.smoothness import OF_A_JUMP, OF_A_KINK, at_the_walls, decay_of
from tfspde.spde.model.structure import has_jump, has_kink
from tfspde.spde.space.interface import SPACE_NAMES, Space
from tfspde.spde.space.points import named

# To project one profile: on a box for a mode of a side and for a pair of them, and on a domain.
_SECONDS_A_MODE = 5e-5
_SECONDS_A_PAIR = 2e-7
_SECONDS_ON_A_DOMAIN = 0.03


@dataclass(frozen=True)
class Profiles(Colour):
    functions: tuple[Node, ...]

    key = "profiles"
    cure = "Take smoother profiles{}, which meet the condition on the walls"

    def covariance(self, space: Space, modes: int) -> LowRank:
        return _covariance(self, space, modes)

    def independent(self, space: Space) -> bool:
        return False

    def decay(self, space: Space, axes: int) -> float:
        return decay_of(_smoothness(self, space), axes)

    def factor_shapes(self, space: Space, modes: int) -> list[tuple[int, int]]:
        return [(len(self.functions), math.prod(space.shape(modes)))]

    def seconds(self, space: Space, modes: int) -> float:
        if not space.along_axes:
            return _SECONDS_ON_A_DOMAIN * len(self.functions)
        sides = [
            count * (_SECONDS_A_MODE + _SECONDS_A_PAIR * count) for count in space.shape(modes)
        ]
        return sum(sides) * len(self.functions)


@functools.lru_cache(maxsize=8)
def _covariance(profiles: Profiles, space: Space, modes: int) -> LowRank:
    projections = [space.project(modes, function) for function in profiles.functions]
    for number, projection in enumerate(projections, 1):
        if not math.isfinite(projection.error):
            raise ColourError(f"is not finite all over the domain, in its entry {number}")
    coefficients = np.array([projection.coefficients.ravel() for projection in projections])
    return LowRank(coefficients, max(projection.error for projection in projections))


@functools.lru_cache(maxsize=256)
def _smoothness(profiles: Profiles, space: Space) -> float:
    def values(points: Floats) -> Floats:
        ones = np.ones(len(points))
        return np.stack([evaluate(each, named(points)) * ones for each in profiles.functions], 1)

    if any(has_jump(function, SPACE_NAMES) for function in profiles.functions):
        return OF_A_JUMP
    kinked = any(has_kink(function, SPACE_NAMES) for function in profiles.functions)
    with np.errstate(all="ignore"):
        return min(OF_A_KINK if kinked else math.inf, at_the_walls(values, space))
