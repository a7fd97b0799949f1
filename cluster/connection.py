"""What every kind of cluster hands to its caller, and the steps they share to get there."""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tfspde.cluster.errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

Notify = Callable[[str], None]
"""Shows the user one line."""

SILENT_SECONDS = 20.0
"""After this long without a word, a wait looks like a hang."""


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def waiting_for(what: str, notify: Notify) -> Iterator[None]:
    """Say what the block waits for, if it takes long enough to look like a hang."""
    timer = threading.Timer(SILENT_SECONDS, notify, [f"Waiting for {what}"])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@dataclass(frozen=True)
class Connection:
    """A client, and a way to ask whether waiting on it is still worthwhile.

    The client is not Dask's default one: pass it, or its `loop`, to whatever needs it.
    """

    client: Client
    _state: Callable[[], str]
    """Gives the state for `check`, or raises `ClusterError`."""

    def check(self) -> str:
        """Return a short state for a progress line, which is empty when there is nothing to say.

        Never blocks. Raises `ClusterError` when the run cannot go on.
        """
        if self.client.status != "running":
            raise ClusterError("The connection to the Dask scheduler was lost.")
        return self._state()


@contextmanager
def quiet_logs() -> Iterator[None]:
    """Silence Dask in this process.

    It logs a traceback for every worker that goes away, which is routine here. What matters
    reaches the caller through futures and `Connection.check`.
    """
    import distributed  # noqa: F401  (the import installs the handlers)

    with ExitStack() as stack:
        for name in ("distributed", "bokeh", "tornado", "tornado.application"):
            for handler in logging.getLogger(name).handlers:
                stack.callback(handler.setLevel, handler.level)
                handler.setLevel(logging.CRITICAL + 1)
        yield
