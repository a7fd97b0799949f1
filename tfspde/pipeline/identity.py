"""Telling whether two processes run the same tfspde."""

import functools
import hashlib
from pathlib import Path

from .._version import __version__
from .store.manifest import sampling_id


@functools.cache
def code_id() -> str:
    """The version, with a digest of the source, since checkouts differ under one version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (source {digest.hexdigest()[:8]}, sampling {sampling_id()})"
