"""Where a store is: a folder, or an fsspec URL."""

import contextlib
import dataclasses
import errno
import os
import stat
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tfspde.pipeline.errors import InputError, RunError

PARTIAL = ".partial"
"""The ending of a file that is still being written, here and in zarr."""
_MAX_SMALL_BYTES = 2**26
_RETRY_PAUSES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 5.0)

Result = TypeVar("Result")


@dataclass(frozen=True)
class Location:
    address: str
    """An absolute path, since workers have their own current folder, or a URL."""

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Location":
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                f"a store is named by a path or a URL, not by {type(given).__name__}; to compute "
                "without a store, use simulate"
            )
        text = os.fspath(given).removeprefix("file://").removeprefix("local://")
        if not text:
            raise InputError("the store's path is empty")
        if "://" not in text:
            return _on_disk(Path(os.path.abspath(os.path.expanduser(text))))
        location = cls(text.rstrip("/"))
        try:
            with storage_errors(location):
                location._filesystem()
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot use the store {text}: {error}") from None
        return location

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, name: str) -> "Location":
        return dataclasses.replace(self, address=f"{self.address}/{name}")

    @property
    def parent(self) -> "Location":
        return dataclasses.replace(self, address=self.address.rpartition("/")[0])

    @property
    def local(self) -> bool:
        return "://" not in self.address

    def _filesystem(self) -> tuple[Any, str]:
        import fsspec

        # FTP servers drop idle connections, and fsspec then reports every file as missing.
        fresh = {"skip_instance_cache": True} if self.address.startswith("ftp://") else {}
        return fsspec.url_to_fs(self.address, use_listings_cache=False, **fresh)

    def read(self, key: str, limit: int = _MAX_SMALL_BYTES) -> bytes | None:
        """A file's content; None if there is no such file. A `limit` of -1 is none."""
        try:
            if self.local:
                return _retried(lambda: _read_file(f"{self.address}/{key}", limit))
            filesystem, root = self._filesystem()
            return filesystem.cat_file(f"{root}/{key}")
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def exists(self, key: str) -> bool:
        try:
            if self.local:
                # `isfile` would take any failure for absence.
                return stat.S_ISREG(_retried(lambda: os.stat(f"{self.address}/{key}")).st_mode)
            filesystem, root = self._filesystem()
            return bool(filesystem.info(f"{root}/{key}")["type"] == "file")
        except (FileNotFoundError, NotADirectoryError):
            return False

    def write(self, key: str, data: bytes | memoryview, *, durable: bool = False) -> None:
        """Atomically: a reader sees the old content or the new."""
        if self.local:
            _retried(lambda: _write_file(Path(self.address, key), data, durable))
            return
        filesystem, root = self._filesystem()
        path = f"{root}/{key}"
        # The asynchronous back ends are object stores, with no folders and with atomic writes.
        if filesystem.async_impl:
            filesystem.pipe_file(path, bytes(data))
            return
        _make_folder(filesystem, path.rpartition("/")[0])
        filesystem.pipe_file(temporary := _temporary(path), bytes(data))
        filesystem.mv(temporary, path)

    def delete(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self.local:
                _retried(lambda: os.unlink(f"{self.address}/{key}"))
                return
            filesystem, root = self._filesystem()
            # FTP has one error for a missing file and a forbidden one.
            if filesystem.async_impl or filesystem.exists(f"{root}/{key}"):
                filesystem.rm_file(f"{root}/{key}")

    def names(self, key: str = "") -> list[str]:
        """The entries of a folder; none if it does not exist."""
        try:
            if self.local:
                return sorted(_retried(lambda: os.listdir(f"{self.address}/{key}")))
            filesystem, root = self._filesystem()
            entries = filesystem.ls(f"{root}/{key}".rstrip("/"), detail=False)
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)
        except FileNotFoundError:
            return []

    def files(self) -> list[str]:
        """At any depth. A link counts as a file, and is not followed."""
        if not self.local:
            filesystem, root = self._filesystem()
            return [path.removeprefix(f"{root}/") for path in filesystem.find(root)]
        found = []
        for folder, folders, files in os.walk(self.address):
            links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
            found += [
                Path(folder, name).relative_to(self.address).as_posix() for name in files + links
            ]
        return found

    def prune(self) -> None:
        """Remove the empty folders inside it."""
        if self.local:
            for folder, _, _ in list(os.walk(self.address, topdown=False))[:-1]:
                with contextlib.suppress(OSError):
                    os.rmdir(folder)
        elif not (filesystem := self._filesystem()[0]).async_impl:
            for folder, _, _ in list(filesystem.walk(self._filesystem()[1], topdown=False))[:-1]:
                with contextlib.suppress(Exception):
                    filesystem.rmdir(folder)

    def sweep(self) -> None:
        """Remove what killed writers left half-written."""
        if self.local:
            for folder, _, files in os.walk(self.address):
                for name in files:
                    stem = name.removesuffix(PARTIAL)
                    if stem != name and len(stem.rpartition(".")[2]) == 32:
                        Path(folder, name).unlink(missing_ok=True)


def refuse_dangling(path: Path) -> None:
    for part in (path, *path.parents):
        if os.path.islink(part) and not os.path.exists(part):
            raise InputError(f"{part} is a link to {os.readlink(part)}, which does not exist")


def _on_disk(path: Path) -> Location:
    from tfspde.pipeline.store.archive import in_archive

    refuse_dangling(path)
    return in_archive(path) or Location(str(path))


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
    temporary = Path(_temporary(str(path)))
    try:
        with temporary.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def _make_folder(filesystem: Any, folder: str) -> None:
    if folder.strip("/") and not filesystem.exists(folder):
        _make_folder(filesystem, folder.rpartition("/")[0])
        try:
            filesystem.makedirs(folder, exist_ok=True)
        except Exception:
            # Another worker may have made it meanwhile, and each back end has its own error.
            if not filesystem.exists(folder):
                raise


def _temporary(path: str) -> str:
    return f"{path}.{uuid.uuid4().hex}{PARTIAL}"


@contextlib.contextmanager
def storage_errors(location: Location) -> Iterator[None]:
    """Turn a failure of the disk or the object store into a `RunError`."""
    try:
        yield
    except Exception as error:
        remote = type(error).__module__.startswith(("botocore", "ftplib"))
        if not isinstance(error, OSError) and not remote:
            raise
        raise RunError(
            f"cannot use the store {location}: {error}. What is stored is kept; once the cause is "
            "mended, the same command goes on from there."
        ) from error
