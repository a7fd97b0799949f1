"""VTK's XML files of unstructured grids and polygons, with all their pieces."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from tfspde.pipeline.study.geometry import vtk_cells
from tfspde.pipeline.study.geometry.contents import (
    MAX_FILE_BYTES,
    Contents,
    combined,
    file_bytes,
    in_space,
    refuse_huge,
)
from tfspde.pipeline.study.geometry.streams import BinaryNumbers, TextNumbers
from tfspde.spde.space.domains.libraries import DomainError

_SERIAL = ("UnstructuredGrid", "PolyData")
_PARALLEL = ("PUnstructuredGrid", "PPolyData")
# The lists of cells that a piece may have, with the type of those that do not give their own.
_CELL_LISTS = {
    "Cells": None,
    "Verts": vtk_cells.POLY_VERTEX,
    "Lines": vtk_cells.POLY_LINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.TRIANGLE_STRIP,
}
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_APPENDED = re.compile(rb"(<AppendedData[^<>]*>)\s*_")


def read(path: Path, data: bytes) -> Contents:
    file = _File(data)
    if file.kind not in _PARALLEL:
        return file.contents()
    sources = dict.fromkeys(piece.attrib["Source"] for piece in file.root.iter("Piece"))
    return combined(_File(file_bytes(path.parent / source)).contents() for source in sources)


class _File:
    def __init__(self, data: bytes) -> None:
        # Appended data may be raw bytes, which are not XML.
        self._appended = b""
        if appended := _APPENDED.search(data):
            self._appended = data[appended.end() : data.rindex(b"</AppendedData>")]
            data = data[: appended.end(1)] + b"</AppendedData></VTKFile>"
        try:
            self.root = ElementTree.fromstring(data)
        except ElementTree.ParseError as error:
            raise ValueError(f"its XML is broken ({error})") from None
        self.kind = self.root.get("type", "")
        self._byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._size_type = _dtype(self.root.get("header_type", "UInt32"))

    def contents(self) -> Contents:
        if self.kind in ("Collection", "vtkMultiBlockDataSet"):
            raise DomainError(
                "it is a list of other files; name the one that holds the whole mesh, or join them "
                'by vtkAppendFilter ("Append Datasets" in ParaView) and save that as .vtu'
            )
        if self.kind not in _SERIAL:
            raise vtk_cells.structured_refusal(self.kind)
        pieces = self.root.findall(f"{self.kind}/Piece")
        refuse_huge(sum(int(piece.get("NumberOfCells", 0)) for piece in pieces))
        return combined(map(self._piece, pieces))

    def _piece(self, piece: ElementTree.Element) -> Contents:
        point_count = int(piece.attrib["NumberOfPoints"])
        if point_count == 0:
            return Contents(np.empty((0, 3)), [])
        points = self._array(piece, "Points/DataArray").reshape(point_count, -1)
        blocks = []
        for name, cell_type in _CELL_LISTS.items():
            count = int(piece.get(f"NumberOf{name}", 0))
            if count == 0:
                continue
            ends = self._array(piece, f"{name}/*[@Name='offsets']").astype(np.int64)
            nodes = self._array(piece, f"{name}/*[@Name='connectivity']").astype(np.int64)
            types = cell_type or self._array(piece, f"{name}/*[@Name='types']").astype(np.int64)
            if len(ends) != count:
                raise ValueError(f"it does not have the {count} cells that it announces")
            blocks += vtk_cells.blocks_of(types, np.append(0, ends), nodes)
        return Contents(in_space(points), blocks)

    def _array(self, piece: ElementTree.Element, where: str) -> np.ndarray:
        element = piece.find(where)
        if element is None:
            raise ValueError(f"a piece has no {where}")
        dtype = _dtype(element.attrib["type"])
        text = (element.text or "").encode()
        storage = element.get("format", "ascii")
        if storage == "ascii":
            numbers = TextNumbers(text)
            return numbers.take(numbers.left, dtype)
        if storage == "appended":
            stored = self._appended_at(int(element.attrib["offset"]))
        else:
            stored = _from_base64(text)
        return np.frombuffer(self._unpacked(stored), self._byte_order + dtype)

    def _appended_at(self, offset: int) -> bytes:
        """The appended bytes from this offset to that of the next array."""
        offsets = [int(element.attrib["offset"]) for element in self.root.findall(".//*[@offset]")]
        end = min((other for other in offsets if other > offset), default=len(self._appended))
        stored = self._appended[offset:end]
        is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        return stored if is_raw else _from_base64(stored)

    def _unpacked(self, stored: bytes) -> bytes:
        """An array's own bytes, which follow their count, or the sizes of compressed blocks."""
        header = BinaryNumbers(stored, self._byte_order)
        compressor = self.root.get("compressor")
        if not compressor:
            size = header.integer(self._size_type)
            return stored[header.position : header.position + size]
        if compressor not in _DECOMPRESSORS:
            raise DomainError(
                f"it is compressed by {compressor[:40]}; save it with ZLib or LZMA, or with none"
            )
        block_count, block_size, _ = header.integers(3, self._size_type)
        if not 0 <= block_count * block_size <= MAX_FILE_BYTES:
            raise DomainError(f"unpacked, it is larger than the limit of {MAX_FILE_BYTES} bytes")
        sizes = header.integers(block_count, self._size_type)
        position = header.position
        blocks = []
        for size in sizes:
            try:
                packed = stored[position : position + size]
                blocks.append(_DECOMPRESSORS[compressor]().decompress(packed, block_size + 1))
            except (zlib.error, lzma.LZMAError):
                raise ValueError("its compressed data are damaged") from None
            position += size
        return b"".join(blocks)


def _dtype(name: str) -> str:
    """NumPy's spelling of a type such as UInt32."""
    match = re.fullmatch("(Float(?=32|64)|Int|UInt)(8|16|32|64)", name)
    if match is None:
        raise ValueError(f"it has numbers of the type {name[:20]!r}")
    return f"{name[0].lower()}{int(match[2]) // 8}"


def _from_base64(text: bytes) -> bytes:
    """A header and its data may be encoded one after the other, each with its own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))
