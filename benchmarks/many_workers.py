"""A real `run` on many real Dask workers, several to a process, whose chunks sleep for a second.

On the workers, `tasks.complete` is replaced, which solves one chunk, writes it and reads it back.
Its stand-in gets the same arguments, sleeps, and returns a summary of the true shape. So the check
for room on the disk is skipped, and `check` is "off". As the workers share a few cores, their own
health checks are made rare and their garbage collector is off.

The rest is as on a queue: the plan, the scheduler in the client's process and its settings, the
case's set-up and its way to each worker, the heartbeats, and the merging of results. TLS is off
unless it is asked for. Everything listens on 127.0.0.1. scaling.py prints the tables.
"""

import asyncio
import dataclasses
import gc
import logging
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
from distributed import Client, Scheduler, Security, SpecCluster, Worker
from measure import example

import tfspde
from tfspde.cluster.batch.keys import write_keys
from tfspde.cluster.connection import quiet_logs
from tfspde.cluster.environment import WORKER_ENVIRONMENT
from tfspde.cluster.scheduler import (
    LOOPBACK,
    dashboard_options,
    space_out_heartbeats,
    starting_scheduler,
)
from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.execution import tasks
from tfspde.pipeline.execution.plan import Plan, trajectory_cost
from tfspde.pipeline.store.chunks import Chunk, Reading
from tfspde.pipeline.study.problems import study_cases

CHUNK_SECONDS = 1.0
PROCESSES = 2
STARTING_SECONDS = 120
IDLE_SECONDS = 3
# At Dask's defaults each worker wakes 62 times a second to look at itself.
RARE_HEALTH_CHECKS = {
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "2s",
    "DASK_DISTRIBUTED__ADMIN__TICK__CYCLE": "10s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "60s",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "60s",
}


class Sleeper:
    """Stands in for `tasks.complete` in one process, and notes when each sleep began."""

    def __init__(self) -> None:
        self.starts: dict[int, list[float]] = {}
        """For each thread, and so for each worker."""
        self._summary: Summary | None = None
        self._lock = threading.Lock()

    def __call__(self, chunk: Chunk, part: slice, reduction: Reduction, *unused: object) -> Summary:
        with self._lock:
            if self._summary is None:
                self._summary = summary_of_random_states(chunk, part, reduction)
        self.starts.setdefault(threading.get_ident(), []).append(time.time())
        time.sleep(CHUNK_SECONDS)
        return self._summary


def summary_of_random_states(chunk: Chunk, part: slice, reduction: Reduction) -> Summary:
    generator = np.random.default_rng(0)
    records = [
        {name: generator.random(blank.shape) for name, blank in level.items()}
        for level in chunk.blank()
    ]
    reading = Reading(records, present=np.ones(len(chunk.rows), bool), damaged=())
    summary = reduction(reading, part, chunk.rows.start)
    return dataclasses.replace(summary, computed=summary.present)


async def serve(scheduler: str, count: int, security: Security, scratch: str) -> None:
    """The program of one process of workers. It ends when they lose their scheduler."""
    logging.disable(logging.CRITICAL)
    sleeper = Sleeper()
    tasks.complete = sleeper  # type: ignore[assignment]
    workers = []
    for number in range(count):
        worker = await Worker(
            scheduler,
            name=f"{os.getpid()}-{number}",
            nthreads=1,
            host=LOOPBACK,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
            security=security,
            local_directory=scratch,
            memory_limit="4GB",
        )
        workers.append(worker)
    workers[0].sleeper = sleeper
    # Each of the workers would otherwise pay for looking through the objects of all.
    gc.disable()
    await workers[0].finished()


