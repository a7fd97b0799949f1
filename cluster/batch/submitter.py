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
from tfspde.cluster.batch.submitter_process import run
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
    """Raises `ClusterError` if the queue's programs are not here."""
    queue = QUEUES[settings.kind]
    job = build_job(settings, Rendezvous("", settings.log_directory, None), "job")
    submit, cancel = shlex.split(job.submit_command), shlex.split(job.cancel_command)
    for program in (submit[0], cancel[0], queue.status.command([])[0]):
        if shutil.which(program) is None:
            raise ClusterError(
                f"{program} was not found on the PATH, so no job was submitted. Run on a machine "
                f"that can submit to {queue.title}, after loading its module if it has one."
            )
    header = job.job_header if settings.kind == "slurm" else ""
    return Commands(submit, cancel, getattr(job, "use_stdin", False), withheld(header))


class Submitter:
    """When it is closed, or this process dies, its jobs are cancelled and `remove` is deleted."""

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
        self._farewell: list[dict[str, Any]] | None = None
        self._environment = {k: v for k, v in os.environ.items() if k not in commands.withheld}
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
        self._requests, self._replies = self._process.stdin, self._process.stdout
        self._send(
            {
                "cancel": commands.cancel,
                "submitted": self._queue.submitted,
                "gone": f"(?i){self._queue.gone}",
                "remove": [str(folder) for folder in remove],
            }
        )

    def submit(self, rendezvous: Rendezvous, name: str) -> Ticket:
        script = build_job(self._settings, rendezvous, name).job_script()
        path = rendezvous.logs / f"{name}.sh"
        try:
            path.write_text(script, encoding="utf-8")
        except OSError as error:
            raise Refused(f"The job script could not be written: {error}") from error
        if self._commands.script_on_stdin:
            result = self._ask({"submit": self._commands.submit, "stdin": script})
        else:
            result = self._ask({"submit": [*self._commands.submit, str(path)], "stdin": ""})
        if "id" not in result:
            problem = "gave no job id that tfspde knows" if result["ok"] else "rejected the job"
            raise Refused(
                f"{self._queue.title} {problem}: {_said(result)}\nThe job script is {path}"
            )
        ticket = Ticket(result["id"], tuple(result["route"]))
        self._tickets.add(ticket)
        return ticket

    def status(self, tickets: Sequence[Ticket]) -> dict[Ticket, JobStatus]:
        """The status of those jobs that the queue still lists."""
        found: dict[Ticket, JobStatus] = {}
        for route in {ticket.route for ticket in tickets}:
            group = [ticket for ticket in tickets if ticket.route == route]
            found |= self._answer(self._queue.status, group)
            doubtful = [t for t in group if t not in found or found[t].phase == "ended"]
            if doubtful and self._queue.details:
                details = self._answer(self._queue.details, doubtful)
                found |= {t: s for t, s in details.items() if t not in found or s.detail}
        return found

    def _answer(self, question: Question, group: Sequence[Ticket]) -> dict[Ticket, JobStatus]:
        program, *arguments = question.command([ticket.id for ticket in group])
        # HTCondor's options for cancelling name the pool, which asking needs just as much.
        options = [*self._commands.cancel[1:], *group[0].route]
        result = self._ask({"run": [program, *options, *arguments]})
        if not result["ok"] and not self._queue.only_gone(result["stderr"] or result["stdout"]):
            raise Refused(f"{program} failed: {_said(result)}")
        listed = question.parse(result["stdout"])
        return {t: listed[job_number(t.id)] for t in group if job_number(t.id) in listed}

    def cancel(self, ticket: Ticket) -> None:
        """Cancel one job. If that fails, it is tried again at the end."""
        self._ask({"cancel": ticket.id})
        self._tickets.discard(ticket)

    def close(self) -> None:
        # Closing the pipe would not do if a forked child of this process held it too.
        self._send(None)
        with suppress(OSError):
            self._requests.close()
        with waiting_for(f"{self._queue.title} to cancel the jobs", self._notify), self._reading:
            while self._receive() is not None:
                pass
            self._replies.close()
            self._process.wait()
        if self._farewell is None:
            # The other process was killed, so its last duties are left to this one.
            commands = ([*self._commands.cancel, *t.route, t.id] for t in self._tickets)
            self._farewell = [run(command, env=self._environment) for command in commands]
            for folder in self._remove:
                shutil.rmtree(folder, ignore_errors=True)
        for result in self._farewell:
            if not result["ok"] and not self._queue.only_gone(result["stderr"] or result["stdout"]):
                command = shlex.join(result["command"])
                self._notify(f"Jobs may be left in the queue: `{command}` failed: {_said(result)}")

    def _ask(self, request: dict[str, Any]) -> dict[str, Any]:
        with waiting_for(f"{self._queue.title} to answer", self._notify), self._reading:
            self._send(request)
            result = None if self._replies.closed else self._receive()
        if result is None:
            raise ClusterError("The process that submits and cancels the jobs has ended.")
        return result

    def _send(self, message: object) -> None:
        # A closed or broken pipe shows as a missing reply.
        with suppress(OSError, ValueError):
            self._requests.write(json.dumps(message) + "\n")
            self._requests.flush()

    def _receive(self) -> dict[str, Any] | None:
        line = self._replies.readline()
        message = json.loads(line) if line.endswith("\n") else None
        if message is not None and "cancelled" in message:
            self._farewell = message["cancelled"]
            return None
        return message


def _said(result: dict[str, Any]) -> str:
    return " ".join(f"{result['stderr']} {result['stdout']}".split()) or "(no message)"
