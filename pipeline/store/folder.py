"""A store in a folder of this machine, or of a file system that is mounted on it."""

import contextlib
import errno
import os
import re
import stat
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.store.storage import PARTIAL_ENDING, partial_name

# Seconds. Most clashes are over at once, and all of these together last about ten.
_RETRY_PAUSES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 5.0)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Folder:
    """A `Storage` that calls the operating system directly."""

    path: str

    def read(self, key: str, limit: int) -> bytes | None:
        try:
            return _retried(lambda: _read_file(f"{self.path}/{key}", limit))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def exists(self, key: str) -> bool:
        try:
            # `isfile` would take any failure for absence.
            status = _retried(lambda: os.stat(f"{self.path}/{key}"))
        except (FileNotFoundError, NotADirectoryError):
            return False
        return stat.S_ISREG(status.st_mode)

    def write(self, key: str, data: bytes | memoryview, *, durable: bool) -> None:
        _retried(lambda: _write_file(Path(self.path, key), data, durable))

    def delete(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            _retried(lambda: os.unlink(f"{self.path}/{key}"))

    def names(self, key: str) -> list[str]:
        try:
            return sorted(_retried(lambda: os.listdir(f"{self.path}/{key}")))
        except FileNotFoundError:
            return []

    def files(self) -> list[str]:
        keys = []
        for folder, subfolders, files in os.walk(self.path):
            links = [name for name in subfolders if os.path.islink(os.path.join(folder, name))]
            for name in files + links:
                keys.append(Path(folder, name).relative_to(self.path).as_posix())
        return keys

    def prune(self) -> None:
        deepest_first = [folder for folder, _, _ in os.walk(self.path, topdown=False)]
        for folder in deepest_first[:-1]:  # The last is this folder itself.
            with contextlib.suppress(OSError):  # It is not empty.
                os.rmdir(folder)

    def sweep(self) -> None:
        """Remove what killed writers left half-written."""
        is_partial = re.compile(f"{PARTIAL_ENDING}$").search
        for folder, _, files in os.walk(self.path):
            for name in filter(is_partial, files):
                Path(folder, name).unlink(missing_ok=True)


def refuse_dangling(path: Path) -> None:
    """Raise `InputError` if the path is, or leads through, a link to nothing."""
    for part in (path, *path.parents):
        if os.path.islink(part) and not os.path.exists(part):
            raise InputError(f"{part} is a link to {os.readlink(part)}, which does not exist")


def _retried(action: Callable[[], Result]) -> Result:
    """Outlast the failures that come of another process using the same file.

    On NFS, a file that another machine has replaced is stale until it is opened again. Windows
    denies replacing or deleting an open file, and opening one that is being replaced.
    """
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            in_use = sys.platform == "win32" and isinstance(error, PermissionError)
            if error.errno != errno.ESTALE and not in_use:
                raise
        time.sleep(pause)
    return action()


def _read_file(path: str, limit: int) -> bytes:
    with open(path, "rb") as file:
        return file.read(limit)


def _write_file(path: Path, data: bytes | memoryview, durable: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = Path(partial_name(str(path)))
    try:
        with partial.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