@contextmanager
def sleeping_cluster(workers: int, *, tls: bool = False) -> Iterator[Client]:
    """A scheduler in this process, started as for a queue, with all its workers connected."""
    with ExitStack() as stack:
        stack.enter_context(quiet_logs())
        scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        security = write_keys(Path(scratch, "keys")) if tls else Security()
        protocol = "tls" if tls else "tcp"
        options = {"host": LOOPBACK, "port": 0, "protocol": protocol, "security": security}
        options |= dashboard_options(None, print)
        with starting_scheduler(dashboard=False, scratch=scratch):
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": options}, security=security
            )
        stack.enter_context(cluster)
        space_out_heartbeats(cluster)
        client = Client(cluster, set_as_default=False)
        stack.callback(client.close)
        for share in np.array_split(range(workers), min(PROCESSES, workers)):
            process = subprocess.Popen(
                [sys.executable, __file__],
                stdin=subprocess.PIPE,
                env=os.environ | WORKER_ENVIRONMENT | RARE_HEALTH_CHECKS,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            assert process.stdin
            with process.stdin:
                pickle.dump(
                    (cluster.scheduler_address, len(share), security, scratch), process.stdin
                )
        deadline = time.monotonic() + STARTING_SECONDS
        while len(cluster.scheduler.running) < workers:
            if time.monotonic() > deadline:
                raise RuntimeError(f"the workers did not all start in {STARTING_SECONDS} s")
            time.sleep(0.1)
        yield client


def take_starts(client: Client) -> list[list[float]]:
    """For each worker that has slept since the last call, when it began to."""

    def take(dask_worker: Any) -> list[list[float]]:
        starts = list(dask_worker.sleeper.starts.values())
        dask_worker.sleeper.starts.clear()
        return starts

    scheduler = client.cluster.scheduler
    one_a_process = [scheduler.aliases[name] for name in scheduler.aliases if name.endswith("-0")]
    of_each_process = client.run(take, workers=one_a_process).values()
    return [starts for of_workers in of_each_process for starts in of_workers]


def workers_processor_seconds() -> float:
    times = [child.cpu_times() for child in psutil.Process().children()]
    return sum(each.user + each.system for each in times)


@dataclass(frozen=True)
class Heartbeats:
    a_second: float
    seconds_each: float
    """Processor time of the idle client and scheduler, with their own timers."""


def idle_heartbeats(client: Client) -> Heartbeats:
    handlers = client.cluster.scheduler.handlers
    handler = handlers["heartbeat_worker"]
    count = 0

    def counting(**message: Any) -> Any:
        nonlocal count
        count += 1
        return handler(**message)

    handlers["heartbeat_worker"] = counting
    before = time.process_time()
    time.sleep(IDLE_SECONDS)
    spent = time.process_time() - before
    handlers["heartbeat_worker"] = handler
    return Heartbeats(count / IDLE_SECONDS, spent / count)


@dataclass(frozen=True)
class Load:
    """Of one run. A worker is busy for `CHUNK_SECONDS` a chunk, however late it wakes."""

    chunks: int
    tasks: int
    call_seconds: float
    busy_in_full_swing: float
    """From when the last worker begins its first sleep until any ends its last one.

    NaN if that is less than half of the span from the first sleep to the last.
    """
    busy_first_to_last: float
    """From the start of the first sleep to the end of the last."""
    busy_whole_call: float
    """From the call of `run` until it returns."""
    scheduler_seconds: float
    """Processor time of the client and the scheduler, over the whole call."""
    worker_seconds: float
    """The same for all the workers."""


def busy_share(starts: list[list[float]], workers: int, begin: float, end: float) -> float:
    """The share of the workers' time from `begin` to `end` that lies in a sleep."""
    all_starts = np.concatenate(starts)
    inside = np.clip(all_starts + CHUNK_SECONDS, begin, end) - np.clip(all_starts, begin, end)
    return float(inside.sum() / workers / (end - begin))


def sleeping_run(client: Client, chunks_a_worker: int) -> Load:
    """One case of `nonlinear_time`, in chunks that the plan takes for a second's work."""
    workers = len(client.nthreads())
    chunks = workers * chunks_a_worker
    study = example("nonlinear_time", hurst=0.8, strength=1)
    cost = trajectory_cost(study_cases(study)[0], stepping=False)
    chunk = round(CHUNK_SECONDS / cost.seconds)
    study = study.replace(trajectories=chunks * chunk)

    run = tfspde.run  # Its imports are not timed.
    tasks_before = client.cluster.scheduler.n_tasks
    no_disk_needed = mock.patch.object(Plan, "check_disk")
    with tempfile.TemporaryDirectory() as folder, no_disk_needed, warnings.catch_warnings():
        # Random states do not converge.
        warnings.simplefilter("ignore")
        workers_before = workers_processor_seconds()
        scheduler_before = time.process_time()
        called = time.time()
        run(study, folder, client=client, chunk=chunk, check="off", progress=False)
        returned = time.time()
        scheduler_seconds = time.process_time() - scheduler_before
        worker_seconds = workers_processor_seconds() - workers_before

    starts = take_starts(client)
    sleeps = sum(map(len, starts))
    if sleeps != chunks:
        raise RuntimeError(f"{chunks} chunks took {sleeps} sleeps")
    first_starts = [each[0] for each in starts]
    last_ends = [each[-1] + CHUNK_SECONDS for each in starts]
    in_full_swing = np.nan
    if min(last_ends) - max(first_starts) >= (max(last_ends) - min(first_starts)) / 2:
        in_full_swing = busy_share(starts, workers, max(first_starts), min(last_ends))
    return Load(
        chunks=chunks,
        # One more task sets the case up.
        tasks=client.cluster.scheduler.n_tasks - tasks_before - 1,
        call_seconds=returned - called,
        busy_in_full_swing=in_full_swing,
        busy_first_to_last=busy_share(starts, workers, min(first_starts), max(last_ends)),
        busy_whole_call=busy_share(starts, workers, called, returned),
        scheduler_seconds=scheduler_seconds,
        worker_seconds=worker_seconds,
    )


if __name__ == "__main__":
    asyncio.run(serve(*pickle.load(sys.stdin.buffer)))
