"""What a store needs of the place that holds its files: a folder, a URL or a zip file."""

import re
import uuid
from typing import Protocol

PARTIAL = ".partial"
"""The ending of a file that is still being written, here and in zarr."""
PARTIAL_ENDING = rf"\.[0-9a-f]{{32}}{re.escape(PARTIAL)}"
"""A pattern for what `partial_name` adds to a name."""


class Storage(Protocol):
    """The files below one folder. A key is a path from there, with / between its parts."""

    def read(self, key: str, limit: int) -> bytes | None:
        """A file's content, or None if there is no such file.

        It may be cut after `limit` bytes, unless that is -1.
        """

    def exists(self, key: str) -> bool:
        """Whether that is a file. A failure to find out is raised, and not taken for absence."""

    def write(self, key: str, data: bytes | memoryview, *, durable: bool) -> None:
        """Write a file in one step, so that a reader sees the old content or the new.

        With `durable`, the content is on the disk before it takes the file's name.
        """

    def delete(self, key: str) -> None:
        """Remove a file, if it exists."""

    def names(self, key: str) -> list[str]:
        """The sorted entries of a folder; none if it does not exist."""

    def files(self) -> list[str]:
        """The keys of the files at any depth. A link counts as a file, and is not followed."""

    def prune(self) -> None:
        """Remove the empty folders inside this one."""


def partial_name(path: str) -> str:
    """A name to write a file under until it is whole, which no other writer uses."""
    return f"{path}.{uuid.uuid4().hex}{PARTIAL}"
