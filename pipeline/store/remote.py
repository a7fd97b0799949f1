"""A store at a URL, reached through fsspec."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from tfspde.pipeline.passwords import password_hidden
from tfspde.pipeline.store.storage import partial_name


@dataclass(frozen=True)
class Remote:
    """A `Storage` in an object store, or on a server such as FTP's."""

    url: str = field(repr=False)

    @contextlib.contextmanager
    def _connected(self) -> Iterator[tuple[Any, str]]:
        """fsspec's file system, and the store's path in it. No error shows the URL's password."""
        import fsspec

        options = {"use_listings_cache": False}
        if self.url.startswith("ftp://"):
            # FTP servers drop idle connections, and fsspec then reports every file as missing.
            options["skip_instance_cache"] = True
        with password_hidden(self.url):
            yield fsspec.url_to_fs(self.url, **options)

    def check(self) -> None:
        """Raise whatever fsspec does if it cannot use the URL."""
        with self._connected():
            pass

    def read(self, key: str, limit: int) -> bytes | None:
        try:
            with self._connected() as (filesystem, root):
                return filesystem.cat_file(f"{root}/{key}")
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def exists(self, key: str) -> bool:
        try:
            with self._connected() as (filesystem, root):
                return bool(filesystem.info(f"{root}/{key}")["type"] == "file")
        except (FileNotFoundError, NotADirectoryError):
            return False

    def write(self, key: str, data: bytes | memoryview, *, durable: bool) -> None:
        with self._connected() as (filesystem, root):
            path = f"{root}/{key}"
            if _is_object_store(filesystem):
                filesystem.pipe_file(path, bytes(data))
                return
            _make_folder(filesystem, path.rpartition("/")[0])
            partial = partial_name(path)
            filesystem.pipe_file(partial, bytes(data))
            filesystem.mv(partial, path)

    def delete(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError), self._connected() as (filesystem, root):
            path = f"{root}/{key}"
            # FTP has one error for a missing file and a forbidden one, so it is asked first.
            if _is_object_store(filesystem) or filesystem.exists(path):
                filesystem.rm_file(path)

    def names(self, key: str) -> list[str]:
        try:
            with self._connected() as (filesystem, root):
                paths = filesystem.ls(f"{root}/{key}".rstrip("/"), detail=False)
        except FileNotFoundError:
            return []
        return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)

    def files(self) -> list[str]:
        with self._connected() as (filesystem, root):
            return [path.removeprefix(f"{root}/") for path in filesystem.find(root)]

    def prune(self) -> None:
        with self._connected() as (filesystem, root):
            if _is_object_store(filesystem):
                return
            deepest_first = [folder for folder, _, _ in filesystem.walk(root, topdown=False)]
            for folder in deepest_first[:-1]:  # The last is the store itself.
                # Each back end has its own error for a folder that is not empty.
                with contextlib.suppress(Exception):
                    filesystem.rmdir(folder)


def _is_object_store(filesystem: Any) -> bool:
    """Whether it has no folders, and writes a file in one step. The asynchronous back ends do."""
    return bool(filesystem.async_impl)


def _make_folder(filesystem: Any, folder: str) -> None:
    if not folder.strip("/") or filesystem.exists(folder):
        return
    _make_folder(filesystem, folder.rpartition("/")[0])
    try:
        filesystem.makedirs(folder, exist_ok=True)
    except Exception:
        # Another worker may have made it meanwhile, and each back end has its own error.
        if not filesystem.exists(folder):
            raise
