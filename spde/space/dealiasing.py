"""The grid on which a function of the solution is projected, on a box.

If the function extends across the boundary as smoothly as the basis does, equally spaced points
converge spectrally and are exact for a polynomial. Otherwise (f(0) ≠ 0 or an even power under
Dirichlet conditions, or any dependence on x) they alias at an algebraic rate, and Gauss points
are used, which need π/2 times as many.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.parities import EVEN
from tfspde.spde.expressions.tree import OPERATORS, Call, Node, calls, names
from tfspde.spde.space.factors import Factor, fast_size, transposed
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.fft_plans import sizes_from
from tfspde.spde.space.interface import SPACE_NAMES, Integrand, from_corner
from tfspde.spde.space.quadrature import contract, resolving_points
from tfspde.spde.space.side import Side
from tfspde.spde.space.transforms import Line

DEFAULT_FACTOR = 1.5
"""The points a mode for a function that is no polynomial."""
MAX_DEFAULT_FACTOR = 4.0
"""The most for a polynomial. It is exact up to the degree 7."""

# Where a grid aliases, its points are part of a seed's trajectories, so the next three must stay.
# A function that is no polynomial gets these points on top, which counts when the modes are few.
_SPARE_POINTS = 4
# The matrices along a side are applied to this many points at a time.
_POINTS_A_BLOCK = 8
# The modes a side from which equally spaced points come in a count that suits an FFT, by dimension.
_FAST_COUNTS_FROM = (512, 384, 384)

# Lines are transformed so many at a time, and a point's function takes half of this each way.
_LINES_A_PANEL = 8
_POINTWISE_COST = 1.5

# The fewest points a side of a rule that checks another: always, and by dimension if it must
# resolve a function of place.
_CHECKING_POINTS = 64
_CHECKING_POINTS_FOR_PLACE = (2048, 256, 64)
# A checking rule follows the features of a function only if they cut the box into so few cells.
_MAX_FEATURE_CELLS = 2**15
# The nodes of one long Gauss rule take long to find, so a longer one is cut into panels.
_LONGEST_GAUSS_RULE = 1024
_POINTS_A_PANEL = 256


def functions_of_place(node: Node) -> list[Node]:
    """The largest parts of an expression that can be evaluated from x, y and z alone."""
    variables = names(node)
    if variables.isdisjoint(SPACE_NAMES):
        return []
    has_operator = any(part.operation in OPERATORS for part in calls(node))
    if variables <= set(SPACE_NAMES) and not has_operator:
        return [node]
    assert isinstance(node, Call)
    return [part for argument in node.arguments for part in functions_of_place(argument)]


@dataclass(frozen=True)
class BoxGrid:
    """An `AxisGrid`: the product of one rule for each side."""

    lines: tuple[Line, ...]
    exact: bool
    corner: tuple[float, ...] = (0.0, 0.0, 0.0)
    """The box's lowest, from which the lines measure."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.points for line in self.lines)

    @property
    def cost(self) -> float:
        """When an axis is transformed, those before it are on the grid, and the others are not."""
        modes = [line.side.modes for line in self.lines]
        cost = 0.0
        for axis, line in enumerate(self.lines):
            cost += math.prod(self.shape[:axis]) * line.cost * math.prod(modes[axis + 1 :])
        return cost

    @property
    def coordinates(self) -> dict[str, Floats]:
        nodes = [low + line.rule[0] for line, low in zip(self.lines, self.corner, strict=False)]
        return dict(zip(SPACE_NAMES, np.ix_(*nodes), strict=False))

    def synthesis(self, axis: int, order: int) -> list[Factor]:
        return self.lines[axis].factors(order, weighted=False)

    def analysis(self, axis: int, order: int) -> list[Factor]:
        return transposed(self.lines[axis].factors(order, weighted=True))

    def variance(self, variances: Floats) -> Floats:
        squares = [line.side.functions(line.rule[0]) ** 2 for line in self.lines]
        return contract(variances, squares)

    def finer(self, parts: Sequence[Node]) -> "BoxGrid":
        """At least half as many points again, which follow the functions of place in `parts`."""
        lengths = tuple(line.side.length for line in self.lines)
        functions = [function for part in parts for function in functions_of_place(part)]
        functions = [from_corner(function, self.corner) for function in functions]
        all_edges = feature_edges(Call("+", (0.0, *functions)), lengths)
        if math.prod(map(len, all_edges)) > _MAX_FEATURE_CELLS:
            all_edges = feature_edges(0.0, lengths)
        least = _CHECKING_POINTS_FOR_PLACE[len(lengths) - 1] if parts else _CHECKING_POINTS
        lines = [
            _finer_line(line, edges, least)
            for line, edges in zip(self.lines, all_edges, strict=True)
        ]
        return dataclasses.replace(self, lines=tuple(lines))


