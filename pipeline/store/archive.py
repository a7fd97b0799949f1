"""A store inside a zip file, for reading."""

import functools
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from tfspde.pipeline.errors import InputError

# What archivers add beside the user's folder, such as __MACOSX and .DS_Store.
_HIDDEN_PREFIXES = ("__", ".")


@dataclass(frozen=True)
class Archive:
    """A `Storage` that can only be read."""

    file: str
    address: str
    """The path of the zip file, and then that of the store inside it."""

    def read(self, key: str, limit: int) -> bytes | None:
        if not self.exists(key):
            return None
        try:
            with self._zip.open(self._member(key)) as member:
                return member.read(limit)
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""  # The store's own checksums then report it.
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"cannot read {self.file}: {error}; unpack it") from None

    def exists(self, key: str) -> bool:
        try:
            self._zip.getinfo(self._member(key))
        except KeyError:
            return False
        return True

    def names(self, key: str) -> list[str]:
        folder = self._member(f"{key}/" if key else "")
        entries = set()
        for member in self._zip.namelist():
            if member.startswith(folder) and member != folder:
                entries.add(member.removeprefix(folder).partition("/")[0])
        return sorted(entries - {""})

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(f"{self.file} is a zip file, which can only be read; unpack it")

    write = _refuse
    delete = _refuse
    prune = _refuse
    # The files are only listed in order to remove them.
    files = _refuse

    @property
    def _zip(self) -> zipfile.ZipFile:
        status = os.stat(self.file)
        return _opened(self.file, (status.st_mtime_ns, status.st_size))

    def _member(self, key: str) -> str:
        """The name that a key has in the zip file."""
        return f"{self.address}/{key}"[len(self.file) + 1 :]


def archive_at(path: Path) -> Archive | None:
    """The store that a path names, if it is a zip file or leads into one."""
    for file in (path, *path.parents):
        if file.suffix.lower() == ".zip" and os.path.isfile(file):
            address = "/".join([str(file), *path.relative_to(file).parts])
            return _unwrapped(Archive(str(file), address))
    return None


def _unwrapped(archive: Archive) -> Archive:
    """Go down through folders that hold only one folder, as zipping a store's folder leaves."""
    while True:
        entries = [name for name in archive.names("") if not name.startswith(_HIDDEN_PREFIXES)]
        if len(entries) != 1 or not archive.names(entries[0]):
            return archive
        archive = Archive(archive.file, f"{archive.address}/{entries[0]}")


@functools.lru_cache(maxsize=8)
def _opened(path: str, version: tuple[int, int]) -> zipfile.ZipFile:
    """The open file. `version` is only a part of the cache's key, so that a new file is seen."""
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise InputError(f"{path} is not a whole zip file") from None
