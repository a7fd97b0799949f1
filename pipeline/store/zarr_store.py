"""Lets zarr reach chunks through a `Location`, like every other file of a store.

zarr's own stores give up on a stale NFS file, and over fsspec make no folders and write in place.
"""

import asyncio
from typing import Any, NoReturn

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from tfspde.pipeline.store.location import Location


class LocationStore(Store):
    """Whole files by name, which is all that arrays without shards need."""

    supports_writes = True
    supports_deletes = True
    supports_listing = False

    def __init__(self, location: Location) -> None:
        super().__init__()
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and other.location == self.location

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is not None:
            self._unsupported()
        data = await asyncio.to_thread(self.location.read, key, limit=-1)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.location.exists, key)

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.location.write, key, value.as_numpy_array().data)

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(self.location.delete, key)

    def _unsupported(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NotImplementedError("a LocationStore reads whole files, and does not list them")

    get_partial_values = _unsupported
    list = _unsupported
    list_dir = _unsupported
    list_prefix = _unsupported
