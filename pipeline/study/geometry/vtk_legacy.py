"""VTK's legacy .vtk files, with an UNSTRUCTURED_GRID or POLYDATA, as text or binary."""

import re
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.geometry import vtk_cells
from tfspde.pipeline.study.geometry.contents import Contents, refuse_huge
from tfspde.pipeline.study.geometry.streams import BinaryNumbers, TextNumbers
from tfspde.spde.arrays import Integers

_DTYPES = {
    "FLOAT": "f4",
    "DOUBLE": "f8",
    "INT": "i4",
    "UNSIGNED_INT": "u4",
    "LONG": "i8",
    "UNSIGNED_LONG": "u8",
    "VTKIDTYPE": "i4",
    "VTKTYPEINT32": "i4",
    "VTKTYPEINT64": "i8",
    "VTKTYPEUINT32": "u4",
    "VTKTYPEUINT64": "u8",
}
_POLYDATA_TYPES = {
    "VERTICES": vtk_cells.POLY_VERTEX,
    "LINES": vtk_cells.POLY_LINE,
    "POLYGONS": vtk_cells.POLYGON,
    "TRIANGLE_STRIPS": vtk_cells.TRIANGLE_STRIP,
}
# After one of these come values on the mesh, and no more of the mesh itself.
_VALUES = ("POINT_DATA", "CELL_DATA", "FIELD")
_HEADER = re.compile(rb"^[ \t]*(ASCII|BINARY)\s+DATASET +(\w+)", re.IGNORECASE | re.MULTILINE)
_POINTS = re.compile(rb"POINTS +[0-9]+ +[a-z]", re.IGNORECASE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_KEYWORD = re.compile(rb"[A-Za-z_]{4}|\Z")
_BLANK_LINE = re.compile(rb"\n[ \r]*\n|\Z")


def read(path: Path, data: bytes) -> Contents:
    header = _HEADER.search(data)
    if header is None:
        raise ValueError("it has no line DATASET")
    dataset = header[2].decode().upper()
    if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise vtk_cells.structured_refusal(dataset)
    file = _File(data, header.end(), binary=header[1].upper() == b"BINARY")

    file.skip_to(_POINTS)
    _, count, type_name = file.words()
    points = file.array(3 * int(count), type_name).reshape(-1, 3)
    blocks = []
    while (words := file.words()) and words[0] not in _VALUES:
        if words[0] == "CELLS":
            offsets, nodes = _cell_list(file, words)
            types_line = file.words()
            if types_line[:1] != ["CELL_TYPES"]:
                raise ValueError("it has no CELL_TYPES after its CELLS")
            types = file.array(int(types_line[1]), "INT")
            blocks += vtk_cells.blocks_of(types, offsets, nodes)
        elif words[0] in _POLYDATA_TYPES:
            blocks += vtk_cells.blocks_of(_POLYDATA_TYPES[words[0]], *_cell_list(file, words))
        else:
            raise ValueError(f"it has {words[0][:20]!r} where a list of cells belongs")
    return Contents(points.astype(float), blocks)


class _File:
    """Lines of words, each of which may announce an array that follows it."""

    def __init__(self, data: bytes, position: int, *, binary: bool) -> None:
        self._data = data
        self._position = position
        self._binary = binary

    def skip_to(self, pattern: re.Pattern[bytes]) -> None:
        match = pattern.search(self._data, self._position)
        if match is None:
            raise ValueError("it has no POINTS")
        self._position = match.start()

    def words(self) -> list[str]:
        """The next line that is not METADATA, in capitals. Empty at the end of the file."""
        while line := _LINE.match(self._data, self._position):
            self._position = line.end()
            words = line[1].decode("latin-1").upper().split()
            if words != ["METADATA"]:
                return words
            self.skip_to(_BLANK_LINE)
        return []

    def is_at(self, word: bytes) -> bool:
        return self._data.startswith(word, self._position)

    def array(self, count: int, type_name: str) -> np.ndarray:
        if type_name not in _DTYPES:
            raise ValueError(f"it has numbers of the type {type_name[:20]!r}")
        if self._binary:
            binary = BinaryNumbers(self._data, ">", self._position)
            array = binary.take(count, _DTYPES[type_name])
            self._position = binary.position
            return array
        start = self._position
        self.skip_to(_KEYWORD)
        text = TextNumbers(self._data[start : self._position])
        if text.left > count:
            raise ValueError("it has more numbers than it announces")
        return text.take(count, _DTYPES[type_name])


def _cell_list(file: _File, words: list[str]) -> tuple[Integers, Integers]:
    """The offsets and the nodes of the cells that this line announces."""
    count = int(words[1])
    size = int(words[2])
    refuse_huge(count)
    if file.is_at(b"OFFSETS"):
        offsets = file.array(count, file.words()[1])
        return offsets, file.array(size, file.words()[1])

    # Before version 5, each cell is its number of nodes and then those.
    listed = file.array(size, "INT")
    heads = []
    position = 0
    for _ in range(count):
        heads.append(position)
        position += 1 + int(listed[position])
    return np.append(0, np.cumsum(listed[heads])), np.delete(listed, heads)
