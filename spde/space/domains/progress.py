"""Telling a caller how a long computation of a basis is getting on."""

import contextlib
import contextvars
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

# Seconds before the first line, and between lines. A quick basis says nothing.
_PAUSE = 3.0


@dataclass
class _Listener:
    notify: Callable[[str], None]
    quiet_since: float


# Not an argument, since a basis is cached by its arguments.
_listener: contextvars.ContextVar[_Listener | None] = contextvars.ContextVar("basis", default=None)


@contextlib.contextmanager
def reporting_to(notify: Callable[[str], None]) -> Iterator[None]:
    """Within this block, `report` passes a line to `notify` every few seconds."""
    token = _listener.set(_Listener(notify, time.monotonic()))
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str) -> None:
    listener = _listener.get()
    if listener and time.monotonic() - listener.quiet_since >= _PAUSE:
        listener.notify(f"eigenbasis: {stage}")
        listener.quiet_since = time.monotonic()
