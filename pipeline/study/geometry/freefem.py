"""FreeFEM's .msh files: three counts, and then points, cells and walls, each with a label."""

from pathlib import Path

from tfspde.pipeline.study.geometry.contents import Contents, in_space
from tfspde.pipeline.study.geometry.streams import TextNumbers
from tfspde.spde.space.domains.cells import TETRAHEDRON, TRIANGLE, Block


def read(path: Path, data: bytes) -> Contents:
    numbers = TextNumbers(data)
    point_count, cell_count, wall_count = numbers.integers(3)
    # Only the length of the file tells its dimension.
    for kind in (TRIANGLE, TETRAHEDRON):
        if numbers.left == (point_count + wall_count + cell_count) * kind.corners + cell_count:
            points, _ = numbers.rows(point_count, ("f8", kind.dimension), ("i8", 1))
            corners, _ = numbers.rows(cell_count, ("i8", kind.corners), ("i8", 1))
            return Contents(in_space(points), [Block(kind, corners - 1)])
    raise ValueError("it does not have the numbers that its first line announces")
