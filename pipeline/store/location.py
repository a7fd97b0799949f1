"""Where a store is: a folder, or an fsspec URL."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tfspde.pipeline.errors import InputError, RunError

PARTIAL = ".partial"
"""The ending of a file that is still being written, here and in zarr."""
_MAX_SMALL_BYTES = 2**26


@dataclass(frozen=True)
class Location:
    address: str
    """An absolute path, since workers have their own current folder, or a URL."""

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Location":
        text = os.fspath(given).removeprefix("file://")
        if not text:
            raise InputError("the store's path is empty")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        location = cls(text.rstrip("/"))
        try:
            location._filesystem()
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot use the store {text}: {error}") from None
        return location

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.address}/{name}")

    @property
    def local(self) -> bool:
        return "://" not in self.address

    def _filesystem(self) -> tuple[Any, str]:
        import fsspec

        return fsspec.url_to_fs(self.address, use_listings_cache=False)

    def zarr_path(self, key: str) -> Any:
        from zarr.storage import FsspecStore, LocalStore, StorePath

        store = LocalStore(self.address) if self.local else FsspecStore.from_url(self.address)
        return StorePath(store, key)

    def read(self, key: str) -> bytes | None:
        """A small file's content; None if there is no such file."""
        try:
            if self.local:
                with open(f"{self.address}/{key}", "rb") as file:
                    return file.read(_MAX_SMALL_BYTES)
            filesystem, root = self._filesystem()
            return filesystem.cat_file(f"{root}/{key}")
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def exists(self, key: str) -> bool:
        if self.local:
            return os.path.isfile(f"{self.address}/{key}")
        filesystem, root = self._filesystem()
        try:
            return bool(filesystem.info(f"{root}/{key}")["type"] == "file")
        except FileNotFoundError:
            return False

    def write(self, key: str, data: bytes, *, durable: bool = False) -> None:
        """Atomically: a reader sees the old content or the new."""
        if not self.local:
            filesystem, root = self._filesystem()
            filesystem.pipe_file(f"{root}/{key}", data)
            return
        path = Path(self.address, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            with temporary.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def delete(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            if self.local:
                os.unlink(f"{self.address}/{key}")
            else:
                filesystem, root = self._filesystem()
                filesystem.rm_file(f"{root}/{key}")

    def names(self, key: str = "") -> list[str]:
        """The entries of a folder; none if it does not exist."""
        try:
            if self.local:
                return sorted(os.listdir(f"{self.address}/{key}"))
            filesystem, root = self._filesystem()
            entries = filesystem.ls(f"{root}/{key}".rstrip("/"), detail=False)
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)
        except FileNotFoundError:
            return []

    def sweep(self) -> None:
        """Remove what killed writers left half-written."""
        if self.local:
            for folder, _, files in os.walk(self.address):
                for name in files:
                    stem = name.removesuffix(PARTIAL)
                    if stem != name and len(stem.rpartition(".")[2]) == 32:
                        Path(folder, name).unlink(missing_ok=True)


@contextlib.contextmanager
def storage_errors(location: Location) -> Iterator[None]:
    """Turn a failure of the disk or the object store into a `RunError`."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith("botocore"):
            raise
        raise RunError(
            f"cannot use the store {location}: {error}. What is stored is kept; once the cause is "
            "mended, the same command goes on from there."
        ) from error
