"""Where and how a run computes: its options, and the cluster that they name."""

from __future__ import annotations

import numbers
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from tfspde.pipeline.errors import InputError, RunError
from tfspde.pipeline.execution.check_budget import AUTO, valid_check
from tfspde.pipeline.execution.compiling import hearing_the_workers
from tfspde.pipeline.execution.cores import chosen_limit, local_limit, usable_cores
from tfspde.pipeline.execution.dispatch import cluster_window, in_order, single, submit
from tfspde.pipeline.execution.plan import MAX_CHUNK, machine_memory, parse_size
from tfspde.pipeline.execution.progress import notify, stay_quiet
from tfspde.pipeline.study.toml import read_clean_toml
from tfspde.spde.kernels import notice

if TYPE_CHECKING:
    from distributed import Client

    from tfspde.cluster import Connection, QueueSettings

MAX_LOCAL_WORKERS = 1024
_MAX_GIVEN_CHUNK = 2**10 * MAX_CHUNK
_PLACES = ("client", "workers", "cluster", "scheduler")


def _check_count(name: str, value: object, most: int) -> None:
    if value is None:
        return
    if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} = {value!r} must be a whole number from 1 to {most}")


@dataclass
class Compute(ExitStack):
    """The cluster starts when it is first needed, and ends with the `with` block."""

    client: Client | None = None
    workers: int | None = None
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None
    scheduler: str | None = None
    dashboard: str | None = None
    chunk: int | None = None
    memory: str | int | None = None
    stepping: bool = False
    progress: bool = True
    overwrite: bool = False
    check: str = AUTO
    _connection: Connection | None = field(default=None, init=False)
    _thread_count: int = field(default=0, init=False)
    _threads_counted_at: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        ExitStack.__init__(self)
        valid_check(self.check)
        places = [name for name in _PLACES if getattr(self, name) is not None]
        if len(places) > 1:
            raise InputError(f"{' and '.join(places)} each say where to compute; give one of them")
        _check_count("workers", self.workers, MAX_LOCAL_WORKERS)
        _check_count("chunk", self.chunk, _MAX_GIVEN_CHUNK)

    def __enter__(self) -> Self:
        self.enter_context(notice.sent_to(self._say_compiling))
        return self

    def _say_compiling(self) -> None:
        if self.progress:
            notice.show(notify)

    @property
    def notify(self) -> Callable[[str], None]:
        return notify if self.progress else stay_quiet

    @cached_property
    def queue(self) -> QueueSettings | None:
        if self.cluster is None:
            return None
        from tfspde.cluster import queue_settings

        given = self.cluster
        return queue_settings(given if isinstance(given, Mapping) else read_clean_toml(Path(given)))

    @property
    def budget(self) -> int:
        """The most memory that a worker may use."""
        if self.memory is not None:
            return parse_size(self.memory)
        if self.queue is not None:
            return self.queue.worker_memory
        if self.client is not None or self.scheduler is not None:
            limited = [worker for worker in self._workers() if worker["memory_limit"]]
            limits = [worker["memory_limit"] // worker["nthreads"] for worker in limited]
            return min(limits, default=machine_memory())
        return machine_memory() // (self.workers or 1)

    def _workers(self) -> list[dict[str, Any]]:
        return list(self.connect(0).client.scheduler_info(n_workers=-1)["workers"].values())

    def worker_count(self, task_bytes: int) -> int:
        """By default one for each core, or as many as fit in memory."""
        if self.queue is not None:
            return self.queue.workers
        if self.client is not None or self.scheduler is not None:
            return max(1, self.threads())
        from dask.system import CPU_COUNT

        return self.workers or max(1, min(CPU_COUNT, machine_memory() // max(task_bytes, 1)))

    def threads_a_task(self, tasks: int, task_bytes: int) -> int:
        """The cores that each of so many tasks has to itself, even if all meet on one machine."""
        limit = chosen_limit()
        if self.queue is not None:
            cores = self.queue.cores
        elif self.client is not None or self.scheduler is not None:
            # Whose the other cores of a worker's machine are is not known.
            cores = min((worker["nthreads"] for worker in self._workers()), default=1)
        else:
            cores = min(self.workers or MAX_LOCAL_WORKERS, usable_cores())
            tasks = min(tasks, self.worker_count(task_bytes))
            limit = local_limit()
        return max(1, min(cores // tasks, limit or cores))

    def connect(self, task_bytes: int) -> Connection:
        if self._connection is None:
            self._connection = self._new_connection(task_bytes)
            if self.progress:
                client = self._connection.client
                self.enter_context(hearing_the_workers(client, self._say_compiling))
        return self._connection

    def _new_connection(self, task_bytes: int) -> Connection:
        from tfspde import cluster

        if self.client is not None:
            # Nothing is known of the state of a user's own cluster.
            return cluster.Connection(self.client, lambda: "")
        if self.scheduler is not None:
            started = cluster.running_cluster(self.scheduler, notify=self.notify)
        elif self.queue is not None:
            started = cluster.queue_cluster(
                self.queue, dashboard=self.dashboard, notify=self.notify
            )
        else:
            count = self.worker_count(task_bytes)
            started = cluster.local_cluster(count, dashboard=self.dashboard, notify=self.notify)
        return self.enter_context(started)

    def threads(self) -> int:
        """How many tasks the cluster can run at once, as of the last second."""
        if not self._thread_count or time.monotonic() - self._threads_counted_at > 1:
            try:
                self._thread_count = sum(self.connect(0).client.nthreads().values())
            except OSError as error:
                raise RunError(f"the connection to the Dask scheduler is lost: {error}") from None
            self._threads_counted_at = time.monotonic()
        return self._thread_count

    def map(self, function: Callable[..., Any], items: Sequence[tuple[Any, ...]]) -> list[Any]:
        """A task for each tuple of arguments, on the cluster, which is watched while they run."""
        connection = self.connect(0)
        jobs = (single(partial(submit, connection.client, function, *item)) for item in items)
        return list(in_order(jobs, lambda: cluster_window(self.threads()), connection.check))
