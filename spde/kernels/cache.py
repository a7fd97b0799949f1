"""Compiling kernels, and keeping them on disk. All use of numba's private parts is here.

numba's own cache looks at a kernel's file alone, not at the files of what it calls, and trusts
whatever it reads. This one names a file by everything that the code depends on, and checks it.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

_HERE = Path(__file__).parent
_SOURCES = [path.read_bytes() for path in sorted(_HERE.glob("*.py"))]
# NumPy's rules for errors, no GIL and no reference counts.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
# Its annotations do not know the private options.
_njit: Any = numba.njit
_INNER = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    compiled: Any = _njit(**_OPTIONS)(function)
    compiled._cache = _Cache(f"{function.__module__.rpartition('.')[2]}.{function.__name__}")
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _njit(**_INNER)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """The same for a few lines that must become part of their caller's loop."""
    return _njit(**_INNER | {"forceinline": True})(function)


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "tfspde")]
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_HERE / "__pycache__", Path(user, "tfspde")]


class _Cache(NullCache):
    """A file is the SHA-256 of its name and content, then the content."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _file(self, signature: Any, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, numpy.__version__, sys.version
        processor = context.codegen().magic_tuple()
        key = repr((_SOURCES, versions, processor, str(signature)))
        return f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._file(sig, target_context)
        for folder in _folders():
            with contextlib.suppress(OSError):
                data = (folder / name).read_bytes()
                if data[:32] == _checksum(name, data[32:]):
                    return CompileResult._rebuild(target_context, *pickle.loads(data[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        name, content = self._file(sig, cres.target_context), pickle.dumps(cres._reduce())
        for folder in _folders():
            temporary = folder / f"{uuid.uuid4().hex}.partial"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(_checksum(name, content) + content)
                temporary.replace(folder / name)
                return
            except OSError:
                with contextlib.suppress(OSError):
                    temporary.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
