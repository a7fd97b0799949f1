"""Sending tasks to a Dask cluster, and fetching their results, many at a time.

Messages are what limits a scheduler, and most of them serve many tasks as well as one.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from tfspde.cluster.dask_internals import Call, has_ended, submit_to_any_workers
from tfspde.pipeline.execution.dispatch import Result, cluster_window, settle

# With each further so many threads, one more result may lie on each until all are fetched together.
# A smaller cluster has each result fetched at once.
_THREADS_A_HELD_RESULT = 64
_MAX_HELD_A_THREAD = 4
_MAX_HELD_SECONDS = 10.0


class Batches:
    """The tasks of one pass over a store. `window` and `send` are for `in_order`."""

    def __init__(self, client: Any, threads: Callable[[], int]) -> None:
        """`threads` tells how many tasks the cluster can run at once."""
        self.client = client
        self._threads = threads
        self._unsent: list[tuple[Call, Future[Any]]] = []
        self._results_a_fetch = 0
        # The rest belongs to the client's event loop.
        self._unfinished = 0
        self._held = 0
        self._next_fetch = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None

    def window(self) -> int:
        """Adapt to the cluster's size, and give how many tasks to keep on it, ended ones too."""
        threads = self._threads()
        held_a_thread = min(threads // _THREADS_A_HELD_RESULT, _MAX_HELD_A_THREAD)
        self._results_a_fetch = held_a_thread * threads
        return cluster_window(threads) + self._results_a_fetch

    def add(self, function: Callable[..., Result], *arguments: object) -> Future[Result]:
        """A task for the next `send`. Cancelling the future lets go of the task."""
        outcome: Future[Result] = Future()
        self._unsent.append((Call(function, arguments), outcome))
        return outcome

    def send(self) -> None:
        if not self._unsent:
            return
        calls, outcomes = zip(*self._unsent, strict=True)
        self._unsent = []
        for task, outcome in zip(submit_to_any_workers(self.client, calls), outcomes, strict=True):
            self._follow(task, outcome)

    def _follow(self, task: Any, outcome: Future[Any]) -> None:
        outcome.add_done_callback(lambda _: task.release())
        self.client.loop.add_callback(lambda: settle(outcome, self._result_of(task)))

    async def _result_of(self, task: Any) -> Any:
        """Wait until a task has ended, and then until enough others have, or for a while."""
        self._unfinished += 1
        await has_ended(task)
        self._unfinished -= 1
        self._held += 1

        next_fetch = self._next_fetch
        has_result = task.status == "finished"
        if not has_result or not self._unfinished or self._held >= self._results_a_fetch:
            self._fetch_held()
        elif self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_MAX_HELD_SECONDS, self._fetch_held)
        await next_fetch.wait()
        return await task

    def _fetch_held(self) -> None:
        """Dask joins the fetches that start at the same time into one."""
        self._next_fetch.set()
        self._next_fetch = asyncio.Event()
        self._held = 0
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
