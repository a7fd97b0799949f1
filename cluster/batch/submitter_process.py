"""The program that submits jobs for the client, and cancels them when the client is done or dead.

It has a session of its own and learns each job's id before the client does, so no signal to the
client, at whatever moment, leaves a job behind. It is run by its path, with the standard library
alone. Requests and replies are lines of JSON; the first line in is the orders.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

COMMAND_TIMEOUT = 120


def run(command: list[str], stdin: str = "", env: dict[str, str] | None = None) -> dict[str, Any]:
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


def reply(message: object) -> None:
    with suppress(BrokenPipeError):
        data = json.dumps(message).encode() + b"\n"
        while data:
            data = data[os.write(1, data) :]


def main() -> None:
    # Windows has no SIGHUP.
    for name in {"SIGINT", "SIGTERM", "SIGHUP"} & set(dir(signal)):
        signal.signal(getattr(signal, name), lambda *_: None)
    if not (first := sys.stdin.readline()):
        return
    orders = json.loads(first)
    # Each job that may still exist, with the options that lead to it.
    jobs: dict[str, list[str]] = {}
    try:
        while (line := sys.stdin.readline()).endswith("\n") and (request := json.loads(line)):
            if "cancel" in request:
                job = request["cancel"]
                result = run([*orders["cancel"], *jobs[job], job])
                if result["ok"] or re.search(orders["gone"], result["stderr"] + result["stdout"]):
                    del jobs[job]
            elif "submit" in request:
                result = run(request["submit"], request["stdin"])
                if found := re.search(orders["submitted"], result["stdout"], re.MULTILINE):
                    cluster = found.groupdict().get("cluster")
                    jobs[found["id"]] = [f"--clusters={cluster}"] if cluster else []
                    result |= {"id": found["id"], "route": jobs[found["id"]]}
            else:
                result = run(request["run"])
            reply(result)
    finally:
        results = [
            run([*orders["cancel"], *route, *(job for job in jobs if jobs[job] == list(route))])
            for route in set(map(tuple, jobs.values()))
        ]
        for folder in orders["remove"]:
            shutil.rmtree(folder, ignore_errors=True)
        reply({"cancelled": results})


if __name__ == "__main__":
    main()
