"""Values on the walls as a sum of terms factor(t)·shape(x, y, z).

Each shape is then extended into the domain once, however many steps there are. Sums of products
are taken apart as they are written. The rest, such as sin(y - t), is interpolated from its values
at a few points of the wall: a cross approximation, which picks them where most is still missed.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, Node, bind, call, evaluate, names
from tfspde.spde.model.calculus import product, total
from tfspde.spde.model.structure import terms
from tfspde.spde.space.interface import SPACE_NAMES, spread_points
from tfspde.spde.space.points import named

MAX_TERMS = 64
"""Of one product as it is multiplied out, and of a cross approximation."""
# A cross approximation ends when it misses the values by less than this share of their size.
_TOLERANCE = 1e-11
# It looks at about so many values, at no fewer and no more times than these.
_VALUES = 2**21
_FEWEST_TIMES = 128
_MOST_TIMES = 2048


class Product(NamedTuple):
    factor: Node
    """In t."""
    shape: Node
    """In x, y and z."""


class Split(NamedTuple):
    shapes: dict[Node, list[Node]]
    """For each factor, its shape on each wall."""
    rest: list[Node]
    """On each wall, what is no sum of products."""


class Crosses(NamedTuple):
    factors: list[Node]
    shapes: list[Floats]
    """For each wall, with the shape (factors, points)."""
    error: float
    """What is missed on average at the worst time, as a share of the values' size."""


def split(values: Sequence[Node]) -> Split:
    """Take apart an expression for each wall."""
    shapes: dict[Node, list[Node]] = {}
    rest: list[Node] = [0.0] * len(values)
    for wall, value in enumerate(values):
        for term, scale in terms(value).items():
            if scale == 0:
                continue
            products = _products(term)
            if products is None:
                rest[wall] = total([rest[wall], product(scale, term)])
                continue
            for factor, shape in products:
                by_wall = shapes.setdefault(factor, [0.0] * len(values))
                by_wall[wall] = total([by_wall[wall], product(scale, shape)])
    return Split(shapes, rest)


def _products(node: Node) -> list[Product] | None:
    """Those whose sum is `node`, or None if its form shows none."""
    if "t" not in names(node):
        return [Product(1.0, node)]
    if names(node) == {"t"}:
        return [Product(node, 1.0)]
    assert isinstance(node, Call)
    if node.operation not in ("+", "-", "*", "/"):
        return None
    left, right = map(_products, node.arguments)
    if left is None or right is None or len(left) * len(right) > MAX_TERMS:
        return None
    if node.operation == "+":
        return left + right
    if node.operation == "-":
        return left + [Product(factor, product(-1.0, shape)) for factor, shape in right]
    if node.operation == "/":
        if len(right) > 1:
            return None
        right = [Product(*(call("/", 1.0, part) for part in right[0]))]
    pairs = itertools.product(left, right)
    return [Product(product(a.factor, b.factor), product(a.shape, b.shape)) for a, b in pairs]


def spread_times(final_time: float, count: int) -> Floats:
    """The start, the end, and times between them that line up with no period."""
    (between,) = spread_points(((0.0, final_time),), count - 2).values()
    return np.concatenate([[0.0, final_time], between])


def crosses(values: Sequence[Node], points: Sequence[Floats], final_time: float) -> Crosses:
    """For an expression on each wall, at these points. If it is not finite, nor is the error."""
    counts = [len(on_wall) for on_wall in points]
    count = int(np.clip(_VALUES // sum(counts), _FEWEST_TIMES, _MOST_TIMES))
    times = spread_times(final_time, count)[:, None]
    by_wall = [
        np.broadcast_to(evaluate(value, named(on_wall) | {"t": times}), (count, len(on_wall)))
        for value, on_wall in zip(values, points, strict=True)
    ]
    table = np.concatenate(by_wall, axis=1)
    size = float(np.abs(table).max())
    if not 0 < size < np.inf:
        return Crosses([], [np.empty((0, each)) for each in counts], error=size)

    # The last third of the times takes no part, and so shows the error between the others.
    fitted = 2 * count // 3
    pivots, shapes = _pivots_and_shapes(table[:fitted], _TOLERANCE * size)
    error = np.abs(table - table[:, pivots] @ shapes).mean(axis=1).max() / size

    wall_of_point = np.repeat(np.arange(len(points)), counts)
    every_point = np.concatenate(points)
    factors = []
    for pivot in pivots:
        place = dict(zip(SPACE_NAMES, every_point[pivot].tolist(), strict=False))
        factors.append(bind(values[wall_of_point[pivot]], place))
    return Crosses(factors, np.split(shapes, np.cumsum(counts)[:-1], axis=1), float(error))


def _pivots_and_shapes(table: Floats, tolerance: float) -> tuple[list[int], Floats]:
    """Some columns, and the matrix that gives the whole table from them."""
    missed = table.copy()
    pivots: list[int] = []
    rows = np.empty((0, table.shape[1]))
    while len(pivots) < MAX_TERMS:
        time, point = np.unravel_index(np.abs(missed).argmax(), missed.shape)
        if abs(missed[time, point]) <= tolerance:
            break
        row = missed[time] / missed[time, point]
        missed -= np.outer(missed[:, point], row)
        pivots.append(int(point))
        rows = np.vstack([rows, row])
    return pivots, np.linalg.solve(rows[:, pivots], rows)
