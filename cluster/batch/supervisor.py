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
from tfspde.cluster.batch.queues import QUEUES
from tfspde.cluster.batch.retirement import Retirement
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.settings import QueueSettings
from tfspde.cluster.batch.submitter import Refused, Submitter, Ticket
from tfspde.cluster.connection import Notify
from tfspde.cluster.errors import ClusterError

# All times are in seconds.
FAILED_JOBS_ALLOWED = 3
"""In a row in one slot, while no worker is connected."""
REFUSALS_ALLOWED = 8
"""With the pauses between them, these outlast a restart of the queue's controller."""
LONGEST_PAUSE = 300.0

# The queue is shared, so it is asked ever less often: after this share of the time since the jobs
# last changed, within these limits.
_POLL_SHARE = 0.25
_SHORTEST_POLL_INTERVAL = 1.0
LONGEST_POLL_INTERVAL = 30.0
# A queue may take this long to list a new job.
_LISTING_DELAY = 10

# A job retires this share of its time limit early, so that its last tasks can finish. That is kept
# within these limits, but never takes over a third of a short job.
_MARGIN_SHARE = 0.1
_SHORTEST_MARGIN = 60
_LONGEST_MARGIN = 600

# How much of a failed job's log a message shows.
_TAIL_BYTES = 4000
_TAIL_LINES = 10


@dataclass
class Job:
    """A job in the queue. Its times are on the clock that `Supervisor.step` is given."""

    name: str
    ticket: Ticket
    status: JobStatus
    started: float | None = None
    """When it was first seen to run."""
    first_connected: float | None = None
    last_connected: float = -math.inf
    unlisted_since: float | None = None
    """When the queue first left out this job, which had not yet started."""
    listed_as_running: bool = False
    """Whether the queue has said so since it started. Its workers may connect before that."""
    deadline: float | None = None
    """When it reaches its time limit, if the queue has told."""
    retirement: Future[None] | None = None
    """Set once it is told to retire, and done once its workers are dismissed."""


@dataclass
class Slot:
    """The place of one job, with the bad luck it has had in a row."""

    job: Job | None = None
    failures: int = 0
    ran_in_vain: bool = False
    """Whether the queue has tried one of its jobs, and no worker came of it."""


