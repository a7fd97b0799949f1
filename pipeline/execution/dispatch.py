"""Feeding tasks to Dask or to threads a few at a time, and handing back their results in order."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, InvalidStateError, wait
from typing import Any, TypeVar

from tfspde.pipeline.errors import RunError

Result = TypeVar("Result")
Job = Generator[Future[Any], Any, Result]
"""Yields each future that it waits for, is sent its result or thrown its error, and returns."""

# Results that wait for a slow one before them are small, but their number is bounded too.
_MAX_WAITING = 4096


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

    # Never cancelled itself: Dask gathers several results at once, and would leave loose ends.
    async def fetch() -> None:
        with contextlib.suppress(InvalidStateError):
            try:
                outcome.set_result(await task)
            except CancelledError:
                message = "Dask cancelled a task; the connection to its scheduler may be lost"
                outcome.set_exception(RunError(message))
            except BaseException as error:
                outcome.set_exception(error)

    client.loop.add_callback(fetch)
    return outcome


def in_order(
    jobs: Iterable[Job[Result]],
    window: Callable[[], int],
    tick: Callable[[], object] = lambda: None,
) -> Generator[Result]:
    """Run at most `window()` jobs at once. `tick` is called at least twice a second.

    The order makes sums the same to the last bit for any number of workers.
    """
    numbered = enumerate(jobs)
    running: dict[Future[Any], tuple[int, Job[Result]]] = {}
    finished: dict[int, Result] = {}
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
        except StopIteration as stop:
            finished[number] = stop.value

    try:
        while True:
            if len(finished) < _MAX_WAITING:
                room = max(0, window() - len(running))
                for number, job in itertools.islice(numbered, room):
                    resume(number, job, None)
            if not running and not finished:
                return
            for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                resume(*running.pop(future), future)
            while due in finished:
                yield finished.pop(due)
                due += 1
            tick()
    finally:
        for future in running:
            future.cancel()


def single(future: Callable[[], Future[Result]]) -> Job[Result]:
    """A job of one task, which `future` starts."""
    return (yield future())
