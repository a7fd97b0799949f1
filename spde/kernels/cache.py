"""The decorators that compile kernels, and the files that keep them.

numba's own cache looks at a kernel's file alone, not at the files of what it calls, and trusts
whatever it reads. This one names a file by everything that the code depends on, and checks it.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import re
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import llvmlite
import llvmlite.binding
import numba
import numpy
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from tfspde.spde.kernels import compiler, notice

if sys.platform != "win32":
    import fcntl

COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]
"""False under NUMBA_DISABLE_JIT, where every kernel is an ordinary Python function."""

_HERE = Path(__file__).parent
# Read at once, so that a file that is edited later cannot give its name to the code of today.
_SOURCES = {path.stem: path.read_text("utf-8") for path in _HERE.glob("*.py")}
# To the end of its line, or of its brackets. Parsing would add 20 ms to every start.
_IMPORT_STATEMENT = re.compile(r"^ *(?:from|import) [^\n(]*(?:\([^)]*\))?", re.MULTILINE)
_CHECKSUM_BYTES = 32
# Far longer than a kernel takes. A process that holds a lock for so long may have been suspended.
_LONGEST_WAIT_SECONDS = 60
_POLL_SECONDS = 0.05
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",  # A division by zero gives inf, and raises nothing.
    "_nrt": False,  # No reference counts. So a kernel can allocate no array.
    "no_cfunc_wrapper": True,
}
_INNER_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the code on disk."""
    if not COMPILED:
        # Compiled code overflows in silence, and its callers look at the results.
        return numpy.errstate(all="ignore")(function)
    return _Kernel(function, _OPTIONS)


def on_demand(function: Callable[..., None]) -> Any:
    """Compile a function that only kernels call, when a call is first reached, and keep it apart.

    So a study pays only for what it runs, and callers share the code. It is never inlined, gets no
    constants from its callers, takes its arguments by position, and returns nothing.
    """
    if COMPILED:
        compiler.call_by_address(function, _address_of)
    return function


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, as a part of each of them."""
    if not COMPILED:
        return function
    return compiler.Part(function, {}, dict(_INNER_OPTIONS), compiler.PartCompiler)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a few lines that only kernels call, and that must become part of their loops."""
    if not COMPILED:
        return function
    options = _INNER_OPTIONS | {"forceinline": True}
    return compiler.InlinedPart(function, {}, options, compiler.PartCompiler)


@functools.cache
def _kernel_apart(function: Callable[..., None]) -> "_Kernel":
    return _Kernel(function, _INNER_OPTIONS)


def _address_of(function: Callable[..., None], argument_types: tuple[Any, ...]) -> int:
    """Where the code of an `on_demand` function begins, once it is loaded or compiled."""
    with global_compiler_lock:
        apart = _kernel_apart(function)
        apart.compile(argument_types)
        result: Any = apart.overloads[argument_types]
        if result.signature.return_type != numba.types.none:
            raise TypeError(f"{function.__qualname__} is on_demand, so it must return nothing.")
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


class _Kernel(CPUDispatcher):
    """A function with machine code of its own, which one process compiles for all."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, {}, dict(options), compiler.KernelCompiler)
        package, _, module = function.__module__.rpartition(".")
        # The sources of any other function are not known here, so its code could not be trusted.
        if package == __package__:
            self._cache = _Cache(module, function.__name__)

    @functools.cached_property
    def _as_a_part(self) -> Any:
        """What other kernels call. They need neither its machine code nor a way in from Python."""
        return inner(self.py_func)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return self._as_a_part.get_call_template(args, kws)

    def get_overload(self, sig: Any) -> Any:
        return self._as_a_part.get_overload(sig)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, _no_garbage_collection():
            if not isinstance(self._cache, _Cache) or sig in self.overloads:
                return super().compile(sig)
            name = self._cache.file_name(sig, self.targetctx)
            if _read(name) is not None:
                return super().compile(sig)
            notice.announce()
            # This looks at the cache again, which another process may have filled in the meantime.
            with _turn_to_compile(name):
                return super().compile(sig)


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and the collector would go through them many times."""
    # Not `gc.disable`: if another thread imported dask.array meanwhile, that would keep it off.
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextlib.contextmanager
def _turn_to_compile(name: str) -> Iterator[None]:
    """Wait while another process compiles this file. Without locks, each compiles for itself."""
    with contextlib.ExitStack() as cleanup:
        for folder in _folders():
            path = folder / f"{name}.lock"
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                lock = cleanup.enter_context(path.open("ab"))
                cleanup.callback(_remove, path)
                _wait_for(lock)
                break
        yield


def _wait_for(lock: IO[bytes]) -> None:
    """Take the lock, or give up after a while. It ends when its file closes or its process dies."""
    deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
    while sys.platform != "win32" and time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(_POLL_SECONDS)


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
    """The files of one kernel, one for each signature."""

    def __init__(self, module: str, function: str) -> None:
        self.module = module
        self.function = function

    def file_name(self, signature: Any, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, numpy.__version__, sys.version
        processor = context.codegen().magic_tuple()
        key = repr((_sources_digest(self.module), versions, processor, str(signature)))
        digest = hashlib.sha256(key.encode()).hexdigest()
        return f"{self.module}.{self.function}-{digest[:24]}.nbc"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled code, or None if no folder has it intact."""
        content = _read(self.file_name(sig, target_context))
        if content is None:
            return None
        symbols, code = pickle.loads(content)
        # Setting up the compiler takes longer than all the loading, and few kernels need any of it.
        if not all(llvmlite.binding.address_of_symbol(symbol) for symbol in symbols):
            target_context.refresh()
        return CompileResult._rebuild(target_context, *code)

    def save_overload(self, sig: Any, cres: Any) -> None:
        # The source with its types is slow to print, and only there to be looked at.
        code = cres._replace(type_annotation="")._reduce()
        content = pickle.dumps((_outside_symbols(cres.library._final_module), code))
        _write(self.file_name(sig, cres.target_context), content)


@functools.cache
def _sources_digest(module: str) -> str:
    sources = [_SOURCES[name] for name in sorted(modules_behind(module))]
    return hashlib.sha256("\0".join(sources).encode()).hexdigest()


def _outside_symbols(module: Any) -> list[str]:
    """The functions and variables that an LLVM module needs from the process."""
    values = [*module.functions, *module.global_variables]
    declared = [value.name for value in values if value.is_declaration]
    return [name for name in declared if not name.startswith("llvm.")]


def _read(name: str) -> bytes | None:
    """A file's content, from the first folder in which it agrees with the checksum before it."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            data = (folder / name).read_bytes()
            content = data[_CHECKSUM_BYTES:]
            if data[:_CHECKSUM_BYTES] == _checksum(name, content):
                return content
    return None


def _write(name: str, content: bytes) -> None:
    """Write to the first folder that allows it. If none does, the next process compiles."""
    for folder in _folders():
        # Other processes may be reading, so the file appears whole or not at all.
        temporary = folder / f"{uuid.uuid4().hex}.partial"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_checksum(name, content) + content)
            temporary.replace(folder / name)
            return
        except OSError:
            _remove(temporary)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
