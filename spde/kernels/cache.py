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

COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
"""False under NUMBA_DISABLE_JIT, where every kernel is an ordinary Python function."""

_HERE = Path(__file__).parent
_SOURCES = [path.read_bytes() for path in sorted(_HERE.glob("*.py"))]
_CHECKSUM_BYTES = 32
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",  # A division by zero gives inf, and raises nothing.
    "_nrt": False,  # No reference counts. So a kernel can allocate no array.
    "no_cfunc_wrapper": True,
}
_INNER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}
# Its annotations do not know the private options.
_njit: Any = numba.njit


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the code on disk."""
    if not COMPILED:
        # Compiled code overflows in silence, and its callers look at the results.
        return numpy.errstate(all="ignore")(function)
    compiled = _njit(**_OPTIONS)(function)
    module = function.__module__.rpartition(".")[2]
    compiled._cache = _Cache(f"{module}.{function.__name__}")
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _njit(**_INNER_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a few lines that only kernels call, and that must become part of their loops."""
    return _njit(**_INNER_OPTIONS, forceinline=True)(function)


def _folders() -> list[Path]:
    """Where compiled code may be kept, the preferred place first."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen, "tfspde")]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_HERE / "__pycache__", Path(user_cache, "tfspde")]


class _Cache(NullCache):
    """The files of one kernel. Each holds the SHA-256 of its name and content, then the content."""

    def __init__(self, name: str) -> None:
        self.name = name

    def _file_name(self, signature: Any, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, numpy.__version__, sys.version
        processor = context.codegen().magic_tuple()
        key = repr((_SOURCES, versions, processor, str(signature)))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return f"{self.name}-{digest[:24]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled code, or None if no folder has it intact."""
        target_context.refresh()
        name = self._file_name(sig, target_context)
        for folder in _folders():
            with contextlib.suppress(OSError):
                data = (folder / name).read_bytes()
                content = data[_CHECKSUM_BYTES:]
                if data[:_CHECKSUM_BYTES] == _checksum(name, content):
                    return CompileResult._rebuild(target_context, *pickle.loads(content))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Write to the first folder that allows it. If none does, the next process compiles."""
        name = self._file_name(sig, cres.target_context)
        content = pickle.dumps(cres._reduce())
        for folder in _folders():
            # Other processes may be reading, so the file appears whole or not at all.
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
