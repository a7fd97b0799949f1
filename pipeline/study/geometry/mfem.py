"""MFEM's .mesh files with straight cells."""

import re
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.geometry.contents import Contents, in_space, refuse_huge
from tfspde.pipeline.study.geometry.streams import TextNumbers, without_comments
from tfspde.spde.space.domains import cells
from tfspde.spde.space.domains.libraries import DomainError

# In the order of MFEM's numbers for them.
_KINDS = (
    cells.POINT,
    cells.SEGMENT,
    cells.TRIANGLE,
    cells.QUADRILATERAL,
    cells.TETRAHEDRON,
    cells.HEXAHEDRON,
    cells.WEDGE,
    cells.PYRAMID,
)


def read(path: Path, data: bytes) -> Contents:
    title, _, rest = without_comments(data).strip().partition(b"\n")
    _, *names_and_texts = re.split(rb"(?m)^([a-z_]+)[ \r]*$", rest)
    sections = dict(zip(names_and_texts[0::2], names_and_texts[1::2], strict=True))
    if not title.startswith(b"MFEM mesh v1") or b"nodes" in sections:
        raise DomainError(
            "of MFEM's meshes, only plain ones with straight cells are read; name the file of "
            "Gmsh or VTK that it was made from"
        )
    if b"vertex_parents" in sections or b"communication_groups" in sections:
        raise DomainError("it has hanging nodes, or is one rank's part; name the first, whole mesh")

    numbers = TextNumbers(sections[b"vertices"])
    count, dimension = numbers.integers(2)
    (points,) = numbers.rows(count, ("f8", dimension))

    numbers = TextNumbers(sections[b"elements"])
    count = numbers.integer()
    refuse_huge(count)
    rows: dict[cells.Kind, list[list[int]]] = {}
    for _ in range(count):
        _, number = numbers.integers(2)
        kind = _KINDS[number]
        rows.setdefault(kind, []).append(numbers.integers(kind.corners))
    blocks = [cells.Block(kind, np.array(corners)) for kind, corners in rows.items()]
    return Contents(in_space(points), blocks)
