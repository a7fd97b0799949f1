"""The program that submits jobs for the client, and cancels them when the client is done or dead.

It has a session of its own and learns each job's id before the client does, so no signal to the
client, at whatever moment, leaves a job behind. It is run by its path, with the standard library
alone.

It reads and writes lines of JSON. The first line in is the orders:

    cancel      the command that cancels jobs, without their ids
    submitted   a pattern that finds a job's id in the output of a submission
    gone        a pattern for a complaint that a job is over already
    remove      folders to delete at the end

Each later line is a request, and is answered with the outcome of a command, as `run` gives it:

    {"submit": COMMAND, "stdin": TEXT}   the answer also has `id` and `route`, if a job was made
    {"cancel": ID}
    {"run": COMMAND}

After `null`, or the end of the input, it cancels what is left and writes {"cancelled": OUTCOMES}.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

COMMAND_TIMEOUT = 120
"""Seconds. A queue's controller may be slow, but one that hangs must not hold the run."""

Outcome = dict[str, Any]


def run(command: list[str], stdin: str = "", env: dict[str, str] | None = None) -> Outcome:
    """Run a command, and give its `command`, `ok`, `stdout` and `stderr`. It never raises."""
    try:
        done = subprocess.run(
            command,
            input=stdin,
            env=env,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=COMMAND_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return {"command": command, "ok": False, "stdout": "", "stderr": str(error)}
    ok = done.returncode == 0
    return {"command": command, "ok": ok, "stdout": done.stdout, "stderr": done.stderr}


class Jobs:
    """The jobs that may still exist."""

    def __init__(self, orders: dict[str, Any]) -> None:
        self._orders = orders
        # By a job's id, the options that lead to it if it went to another cluster.
        self._routes: dict[str, tuple[str, ...]] = {}

    def submit(self, command: list[str], stdin: str) -> Outcome:
        outcome = run(command, stdin)
        match = re.search(self._orders["submitted"], outcome["stdout"], re.MULTILINE)
        if match is None:
            return outcome
        cluster = match.groupdict().get("cluster")
        route = (f"--clusters={cluster}",) if cluster else ()
        self._routes[match["id"]] = route
        return outcome | {"id": match["id"], "route": route}

    def cancel(self, job: str) -> Outcome:
        """Cancel one job. If that fails it is kept, for `cancel_all` to try again."""
        outcome = run([*self._orders["cancel"], *self._routes[job], job])
        if outcome["ok"] or re.search(self._orders["gone"], outcome["stderr"] + outcome["stdout"]):
            del self._routes[job]
        return outcome

    def cancel_all(self) -> list[Outcome]:
        """Cancel every job, with one command for each cluster."""
        outcomes = []
        for route in set(self._routes.values()):
            jobs = [job for job in self._routes if self._routes[job] == route]
            outcomes.append(run([*self._orders["cancel"], *route, *jobs]))
        return outcomes


def requests() -> Iterator[dict[str, Any]]:
    """The client's requests, until it is done or dead."""
    while True:
        line = sys.stdin.readline()
        # A client that is killed may leave half a line.
        request = json.loads(line) if line.endswith("\n") else None
        if not request:
            return
        yield request


def reply(message: object) -> None:
    """Write one line, past Python's buffer, which would complain at exit if the client is dead."""
    with suppress(BrokenPipeError):
        unwritten = json.dumps(message).encode() + b"\n"
        while unwritten:
            count = os.write(sys.stdout.fileno(), unwritten)
            unwritten = unwritten[count:]


def outlive_signals() -> None:
    """Go on after a signal that ends the client. With SIG_IGN, the commands would inherit that."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):  # Windows has no SIGHUP.
            signal.signal(getattr(signal, name), lambda number, frame: None)


def main() -> None:
    outlive_signals()
    first_line = sys.stdin.readline()
    if not first_line:
        return
    orders = json.loads(first_line)
    jobs = Jobs(orders)
    try:
        for request in requests():
            if "cancel" in request:
                reply(jobs.cancel(request["cancel"]))
            elif "submit" in request:
                reply(jobs.submit(request["submit"], request["stdin"]))
            else:
                reply(run(request["run"]))
    finally:
        outcomes = jobs.cancel_all()
        for folder in orders["remove"]:
            shutil.rmtree(folder, ignore_errors=True)
        reply({"cancelled": outcomes})


if __name__ == "__main__":
    main()
