"""Keeps the wanted number of jobs in the queue, and decides when that has become hopeless.

Dask's `scale` does not replace a job that ends, and `adapt` stalls when jobs of several processes
retire. Neither can tell a job that waits from one that has failed.
"""

import math
import os
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path

from tfspde.cluster.batch.listings import JobStatus
from tfspde.cluster.batch.retirement import Retirement
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.settings import QueueSettings
from tfspde.cluster.batch.submitter import Refused, Submitter, Ticket
from tfspde.cluster.connection import Notify
from tfspde.cluster.errors import ClusterError

FAILED_JOBS_ALLOWED = 3
# With the pauses between them, these outlast a restart of the queue's controller.
REFUSALS_ALLOWED = 8
LONGEST_PAUSE = 300.0
LONGEST_POLL_INTERVAL = 30.0


@dataclass
class Job:
    name: str
    ticket: Ticket
    status: JobStatus
    started: float | None = None
    first_connected: float | None = None
    last_connected: float = -math.inf
    unlisted_since: float | None = None
    retirement: Future[None] | None = None


@dataclass
class Slot:
    """The place of one job, with the bad luck it has had in a row."""

    job: Job | None = None
    failures: int = 0
    ran_in_vain: bool = False


class Supervisor:
    """Call `step` a few times a second, from one thread. Any thread may read `summary`."""

    def __init__(
        self,
        settings: QueueSettings,
        rendezvous: Rendezvous,
        submitter: Submitter,
        retirement: Retirement,
        notify: Notify,
    ) -> None:
        self.summary = ""
        self._settings = settings
        self._rendezvous = rendezvous
        self._submitter = submitter
        self._retirement = retirement
        self._notify = notify
        self._slots = [Slot() for _ in range(settings.jobs)]
        self._submitted = 0
        self._refusals = 0
        self._connected: set[str] = set()
        self._ever_connected = False
        self._status_works = True
        self._last_change = self._last_poll = self._next_submission = -math.inf

    def step(self, now: float) -> bool:
        """Look after the jobs, submitting one at most. Return whether one was submitted.

        Raises `ClusterError` when there is no prospect of workers.
        """
        connected = self._retirement.jobs()
        if connected != self._connected:
            self._connected, self._last_change = connected, now
        self._poll(now)
        for slot in self._slots:
            if slot.job is not None:
                self._review(slot, slot.job, now)
        submitted = self._submit(now)
        self.summary = self._summarise()
        return submitted

    def _jobs(self) -> list[Job]:
        return [slot.job for slot in self._slots if slot.job is not None]

    def _poll(self, now: float) -> None:
        # The queue is shared: it is asked only about jobs without workers, and ever less often.
        jobs = [job for job in self._jobs() if job.name not in self._connected]
        interval = min(max((now - self._last_change) / 4, 1.0), LONGEST_POLL_INTERVAL)
        if not jobs or now - self._last_poll < interval:
            return
        self._last_poll = now
        try:
            listed = self._submitter.status([job.ticket for job in jobs])
        except Refused as error:
            if self._status_works:
                self._notify(f"{error}; asking again later")
            self._status_works = False
            return
        self._status_works = True
        for job in jobs:
            if job.ticket in listed:
                job.status, job.unlisted_since = listed[job.ticket], None
            elif job.unlisted_since is None and job.started is None:
                # A queue may take a moment to list a new job.
                job.unlisted_since = now
            elif job.unlisted_since is None or now - job.unlisted_since >= 10:
                job.status = JobStatus("ended")

    def _review(self, slot: Slot, job: Job, now: float) -> None:
        if job.name in self._connected:
            job.status, job.last_connected = JobStatus("running"), now
            if job.first_connected is None:
                job.first_connected = now
            slot.failures, slot.ran_in_vain, self._ever_connected = 0, False, True
        if job.status.phase == "waiting":
            # It may have been put back in the queue, and then starts afresh.
            job.started = job.first_connected = None
        elif job.status.phase == "running" and job.started is None:
            job.started = now

        if job.retirement is not None:
            if job.retirement.done():
                self._replace(slot, job, "has retired")
        elif job.status.phase == "cancelled":
            self._replace(slot, job, "was cancelled")
        elif job.status.phase == "ended":
            ended = f"ended ({job.status.detail})" if job.status.detail else "ended"
            if job.first_connected is None:
                self._fail(slot, job, f"{ended} before any of its workers connected", now)
            else:
                self._replace(slot, job, f"{ended}; its log is {self._rendezvous.log(job.name)}")
        elif job.started is not None:
            timeout = self._settings.connect_timeout
            if now - max(job.started, job.last_connected) > timeout:
                what = f"ran for {timeout:g}s (connect_timeout) with no worker connected"
                self._fail(slot, job, what, now)
            elif job.name in self._connected and now >= self._retirement_time(job):
                job.retirement = self._retirement.retire(job.name)

    def _retirement_time(self, job: Job) -> float:
        assert job.started is not None and job.first_connected is not None
        walltime, lifetime = self._settings.walltime, self._settings.lifetime
        time = math.inf if lifetime is None else job.first_connected + lifetime
        if walltime is not None:
            margin = min(max(walltime / 10, 60), walltime / 3, 600)
            time = min(time, job.started + walltime - margin)
        return time

    def _replace(self, slot: Slot, job: Job, what: str) -> None:
        self._submitter.cancel(job.ticket)
        slot.job = None
        self._notify(f"Replacing job {job.ticket.id}, which {what}")

    def _fail(self, slot: Slot, job: Job, what: str, now: float) -> None:
        log = self._rendezvous.log(job.name)
        slot.failures += 1
        # Without a sign that it ran, it may just have been deleted from the queue.
        slot.ran_in_vain |= job.started is not None or bool(job.status.detail) or log.exists()
        never_worked = not self._ever_connected and all(s.ran_in_vain for s in self._slots)
        if never_worked or (slot.failures >= FAILED_JOBS_ALLOWED and not self._connected):
            raise ClusterError(f"Job {job.ticket.id} {what}.\n{self._diagnosis(log)}")
        self._replace(slot, job, f"{what}; its log is {log}")
        self._next_submission = now + _pause(slot.failures)

    def _diagnosis(self, log: Path) -> str:
        try:
            with log.open("rb") as file:
                file.seek(max(os.fstat(file.fileno()).st_size - 4000, 0))
                tail = file.read().decode(errors="replace").splitlines()[-10:]
        except OSError:
            return f"It left no log at {log}. Check that the nodes can write to log_directory."
        contents = "\n    ".join(["ends:", *tail]) if tail else "is empty."
        return (
            f"Its log, {log}, {contents}\n"
            "Check that the prologue and python work on the nodes, and that the nodes can reach "
            f"{self._rendezvous.address}; interface or host chooses that address."
        )

    def _submit(self, now: float) -> bool:
        free = [slot for slot in self._slots if slot.job is None]
        if not free or now < self._next_submission:
            return False
        name = f"job{self._submitted + 1}"
        try:
            ticket = self._submitter.submit(self._rendezvous, name)
        except Refused as error:
            # A cap on jobs per user is no reason to stop those that were admitted.
            self._refusals += 1
            if not self._submitted or (self._refusals > REFUSALS_ALLOWED and not self._jobs()):
                raise
            if self._refusals == 1:
                self._notify(f"{str(error).splitlines()[0]}; trying again later")
            self._next_submission = now + _pause(self._refusals)
            return False
        free[0].job = Job(name, ticket, JobStatus("waiting"))
        self._submitted += 1
        self._refusals, self._last_change = 0, now
        return True

    def _summarise(self) -> str:
        jobs = self._jobs()
        retiring = sum(job.retirement is not None for job in jobs)
        staying = [job for job in jobs if job.retirement is None]
        running = [job.name in self._connected for job in staying if job.status.phase == "running"]
        waiting = [job.status for job in staying if job.status.phase == "waiting"]
        reason = next((f" ({status.detail})" for status in waiting if status.detail), "")
        if not self._status_works:
            reason = " (which does not answer)"
        counts = [
            (running.count(True), "running"),
            (running.count(False), "running with no worker connected"),
            (retiring, "finishing tasks to retire"),
            (len(waiting), f"waiting in the queue{reason}"),
            (len(self._slots) - len(jobs), "to be submitted"),
        ]
        (count, first), *rest = [pair for pair in counts if pair[0]]
        parts = [f"{count} {'job' if count == 1 else 'jobs'} {first}"]
        return ", ".join(parts + [f"{count} {text}" for count, text in rest])


def _pause(failures: int) -> float:
    return min(2.0 ** min(failures, 16), LONGEST_PAUSE)
