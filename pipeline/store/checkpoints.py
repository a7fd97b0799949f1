"""The files in which long tasks keep their progress, inside the store but no part of it.

A file is a SHA-256 digest of its name and its content, and then that content: arrays in NumPy's
format .npz. Nothing in it is unpickled.
"""

import contextlib
import hashlib
import io
import os
import re

import numpy as np

from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.storage import PARTIAL_ENDING
from tfspde.spde.solvers.saving import Saved

FOLDER = ".checkpoints"
_DIGEST_BYTES = 32
_NAME = re.compile(rf"[0-9a-f]{{32}}(?:{PARTIAL_ENDING})?")


def name_for(description: str) -> str:
    """The name of the checkpoint of whatever has this description."""
    return hashlib.sha256(description.encode()).hexdigest()[:32]


def is_checkpoint(key: str) -> bool:
    """Whether a file of a store is one, perhaps in the store of an estimate's term."""
    folder, _, name = key.rpartition("/")
    return folder.rpartition("/")[2] == FOLDER and bool(_NAME.fullmatch(name))


def write(location: Location, name: str, saved: Saved) -> None:
    file = io.BytesIO()
    np.savez(file, **saved)  # type: ignore[arg-type]
    content = file.getbuffer()
    location.write(f"{FOLDER}/{name}", _digest(name, content) + content, durable=True)


def read(location: Location, name: str) -> Saved | None:
    """None if there is none, or if it is damaged."""
    data = location.read(f"{FOLDER}/{name}", -1) or b""
    content = memoryview(data)[_DIGEST_BYTES:]
    if data[:_DIGEST_BYTES] != _digest(name, content):
        return None
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return dict(arrays)


def _digest(name: str, content: memoryview) -> bytes:
    digest = hashlib.sha256(name.encode())
    digest.update(content)
    return digest.digest()


def delete(location: Location, name: str) -> None:
    location.delete(f"{FOLDER}/{name}")


def names(location: Location) -> list[str]:
    return [name for name in location.names(FOLDER) if _NAME.fullmatch(name)]


def digests(location: Location) -> set[bytes]:
    """Of all checkpoints. A new one shows that some task has come further."""
    return {location.read(f"{FOLDER}/{name}", _DIGEST_BYTES) or b"" for name in names(location)}


def clear(location: Location) -> None:
    for name in names(location):
        delete(location, name)
    if location.local:
        with contextlib.suppress(OSError):
            os.rmdir(f"{location.address}/{FOLDER}")
