"""The pair of files .node and .ele that Triangle and TetGen write. Either may be named."""

from pathlib import Path

from tfspde.pipeline.study.geometry.contents import Contents, by_position, file_bytes, in_space
from tfspde.pipeline.study.geometry.streams import TextNumbers, without_comments
from tfspde.spde.space.domains.cells import TETRAHEDRON, TRIANGLE, block_of


def read(path: Path, data: bytes) -> Contents:
    numbers = _numbers(path, ".node")
    count, dimension, attributes, markers = numbers.integers(4)
    labels, points, _ = numbers.rows(
        count, ("i8", 1), ("f8", dimension), ("f8", attributes + markers)
    )

    numbers = _numbers(path, ".ele")
    count, node_count, attributes = numbers.integers(3)
    _, nodes, _ = numbers.rows(count, ("i8", 1), ("i8", node_count), ("f8", attributes))
    if numbers.left:
        raise ValueError("it has more cells than it announces")
    kind = TRIANGLE if node_count in (3, 6) else TETRAHEDRON
    return Contents(in_space(points), by_position(labels[:, 0], [block_of(kind, nodes)]))


def _numbers(path: Path, suffix: str) -> TextNumbers:
    sibling = path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)
    return TextNumbers(without_comments(file_bytes(sibling)))
