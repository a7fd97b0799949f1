"""Finding the cells of a mesh in which points lie.

The points are sorted into a binary tree of boxes. Each cell goes down the tree, into those boxes
only that reach inside all its faces. So a long thin cell visits the points along it, and not all
those near it.
"""

import math
from collections.abc import Iterator

import numpy as np

from tfspde.spde.arrays import Floats, Integers

# A point counts as in a cell up to this share of the cell's size.
_MARGIN = 1e-9
# Boxes are tested with a wider margin, so that rounding loses no point.
_BOX_MARGIN = 1e-6
_POINTS_A_LEAF = 4
# Taking so many pairs of a cell and a box at a time bounds the memory.
_PAIRS_AT_ONCE = 2**15


def locate(corners: Floats, inverses: Floats, points: Floats) -> tuple[Integers, Floats]:
    """Each point's cell, or -1, and its coordinates along that cell's edges.

    `corners` has the shape (cells, corners, axes), and `inverses` turns an offset from a cell's
    first corner into those coordinates. A point that several cells share gets the last of them.
    """
    cell_of_point = np.full(len(points), -1)
    places = np.zeros(points.shape)
    if not len(points):
        return cell_of_point, places
    for cell, point in _Search(corners, inverses, points).candidates():
        local = np.einsum("pi,pij->pj", points[point] - corners[cell, 0], inverses[cell])
        inside = (local.min(axis=1) >= -_MARGIN) & (local.sum(axis=1) <= 1 + _MARGIN)
        cell_of_point[point[inside]] = cell[inside]
        places[point[inside]] = local[inside]
    return cell_of_point, places


class _Search:
    """The tree of points, and the cells' way down it. Box n holds the boxes 2n and 2n + 1."""

    def __init__(self, corners: Floats, inverses: Floats, points: Floats) -> None:
        from scipy.spatial import KDTree

        self._origins = corners[:, 0]
        # The gradients of the barycentric coordinates; shape (cells, axes, corners).
        self._gradients = np.concatenate([-inverses.sum(axis=2, keepdims=True), inverses], axis=2)
        margins = _BOX_MARGIN * np.ptp(corners, axis=1).max(axis=1, keepdims=True)
        self._cell_lows = corners.min(axis=1) - margins
        self._cell_highs = corners.max(axis=1) + margins

        self._order = KDTree(points, leafsize=_POINTS_A_LEAF).indices
        self._depth = max(math.ceil(math.log2(len(points) / _POINTS_A_LEAF)), 0)
        in_order = points[self._order]
        self._boxes = []
        self._cuts = np.array([0, len(points)])
        for level in range(self._depth + 1):
            if level:
                middles = (self._cuts[:-1] + self._cuts[1:]) // 2
                self._cuts = np.sort(np.concatenate([self._cuts, middles]))
            lows = np.minimum.reduceat(in_order, self._cuts[:-1])
            highs = np.maximum.reduceat(in_order, self._cuts[:-1])
            self._boxes.append((lows, highs))

    def candidates(self) -> Iterator[tuple[Integers, Integers]]:
        """Cells in rising order, each with a point that may lie in it."""
        cells = np.arange(len(self._origins))
        return self._descend(0, cells, np.zeros(len(cells), np.int64))

    def _descend(
        self, level: int, all_cells: Integers, all_boxes: Integers
    ) -> Iterator[tuple[Integers, Integers]]:
        for start in range(0, len(all_cells), _PAIRS_AT_ONCE):
            some = slice(start, start + _PAIRS_AT_ONCE)
            cells, boxes = self._meeting(level, all_cells[some], all_boxes[some])
            if level < self._depth:
                halves = (2 * boxes[:, None] + np.arange(2)).ravel()
                yield from self._descend(level + 1, cells.repeat(2), halves)
            else:
                positions = self._cuts[boxes, None] + np.arange(_POINTS_A_LEAF)
                in_leaf = positions < self._cuts[boxes + 1, None]
                yield cells.repeat(in_leaf.sum(axis=1)), self._order[positions[in_leaf]]

    def _meeting(self, level: int, cells: Integers, boxes: Integers) -> tuple[Integers, Integers]:
        """The pairs in which the box may meet the cell."""
        box_lows, box_highs = self._boxes[level]
        lows = np.maximum(box_lows[boxes], self._cell_lows[cells])
        highs = np.minimum(box_highs[boxes], self._cell_highs[cells])
        overlapping = np.flatnonzero((lows <= highs).all(axis=1))
        cells = cells[overlapping]
        boxes = boxes[overlapping]

        # The largest value of each barycentric coordinate where the two boxes overlap.
        half_sides = (highs - lows)[overlapping] / 2
        centres = lows[overlapping] - self._origins[cells] + half_sides
        gradients = self._gradients[cells]
        largest = np.einsum("pi,pij->pj", centres, gradients)
        largest += np.einsum("pi,pij->pj", half_sides, np.abs(gradients))
        largest[:, 0] += 1
        reaching = (largest >= -_BOX_MARGIN).all(axis=1)
        return cells[reaching], boxes[reaching]
