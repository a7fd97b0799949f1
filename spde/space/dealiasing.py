"""The grid on which a function of the solution is projected, on a box.

If the function extends across the boundary as smoothly as the basis does, equally spaced points
converge spectrally and are exact for a polynomial. Otherwise (f(0) ≠ 0 or an even power under
Dirichlet conditions, or any dependence on x) they alias at an algebraic rate, and Gauss points
are used, which need π/2 times as many.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Call, Node, calls, names
from tfspde.spde.space.factors import Factor, fast_size, transposed
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Integrand
from tfspde.spde.space.quadrature import contract, resolving_points
from tfspde.spde.space.side import Side
from tfspde.spde.space.transforms import Line

DEFAULT_FACTOR = 1.5
MAX_DEFAULT_FACTOR = 4.0
# The modes a side from which equally spaced points come in a count that suits an FFT, by dimension.
# Where a grid aliases, its points are part of a seed's trajectories, so these must stay.
_FAST_COUNTS_FROM = (512, 384, 384)
# The fewest points a side of a rule that checks a function of place, by dimension.
_CHECKING_POINTS = (2048, 256, 64)


def functions_of_place(node: Node) -> list[Node]:
    """The largest parts of an expression that can be evaluated from x, y and z alone."""
    variables = names(node)
    if variables.isdisjoint(SPACE_NAMES):
        return []
    has_operator = any(part.operation in (*DERIVATIVES, FRACTIONAL) for part in calls(node))
    if variables <= set(SPACE_NAMES) and not has_operator:
        return [node]
    assert isinstance(node, Call)
    return [part for argument in node.arguments for part in functions_of_place(argument)]


@dataclass(frozen=True)
class BoxGrid:
    lines: tuple[Line, ...]
    exact: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.points for line in self.lines)

    @property
    def cost(self) -> float:
        modes = [line.side.modes for line in self.lines]
        return sum(
            math.prod(self.shape[:axis]) * line.cost * math.prod(modes[axis + 1 :])
            for axis, line in enumerate(self.lines)
        )

    @property
    def coordinates(self) -> dict[str, Floats]:
        return dict(zip(SPACE_NAMES, np.ix_(*(line.rule[0] for line in self.lines)), strict=False))

    def synthesis(self, axis: int, order: int) -> list[Factor]:
        return self.lines[axis].factors(order, weighted=False)

    def analysis(self, axis: int, order: int) -> list[Factor]:
        return transposed(self.lines[axis].factors(order, weighted=True))

    def variance(self, variances: Floats) -> Floats:
        return contract(variances, [line.side.functions(line.rule[0]) ** 2 for line in self.lines])

    def finer(self, parts: Sequence[Node]) -> "BoxGrid":
        lengths = tuple(line.side.length for line in self.lines)
        functions = [function for part in parts for function in functions_of_place(part)]
        edges = feature_edges(Call("+", (0.0, *functions)), lengths)
        if math.prod(map(len, edges)) > 2**15:
            edges = feature_edges(0.0, lengths)
        lines = []
        for line, own in zip(self.lines, edges, strict=True):
            points = max(3 * line.points // 2, _CHECKING_POINTS[len(lengths) - 1] * bool(parts), 64)
            if len(own) == 2 and points > 1024:
                # The nodes of one long Gauss rule take long to find.
                own = tuple(np.linspace(*own, points // 256).tolist())
            if line.kind == "gauss":
                lines.append(Line(line.side, "gauss", 8 * math.ceil(points / 8), own))
            else:
                lines.append(Line(line.side, "circle", fast_size(points)))
        return BoxGrid(tuple(lines), self.exact)


def choose_grid(
    sides: Sequence[Side], integrands: Sequence[Integrand], factor: float | None
) -> BoxGrid:
    """A `factor` of (p + 1)/2 points a mode projects a polynomial of degree p exactly."""
    modes, periodic = sides[0].modes, sides[0].boundary == "periodic"
    needs = [math.inf if each.degree is None else (each.degree + 1) / 2 for each in integrands]
    defaults = [
        DEFAULT_FACTOR * modes + 4 if need == math.inf else min(need, MAX_DEFAULT_FACTOR) * modes
        for need in needs
    ]
    reach = max([modes, *defaults]) if factor is None else factor * modes
    exact = all(need * modes <= reach for need in needs)
    options: list[tuple[str, int]] = []
    if not all(each.symmetric for each in integrands):
        options.append(("gauss", 8 * math.ceil(resolving_points(2 * reach) / 8)))
    elif modes >= _FAST_COUNTS_FROM[len(sides) - 1]:
        from scipy.fft import next_fast_len

        points = next_fast_len(math.ceil(reach) + 1, real=True)
        options.append(
            ("circle" if points % 2 == 0 else "left" if periodic else "midpoint", points)
        )
    else:
        dirichlet = sides[0].boundary == "dirichlet"
        # The interior points leave out the walls, where they take the integrand to be zero.
        interior = dirichlet and not any(each.on_walls for each in integrands)
        points = reach + 1 if periodic or (dirichlet and not interior) else reach
        options.append(("interior" if interior else "midpoint", 8 * math.ceil(points / 8)))
    if exact and options[0][0] != "gauss":
        highest = int(sides[0].wavenumbers[-1]) * (1 + periodic)
        options.append(("circle", fast_size(math.floor(max([1, *needs]) * highest) + 1)))
    grids = [BoxGrid(tuple(Line(side, *option) for side in sides), exact) for option in options]
    return min(grids, key=lambda grid: grid.cost)
