"""Telling whether two processes run the same tfspde."""

import functools
import hashlib
from pathlib import Path

import tfspde
from tfspde.pipeline.store.manifest import sampling_id


def source_files() -> list[Path]:
    """The package's modules, in one order for a checkout and for an installed copy."""
    root = Path(__file__).parents[2]
    files = sorted(Path(tfspde.__file__).parent.glob("*.py"))
    return files + sorted(
        path for name in ("cluster", "pipeline", "spde") for path in (root / name).rglob("*.py")
    )


@functools.cache
def code_digest() -> str:
    """The version, with a digest of the source, since checkouts differ under one version."""
    digest = hashlib.sha256()
    for path in source_files():
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{tfspde.__version__} (source {digest.hexdigest()[:8]}, sampling {sampling_id()})"
