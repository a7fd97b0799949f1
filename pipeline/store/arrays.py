"""The arrays of a store: their zarr metadata, and the files of their chunks.

The metadata is spelt out here rather than left to zarr's defaults, which change between releases.
Chunks are read by it and not by the store's own zarr.json, so damage to that cannot change what is
read, and a store cannot name a codec to run.

A chunk's file is its values in C order and then their CRC-32C, all little-endian. It is read and
written here: a store has many small files, and zarr takes far longer over each than the disk does.
"""

import math
import os
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from tfspde.pipeline.store.location import Location

_CHECKSUM_BYTES = 4
_UNWRITTEN_INTEGER = -1


@dataclass(frozen=True)
class ArraySpec:
    """Where an array is in a store, and its form."""

    path: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    coordinates: tuple[str, ...] = ()
    """The coordinates that xarray should attach, beside those of the dimensions."""
    integer: bool = False

    def metadata(self) -> dict[str, Any]:
        """The content of its zarr.json."""
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": "int64" if self.integer else "float64",
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": list(self._file_shape)},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": _UNWRITTEN_INTEGER if self.integer else "NaN",
            # No compression: random float64 does not shrink.
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
            "attributes": {"coordinates": " ".join(self.coordinates)} if self.coordinates else {},
            "dimension_names": list(self.dimensions),
        }

    def read(self, location: Location, *index: int) -> np.ndarray | None:
        """The chunk with these leading indices, as far as it lies within the array.

        None if its file is damaged. If there is no file, it is filled with NaN, or -1 for integers.
        """
        extent = self._extent(index)
        content = location.read(self.chunk_key(*index), limit=-1)
        if content is None:
            return np.full(extent, self._unwritten, self._dtype)
        if len(content) != self._value_bytes + _CHECKSUM_BYTES:
            return None
        encoded = np.frombuffer(content, np.uint8, self._value_bytes)
        if _checksum(encoded) != content[self._value_bytes :]:
            return None
        values = encoded.view(self._dtype).reshape(self._file_shape)
        return values[_corner(extent)].copy()

    def read_in_place(self, location: Location) -> np.ndarray | None:
        """An array of one chunk, read-only and not copied. None if its file has the wrong size.

        Its checksum is left to the caller. In a folder it is mapped, so that all processes of a
        machine share one copy. Not on Windows, which could then neither mend nor remove the store.
        """
        key = self.chunk_key()
        content: Any
        if location.local and os.name == "posix" and location.exists(key):
            try:
                content = np.memmap(f"{location.address}/{key}", np.uint8, mode="r")
            except ValueError:  # An empty file cannot be mapped.
                return None
        else:
            content = location.read(key, limit=-1) or b""
        if len(content) != self._value_bytes + _CHECKSUM_BYTES:
            return None
        return np.frombuffer(content, self._dtype, math.prod(self.shape)).reshape(self.shape)

    def write(self, location: Location, values: np.ndarray, *index: int) -> None:
        """Replace the chunk with these leading indices. `values` is its part within the array."""
        extent = self._extent(index)
        if 0 in extent:
            return
        content = np.empty(self._value_bytes + _CHECKSUM_BYTES, np.uint8)
        encoded = content[: self._value_bytes]
        padded = encoded.view(self._dtype).reshape(self._file_shape)
        if extent != self._file_shape:
            padded.fill(self._unwritten)
        padded[_corner(extent)] = values
        content[self._value_bytes :] = list(_checksum(encoded))
        location.write(self.chunk_key(*index), content.data)

    def chunk_key(self, *index: int) -> str:
        """The file of the chunk with these leading indices."""
        further = [0] * (len(self.shape) - len(index))
        return "/".join([self.path, "c", *map(str, index), *map(str, further)])

    def _extent(self, index: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of a chunk's part within the array. The last along an axis may jut out."""
        extent = []
        for axis, (length, size) in enumerate(zip(self.shape, self._file_shape, strict=True)):
            first = index[axis] * size if axis < len(index) else 0
            extent.append(min(size, max(length - first, 0)))
        return tuple(extent)

    @property
    def _file_shape(self) -> tuple[int, ...]:
        """zarr allows no empty chunks, even in an empty array."""
        return tuple(max(size, 1) for size in self.chunks)

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype("<i8" if self.integer else "<f8")

    @property
    def _value_bytes(self) -> int:
        return math.prod(self._file_shape) * self._dtype.itemsize

    @property
    def _unwritten(self) -> float:
        return _UNWRITTEN_INTEGER if self.integer else math.nan


def _corner(extent: tuple[int, ...]) -> tuple[Any, ...]:
    """Selects the first entries along each axis. The ellipsis keeps a scalar an array."""
    return (*(slice(length) for length in extent), ...)


def _checksum(encoded: np.ndarray) -> bytes:
    # Older releases of google_crc32c take an array of bytes, but no memoryview.
    return int(google_crc32c.value(encoded)).to_bytes(_CHECKSUM_BYTES, "little")
