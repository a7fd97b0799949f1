"""Feeding tasks to Dask or to threads a few at a time, and handing back their results in order."""

import contextlib
import itertools
import queue
from collections.abc import Awaitable, Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, InvalidStateError
from typing import Any, TypeVar

from tfspde.pipeline.errors import RunError

Result = TypeVar("Result")
Job = Generator[Future[Any], Any, Result]
"""Yields each future that it waits for, is sent its result or thrown its error, and returns."""

# Results that wait for a slow one before them are small, but their number is bounded too.
_MAX_WAITING = 4096
_TICK_SECONDS = 0.5


def cluster_window(threads: int) -> int:
    """How many tasks to keep in flight on a cluster that runs `threads` at once."""
    return 3 * threads + 2


def submit(client: Any, function: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Run a task on a Dask cluster. Cancelling the future lets go of the task.

    Dask's own `client.get_executor()` fails or hangs if a worker dies while its result is fetched.
    """
    task = client.submit(function, *arguments, pure=False)
    outcome: Future[Result] = Future()
    outcome.add_done_callback(lambda _: task.release())
    client.loop.add_callback(settle, outcome, task)
    return outcome


async def settle(outcome: Future[Result], awaited: Awaitable[Result]) -> None:
    """Give a future what comes of waiting for Dask, unless it has been cancelled by then.

    The wait is never cancelled: Dask gathers several results at once, and would leave loose ends.
    """
    with contextlib.suppress(InvalidStateError):
        try:
            outcome.set_result(await awaited)
        except CancelledError:
            message = "Dask cancelled a task; the connection to its scheduler may be lost"
            outcome.set_exception(RunError(message))
        except BaseException as error:
            outcome.set_exception(error)


def in_order(
    jobs: Iterable[Job[Result]],
    window: Callable[[], int],
    tick: Callable[[], object] = lambda: None,
    send: Callable[[], object] = lambda: None,
) -> Generator[Result]:
    """Run at most `window()` jobs at once. `tick` is called at least twice a second.

    `send` is called before each wait, for jobs whose tasks do not start by themselves.
    The order makes sums the same to the last bit for any number of workers.
    """
    numbered = enumerate(jobs)
    running: dict[Future[Any], tuple[int, Job[Result]]] = {}
    finished: dict[int, Result] = {}
    # `concurrent.futures.wait` would go through all that are running, each time that one ends.
    ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    due = 0

    def resume(number: int, job: Job[Result], future: Future[Any] | None) -> None:
        """Hand a job what it waited for, or start it."""
        try:
            if future is None:
                awaited = next(job)
            elif error := future.exception():
                awaited = job.throw(error)
            else:
                awaited = job.send(future.result())
            running[awaited] = number, job
            awaited.add_done_callback(ended.put)
        except StopIteration as stop:
            finished[number] = stop.value

    try:
        while True:
            most = window()
            if len(finished) < _MAX_WAITING + most:
                room = max(0, most - len(running))
                for number, job in itertools.islice(numbered, room):
                    resume(number, job, None)
            if not running and not finished:
                return
            send()
            for future in _all_of(ended, _TICK_SECONDS if running else 0):
                resume(*running.pop(future), future)
            while due in finished:
                yield finished.pop(due)
                due += 1
            tick()
    finally:
        for future in running:
            future.cancel()


def _all_of(ended: queue.SimpleQueue[Future[Any]], seconds: float) -> list[Future[Any]]:
    """Empty the queue, after waiting up to so long for its first entry."""
    futures = []
    with contextlib.suppress(queue.Empty):
        futures.append(ended.get(timeout=seconds))
        while True:
            futures.append(ended.get_nowait())
    return futures


def single(future: Callable[[], Future[Result]]) -> Job[Result]:
    """A job of one task, which `future` starts."""
    return (yield future())
