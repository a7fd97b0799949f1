"""The kinds of cell that mesh files have, with their corners in the order of VTK and Gmsh."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Integers


@dataclass(frozen=True)
class Kind:
    name: str
    plural: str
    dimension: int
    corners: int
    faces: tuple[tuple[int, ...], ...] = ()
    """The corners of each face, all in the same sense. A flat cell is its own face."""

    @functools.cached_property
    def edges(self) -> Integers:
        """The two corners of each edge; shape (edges, 2)."""
        pairs = set()
        for face in self.faces:
            for start, end in zip(face, (*face[1:], face[0]), strict=True):
                pairs.add((min(start, end), max(start, end)))
        return np.array(sorted(pairs))

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dimension + 1


POINT = Kind("point", "points", 0, 1)
SEGMENT = Kind("segment", "segments", 1, 2, ((0, 1),))
TRIANGLE = Kind("triangle", "triangles", 2, 3, ((0, 1, 2),))
QUADRILATERAL = Kind("quadrilateral", "quadrilaterals", 2, 4, ((0, 1, 2, 3),))
TETRAHEDRON = Kind("tetrahedron", "tetrahedra", 3, 4, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)))
PYRAMID = Kind(
    "pyramid", "pyramids", 3, 5, ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))
)
WEDGE = Kind(
    "wedge", "wedges", 3, 6, ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))
)
HEXAHEDRON = Kind(
    "hexahedron",
    "hexahedra",
    3,
    8,
    ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
)
MAX_ORDER = 10


def polygon(corners: int) -> Kind:
    """The flat cell with so many corners."""
    for kind in (POINT, SEGMENT, TRIANGLE, QUADRILATERAL):
        if kind.corners == corners:
            return kind
    return Kind("polygon", "polygons", 2, corners, (tuple(range(corners)),))


class Block(NamedTuple):
    """Cells of one kind and order."""

    kind: Kind
    nodes: Integers
    """Shape (cells, nodes): the corners, then the nodes on the edges, then any others."""
    order: int = 1
    """The degree of the curve that an edge may be."""

    @property
    def corners(self) -> Integers:
        return self.nodes[:, : self.kind.corners]


def node_count(kind: Kind, order: int, *, complete: bool = True) -> int:
    """The nodes of a cell. One that is not `complete` has them on its edges alone."""
    n = order + 1
    if kind == POINT:
        return 1
    if not complete:
        return kind.corners + len(kind.edges) * (order - 1)
    counts = {
        SEGMENT: n,
        TRIANGLE: n * (n + 1) // 2,
        QUADRILATERAL: n**2,
        TETRAHEDRON: n * (n + 1) * (n + 2) // 6,
        PYRAMID: n * (n + 1) * (2 * n + 1) // 6,
        WEDGE: n**2 * (n + 1) // 2,
        HEXAHEDRON: n**3,
    }
    return counts[kind]


def block_of(kind: Kind, nodes: Integers) -> Block:
    """A block whose order follows from the number of its nodes."""
    count = nodes.shape[1]
    for order in range(1, MAX_ORDER + 1):
        if count == node_count(kind, order):
            return Block(kind, nodes, order)
    # Quadratic cells come with and without nodes at the centres of their faces and volume.
    on_edges = node_count(kind, 2, complete=False)
    if on_edges <= count <= on_edges + len(kind.faces) + 1:
        return Block(kind, nodes, 2)
    raise ValueError(f"it has {kind.plural} with {count} nodes, whose order is not known")
