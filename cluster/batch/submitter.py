"""The client's dealings with a queue: submit, ask, cancel. `submitter_process` runs them."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tfspde.cluster.batch.listings import JobStatus, job_number
from tfspde.cluster.batch.overrides import withheld
from tfspde.cluster.batch.queues import QUEUES, Question
from tfspde.cluster.batch.script import Rendezvous, build_job
from tfspde.cluster.batch.settings import QueueSettings
from tfspde.cluster.batch.submitter_process import Outcome, run
from tfspde.cluster.connection import Notify, waiting_for
from tfspde.cluster.errors import ClusterError


class Refused(ClusterError):
    """One of the queue's commands failed. It may work later."""


@dataclass(frozen=True)
class Ticket:
    """A submitted job: its id, and the options that lead to it if it went to another cluster."""

    id: str
    route: tuple[str, ...] = ()


@dataclass(frozen=True)
class Commands:
    """A queue's command lines, with the user's own additions."""

    submit: list[str]
    cancel: list[str]
    script_on_stdin: bool
    withheld: list[str]
    """Environment variables that they must not see."""


def find_commands(settings: QueueSettings) -> Commands:
    """The commands of this queue. Raises `ClusterError` if its programs are not here."""
    queue = QUEUES[settings.kind]
    job = build_job(settings, Rendezvous("", settings.log_directory, None), "job")
    submit = shlex.split(job.submit_command)
    cancel = shlex.split(job.cancel_command)
    for program in (submit[0], cancel[0], queue.status.command([])[0]):
        if shutil.which(program) is None:
            raise ClusterError(
                f"{program} was not found on the PATH, so no job was submitted. Run on a machine "
                f"that can submit to {queue.title}, after loading its module if it has one."
            )
    header = job.job_header if settings.kind == "slurm" else ""
    return Commands(submit, cancel, getattr(job, "use_stdin", False), withheld(header))