class Supervisor:
    """Submits, retires and replaces the jobs of one run.

    Call `step` a few times a second, from one thread. Any thread may read `summary`.
    """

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
        self._connected: set[str] = set()  # The names of the jobs that have workers.
        self._ever_connected = False
        self._status_works = True
        self._last_change = -math.inf
        self._last_poll = -math.inf
        self._next_submission = -math.inf

    def step(self, now: float) -> bool:
        """Look after the jobs, submitting one at most. Return whether one was submitted.

        Raises `ClusterError` when there is no prospect of workers.
        """
        connected = self._retirement.jobs()
        if connected != self._connected:
            self._connected = connected
            self._last_change = now
        self._poll(now)
        for slot in self._slots:
            if slot.job is not None:
                self._update_times(slot, slot.job, now)
                self._act(slot, slot.job, now)
        submitted = self._submit(now)
        self.summary = self._summarise()
        return submitted

    def _jobs(self) -> list[Job]:
        return [slot.job for slot in self._slots if slot.job is not None]

    def _poll(self, now: float) -> None:
        """Ask the queue about the jobs that need it, if it is time to."""
        jobs = [job for job in self._jobs() if self._needs_asking_about(job)]
        interval = _POLL_SHARE * (now - self._last_change)
        interval = min(max(interval, _SHORTEST_POLL_INTERVAL), LONGEST_POLL_INTERVAL)
        if not jobs or now - self._last_poll < interval:
            return
        self._last_poll = now
        try:
            statuses = self._submitter.status([job.ticket for job in jobs])
        except Refused as error:
            if self._status_works:
                self._notify(f"{error}; asking again later")
            self._status_works = False
            return
        self._status_works = True
        for job in jobs:
            _note_status(job, statuses.get(job.ticket), now)

    def _needs_asking_about(self, job: Job) -> bool:
        if job.name not in self._connected:
            return True
        return QUEUES[self._settings.kind].scales_walltime and not job.listed_as_running

    def _update_times(self, slot: Slot, job: Job, now: float) -> None:
        if job.name in self._connected:
            job.status = JobStatus("running")
            job.last_connected = now
            if job.first_connected is None:
                job.first_connected = now
            slot.failures = 0
            slot.ran_in_vain = False
            self._ever_connected = True
        if job.status.phase == "waiting":
            # It may have been put back in the queue, and then starts afresh.
            job.started = None
            job.first_connected = None
            job.listed_as_running = False
            job.deadline = None
        elif job.status.phase == "running" and job.started is None:
            job.started = now

    def _act(self, slot: Slot, job: Job, now: float) -> None:
        """Replace a job that is over or useless, or retire one whose time is nearly up."""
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
            without_workers = now - max(job.started, job.last_connected)
            if without_workers > timeout:
                what = f"ran for {timeout:g}s (connect_timeout) with no worker connected"
                self._fail(slot, job, what, now)
            elif job.name in self._connected and now >= self._retirement_time(job):
                job.retirement = self._retirement.retire(job.name)

    def _retirement_time(self, job: Job) -> float:
        assert job.started is not None and job.first_connected is not None
        times = [math.inf]
        if self._settings.lifetime is not None:
            times.append(job.first_connected + self._settings.lifetime)
        if self._settings.walltime is not None:
            times.append(job.started + _working_time(self._settings.walltime))
        if job.deadline is not None:
            times.append(job.started + _working_time(job.deadline - job.started))
        return min(times)

    def _replace(self, slot: Slot, job: Job, what: str) -> None:
        """Cancel a job and free its slot. `what` completes "Replacing job 41, which"."""
        self._submitter.cancel(job.ticket)
        slot.job = None
        self._notify(f"Replacing job {job.ticket.id}, which {what}")

    def _fail(self, slot: Slot, job: Job, what: str, now: float) -> None:
        """Replace a job that gave no workers, or raise `ClusterError` if that is hopeless."""
        log = self._rendezvous.log(job.name)
        slot.failures += 1
        # Without a sign that it was tried, it may just have been deleted from the queue.
        if job.started is not None or job.status.detail or log.exists():
            slot.ran_in_vain = True
        never_worked = not self._ever_connected and all(each.ran_in_vain for each in self._slots)
        keeps_failing = slot.failures >= FAILED_JOBS_ALLOWED and not self._connected
        if never_worked or keeps_failing:
            raise ClusterError(f"Job {job.ticket.id} {what}.\n{self._diagnosis(job, log)}")
        self._replace(slot, job, f"{what}; its log is {log}")
        self._next_submission = now + _pause(slot.failures)

    def _diagnosis(self, job: Job, log: Path) -> str:
        """The end of a failed job's log, and what to check."""
        try:
            tail = _last_lines(log)
        except OSError:
            if job.started is None and job.status.detail:
                return (
                    f"It was never seen to run, and left no log at {log}. Check that the queue "
                    "has nodes with the cores, memory and directives that are asked for, and that "
                    "they can write to log_directory."
                )
            return f"It left no log at {log}. Check that the nodes can write to log_directory."
        contents = "\n    ".join(["ends:", *tail]) if tail else "is empty."
        return (
            f"Its log, {log}, {contents}\n"
            "Check that the prologue and python work on the nodes, and that the nodes can reach "
            f"{self._rendezvous.address}; interface or host chooses that address."
        )

    def _submit(self, now: float) -> bool:
        """Submit one job, if a slot is free and no pause is due. Return whether it did."""
        free = [slot for slot in self._slots if slot.job is None]
        if not free or now < self._next_submission:
            return False
        name = f"job{self._submitted + 1}"
        try:
            ticket = self._submitter.submit(self._rendezvous, name)
        except Refused as error:
            self._refusals += 1
            is_first_job = not self._submitted
            # A cap on jobs per user is no reason to stop those that were admitted.
            is_hopeless = self._refusals > REFUSALS_ALLOWED and not self._jobs()
            if is_first_job or is_hopeless:
                raise
            if self._refusals == 1:
                self._notify(f"{str(error).splitlines()[0]}; trying again later")
            self._next_submission = now + _pause(self._refusals)
            return False
        free[0].job = Job(name, ticket, JobStatus("waiting"))
        self._submitted += 1
        self._refusals = 0
        self._last_change = now
        return True

    def _summarise(self) -> str:
        """Such as "1 job running, 2 waiting in the queue"."""
        jobs = self._jobs()
        staying = [job for job in jobs if job.retirement is None]
        running = [job for job in staying if job.status.phase == "running"]
        working = [job for job in running if job.name in self._connected]
        waiting = [job for job in staying if job.status.phase == "waiting"]
        counts = {
            "running": len(working),
            "running with no worker connected": len(running) - len(working),
            "finishing tasks to retire": len(jobs) - len(staying),
            f"waiting in the queue{self._why_waiting(waiting)}": len(waiting),
            "to be submitted": len(self._slots) - len(jobs),
        }
        parts: list[str] = []
        for activity, count in counts.items():
            if count and parts:
                parts.append(f"{count} {activity}")
            elif count:
                noun = "job" if count == 1 else "jobs"
                parts.append(f"{count} {noun} {activity}")
        return ", ".join(parts)

    def _why_waiting(self, jobs: list[Job]) -> str:
        """The first reason that the queue gives, in brackets; empty if it gives none."""
        if not self._status_works:
            return " (which does not answer)"
        for job in jobs:
            if job.status.detail:
                return f" ({job.status.detail})"
        return ""


def _note_status(job: Job, status: JobStatus | None, now: float) -> None:
    """Take in what the queue says of a job. None means that it does not list it."""
    if status is not None:
        job.status = status
        job.unlisted_since = None
        job.listed_as_running = status.phase == "running"
        if status.seconds_left is not None:
            job.deadline = now + status.seconds_left
    elif job.unlisted_since is None and job.started is None:
        job.unlisted_since = now
    elif job.unlisted_since is None or now - job.unlisted_since >= _LISTING_DELAY:
        job.status = JobStatus("ended")


def _working_time(limit: float) -> float:
    """How long after its start a job with this time limit retires."""
    margin = min(max(_MARGIN_SHARE * limit, _SHORTEST_MARGIN), _LONGEST_MARGIN)
    return limit - min(margin, limit / 3)


def _pause(failures: int) -> float:
    """The wait before the next submission, which doubles with each failure."""
    if failures >= math.log2(LONGEST_PAUSE):
        return LONGEST_PAUSE
    return 2.0**failures


def _last_lines(log: Path) -> list[str]:
    with log.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        file.seek(max(size - _TAIL_BYTES, 0))
        return file.read().decode(errors="replace").splitlines()[-_TAIL_LINES:]