def _finer_line(line: Line, edges: tuple[float, ...], least: int) -> Line:
    points = max(3 * line.points // 2, least)
    if line.kind != "gauss":
        return Line(line.side, "circle", fast_size(points))
    if len(edges) == 2 and points > _LONGEST_GAUSS_RULE:
        edges = tuple(np.linspace(*edges, points // _POINTS_A_PANEL).tolist())
    return Line(line.side, "gauss", _in_whole_blocks(points), edges)


def choose_grid(
    sides: Sequence[Side], integrands: Sequence[Integrand], factor: float | None
) -> BoxGrid:
    """The grid for some integrands, with the user's `factor` of points a mode or the default."""
    exact_factor = max(map(_exact_factor, integrands), default=1.0)

    def points_along(side: Side) -> float:
        if factor is not None:
            return factor * side.modes
        return max([side.modes, *(_default_points(each, side.modes) for each in integrands)])

    exact = not integrands or all(exact_factor * side.modes <= points_along(side) for side in sides)

    symmetric = all(integrand.symmetric for integrand in integrands)
    on_walls = any(integrand.on_walls for integrand in integrands)

    def usual_line(side: Side) -> Line:
        points = points_along(side)
        if not symmetric or side.even_points is None:
            # Equally spaced points would resolve two half-waves each.
            return Line(side, "gauss", _in_whole_blocks(resolving_points(2 * points)))
        return Line(side, *_equally_spaced(side, len(sides), points, on_walls))

    usual = BoxGrid(tuple(map(usual_line, sides)), exact)
    if not exact:
        return usual
    if any(integrand.aliases for integrand in integrands):
        # Even an exact grid aliases those, so this choice is part of a seed's trajectories.
        circles = [_nominal_circle(line, exact_factor) for line in usual.lines]
        return min(usual, BoxGrid(tuple(circles), exact), key=lambda grid: grid.cost)
    # Exact rules all give the same, so the quickest may be taken.
    choices = [[line, *_exact_circles(line, integrands, exact_factor)] for line in usual.lines]
    return BoxGrid(_quickest(choices), exact)


def _highest_wavenumber(side: Side, exact_factor: float) -> int:
    """The greatest number of points on a circle that the integrands alias on."""
    half_waves = int(side.wavenumbers[-1])
    if side.periodic:
        half_waves *= 2
    return math.floor(max(exact_factor, 1) * half_waves)


def _nominal_circle(usual: Line, exact_factor: float) -> Line:
    """The circle of the least nominal cost that can take the place of a line, or else that line."""
    if usual.kind == "gauss":
        return usual
    return Line(usual.side, "circle", fast_size(_highest_wavenumber(usual.side, exact_factor) + 1))


def _exact_circles(usual: Line, integrands: Sequence[Integrand], exact_factor: float) -> list[Line]:
    """The circles that may be quicker than an exact line, and are exact too.

    An even number of periodic modes ends in a sine with no cosine beside it. The highest wavenumber
    then comes from a power of that sine alone, and an even power has it as a cosine. That is 0 at
    just so many points if they are turned by a quarter of their spacing, which saves one point:
    100 modes of a cubic take 200 points, where the next size of an FFT is 210.
    """
    side = usual.side
    if usual.kind == "gauss":
        return []
    highest = [each for each in integrands if _exact_factor(each) == exact_factor]
    even_powers = exact_factor % 1 == 0 and all(each.underived for each in highest)
    turned = side.periodic and side.modes % 2 == 0 and even_powers
    fewest = _highest_wavenumber(side, exact_factor)
    if not turned:
        fewest += 1
    return [Line(side, "circle", size, turned=turned) for size in sizes_from(fewest)]


def _quickest(choices: Sequence[Sequence[Line]]) -> tuple[Line, ...]:
    """One of the lines for each axis, with which the way to the grid takes the least time.

    Each point along an axis costs the whole way along the later ones, so the last is chosen first.
    """
    chosen: list[Line] = []
    cost_a_point = _POINTWISE_COST
    lines_a_point = 1
    for later_axes, lines in enumerate(reversed(choices)):
        costs = []
        for line in lines:
            points = line.points
            if later_axes == 1:
                points = _in_whole_panels(points)
            costs.append(lines_a_point * line.planned_cost + points * cost_a_point)
        cost_a_point = min(costs)
        chosen.append(lines[costs.index(cost_a_point)])
        modes = lines[0].side.modes
        lines_a_point *= modes if later_axes else _in_whole_panels(modes)
    return tuple(reversed(chosen))


def _in_whole_panels(lines: int) -> int:
    return _LINES_A_PANEL * math.ceil(lines / _LINES_A_PANEL)


def _exact_factor(integrand: Integrand) -> float:
    """The points a mode that project it exactly: (p + 1)/2 for a polynomial of degree p."""
    if integrand.degree is None:
        return math.inf
    return (integrand.degree + 1) / 2


def _default_points(integrand: Integrand, modes: int) -> float:
    if integrand.degree is None:
        return DEFAULT_FACTOR * modes + _SPARE_POINTS
    return min(_exact_factor(integrand), MAX_DEFAULT_FACTOR) * modes


def _equally_spaced(side: Side, dimension: int, points: float, on_walls: bool) -> tuple[str, int]:
    """The kind of `Line`, and its count, that does the work of so many points a side."""
    if side.modes >= _FAST_COUNTS_FROM[dimension - 1]:
        from scipy.fft import next_fast_len

        count = next_fast_len(math.ceil(points) + 1, real=True)
        if count % 2 == 0:
            return "circle", count
        return "left" if side.periodic else "midpoint", count

    # The interior ends of the cells leave out the walls, where they take the integrand to be zero.
    if side.even_points == "interior" and not on_walls:
        return "interior", _in_whole_blocks(points)
    # Midpoints must outnumber the half-waves, of which only cosines have fewer than modes.
    if side.parity == EVEN:
        return "midpoint", _in_whole_blocks(points)
    return "midpoint", _in_whole_blocks(points + 1)


def _in_whole_blocks(points: float) -> int:
    return _POINTS_A_BLOCK * math.ceil(points / _POINTS_A_BLOCK)
