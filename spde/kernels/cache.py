"""Compiling kernels, and keeping them on disk. All use of numba's private parts is here.

numba's own cache looks at a kernel's file alone, not at the files of what it calls, and trusts
whatever it reads. This one names a file by everything that the code depends on, and checks it.
"""

import contextlib
import hashlib
import os
import pickle
import re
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
# Read at once, so that a file that is edited later cannot give its name to the code of today.
_SOURCES = {path.stem: path.read_text("utf-8") for path in _HERE.glob("*.py")}
# To the end of its line, or of its brackets. Parsing would add 20 ms to every start.
_IMPORT_STATEMENT = re.compile(r"^ *(?:from|import) [^\n(]*(?:\([^)]*\))?", re.MULTILINE)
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
    package, _, module = function.__module__.rpartition(".")
    # The sources of any other function are not known here, so its code could not be trusted.
    if package == __package__:
        compiled._cache = _Cache(module, function.__name__)
    return compiled


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return _njit(**_INNER_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a few lines that only kernels call, and that must become part of their loops."""
    return _njit(**_INNER_OPTIONS, forceinline=True)(function)


def modules_behind(module: str) -> set[str]:
    """A module of this folder and those that it imports from here, directly or through others.

    Every word of an import statement that is a module's name counts, which errs on the safe side.
    """
    reached = {module}
    unread = [module]
    while unread:
        statements = _IMPORT_STATEMENT.findall(_SOURCES[unread.pop()])
        words = re.findall(r"\w+", " ".join(statements))
        imported = _SOURCES.keys() & words
        unread.extend(imported - reached)
        reached |= imported
    return reached


def _folders() -> list[Path]:
    """Where compiled code may be kept, the preferred place first."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen, "tfspde")]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [_HERE / "__pycache__", Path(user_cache, "tfspde")]


class _Cache(NullCache):
    """The files of one kernel. Each holds the SHA-256 of its name and content, then the content."""

    def __init__(self, module: str, function: str) -> None:
        self.module = module
        self.function = function

    def _file_name(self, signature: Any, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, numpy.__version__, sys.version
        processor = context.codegen().magic_tuple()
        sources = [_SOURCES[module] for module in sorted(modules_behind(self.module))]
        key = repr((sources, versions, processor, str(signature)))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return f"{self.module}.{self.function}-{digest[:24]}.nbc"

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
