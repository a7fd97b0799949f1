"""Gmsh's numbers for the types of cell, as its function getElementProperties gives them."""

from typing import NamedTuple

from tfspde.spde.space.domains import cells
from tfspde.spde.space.domains.cells import Kind
from tfspde.spde.space.domains.libraries import DomainError

# The types of order 1, 2, 3, ...
_COMPLETE = {
    cells.POINT: (15,),
    cells.SEGMENT: (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    cells.TRIANGLE: (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    cells.QUADRILATERAL: (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    cells.TETRAHEDRON: (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
    cells.HEXAHEDRON: (5, 12, 92, 93, 94, 95, 96, 97, 98),
    cells.WEDGE: (6, 13, 90, 91, 106, 107, 108, 109, 110),
    cells.PYRAMID: (7, 14, 118, 119, 120, 121, 122, 123, 124),
}
# The same for cells that have nodes on their edges alone.
_INCOMPLETE = {
    cells.TRIANGLE: (2, 9, 20, 22, 24, 52, 53, 54, 55, 56),
    cells.QUADRILATERAL: (3, 16, 39, 40, 41, 57, 58, 59, 60, 61),
    cells.TETRAHEDRON: (4, 11, 137, 32, 33, 79, 80, 81, 82, 83),
    cells.HEXAHEDRON: (5, 17, 99, 100, 101, 102, 103, 104, 105),
    cells.WEDGE: (6, 18, 111, 112, 113, 114, 115, 116, 117),
    cells.PYRAMID: (7, 19, 125, 126, 127, 128, 129, 130, 131),
}


class CellType(NamedTuple):
    kind: Kind
    order: int
    node_count: int


def _all_types() -> dict[int, CellType]:
    types = {}
    for complete, table in ((True, _COMPLETE), (False, _INCOMPLETE)):
        for kind, numbers in table.items():
            for order, number in enumerate(numbers, 1):
                count = cells.node_count(kind, order, complete=complete)
                types[number] = CellType(kind, order, count)
    return types


_TYPES = _all_types()


def cell_type(number: int) -> CellType:
    if number not in _TYPES:
        raise DomainError(
            f"it has cells of Gmsh's type {number}, which is not read; mesh it with triangles or "
            "tetrahedra"
        )
    return _TYPES[number]
