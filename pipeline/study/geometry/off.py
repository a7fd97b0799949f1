"""Geomview's .off files, as text. Colours and normals may follow each point and each face."""

from pathlib import Path

from tfspde.pipeline.study.geometry.contents import Contents, in_space, polygon_blocks
from tfspde.pipeline.study.geometry.streams import without_comments


def read(path: Path, data: bytes) -> Contents:
    _, _, rest = without_comments(data).partition(b"OFF")
    lines = [line.split() for line in rest.splitlines() if line.strip()]
    if not lines:
        raise ValueError("it has no counts of points and faces")
    point_count, face_count = map(int, lines[0][:2])
    if len(lines) != 1 + point_count + face_count:
        raise ValueError("it does not have a line for each point and face that it announces")
    points = [[float(word) for word in words[:3]] for words in lines[1 : 1 + point_count]]
    faces = []
    for size, *words in lines[1 + point_count :]:
        if len(words) < int(size):
            raise ValueError("a face has fewer corners than it announces")
        faces.append([int(word) for word in words[: int(size)]])
    return Contents(in_space(points), polygon_blocks(faces))
