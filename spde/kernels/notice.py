"""The line that says why a first run takes longer. Importing this does not import numba."""

import contextlib
import sys
from collections.abc import Callable, Iterator

LINE = "compiling the solver's loops, once: later runs will start sooner"

# Shared by all threads, since any of those that work on a trajectory may be the one that compiles.
_listeners: list[Callable[[], None]] = []
_shown = False


def announce() -> None:
    """Tell the latest listener that a kernel must be compiled, or with none show the line."""
    latest = [show, *_listeners][-1]
    latest()


def _to_stderr(line: str) -> None:
    if sys.stderr is not None:
        print(f"tfspde: {line}", file=sys.stderr, flush=True)


def show(write: Callable[[str], None] = _to_stderr) -> None:
    """Write the line, unless this process has done so before."""
    global _shown
    if _shown:
        return
    _shown = True
    with contextlib.suppress(OSError, ValueError):  # A closed stream must not end a run.
        write(LINE)


@contextlib.contextmanager
def sent_to(listener: Callable[[], None]) -> Iterator[None]:
    """Within this, call `listener` for each kernel that must be compiled, and show nothing."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
