"""Finding the jumps and narrow features of an expression in x, y and z.

Samples can miss a feature of any size. Interval arithmetic cannot, as it bounds a function over a
whole cell. Halving a cell about halves the range of a function that is smooth on that scale, so
the cells in which the range stays are halved again.

A cell at the depth n is a cube with 2^-n of each side. It is given by its whole-numbered place
along each axis, so an array of cells has the shape (cells, axes).
"""

import functools
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import GATE, Call, Computed, Node, calls, names
from tfspde.spde.space.interface import SPACE_NAMES
from tfspde.spde.space.intervals import enclosure

# Features that are resolved at this depth need no edges: any rule in use samples them.
_ORDINARY_DEPTH = 6
# Deeper cells are only a few roundings wide.
_MAX_DEPTH = 46
# A feature along a curve fills ever more cells. The search ends when it has so many.
_MAX_CELLS = 2048
# A half whose range is at least this share of its parent's is not yet resolved.
_UNRESOLVED_SHARE = 0.9
# A range below this share of the whole function's is no feature.
_NEGLIGIBLE_SHARE = 1e-7


@functools.lru_cache(maxsize=64)
def feature_edges(node: Node, lengths: tuple[float, ...]) -> tuple[tuple[float, ...], ...]:
    """For each side, the edges of cells on which the parts in x, y and z alone are smooth."""
    shares_by_axis: list[set[float]] = [{0.0, 1.0} for _ in lengths]
    for part in set(_candidates(node)):
        axes = sorted(SPACE_NAMES.index(name) for name in names(part))
        sides = {SPACE_NAMES[axis]: lengths[axis] for axis in axes}
        for axis, shares in zip(axes, _search(part, sides), strict=True):
            shares_by_axis[axis].update(share for share in shares if 0 < share < 1)

    edges = []
    for length, all_shares in zip(lengths, shares_by_axis, strict=True):
        edges.append(tuple(share * length for share in sorted(all_shares)))
    return tuple(edges)


def _candidates(node: Node) -> Iterator[Call]:
    """The functions of place that may have a feature.

    Each is searched by itself, so that a large one cannot hide a small one. A kink is searched as
    the jump in the sign of what switches it.
    """
    if not isinstance(node, Call) or names(node).isdisjoint(SPACE_NAMES):
        return
    can_be_bounded = not any(isinstance(part.operation, Computed) for part in calls(node))
    if names(node) <= set(SPACE_NAMES) and can_be_bounded:
        if node.operation == "abs":
            yield Call("sign", node.arguments)
        elif node.operation in ("min", "max"):
            yield Call("sign", (Call("-", node.arguments),))
        elif node.operation not in ("+", "-", "*", GATE):
            yield node
    for argument in node.arguments:
        yield from _candidates(argument)


def _search(node: Call, lengths: Mapping[str, float]) -> list[list[float]]:
    """The edges that one function needs, as shares of each of these sides."""
    cells_by_depth, unresolved = _halve(node, lengths)
    depth = len(cells_by_depth)
    if depth <= _ORDINARY_DEPTH and not len(unresolved):
        return [[] for _ in lengths]

    if node.operation in ("sign", "floor") and len(lengths) == 1 and len(unresolved):
        # A step function of one variable needs just an edge at each jump. Neighbouring cells hold
        # the same jump.
        places = unresolved[:, 0]
        jumps = places[np.diff(places, prepend=-2) > 1]
        return [((jumps + 1) * 0.5**depth).tolist()]

    return _gradual_edges(cells_by_depth)


def _halve(node: Call, lengths: Mapping[str, float]) -> tuple[list[Floats], Floats]:
    """The cells that were halved at each depth, and the halves that were still unresolved."""
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(lengths))))
    cells = corners[:1]
    ranges = _ranges(node, lengths, cells, depth=0)
    # A bound over a large cell may be far too wide, so it must not make a feature seem small.
    negligible = _NEGLIGIBLE_SHARE * min(ranges[0], 1.0)

    cells_by_depth: list[Floats] = []
    while 0 < len(cells) <= _MAX_CELLS and len(cells_by_depth) < _MAX_DEPTH:
        cells_by_depth.append(cells)
        depth = len(cells_by_depth)
        halves = (2 * cells[:, None] + corners).reshape(-1, len(lengths))
        half_ranges = _ranges(node, lengths, halves, depth)
        keep = half_ranges >= _UNRESOLVED_SHARE * ranges.repeat(len(corners))
        keep &= half_ranges > negligible
        # Large cells are all halved: several features in one can share its range between them.
        if depth < _ORDINARY_DEPTH - 1 and len(halves) <= _MAX_CELLS:
            keep[:] = True
        cells = halves[keep]
        ranges = half_ranges[keep]
    return cells_by_depth, cells


def _ranges(node: Call, lengths: Mapping[str, float], cells: Floats, depth: int) -> Floats:
    """A bound on how much the function varies within each cell. Infinite if there is none."""
    share = 0.5**depth
    box = {}
    for (name, length), places in zip(lengths.items(), cells.T, strict=True):
        box[name] = places * share * length, (places + 1) * share * length
    with np.errstate(all="ignore"):
        low, high = enclosure(node, box)
        return np.nan_to_num(high - low, nan=np.inf, posinf=np.inf)


def _gradual_edges(cells_by_depth: list[Floats]) -> list[list[float]]:
    """The edges of the deep cells, their ancestors, and the neighbours of all those.

    So the cells of a rule grow gradually with the distance from a feature.
    """
    first_deep = min(_ORDINARY_DEPTH, len(cells_by_depth) - 1)
    deep = cells_by_depth[first_deep:]
    ancestors = [deep[0] // 2 ** (first_deep - depth) for depth in range(first_deep)]

    edges: list[list[float]] = [[] for _ in range(deep[0].shape[1])]
    for depth, cells in enumerate(ancestors + deep):
        for axis, places in enumerate(cells.T):
            with_neighbours = np.unique(places[:, None] + np.arange(-1, 3))
            edges[axis] += (with_neighbours * 0.5**depth).tolist()
    return edges
