"""Universal files (.unv), as Salome and Gmsh write them: the datasets 2411 and 2412."""

import re
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.geometry.contents import Contents, by_position, in_space
from tfspde.pipeline.study.geometry.streams import TextNumbers
from tfspde.spde.space.domains import cells
from tfspde.spde.space.domains.libraries import DomainError

_NODES = b"2411"
_CELLS = b"2412"
# Beams have a further line, of three numbers.
_BEAMS = (11, 21, 22, 23, 24)
# Plane stress, plane strain, plates, membranes, axisymmetric solids and shells.
_FLAT_CELLS = range(41, 97)
_SOLIDS = {
    111: cells.TETRAHEDRON,
    118: cells.TETRAHEDRON,
    112: cells.WEDGE,
    113: cells.WEDGE,
    115: cells.HEXAHEDRON,
    116: cells.HEXAHEDRON,
}
# Nodes are listed around each layer of a cell. These are the corners among so many nodes.
_CORNERS = {
    (cells.SEGMENT, 3): [0, 2],
    (cells.TRIANGLE, 6): [0, 2, 4],
    (cells.QUADRILATERAL, 8): [0, 2, 4, 6],
    (cells.TETRAHEDRON, 10): [0, 2, 4, 9],
    (cells.WEDGE, 15): [0, 2, 4, 9, 11, 13],
    (cells.HEXAHEDRON, 20): [0, 2, 4, 6, 12, 14, 16, 18],
}


def read(path: Path, data: bytes) -> Contents:
    # A dataset stands between two lines of -1, and starts with its number.
    *datasets, rest = re.split(rb"(?m)^ {0,4}-1[ \r]*$", data)
    if rest.strip():
        raise ValueError("it ends within a dataset")
    texts = {_NODES: b"", _CELLS: b""}
    for dataset in datasets:
        number, _, text = dataset.strip().partition(b"\n")
        if number.strip() in texts:
            texts[number.strip()] += text + b"\n"

    numbers = TextNumbers(texts[_NODES].upper().replace(b"D", b"E"))
    labels, _, points = numbers.rows(numbers.left // 7, ("i8", 1), ("i8", 3), ("f8", 3))
    blocks = _blocks(TextNumbers(texts[_CELLS]))
    return Contents(in_space(points), by_position(labels[:, 0], blocks))


def _blocks(numbers: TextNumbers) -> list[cells.Block]:
    rows: dict[tuple[int, int], list[list[int]]] = {}
    while numbers.left:
        _, descriptor, _, _, _, node_count = numbers.integers(6)
        if descriptor in _BEAMS:
            numbers.integers(3)
        rows.setdefault((descriptor, node_count), []).append(numbers.integers(node_count))
    blocks = []
    for (descriptor, node_count), nodes in rows.items():
        kind = _kind(descriptor, node_count)
        corners = _CORNERS.get((kind, node_count), list(range(kind.corners)))
        others = [n for n in range(node_count) if n not in corners]
        blocks.append(cells.block_of(kind, np.array(nodes)[:, corners + others]))
    return blocks


def _kind(descriptor: int, node_count: int) -> cells.Kind:
    if descriptor in _BEAMS:
        return cells.SEGMENT
    if descriptor in _FLAT_CELLS and node_count in (3, 6):
        return cells.TRIANGLE
    if descriptor in _FLAT_CELLS and node_count in (4, 8):
        return cells.QUADRILATERAL
    if descriptor in _SOLIDS:
        return _SOLIDS[descriptor]
    raise DomainError(
        f"it has cells of the type {descriptor} with {node_count} nodes, which are not read; "
        "save it as Gmsh's .msh"
    )
