"""Postpones Ctrl-C over the short stretches in which Dask cannot take it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def signals_held() -> Iterator[None]:
    """Deliver at the end of the block the signals whose handlers might raise inside it.

    An exception in the constructor of a Dask cluster or client leaves it half built and out of
    reach, and its finalizer can then wait for ever.
    """
    received: list[int] = []
    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                    number = getattr(signal, name, None)
                    if number is not None and callable(handler := signal.getsignal(number)):
                        stack.callback(signal.signal, number, handler)
                        signal.signal(number, lambda caught, _: received.append(caught))
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


def uninterrupted(close: Callable[..., object]) -> None:
    """Close a Dask cluster or client. The timeout bounds how long signals are held."""
    with signals_held():
        close(timeout=30)
