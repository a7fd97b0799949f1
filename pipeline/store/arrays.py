"""The arrays of a store, and their zarr metadata.

The metadata is spelt out here rather than left to zarr's defaults, which change between releases.
Arrays are opened from it and not from the store's files, so damage to those cannot change what is
read, and a store cannot name a codec to run.
"""

import functools
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.store.location import Location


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
                "configuration": {"chunk_shape": [max(size, 1) for size in self.chunks]},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": -1 if self.integer else "NaN",
            # No compression: random float64 does not shrink.
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "crc32c"},
            ],
            "attributes": {"coordinates": " ".join(self.coordinates)} if self.coordinates else {},
            "dimension_names": list(self.dimensions),
        }

    def open(self, location: Location) -> Any:
        """The zarr array. It holds no data and no state of the store, so it is reused."""
        return _open(self, location)

    def chunk_key(self, *index: int) -> str:
        """The file of the chunk with these leading indices."""
        further = [0] * (len(self.shape) - len(index))
        return "/".join([self.path, "c", *map(str, index), *map(str, further)])


@functools.lru_cache(maxsize=512)
def _open(spec: ArraySpec, location: Location) -> Any:
    import zarr

    from tfspde.pipeline.store.zarr_store import LocationStore

    path = zarr.storage.StorePath(LocationStore(location), spec.path)
    array = zarr.Array.from_dict(path, spec.metadata())
    # Callers never write a blank chunk, so zarr need not search each for a value that is not NaN.
    return array.with_config({"write_empty_chunks": True})
