"""The scheduler's workers, seen job by job from another thread."""

from __future__ import annotations

import asyncio
from concurrent.futures import Future
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Scheduler
    from distributed.scheduler import WorkerState


class Retirement:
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
        while workers := [w for w in scheduler.workers.values() if _job_of(w.name) == job]:
            await asyncio.gather(*(self._drain(worker, stimulus) for worker in workers))
            addresses = [worker.address for worker in workers]
            # This hands their data to other workers. If there are none, it is recomputed later.
            await scheduler.retire_workers(addresses, close_workers=True, stimulus_id=stimulus)
            for address in addresses:
                await scheduler.remove_worker(address, expected=True, stimulus_id=stimulus)

    async def _drain(self, worker: WorkerState, stimulus: str) -> None:
        scheduler = self._scheduler

        def present() -> bool:
            return scheduler.workers.get(worker.address) is worker

        # A result that other tasks wait for may be lost with this job. Unless one of them gets to
        # start, each job in turn could spend its whole life on computing it again.
        awaited = {task for task in worker.processing if task.waiters}
        while present() and awaited & worker.processing:
            await asyncio.sleep(0.1)
        if not present():
            return
        scheduler.handle_worker_status_change("closing_gracefully", worker, stimulus)
        scheduler.worker_send(
            worker.address,
            {"op": "worker-status-change", "status": "closing_gracefully", "stimulus_id": stimulus},
        )
        # `executing` comes with heartbeats, and the next one may predate the message above.
        for _ in range(2):
            seen = worker.last_seen
            while present() and worker.last_seen == seen:
                await asyncio.sleep(0.1)
        while present() and worker.executing:
            await asyncio.sleep(0.1)
        # Time for the client to fetch the last result.
        await asyncio.sleep(0.5)


def _job_of(worker_name: object) -> str:
    return str(worker_name).split("-")[0]