class Submitter:
    """Submits jobs, asks after them and cancels them, through a process of its own.

    When it is closed, or this process dies, its jobs are cancelled and the folders in `remove` are
    deleted.
    """

    def __init__(
        self, settings: QueueSettings, commands: Commands, remove: Sequence[Path], notify: Notify
    ) -> None:
        self._settings = settings
        self._queue = QUEUES[settings.kind]
        self._commands = commands
        self._remove = remove
        self._notify = notify
        self._tickets: set[Ticket] = set()
        self._reading = threading.Lock()
        # The outcomes of cancelling what was left, which the process sends as it ends.
        self._last_outcomes: list[Outcome] | None = None
        self._environment = {
            name: value for name, value in os.environ.items() if name not in commands.withheld
        }
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("submitter_process.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=self._environment,
            text=True,
            start_new_session=True,
        )
        assert self._process.stdin is not None and self._process.stdout is not None
        self._requests = self._process.stdin
        self._replies = self._process.stdout
        self._send(
            {
                "cancel": commands.cancel,
                "submitted": self._queue.submitted,
                "gone": f"(?i){self._queue.gone}",
                "remove": [str(folder) for folder in remove],
            }
        )

    def submit(self, rendezvous: Rendezvous, name: str) -> Ticket:
        """Write a job's script beside its log, and submit it. Raises `Refused`."""
        script = build_job(self._settings, rendezvous, name).job_script()
        path = rendezvous.logs / f"{name}.sh"
        try:
            path.write_text(script, encoding="utf-8")
        except OSError as error:
            raise Refused(f"The job script could not be written: {error}") from error
        if self._commands.script_on_stdin:
            outcome = self._ask({"submit": self._commands.submit, "stdin": script})
        else:
            outcome = self._ask({"submit": [*self._commands.submit, str(path)], "stdin": ""})
        if "id" not in outcome:
            problem = "gave no job id that tfspde knows" if outcome["ok"] else "rejected the job"
            raise Refused(
                f"{self._queue.title} {problem}: {_output(outcome)}\nThe job script is {path}"
            )
        ticket = Ticket(outcome["id"], tuple(outcome["route"]))
        self._tickets.add(ticket)
        return ticket

    def status(self, tickets: Sequence[Ticket]) -> dict[Ticket, JobStatus]:
        """The status of those jobs that the queue still lists. Raises `Refused`."""
        statuses: dict[Ticket, JobStatus] = {}
        for route in {ticket.route for ticket in tickets}:
            on_route = [ticket for ticket in tickets if ticket.route == route]
            statuses |= self._status_on_one_route(on_route)
        return statuses

    def _status_on_one_route(self, tickets: Sequence[Ticket]) -> dict[Ticket, JobStatus]:
        statuses = self._answer(self._queue.status, tickets)
        doubtful = [
            ticket
            for ticket in tickets
            if ticket not in statuses or statuses[ticket].phase == "ended"
        ]
        if doubtful and self._queue.details:
            for ticket, status in self._answer(self._queue.details, doubtful).items():
                # The details find a job that was hidden, or give the reason why one ended.
                if ticket not in statuses or status.detail:
                    statuses[ticket] = status
        return statuses

    def _answer(self, question: Question, tickets: Sequence[Ticket]) -> dict[Ticket, JobStatus]:
        """What the queue says of some jobs, which all have the same route."""
        program, *arguments = question.command([ticket.id for ticket in tickets])
        options = [*self._queue.route_in(self._commands.cancel[1:]), *tickets[0].route]
        outcome = self._ask({"run": [program, *options, *arguments]})
        if self._has_failed(outcome):
            raise Refused(f"{program} failed: {_output(outcome)}")
        by_number = question.parse(outcome["stdout"])
        return {
            ticket: by_number[job_number(ticket.id)]
            for ticket in tickets
            if job_number(ticket.id) in by_number
        }

    def cancel(self, ticket: Ticket) -> None:
        """Cancel one job. If that fails, it is tried again at the end."""
        self._ask({"cancel": ticket.id})
        self._tickets.discard(ticket)

    def close(self) -> None:
        """Cancel the jobs that are left, and tell the user of any that may remain."""
        # Closing the pipe would not do if a forked child of this process held it too.
        self._send(None)
        with suppress(OSError):
            self._requests.close()
        with waiting_for(f"{self._queue.title} to cancel the jobs", self._notify), self._reading:
            while self._receive() is not None:
                pass
            self._replies.close()
            self._process.wait()
        if self._last_outcomes is None:
            self._last_outcomes = self._clean_up_here()
        for outcome in filter(self._has_failed, self._last_outcomes):
            command = shlex.join(outcome["command"])
            self._notify(f"Jobs may be left in the queue: `{command}` failed: {_output(outcome)}")

    def _clean_up_here(self) -> list[Outcome]:
        """Do the last duties of the other process, which was killed."""
        outcomes = [
            run([*self._commands.cancel, *ticket.route, ticket.id], env=self._environment)
            for ticket in self._tickets
        ]
        for folder in self._remove:
            shutil.rmtree(folder, ignore_errors=True)
        return outcomes

    def _has_failed(self, outcome: Outcome) -> bool:
        """Whether a command failed, other than because its jobs are over."""
        complaints = outcome["stderr"] or outcome["stdout"]
        return not outcome["ok"] and not self._queue.only_gone(complaints)

    def _ask(self, request: dict[str, Any]) -> Outcome:
        with waiting_for(f"{self._queue.title} to answer", self._notify), self._reading:
            self._send(request)
            outcome = None if self._replies.closed else self._receive()
        if outcome is None:
            raise ClusterError("The process that submits and cancels the jobs has ended.")
        return outcome

    def _send(self, message: object) -> None:
        # A closed or broken pipe shows as a missing reply.
        with suppress(OSError, ValueError):
            self._requests.write(json.dumps(message) + "\n")
            self._requests.flush()

    def _receive(self) -> Outcome | None:
        """The next reply, or None if the other process has ended."""
        line = self._replies.readline()
        if not line.endswith("\n"):
            return None
        message = json.loads(line)
        if "cancelled" in message:
            self._last_outcomes = message["cancelled"]
            return None
        return message


def _output(outcome: Outcome) -> str:
    """All that a command printed, on one line."""
    words = outcome["stderr"].split() + outcome["stdout"].split()
    return " ".join(words) or "(no message)"
