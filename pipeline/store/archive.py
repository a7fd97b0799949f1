"""A store inside a zip file, for reading."""

import functools
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.store.location import Location


@functools.lru_cache(maxsize=8)
def _opened(path: str, version: tuple[int, int]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        raise InputError(f"{path} is not a whole zip file") from None


@dataclass(frozen=True)
class Archive(Location):
    """Its address is that of the file, and then the path inside."""

    file: str

    @property
    def local(self) -> bool:
        return False

    @property
    def _zip(self) -> zipfile.ZipFile:
        status = os.stat(self.file)
        return _opened(self.file, (status.st_mtime_ns, status.st_size))

    def _member(self, key: str) -> str:
        return f"{self.address}/{key}"[len(self.file) + 1 :]

    def read(self, key: str, limit: int = 2**26) -> bytes | None:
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
            return bool(self._zip.getinfo(self._member(key)))
        except KeyError:
            return False

    def names(self, key: str = "") -> list[str]:
        folder = self._member(key and f"{key}/")
        inside = (name[len(folder) :] for name in self._zip.namelist() if name.startswith(folder))
        return sorted({name.partition("/")[0] for name in inside} - {""})

    def _read_only(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(f"{self.file} is a zip file, which can only be read; unpack it")

    write = delete = files = _read_only


def in_archive(path: Path) -> Archive | None:
    """If the path is, or leads into, a zip file. The store may be the one folder in that."""
    for file in (path, *path.parents):
        if file.suffix.lower() == ".zip" and os.path.isfile(file):
            found = Archive("/".join([str(file), *path.relative_to(file).parts]), str(file))
            while len(inner := [n for n in found.names() if n[:2] != "__" and n[0] != "."]) == 1:
                if not found.names(inner[0]):
                    break
                found = Archive(f"{found.address}/{inner[0]}", found.file)
            return found
    return None
