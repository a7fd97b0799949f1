"""The noise of the fractional Brownian sheet: its derivative along every axis.

Along each axis it is standard fractional Gaussian noise, whose covariance is half the second
derivative of |s|^2H. For H < ½ that is no function, and ∫ H(2H - 1) s^(2H - 2) g(s) ds is taken as
Hadamard's finite part.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.model.colour.covariances import (
    ColourError,
    Diagonal,
    ModeCovariance,
    checked_dense,
    product_of,
)
from tfspde.spde.model.colour.interface import Colour
from tfspde.spde.model.colour.lags import Lags, Reach, both_signs
from tfspde.spde.model.colour.on_box import matrix_on_box, seconds_on_box
from tfspde.spde.model.colour.on_domain import matrix_on_domain, seconds_on_domain
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.interface import Space
from tfspde.spde.space.quadrature import Rule, gauss, graded

# On the first cell, g is replaced by its polynomial through so many points.
_POINTS_OF_THE_FIRST_CELL = 14
_LEAST_POINTS_A_CELL = 14
_HALF_WAVES_A_CELL = 64
_SPARE_HALF_WAVES = 16


@dataclass(frozen=True)
class Sheet(Colour):
    hurst: float

    key = "space_hurst"
    cure = "Raise space_hurst{}"

    def covariance(self, space: Space, modes: int) -> ModeCovariance:
        return _covariance(self, space, modes)

    def independent(self, space: Space) -> bool:
        """At H = ½ it is white."""
        return self.hurst == 0.5

    def decay(self, space: Space, axes: int) -> float:
        """Each axis gives a mode's variance the factor k^(1 - 2H)."""
        return axes * (2 * self.hurst - 1) / 4

    def factor_shapes(self, space: Space, modes: int) -> list[tuple[int, int]]:
        return [(size, size) for size in space.shape(modes)]

    def seconds(self, space: Space, modes: int) -> float:
        if self.independent(space):
            return 0.0
        if not space.along_axes:
            return seconds_on_domain(space.dimension, modes)
        return sum(seconds_on_box([count], count**2) for count in space.shape(modes))

    def lags(self, reaches: Sequence[Reach], fineness: float) -> Lags:
        rules = [both_signs(_rule(self.hurst, reach, fineness)) for reach in reaches]
        weights = functools.reduce(np.multiply.outer, [weights for _, weights in rules])
        return Lags([nodes for nodes, _ in rules], weights)


@functools.lru_cache(maxsize=4)
def _covariance(sheet: Sheet, space: Space, modes: int) -> ModeCovariance:
    size = math.prod(space.shape(modes))
    if sheet.independent(space):
        return Diagonal(np.ones(size))
    if isinstance(space, Box):
        parts = []
        for side in space.sides(modes):
            along_side = functools.partial(matrix_on_box, sheet.lags, [side])
            parts.append(checked_dense(along_side, side.modes))
        return product_of(parts)

    assert isinstance(space, ListedSpace)
    if sheet.hurst < 0.5 and not space.ends[0].low.vanishes:
        raise ColourError(
            "is too rough for Neumann's condition on a [domain]: a mode that is not 0 on a slanted "
            "wall has a variance that is infinite or out of reach. Take space_hurst ≥ 0.5, "
            "Dirichlet's condition, or a box"
        )
    return checked_dense(functools.partial(matrix_on_domain, sheet.lags, space, modes), size)


def _rule(hurst: float, reach: Reach, fineness: float) -> Rule:
    """Positive lags, and weights that have H(2H - 1) s^(2H - 2) in them."""
    half_waves = reach.frequency * reach.length / np.pi + fineness * _SPARE_HALF_WAVES
    cells = math.ceil(half_waves / _HALF_WAVES_A_CELL)
    equal = np.linspace(0, reach.length, cells + 1)[1:]
    # The first cell holds under half a half-wave, and the next ones double.
    halvings = math.ceil(math.log2(2 * half_waves / cells))
    edges = np.concatenate([equal[0] / 2.0 ** np.arange(halvings, 0, -1), equal])
    least = round(fineness * _LEAST_POINTS_A_CELL)
    nodes, weights = graded(edges.tolist(), half_waves / reach.length, least)
    weights = weights * hurst * (2 * hurst - 1) * nodes ** (2 * hurst - 2)

    # With c = 2H - 1, c ∫₀¹ s^(c - 1) P_j(2s - 1) ds = Π (c - i)/(c + i) over i from 1 to j.
    shares, share_weights = gauss(_POINTS_OF_THE_FIRST_CELL)
    degrees = np.arange(_POINTS_OF_THE_FIRST_CELL)
    power = 2 * hurst - 1
    moments = np.cumprod([1.0, *((power - degrees[1:]) / (power + degrees[1:]))])
    legendre = np.polynomial.legendre.legvander(2 * shares - 1, degrees[-1])
    first_weights = (
        hurst * edges[0] ** power * share_weights * (legendre @ ((2 * degrees + 1) * moments))
    )
    return np.concatenate([edges[0] * shares, nodes]), np.concatenate([first_weights, weights])
