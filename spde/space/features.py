"""Finding the jumps and narrow features of an expression in x, y and z.

Samples can miss a feature of any size. Interval arithmetic cannot, as it bounds a function over a
whole cell. Halving a cell about halves the range of a function that is smooth on that scale, so
the cells in which the range stays are halved again.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import GATE, OPERATIONS, Call, Node, names
from tfspde.spde.space.interface import SPACE_NAMES

_Range = tuple[Any, Any]
# Features wider than a side over 2^_ORDINARY need no edges: any rule in use samples them.
_ORDINARY, _DEEPEST, _MAX_CELLS = 6, 46, 2048


@functools.lru_cache(maxsize=64)
def feature_edges(node: Node, lengths: tuple[float, ...]) -> tuple[tuple[float, ...], ...]:
    """For each side, the edges of panels on which the parts in x, y and z alone are smooth."""
    edges: list[set[float]] = [{0.0, 1.0} for _ in lengths]
    for part in set(_candidates(node)):
        axes = sorted(map(SPACE_NAMES.index, names(part)))
        found = _search(part, {SPACE_NAMES[axis]: lengths[axis] for axis in axes})
        for axis, more in zip(axes, found, strict=True):
            edges[axis].update(x for x in more if 0 < x < 1)
    return tuple(
        tuple(x * length for x in sorted(own)) for own, length in zip(edges, lengths, strict=True)
    )


def _candidates(node: Node) -> Iterator[Call]:
    """Each function is searched by itself, so that a large one cannot hide a small one."""
    if not isinstance(node, Call):
        return
    if names(node) <= set(SPACE_NAMES):
        if node.operation in ("abs", "min", "max"):
            switch = node.arguments[0] if node.operation == "abs" else Call("-", node.arguments)
            yield Call("sign", (switch,))
        elif node.operation not in ("+", "-", "*", GATE):
            yield node
    for argument in node.arguments:
        yield from _candidates(argument)


def _search(node: Call, lengths: Mapping[str, float]) -> list[list[float]]:
    """Edges as shares of each of these sides."""

    def spread(cells: Floats, size: float) -> Floats:
        sides = zip(lengths.items(), cells.T, strict=True)
        box = {x: (c * size * side, (c + 1) * size * side) for (x, side), c in sides}
        with np.errstate(all="ignore"):
            low, high = enclosure(node, box)
            return np.nan_to_num(high - low, nan=np.inf, posinf=np.inf)

    corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(lengths))))
    cells = corners[:1]
    levels: list[Floats] = []
    ranges = spread(cells, 1.0)
    # A bound over a large cell may be far too wide, so it must not make a feature seem small.
    negligible = 1e-7 * min(ranges[0], 1.0)
    while len(cells) and len(cells) <= _MAX_CELLS and len(levels) < _DEEPEST:
        levels.append(cells)
        halves = (2 * cells[:, None] + corners).reshape(-1, len(lengths))
        narrower = spread(halves, 0.5 ** len(levels))
        stays = (narrower >= 0.9 * ranges.repeat(len(corners))) & (narrower > negligible)
        # Large cells are all halved: several features in one can share its range between them.
        keep = stays | (len(halves) <= _MAX_CELLS and len(levels) < _ORDINARY - 1)
        cells, ranges = halves[keep], narrower[keep]
    if len(levels) <= _ORDINARY and not len(cells):
        return [[] for _ in lengths]
    if node.operation in ("sign", "floor") and len(lengths) == 1 and len(cells):
        jumps = cells[np.diff(cells[:, 0], prepend=-2) > 1, 0]
        return [((jumps + 1) * 0.5 ** len(levels)).tolist()]
    # Each deep cell's ancestors and their neighbours, so that panels grow gradually.
    deep = levels[min(_ORDINARY, len(levels) - 1) :]
    first = len(levels) - len(deep)
    deep = [deep[0] // 2 ** (first - depth) for depth in range(first)] + deep
    return [
        [
            edge * 0.5**depth
            for depth, own in enumerate(deep)
            for edge in np.unique(own[:, axis, None] + np.arange(-1, 3)).tolist()
        ]
        for axis in range(len(lengths))
    ]


def enclosure(node: Node, box: Mapping[str, _Range]) -> _Range:
    """Bounds on the expression when each variable lies between its own, up to rounding."""
    if not isinstance(node, Call):
        return box[node] if isinstance(node, str) else (np.float64(node), np.float64(node))
    name, function = node.operation, OPERATIONS[node.operation]
    (a, b), (c, d) = (enclosure(node.arguments[n], box) for n in (0, -1))
    power = node.arguments[-1] if name == "^" else None
    if name in ("log", "sqrt") or (
        name == "^" and not (isinstance(power, float) and power % 1 == 0)
    ):
        a = np.maximum(a, 0)
    if name in ("asin", "acos"):
        a, b = np.maximum(a, -1), np.minimum(b, 1)
    if len(node.arguments) == 1:
        values = [function(a), function(b)]
    else:
        values = [function(x, y) for x in (a, b) for y in (c, d)]
    if name in ("abs", "cosh", "^"):
        at_zero = np.clip(0.0, a, b)
        values.append(function(at_zero) if len(node.arguments) == 1 else function(at_zero, c))
    if name in ("sin", "cos"):
        for peak, phase in ((1.0, 0.0), (-1.0, np.pi)):
            reached = _holds(a, b, phase + np.pi / 2 * (name == "sin"), 2 * np.pi)
            values.append(np.where(reached, peak, values[0]))
    pole: Any = False
    if name == "/":
        pole = (c <= 0) & (d >= 0)
    elif name == "tan":
        pole = _holds(a, b, np.pi / 2, np.pi)
    elif isinstance(power, float) and power < 0:
        pole = (a < 0) & (b >= 0)
    low, high = functools.reduce(np.fmin, values), functools.reduce(np.fmax, values)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _holds(low: Any, high: Any, phase: float, period: float) -> Any:
    return np.floor((high - phase) / period) * period + phase >= low
