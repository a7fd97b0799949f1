"""Against a real one-node Slurm."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client, Security, as_completed

from tfspde.cluster import ClusterError, queue_cluster

pytestmark = pytest.mark.queue

CLIENT = """
import time
from tfspde.cluster import queue_cluster, queue_settings

table = dict(kind="slurm", cores=1, memory="1GB", host="127.0.0.1", queue="closed", jobs=2)
with queue_cluster(queue_settings({"cluster": table | {"dashboard": False}})):
    time.sleep(600)
"""


@pytest.fixture(autouse=True)
def foreign_job(slurm):
    """Every test must leave this job of the same user and name alone, and none of its own."""
    job = slurm.run("sbatch", "--parsable", "-J", "tfspde", "-p", "closed", "--wrap", "true")
    yield job
    left = slurm.jobs()
    slurm.cancel_all()
    assert left == [job]
    assert list(Path().rglob("*.pem")) == []


def test_every_core_works_under_tls(settings, until, listeners):
    for name in ("cluster.py", "pipeline.py", "distributed.py", "random.py"):
        Path(name).write_text("raise SystemExit('shadowed')")
    before, lines = listeners(os.getpid()), []
    chosen = settings(cores=2, log_directory="my logs $HOME %j")
    with queue_cluster(chosen, notify=lines.append) as connection:
        client = connection.client
        until(lambda: connection.check() and len(client.nthreads()) == 2)
        until(lambda: connection.check() == "1 job running")
        tasks = client.map(lambda _: time.sleep(0.1) or os.getpid(), range(8))
        pids = set(client.gather(tasks))
        assert len(pids) == 2
        assert all(address.startswith("tls://") for address in client.nthreads())

        nanny = psutil.Process(min(pids)).ppid()
        assert {a.ip for a in listeners(os.getpid(), nanny, *pids) - before} == {"127.0.0.1"}
        (key,) = chosen.log_directory.rglob("key.pem")
        assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        assert lines == [f"Job scripts and logs: {key.parents[1]}"]
        with pytest.raises(OSError, match="TLS certificate does not match"):
            Client(client.scheduler.address, security=Security.temporary(), timeout=60)


def test_a_running_job_that_is_cancelled_is_replaced(slurm, settings):
    lines = []
    with queue_cluster(settings(tls=False), notify=lines.append) as connection:
        client = connection.client
        first = client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result(timeout=120)
        slurm.run("scancel", first)
        while client.submit(os.getenv, "SLURM_JOB_ID", pure=False).result(timeout=120) == first:
            time.sleep(0.1)
    assert lines[1:] == [f"Replacing job {first}, which was cancelled"]


def test_a_waiting_job_is_shown_as_such_and_replaced_if_cancelled(
    slurm, settings, until, foreign_job
):
    with queue_cluster(settings(queue="closed", jobs=2, connect_timeout="0.1s")) as connection:
        until(lambda: connection.check() == "2 jobs waiting in the queue (PartitionDown)")
        first = set(slurm.jobs()) - {foreign_job}
        slurm.run("scancel", *first)
        until(lambda: connection.check() and len(set(slurm.jobs()) - first) == 3)


def test_work_outlasts_lifetimes_shorter_than_one_task(settings, tmp_path):
    def task(index, _):
        with open(tmp_path / "started", "a") as file:
            print(index, file=file)
        time.sleep(2)
        return os.environ["SLURM_JOB_ID"]

    with queue_cluster(settings(cores=2, lifetime="1s")) as connection:
        client = connection.client
        setup = client.submit(time.sleep, 1.5)
        tasks = as_completed([client.submit(task, i, setup) for i in range(3)], loop=client.loop)
        jobs = []
        for future in tasks:
            jobs.append(future.result())
            future.release()
    assert len(set(jobs)) > 1
    assert sorted((tmp_path / "started").read_text().split()) == ["0", "1", "2"]


def test_the_script_outranks_the_environment(slurm, settings, monkeypatch, foreign_job):
    for name, value in {
        "PARTITION": "main",
        "TIMELIMIT": "1",
        "JOB_NAME": "x",
        "WAIT": "1",
    }.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    monkeypatch.setenv("SBATCH_EXCLUSIVE", "user")
    with queue_cluster(settings(queue="closed", walltime="2h")):
        (job,) = set(slurm.jobs()) - {foreign_job}
        assert (
            slurm.run("squeue", "-h", "-j", job, "-o", "%P %l %j %h")
            == "closed 2:00:00 tfspde USER"
        )


def test_a_rejected_job(settings):
    with (
        pytest.raises(ClusterError, match=r"(?s)Slurm rejected .*invalid partition.*job1\.sh"),
        queue_cluster(settings(queue="absent")),
    ):
        pass


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"python": "/no/python"}, r"ended \(FAILED\) before .*job1\.log.*/no/python: No such"),
        (
            {"prologue": ["sleep 600"], "connect_timeout": "1s"},
            r"ran for 1s .* no worker connected.*job1\.log.*reach tls://127\.0\.0\.1",
        ),
    ],
)
def test_workers_that_never_connect(settings, until, keys, message):
    with (
        pytest.raises(ClusterError, match=f"(?s){message}"),
        queue_cluster(settings(**keys)) as connection,
    ):
        until(lambda: connection.check() is None)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signals_during_a_submission_leave_no_job(slurm, until, foreign_job, tmp_path, number):
    # The second job is in the queue, but its id is held back until the client has been signalled.
    Path("sbatch").write_text(
        f'#!/bin/sh\nout=$({shutil.which("sbatch")} "$@")\n'
        'case "$1" in *job2.sh) touch held; until [ -e go ]; do sleep 0.05; done;; esac\n'
        'echo "$out"\n'
    )
    Path("sbatch").chmod(0o755)
    with subprocess.Popen(
        [sys.executable, "-c", CLIENT],
        env=os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        start_new_session=True,
    ) as client:
        try:
            until(Path("held").exists)
            assert len(slurm.jobs()) == 3
            # Repeated, so that Ctrl-C also lands in the clean-up.
            until(lambda: os.killpg(client.pid, number) or client.poll() is not None)
        finally:
            Path("go").touch()
            client.kill()
    until(lambda: slurm.jobs() == [foreign_job] and not list(Path().rglob("*.pem")))
