"""Writing an output file."""

import os
import uuid
from pathlib import Path

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.passwords import without_password
from tfspde.pipeline.store.folder import refuse_dangling


def output_path(out: str | os.PathLike[str]) -> Path:
    """The path that a user gave for a file or folder to write, once it is checked."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out = {out!r} must be the path to write to")
    if "://" in os.fspath(out):
        raise InputError(
            f"cannot write {without_password(os.fspath(out))}: only a store can be at a URL; "
            "name a file on this machine"
        )
    refuse_dangling(Path(out).expanduser().absolute().parent)
    return Path(out).expanduser()


def write_file(out: str | os.PathLike[str], content: bytes) -> Path:
    """Replace `out` in one step, so that a failure leaves an earlier file whole."""
    path = output_path(out)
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
