"""Wavefront's .obj files. Normals, textures and materials have no bearing on the domain."""

import re
from pathlib import Path

from tfspde.pipeline.study.geometry.contents import Contents, in_space, polygon_blocks
from tfspde.pipeline.study.geometry.streams import without_comments
from tfspde.spde.space.domains.libraries import DomainError


def read(path: Path, data: bytes) -> Contents:
    points: list[list[float]] = []
    cells = []
    # A backslash continues a line.
    for line in re.sub(rb"\\\r?\n", b" ", without_comments(data)).splitlines():
        keyword, *words = line.split() or [b""]
        if keyword == b"v":
            points.append([float(word) for word in words[:3]])
        elif keyword == b"f":
            cells.append(_corners(words, len(points)))
        elif keyword == b"l":
            corners = _corners(words, len(points))
            cells += [corners[n : n + 2] for n in range(len(corners) - 1)]
        elif keyword == b"surf":
            raise DomainError("it has a free-form surface, which is not read; export it as faces")
    return Contents(in_space(points), polygon_blocks(cells))


def _corners(words: list[bytes], points_so_far: int) -> list[int]:
    """A corner is point/texture/normal. Points count from 1, or back from the latest."""
    numbers = [int(word.partition(b"/")[0]) for word in words]
    return [number + points_so_far if number < 0 else number - 1 for number in numbers]
