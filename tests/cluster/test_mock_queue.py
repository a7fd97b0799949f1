"""Real workers under TLS, from a mock LSF that starts each job on this machine."""

import os
from pathlib import Path

import pytest

from tfspde.cluster import queue_cluster

pytestmark = pytest.mark.queue

# A job's id is that of its process group.
PROGRAMS = {
    "bsub": 'cat > "job.$$"\nsetsid sh "job.$$" > /dev/null 2>&1 &\necho "Job <$!> is submitted"',
    "bjobs": 'shift 3\nfor id; do kill -0 "$id" && echo "$id RUN 0:29 L"; done\nexit 0',
    "bkill": 'echo "$@" >> cancelled\nfor id; do kill -9 "-$id"; done\nexit 0',
}


def test_a_job_finishes_its_task_retires_and_is_replaced(settings, tmp_path, monkeypatch, until):
    for name, text in PROGRAMS.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def longer_than_the_lifetime():
        import time

        with (tmp_path / "starts").open("a") as file:
            file.write("started\n")
        time.sleep(2)
        return (tmp_path / "starts").read_text()

    lines = []
    with queue_cluster(settings(kind="lsf", lifetime="1s"), notify=lines.append) as connection:
        assert connection.client.scheduler.address.startswith("tls://127.0.0.1:")
        assert connection.client.submit(longer_than_the_lifetime).result(120) == "started\n"
        until(lambda: any("has retired" in line for line in lines))
        until(lambda: "running" in connection.check())
    assert len(Path("cancelled").read_text().split()) >= 2
    assert not list(tmp_path.rglob("key.pem"))
