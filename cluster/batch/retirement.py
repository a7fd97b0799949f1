"""The scheduler's workers, seen job by job from another thread."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import WorkerState

_POLL_SECONDS = 0.1
# Time for the client to fetch a worker's last result.
_FETCH_SECONDS = 0.5


class Retirement:
    """Tells which jobs have workers, and dismisses a job's workers without losing their tasks."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def jobs(self) -> set[str]:
        """The names of the jobs that have a worker connected."""
        # Copying a plain dict is atomic, which walking `scheduler.workers` is not.
        return {_job_of(name) for name in self._scheduler.aliases.copy()}

    def retire(self, job: str) -> Future[None]:
        """Let the job's workers finish the tasks they are running, then dismiss them.

        Dask's own `--lifetime` abandons the running task, so a task longer than the lifetime
        would never finish. Here only the walltime cuts one short.
        """
        loop = self._scheduler.loop.asyncio_loop  # type: ignore[attr-defined]
        return asyncio.run_coroutine_threadsafe(self._retire(job), loop)

    async def _retire(self, job: str) -> None:
        scheduler = self._scheduler
        stimulus = f"retire-{job}"
        # More of the job's workers may connect while the first ones finish.
        while workers := self._workers_of(job):
            await asyncio.gather(*(self._drain(worker, stimulus) for worker in workers))
            addresses = [worker.address for worker in workers]
            # This hands their data to other workers. If there are none, it is recomputed later.
            await scheduler.retire_workers(addresses, close_workers=True, stimulus_id=stimulus)
            for address in addresses:
                await scheduler.remove_worker(address, expected=True, stimulus_id=stimulus)

    def _workers_of(self, job: str) -> list[WorkerState]:
        workers = self._scheduler.workers.values()
        return [worker for worker in workers if _job_of(worker.name) == job]

    async def _drain(self, worker: WorkerState, stimulus: str) -> None:
        """Keep new tasks from a worker, and wait until it has finished those that it runs."""
        # A result that other tasks wait for may be lost with this job. Unless one of them gets to
        # start, each job in turn could spend its whole life on computing it again.
        awaited = {task for task in worker.processing if task.waiters}
        await self._wait_while(worker, lambda: awaited & worker.processing)
        if not self._is_connected(worker):
            return
        self._scheduler.handle_worker_status_change("closing_gracefully", worker, stimulus)
        self._scheduler.worker_send(
            worker.address,
            {"op": "worker-status-change", "status": "closing_gracefully", "stimulus_id": stimulus},
        )
        # `executing` comes with heartbeats, and the next one may predate the message above.
        await self._next_heartbeat(worker)
        await self._next_heartbeat(worker)
        await self._wait_while(worker, lambda: worker.executing)
        await asyncio.sleep(_FETCH_SECONDS)

    async def _next_heartbeat(self, worker: WorkerState) -> None:
        last_seen = worker.last_seen
        await self._wait_while(worker, lambda: worker.last_seen == last_seen)

    async def _wait_while(self, worker: WorkerState, condition: Callable[[], object]) -> None:
        """Wait until the condition is false, or the worker has gone."""
        while self._is_connected(worker) and condition():
            await asyncio.sleep(_POLL_SECONDS)

    def _is_connected(self, worker: WorkerState) -> bool:
        return self._scheduler.workers.get(worker.address) is worker


def _job_of(worker_name: object) -> str:
    """The name of a worker's job: job3 for job3-0."""
    return str(worker_name).split("-")[0]
