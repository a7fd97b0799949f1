"""Where a store is: in a folder, at an fsspec URL, or in a zip file."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tfspde.pipeline.errors import InputError, RunError
from tfspde.pipeline.passwords import without_password
from tfspde.pipeline.store.archive import Archive, archive_at
from tfspde.pipeline.store.folder import Folder, refuse_dangling
from tfspde.pipeline.store.remote import Remote
from tfspde.pipeline.store.storage import Storage

# A store's descriptions are far smaller, so a stray huge file cannot fill the memory.
_MAX_DESCRIPTION_BYTES = 2**26
# The packages whose failures to reach a server are no OSError.
_SERVER_PACKAGES = ("botocore", "ftplib")


@dataclass(frozen=True)
class Location:
    """The address of a store, or of a folder in one. `Storage` describes its methods for files."""

    address: str
    """An absolute path, since workers have their own current folder, or a URL.

    A URL may hold a password, so messages show `str(location)` and never this.
    """
    zip_file: str | None = None
    """The start of the address, if the rest is a path inside that file."""

    @classmethod
    def of(cls, given: str | os.PathLike[str]) -> "Location":
        """From a path or a URL, as a user gives it."""
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                f"a store is named by a path or a URL, not by {type(given).__name__}; to compute "
                "without a store, use simulate"
            )
        text = os.fspath(given).removeprefix("file://").removeprefix("local://")
        if not text:
            raise InputError("the store's path is empty")
        if "://" in text:
            return cls._at_url(text)
        path = Path(os.path.abspath(os.path.expanduser(text)))
        refuse_dangling(path)
        archive = archive_at(path)
        return cls(archive.address, archive.file) if archive else cls(str(path))

    @classmethod
    def _at_url(cls, url: str) -> "Location":
        location = cls(url.rstrip("/"))
        try:
            with storage_errors(location):
                Remote(location.address).check()
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot use the store {location}: {error}") from None
        return location

    def __str__(self) -> str:
        """The address as it may be shown."""
        return without_password(self.address)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> "Location":
        return dataclasses.replace(self, address=f"{self.address}/{name}")

    @property
    def parent(self) -> "Location":
        return dataclasses.replace(self, address=self.address.rpartition("/")[0])

    @property
    def name(self) -> str:
        """The last part of the address, as it may be shown."""
        return str(self).rpartition("/")[2]

    @property
    def local(self) -> bool:
        """Whether the address is the path of an ordinary folder."""
        return self.zip_file is None and "://" not in self.address

    @property
    def _storage(self) -> Storage:
        if self.zip_file is not None:
            return Archive(self.zip_file, self.address)
        return Folder(self.address) if self.local else Remote(self.address)

    def read(self, key: str, limit: int = _MAX_DESCRIPTION_BYTES) -> bytes | None:
        return self._storage.read(key, limit)

    def exists(self, key: str) -> bool:
        return self._storage.exists(key)

    def write(self, key: str, data: bytes | memoryview, *, durable: bool = False) -> None:
        self._storage.write(key, data, durable=durable)

    def delete(self, key: str) -> None:
        self._storage.delete(key)

    def names(self, key: str = "") -> list[str]:
        return self._storage.names(key)

    def files(self) -> list[str]:
        return self._storage.files()

    def prune(self) -> None:
        self._storage.prune()

    def sweep(self) -> None:
        """Remove what killed writers left half-written in a folder."""
        if self.local:
            Folder(self.address).sweep()


@contextlib.contextmanager
def storage_errors(location: Location) -> Iterator[None]:
    """Turn a failure of the disk or the server into a `RunError`."""
    try:
        yield
    except Exception as error:
        is_from_server = type(error).__module__.startswith(_SERVER_PACKAGES)
        if not isinstance(error, OSError) and not is_from_server:
            raise
        raise RunError(
            f"cannot use the store {location}: {error}. What is stored is kept; once the cause is "
            "mended, the same command goes on from there."
        ) from error
