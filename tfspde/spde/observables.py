"""Numbers computed from a final state: integrals of an expression in u and x, and point values."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats
from .basis import SPACE_NAMES, Box, contract
from .drift import degree
from .expression import Node, evaluate
from .quadrature import gauss_axes, resolving_points

_BLOCK = 2**17


@dataclass(frozen=True)
class PointValue:
    point: tuple[float, ...]

    def __call__(self, box: Box, states: Floats) -> Floats:
        return np.tensordot(states, box.at_point(states.shape[-1], self.point), box.dimension)


@dataclass(frozen=True)
class Integral:
    """By a Gauss rule that is exact for polynomials in u up to degree 8.

    Any other integrand gets the rule for degree 4. The rule has room for 16 more half-waves a
    side, for the dependence on x.
    """

    integrand: Node

    def __call__(self, box: Box, states: Floats) -> Floats:
        modes, power = states.shape[-1], degree(self.integrand)
        count = resolving_points((4 if power is None else min(power, 8)) * modes + 16)
        axes, weights = gauss_axes(box, count)
        functions = [box.functions(modes, *side) for side in enumerate(axes)]
        result = np.zeros(len(states))
        plane = count ** (box.dimension - 1)
        batch, slab = max(1, _BLOCK // (count * plane)), max(1, 16 * _BLOCK // plane)
        for first in range(0, count, slab):
            part = slice(first, first + slab)
            mesh = dict(zip(SPACE_NAMES, np.ix_(axes[0][part], *axes[1:]), strict=False))
            sums = [w[:, None] for w in (weights[0][part], *weights[1:])]
            for start in range(0, len(states), batch):
                rows = slice(start, start + batch)
                u = contract(states[rows], [functions[0][:, part], *functions[1:]])
                values = np.broadcast_to(evaluate(self.integrand, mesh | {"u": u}), u.shape)
                result[rows] += contract(values, sums).ravel()
        return result


Observable = PointValue | Integral
