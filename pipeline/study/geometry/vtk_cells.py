"""VTK's cells, which both its formats give as one list of nodes with an offset for each cell."""

import numpy as np

from tfspde.pipeline.study.geometry.contents import refuse_huge
from tfspde.spde.arrays import Integers
from tfspde.spde.space.domains import cells
from tfspde.spde.space.domains.cells import Block
from tfspde.spde.space.domains.libraries import DomainError

# The numbers are those of vtkCellType.h.
_EMPTY = 0
POLY_VERTEX = 2
POLY_LINE = 4
TRIANGLE_STRIP = 6
POLYGON = 7
_PIXEL = 8
_VOXEL = 11
_FIRST_LAGRANGE = 68
_TYPES_OF = {
    cells.POINT: (1,),
    cells.SEGMENT: (3, 21, 35, 68),
    cells.TRIANGLE: (5, 22, 34, 69),
    cells.QUADRILATERAL: (9, 23, 28, 70),
    cells.TETRAHEDRON: (10, 24, 71),
    cells.HEXAHEDRON: (12, 25, 29, 33, 72),
    cells.WEDGE: (13, 26, 32, 73),
    cells.PYRAMID: (14, 27, 37, 74),
}
_KINDS = {number: kind for kind, numbers in _TYPES_OF.items() for number in numbers}
_UNREAD_NAMES = {15: "pentagonal prisms", 16: "hexagonal prisms", 42: "polyhedra"}


def structured_refusal(kind: str) -> DomainError:
    return DomainError(
        f"it is a {kind} of VTK, which does not list its cells; pass it through vtkAppendFilter "
        '("Append Datasets" in ParaView), and save it as .vtu'
    )


def blocks_of(types: Integers | int, offsets: Integers, nodes: Integers) -> list[Block]:
    """Cell n has the nodes from offsets[n] to offsets[n + 1]. One type may stand for all."""
    sizes = np.diff(offsets)
    if not len(sizes):
        return []
    refuse_huge(len(sizes))
    miscounted = np.ndim(types) == 1 and np.size(types) != len(sizes)
    if miscounted or offsets[0] != 0 or offsets[-1] != len(nodes) or sizes.min() < 0:
        raise ValueError("its lists of cells do not fit each other")
    types = np.broadcast_to(types, sizes.shape)
    blocks = []
    for number, size in np.unique(np.column_stack([types, sizes]), axis=0).tolist():
        starts = offsets[:-1][(types == number) & (sizes == size)]
        if number != _EMPTY and size > 0:
            blocks.append(_block(number, nodes[starts[:, None] + np.arange(size)]))
    return blocks


def _block(number: int, nodes: Integers) -> Block:
    if number == POLY_VERTEX:
        return Block(cells.POINT, _runs(nodes, 1))
    if number == POLY_LINE:
        return Block(cells.SEGMENT, _runs(nodes, 2))
    if number == TRIANGLE_STRIP:
        triangles = _runs(nodes, 3)
        # A strip turns by naming a point twice.
        proper = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
        return Block(cells.TRIANGLE, triangles[proper])
    if number == POLYGON:
        return Block(cells.polygon(nodes.shape[1]), nodes)
    if number == _PIXEL:
        return Block(cells.QUADRILATERAL, nodes[:, [0, 1, 3, 2]])
    if number == _VOXEL:
        return Block(cells.HEXAHEDRON, nodes[:, [0, 1, 3, 2, 4, 5, 7, 6]])
    if number in _KINDS:
        block = cells.block_of(_KINDS[number], nodes)
        # Otherwise a Lagrange cell has orders that differ between its axes.
        complete = nodes.shape[1] >= cells.node_count(block.kind, block.order)
        if complete or number < _FIRST_LAGRANGE:
            return block
    name = _UNREAD_NAMES.get(number, f"cells of VTK's type {number}")
    raise DomainError(
        f"it has {name}, which are not read; pass it through vtkDataSetTriangleFilter "
        '("Tetrahedralize" in ParaView), and save it again'
    )


def _runs(nodes: Integers, length: int) -> Integers:
    """Every run of so many nodes in each row."""
    return np.lib.stride_tricks.sliding_window_view(nodes, length, axis=1).reshape(-1, length)
