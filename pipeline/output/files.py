"""Writing an output file."""

import os
import uuid
from pathlib import Path

from tfspde.pipeline.errors import InputError


def write_file(out: str | os.PathLike[str], content: bytes) -> Path:
    """Replace `out` in one step, so that a failure leaves an earlier file whole."""
    path = Path(out).expanduser()
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(content)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
