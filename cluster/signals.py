"""Postpones Ctrl-C over the short stretches in which Dask cannot take it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Closing holds signals back, so it must not take for ever.
_CLOSE_SECONDS = 30


@contextmanager
def signals_held() -> Iterator[None]:
    """Deliver at the end of the block the signals whose handlers might raise inside it.

    An exception in the constructor of a Dask cluster or client leaves it half built and out of
    reach, and its finalizer can then wait for ever.
    """
    received: list[int] = []
    try:
        with ExitStack() as stack:
            for number in _signals_with_python_handlers():
                stack.callback(signal.signal, number, signal.getsignal(number))
                signal.signal(number, lambda caught, frame: received.append(caught))
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


def uninterrupted(close: Callable[..., object]) -> None:
    """Call the `close` of a Dask cluster or client, and hold signals back until it returns."""
    with signals_held():
        close(timeout=_CLOSE_SECONDS)


def _signals_with_python_handlers() -> list[int]:
    """The signals to stop that could raise an exception in this thread."""
    if threading.current_thread() is not threading.main_thread():
        return []
    # Windows has no SIGHUP.
    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    numbers = [getattr(signal, name) for name in names]
    return [number for number in numbers if callable(signal.getsignal(number))]
