"""Sharing the work on a basis between threads, with a result that does not depend on how many.

BLAS rounds differently with each number of threads. So it is held to one, and the threads that it
was allowed take whole pieces of the work instead.
"""

import contextlib
import contextvars
import functools
import importlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from tfspde.spde.space.domains.libraries import library

# A thread's slice of the largest basis takes about 0.6 GB.
_MAX_THREADS = 6

Piece = TypeVar("Piece")
Result = TypeVar("Result")


class _Sharing(NamedTuple):
    threads: int
    blas: Any
    """threadpoolctl's controller."""


_sharing: contextvars.ContextVar[_Sharing | None] = contextvars.ContextVar("sharing", default=None)
# BLAS's limit holds for the whole process, so one caller at a time may set it and put it back.
_holding_blas = threading.RLock()


@contextlib.contextmanager
def threads_in_place_of_blas() -> Iterator[None]:
    """Within this block BLAS has one thread, and `in_threads` has those that BLAS had."""
    import psutil

    importlib.import_module("scipy.linalg")  # It brings a BLAS of its own.
    with _holding_blas:
        blas = library("threadpoolctl").ThreadpoolController().select(user_api="blas")
        limits = [each["num_threads"] for each in blas.info()]
        allowed = min(limits, default=psutil.cpu_count() or 1)
        token = _sharing.set(_Sharing(min(allowed, _MAX_THREADS), blas))
        try:
            with blas.limit(limits=1):
                yield
        finally:
            _sharing.reset(token)


def in_threads(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> Iterator[Result]:
    """The function's results, in order. The first pieces begin while later ones are being made."""
    sharing = _sharing.get()
    if sharing is None or sharing.threads == 1:
        yield from map(function, pieces)
        return
    # A BLAS that is built on OpenMP has a limit for each thread.
    hold_blas = functools.partial(sharing.blas.limit, limits=1)
    pool = ThreadPoolExecutor(sharing.threads, "basis", initializer=hold_blas)
    try:
        yield from pool.map(function, pieces)
    finally:
        pool.shutdown(cancel_futures=True)
