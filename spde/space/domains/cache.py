"""Keeping bases on disk between calls and studies. A cache that fails only costs time."""

import contextlib
import hashlib
import math
import os
import re
import shutil
import time
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.spde.space.domains.libraries import DomainError, library

FOLDER_VARIABLE = "TFSPDE_BASIS_CACHE"
SIZE_VARIABLE = "TFSPDE_BASIS_CACHE_GB"
# This holds the largest basis of a polygon.
_DEFAULT_GB = 4
# The folder may be one that holds other files too.
_OUR_FILE = re.compile(r"basis-[0-9a-f]{32}\.(npz|partial)")
# Seconds after which a half-written file is taken to have lost its writer.
_ABANDONED = 3600

_HERE = Path(__file__).parent
_CODE = [*sorted(_HERE.glob("*.py")), _HERE.parent.parent / "kernels" / "sparse.py"]
# Read at once, so that a file that is edited later cannot give its name to the code of today.
_SOURCES = [path.read_bytes() for path in _CODE]


def key_of(*facts: object) -> str:
    """A name for what this code and these libraries make of the facts, which go by their repr."""
    versions = [library(name).__version__ for name in ("numpy", "scipy", "skfem")]
    digest = hashlib.sha256(repr((facts, versions)).encode())
    for source in _SOURCES:
        digest.update(source)
    return digest.hexdigest()[:32]


def load(key: str) -> dict[str, Any] | None:
    """The arrays that were saved under this key, or None if they are missing or damaged."""
    folder = _folder()
    if folder is None:
        return None
    path = folder / f"basis-{key}.npz"
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {Path(name).stem: _read_whole(archive, name) for name in archive.namelist()}
        # The archive's own list of names has no checksum.
        label = arrays.pop("label").tolist()
        if label != [key, *arrays]:
            return None
    except Exception:  # Damage shows as errors of many kinds, from zipfile and from NumPy.
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return arrays


def save(key: str, arrays: Mapping[str, Any]) -> None:
    """Keep these arrays if there is room, in place of those that were used longest ago."""
    folder = _folder()
    size = sum(np.asarray(array).nbytes for array in arrays.values())
    if folder is None or size > _most_bytes():
        return
    # Other processes may be reading, so the file appears whole or not at all.
    partial = folder / f"basis-{uuid.uuid4().hex}.partial"
    try:
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            _shrink(folder, _most_bytes() - size)
            # A store on the same disk needs room for this basis too, and comes first.
            if shutil.disk_usage(folder).free > 3 * size:
                with partial.open("wb") as file:
                    np.savez(file, label=[key, *arrays], **arrays)
                partial.replace(folder / f"basis-{key}.npz")
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _read_whole(archive: zipfile.ZipFile, name: str) -> Any:
    """An array of the archive. Its checksum is compared only once its last byte has been read."""
    with archive.open(name) as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):
            raise ValueError(f"{name} is longer than its header says")
    return array


def _folder() -> Path | None:
    """Where bases are kept. None if the cache is off, or the user has no home."""
    if not _most_bytes():
        return None
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(os.path.expanduser(chosen))
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return user_cache / "tfspde" / "bases" if user_cache.is_absolute() else None


def _most_bytes() -> float:
    text = os.environ.get(SIZE_VARIABLE) or str(_DEFAULT_GB)
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return 1e9 * float(text)
    raise DomainError(
        f"{SIZE_VARIABLE} = {text!r} is not a size; write a number of gigabytes, or 0 for no cache"
    )


def _shrink(folder: Path, most_bytes: float) -> None:
    """Remove abandoned files, and then the bases used longest ago until the rest are so small."""
    bases = []
    for path in folder.iterdir():
        if not _OUR_FILE.fullmatch(path.name):
            continue
        with contextlib.suppress(FileNotFoundError):  # Another process has removed it.
            status = path.stat()
            if path.suffix == ".npz":
                bases.append((status.st_mtime, status.st_size, path))
            elif time.time() - status.st_mtime > _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(bases, reverse=True):
        total += size
        if total > most_bytes:
            path.unlink(missing_ok=True)
