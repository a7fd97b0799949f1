"""Noise with a covariance kernel: E B(t, x) B(t, x2) = k(x, x2) Var β(t)."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, ExpressionError, Node, bind, evaluate, names
from tfspde.spde.model.calculus import product
from tfspde.spde.model.colour import by_pairs, on_box, on_domain
from tfspde.spde.model.colour.covariances import (
    NEGLIGIBLE,
    ColourError,
    Dense,
    ModeCovariance,
    checked_dense,
    checked_diagonal,
    indefinite,
    not_integrable,
    product_of,
)
from tfspde.spde.model.colour.interface import Colour
from tfspde.spde.model.colour.lags import Lags, Reach, both_signs, kernel_rule, with_pole
from tfspde.spde.model.colour.smoothness import OF_A_JUMP, at_the_walls, decay_of, points_inside
from tfspde.spde.model.structure import has_jump, terms
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.features import feature_edges
from tfspde.spde.space.interface import SPACE_NAMES, Space
from tfspde.spde.space.side import Side

DISTANCE = "r"
SECOND_NAMES = ("x2", "y2", "z2")
"""The coordinates of the second point."""

# The points at whose pairs a kernel is looked at before it is integrated.
_PROBES = 96
# Points see frequencies that the modes may not have, so they are allowed more.
_ALLOWED_AT_POINTS = 100 * NEGLIGIBLE
_ROUNDING = 1e-11
# A kernel's kink is measured between these lags, as shares of the domain's size.
_SHORT_LAGS = (1e-6, 1e-7)
# From this exponent on, k(0) - k(s) is that of a kernel with no kink.
_SMOOTH_EXPONENT = 1.995
_EXPONENT_DIGITS = 2
# Makes of a stationary kernel on one axis a function of the lag, under the name x.
_OF_THE_LAG: dict[str, Node] = {"x": 0.0, "x2": "x", DISTANCE: "x"}


@dataclass(frozen=True)
class Kernel(Colour):
    expression: Node
    """In the distance, and in the coordinates of two points."""

    key = "covariance"
    cure = "Take a smoother covariance{}"

    def covariance(self, space: Space, modes: int) -> ModeCovariance:
        try:
            return _covariance(_placed(self, space), space, modes)
        except ColourError as error:
            goes_round = DISTANCE in names(self.expression) and any(e.periodic for e in space.ends)
            if goes_round and "positive definite" in str(error):
                raise ColourError(
                    f"{error}. On a periodic box r is the shorter way round, so a kernel should "
                    "have died out at half a side"
                ) from None
            raise

    def independent(self, space: Space) -> bool:
        return _is_diagonal(_placed(self, space), space)

    def decay(self, space: Space, axes: int) -> float:
        return decay_of(_smoothness(_placed(self, space), space), axes)

    def factor_shapes(self, space: Space, modes: int) -> list[tuple[int, int]]:
        sizes = space.shape(modes)
        if not _placed(self, space).by_axis:
            sizes = (math.prod(sizes),)
        return [(size, size) for size in sizes]

    def seconds(self, space: Space, modes: int) -> float:
        kernel = _placed(self, space)
        if isinstance(space, ListedSpace):
            if kernel.without_scales.stationary:
                return on_domain.seconds_on_domain(space.dimension, modes)
            return by_pairs.seconds_in_domain(space, modes)
        shape = space.shape(modes)
        if self.independent(space):
            return on_box.seconds_on_box([count // 2 for count in shape], 0)
        if kernel.by_axis:
            parts = zip(kernel.by_axis, shape, strict=True)
            return sum(_seconds_on_box(part, [count]) for part, count in parts)
        return _seconds_on_box(kernel, shape)


@dataclass(frozen=True)
class _Placed:
    """A kernel on some axes, which decide what its distance is."""

    expression: Node
    periods: tuple[float | None, ...]
    """For each axis, its length if it is periodic."""

    def __call__(self, first: Sequence[Floats], second: Sequence[Floats]) -> Floats:
        """From the coordinates of the first points and those of the second, which broadcast."""
        variables = dict(zip(SPACE_NAMES, first, strict=False))
        variables |= dict(zip(SECOND_NAMES, second, strict=False))
        if DISTANCE in names(self.expression):
            squares = []
            for here, there, period in zip(first, second, self.periods, strict=True):
                lag = np.abs(there - here)
                squares.append(np.square(lag if period is None else np.minimum(lag, period - lag)))
            variables[DISTANCE] = np.sqrt(sum(squares))
        shape = np.broadcast_shapes(*map(np.shape, [*first, *second]))
        return np.broadcast_to(evaluate(self.expression, variables), shape)

    def at_lags(self, lags: Sequence[Floats]) -> Floats:
        """For a stationary kernel."""
        return self([np.zeros(1) for _ in lags], lags)

    @property
    def stationary(self) -> bool:
        """Whether the coordinates are written in it only as differences, such as x - x2."""
        return _only_differences(self.expression)

    @property
    def without_scales(self) -> "_Placed":
        """Without its factors that depend on one point alone."""
        kept = [each for each in _factors(self.expression) if _points_in(each) == {0, 1}]
        return _Placed(product(*kept), self.periods)

    def scales(self, points: Floats) -> tuple[Floats, Floats]:
        """Those factors at these points: as the first of the two, and as the second."""
        coordinates = list(points.T)

        def of_point(wanted: list[set[int]]) -> Floats:
            kept = [each for each in _factors(self.expression) if _points_in(each) in wanted]
            return _Placed(product(*kept), self.periods)(coordinates, coordinates)

        return of_point([set(), {0}]), of_point([{1}])

    @property
    def by_axis(self) -> list["_Placed"]:
        """Its factors in one axis each, as kernels in x and x2. Empty if it is no such product."""
        factors: list[list[Node]] = [[] for _ in self.periods]
        pairs = list(zip(SPACE_NAMES, SECOND_NAMES, strict=True))
        for factor in _factors(self.expression):
            axis = next((n for n, pair in enumerate(pairs) if names(factor) <= set(pair)), None)
            if axis is None:
                return []
            factors[axis].append(bind(factor, dict(zip(pairs[axis], pairs[0], strict=True))))
        with_periods = zip(factors, self.periods, strict=True)
        return [_Placed(product(*of_axis), (period,)) for of_axis, period in with_periods]

    def lags(self, reaches: Sequence[Reach], fineness: float) -> Lags:
        """For a stationary kernel."""
        dimension = len(reaches)
        rules = []
        closed_axes = []
        for reach, period in zip(reaches, self.periods, strict=True):
            kinks = _kinks(self.expression, _OF_THE_LAG, reach.length) if dimension == 1 else ()
            closed = reach.length == period
            if closed:
                kinks = (*kinks, *(reach.length - np.array(kinks)))
            rule = kernel_rule(reach, dimension, fineness, closed=closed, kinks=kinks)
            rules.append(both_signs(rule))
            closed_axes.append(closed)
        nodes = [nodes for nodes, _ in rules]
        weights = functools.reduce(np.multiply.outer, [weights for _, weights in rules])
        lags = Lags(nodes, weights * self.at_lags(np.ix_(*nodes)))
        has_pole = np.isinf(self.at_lags([np.zeros(1) for _ in reaches])).any()
        return with_pole(lags, reaches, fineness, closed_axes) if has_pole else lags


def _placed(kernel: Kernel, space: Space) -> _Placed:
    periods = [
        side.length if side.periodic else None
        for side in (space.sides(1) if isinstance(space, Box) else ())
    ]
    return _Placed(kernel.expression, tuple(periods) or (None,) * space.dimension)


@functools.lru_cache(maxsize=4)
def _covariance(kernel: _Placed, space: Space, modes: int) -> ModeCovariance:
    # A mesh that was read from a store knows better than its region what is inside.
    points = points_inside(space, _PROBES)
    _require_a_covariance(kernel, points[space.contains(points)])
    has_pole = np.isinf(kernel(list(points.T), list(points.T))).any()
    if has_pole and 2 * _smoothness(kernel, space) <= -space.dimension:
        raise not_integrable()
    if isinstance(space, ListedSpace):
        if kernel.without_scales.stationary:
            lags = kernel.without_scales.lags
            integrate = functools.partial(
                on_domain.matrix_on_domain, lags, space, modes, scales=kernel.scales
            )
        else:
            integrate = functools.partial(by_pairs.matrix_in_domain, kernel, space, modes)
        return checked_dense(integrate, space.count(modes))

    assert isinstance(space, Box)
    sides = space.sides(modes)
    lows = [low for low, _ in space.bounds]
    if _is_diagonal(kernel, space):
        return checked_diagonal(functools.partial(on_box.variances_on_torus, kernel.lags, sides))
    if kernel.by_axis:
        parts = zip(kernel.by_axis, sides, lows, strict=True)
        return product_of([_dense_on_box(part, [side], [low]) for part, side, low in parts])
    return _dense_on_box(kernel, sides, lows)


def _dense_on_box(kernel: _Placed, sides: Sequence[Side], lows: Sequence[float]) -> Dense:
    if kernel.stationary:
        integrate = functools.partial(on_box.matrix_on_box, kernel.lags, sides)
    elif len(sides) == 1:
        kinks = _kinks(kernel.expression, {"x": Call("+", ("x", lows[0]))}, sides[0].length)
        integrate = functools.partial(by_pairs.matrix_on_interval, kernel, sides[0], lows[0], kinks)
    else:
        integrate = functools.partial(by_pairs.matrix_in_box, kernel, sides, lows)
    return checked_dense(integrate, math.prod(side.modes for side in sides))


def _seconds_on_box(kernel: _Placed, shape: Sequence[int]) -> float:
    if kernel.stationary:
        return on_box.seconds_on_box(shape, math.prod(shape) ** 2)
    return by_pairs.seconds_by_pairs(shape)


def _kinks(expression: Node, replaced: dict[str, Node], length: float) -> tuple[float, ...]:
    """Edges of cells that follow the features in x, once some variables are replaced."""
    # Replacing can leave a part that is no finite number. The integral then shows what is wrong.
    with contextlib.suppress(ExpressionError):
        (edges,) = feature_edges(bind(expression, replaced), (length,))
        return edges
    return ()


def _points_in(node: Node) -> set[int]:
    """On which of the two points, 0 and 1, an expression depends."""
    by_point = ({DISTANCE, *SPACE_NAMES}, {DISTANCE, *SECOND_NAMES})
    return {number for number, variables in enumerate(by_point) if variables & names(node)}


def _only_differences(node: Node) -> bool:
    factors = terms(node)
    for here, there in zip(SPACE_NAMES, SECOND_NAMES, strict=True):
        if factors.get(here, 0.0) + factors.get(there, 0.0) != 0:
            return False
    inner = [argument for term in factors if isinstance(term, Call) for argument in term.arguments]
    return all(map(_only_differences, inner))


def _factors(node: Node) -> Iterator[Node]:
    """Of a product, a quotient, or the exponential of a sum."""
    match node:
        case Call("*", (left, right)):
            yield from _factors(left)
            yield from _factors(right)
        case Call("/", (left, right)):
            yield from _factors(left)
            yield Call("/", (1.0, right))
        case Call("exp", (exponent,)) if all(isinstance(term, Call) for term in terms(exponent)):
            by_axes: dict[frozenset[str], Node] = {}
            for term, factor in terms(exponent).items():
                axes = frozenset(name.removesuffix("2") for name in names(term))
                by_axes[axes] = Call("+", (by_axes.get(axes, 0.0), product(factor, term)))
            yield from (Call("exp", (part,)) for part in by_axes.values())
        case _:
            yield node


def _require_a_covariance(kernel: _Placed, points: Floats) -> None:
    """What pairs of points show, however few the modes are. Raises `ColourError`."""
    values = kernel(list(points.T[:, :, None]), list(points.T))
    apart = ~np.eye(len(points), dtype=bool)
    if not np.isfinite(values[apart]).all():
        raise ColourError("is not finite all over the domain")
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    if np.abs(values[apart] - values.T[apart]).max(initial=0) > NEGLIGIBLE * size:
        raise ColourError("is no covariance: it changes when the two points trade places")
    # A kernel with a pole is that of a noise which has no values at points.
    if size and np.isfinite(values).all():
        eigenvalues = np.linalg.eigvalsh(values / size)
        share = eigenvalues[0] / np.abs(eigenvalues).max()
        if share < -_ALLOWED_AT_POINTS:
            raise indefinite("a sum of its values at points", share)


@functools.lru_cache(maxsize=256)
def _is_diagonal(kernel: _Placed, space: Space) -> bool:
    """Whether the box is periodic, and the kernel stationary, periodic and even along each axis."""
    if None in kernel.periods or not kernel.stationary:
        return False
    if names(kernel.expression) <= {DISTANCE}:
        return True
    lows = np.array([low for low, _ in space.bounds])
    # Lags of all sizes, so that a narrow kernel is seen too.
    scales = np.geomspace(1, 1e-4, 8 * _PROBES)[:, None]
    lags = list(((points_inside(space, len(scales)) - lows) * scales).T)
    values = kernel.at_lags(lags)
    for axis, period in enumerate(kernel.periods):
        for changed in (-lags[axis], lags[axis] - period):
            others = kernel.at_lags([*lags[:axis], changed, *lags[axis + 1 :]])
            with np.errstate(all="ignore"):
                if not np.abs(others - values).max() <= 100 * _ROUNDING * np.abs(values).max():
                    return False
    return True


@functools.lru_cache(maxsize=256)
def _smoothness(kernel: _Placed, space: Space) -> float:
    """Of a sample of the noise. If k(0) - k(s) goes as s^γ, that is γ/2."""
    points = points_inside(space, _PROBES)
    if not len(points):
        return math.inf
    here = list(points.T)
    # A product of poles in each axis is infinite all along the axes, and shows on the diagonal.
    directions = [*np.eye(space.dimension), np.ones(space.dimension)]
    with np.errstate(all="ignore"):
        exponents = [_exponent(kernel, space, here, direction) for direction in directions]
        at_walls = at_the_walls(lambda x: kernel(list(x.T[:, :, None]), here), space)
    if has_jump(kernel.expression, (*SPACE_NAMES, *SECOND_NAMES)) and not kernel.stationary:
        at_walls = OF_A_JUMP
    return min(min(exponents) / 2, at_walls)


def _exponent(kernel: _Placed, space: Space, here: list[Floats], direction: Floats) -> float:
    """The γ in one direction. It is negative at a pole, and ∞ if the kernel has no kink."""
    reaches = direction * np.ptp(space.bounds, axis=1)

    def moved(share: float) -> list[Floats]:
        return [x + share * reach for x, reach in zip(here, reaches, strict=True)]

    def variation(share: float) -> float:
        """How much more alike two points are than those at twice their distance."""
        near = kernel(moved(-share), moved(share))
        far = kernel(moved(-2 * share), moved(2 * share))
        return float(np.nan_to_num(np.abs(near - far)).mean())

    longer, shorter = map(variation, _SHORT_LAGS)
    size = np.nan_to_num(np.abs(kernel(here, moved(_SHORT_LAGS[0])))).mean()
    if shorter <= _ROUNDING * size or not longer:
        return math.inf
    exponent = math.log(longer / shorter) / math.log(_SHORT_LAGS[0] / _SHORT_LAGS[1])
    return round(exponent, _EXPONENT_DIGITS) if exponent < _SMOOTH_EXPONENT else math.inf
