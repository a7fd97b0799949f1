"""Every queue's commands, against mocks that print what the real ones do."""

import os
import shlex
import signal
from contextlib import closing
from pathlib import Path

import pytest

from tfspde.cluster import ClusterError, queue_cluster
from tfspde.cluster.batch.queues import QUEUES, JobStatus
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.submitter import Refused, Submitter, find_commands

PROGRAMS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "sge": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
    "htcondor": ("condor_submit", "condor_q", "condor_rm"),
}
SUBMITTED = {
    "slurm": "Submitted batch job 41",
    "pbs": "41.head.example.org",
    "sge": 'Your job 41 ("tfspde") has been submitted',
    "lsf": "Job <41> is submitted to queue <normal>.",
    "htcondor": "Submitting job(s).\n1 job(s) submitted to cluster 41.",
}
LISTINGS = {
    "slurm": "41 RUNNING None\n42 PENDING Priority\n43 PENDING JobHeldUser\n44 TIMEOUT TimeLimit",
    "pbs": """\
Job id            Name             User              Time Use S Queue
----------------  ---------------- ----------------  -------- - -----
41.head           tfspde           ada               00:00:07 R workq
42.head           tfspde           ada                      0 Q workq
43.head           tfspde           ada                      0 H workq
44.head           tfspde           ada               00:00:01 C workq""",
    "sge": """\
job-ID  prior   name       user         state submit/start at     queue        slots ja-task-ID
-----------------------------------------------------------------------------------------------
     41 0.55500 tfspde     ada          r     01/02/2025 10:00:00 all.q@node1      8
     42 0.00000 tfspde     ada          qw    01/02/2025 10:00:00                  8
     43 0.00000 tfspde     ada          hqw   01/02/2025 10:00:00                  8
     44 0.00000 tfspde     ada          Eqw   01/02/2025 10:00:00                  8""",
    "lsf": "41 RUN\n42 PEND\n43 PSUSP\n44 EXIT",
    "htcondor": "41.0 2 undefined\n42.0 1 undefined\n43.0 5 via condor_hold\n44.0 4 undefined",
}


def mock(name, stdout="", stderr=""):
    Path(name).write_text(
        f'#!/bin/sh\necho "$@" >> {name}.calls\ncat > {name}.stdin\n'
        f"echo {shlex.quote(stdout)}\necho {shlex.quote(stderr)} >&2\nexit {int(bool(stderr))}\n"
    )
    Path(name).chmod(0o755)


@pytest.fixture
def submitter_for(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(kind, notify=pytest.fail):
        submit, status, cancel = PROGRAMS[kind]
        mock(submit, f"Welcome! You have 7 hours left.\n{SUBMITTED[kind]}")
        mock(status, LISTINGS[kind])
        mock(cancel)
        chosen = settings(kind=kind)
        return closing(Submitter(chosen, find_commands(chosen), [], notify))

    return make


@pytest.fixture
def rendezvous(tmp_path):
    return Rendezvous("tcp://127.0.0.1:1", tmp_path, None)


@pytest.mark.parametrize("kind", QUEUES)
def test_listings(kind):
    listed = QUEUES[kind].parse_status(LISTINGS[kind])
    phases = {number: status.phase for number, status in listed.items()}
    assert phases == {"41": "running", "42": "waiting", "43": "waiting", "44": "ended"}
    assert listed["42"].detail == ""
    assert listed["43"].detail != ""


@pytest.mark.parametrize("kind", QUEUES)
def test_submit_ask_and_cancel(kind, submitter_for, rendezvous):
    submit, _, cancel = PROGRAMS[kind]
    with submitter_for(kind) as submitter:
        ticket = submitter.submit(rendezvous, "job1")
        assert ticket.id == ("41.head.example.org" if kind == "pbs" else "41")
        assert submitter.status([ticket]) == {ticket: JobStatus("running")}
    assert Path(f"{cancel}.calls").read_text() == f"{ticket.id}\n"
    if kind == "lsf":
        assert Path("bsub.stdin").read_text() == Path("job1.sh").read_text()
    else:
        assert Path(f"{submit}.calls").read_text() == f"{rendezvous.logs / 'job1.sh'}\n"


def test_a_job_on_another_slurm_cluster_is_cancelled_there(submitter_for, rendezvous):
    with submitter_for("slurm") as submitter:
        mock("sbatch", "Submitted batch job 41 on cluster far")
        submitter.status([submitter.submit(rendezvous, "job1")])
    assert "--clusters=far" in Path("squeue.calls").read_text()
    assert Path("scancel.calls").read_text() == "--clusters=far 41\n"


def test_a_finished_job_is_told_from_a_failing_command(submitter_for, rendezvous):
    with submitter_for("pbs") as submitter:
        ticket = submitter.submit(rendezvous, "job1")
        mock("qstat", stderr="qstat: 41.head Job has finished, use -x or -H to obtain information")
        assert submitter.status([ticket]) == {}
        mock("qstat", stderr="qstat: cannot connect to server head")
        with pytest.raises(Refused, match="cannot connect"):
            submitter.status([ticket])


def test_a_failure_to_cancel_is_reported(submitter_for, rendezvous):
    lines = []
    with submitter_for("slurm", lines.append) as submitter:
        submitter.submit(rendezvous, "job1")
        mock("scancel", stderr="Unable to contact slurm controller")
    assert "`scancel 41` failed: Unable to contact" in lines[0]


def test_jobs_are_cancelled_even_if_the_submitter_was_killed(submitter_for, rendezvous):
    with submitter_for("slurm") as submitter:
        ticket = submitter.submit(rendezvous, "job1")
        submitter._process.send_signal(signal.SIGKILL)
        submitter._process.wait()
        with pytest.raises(ClusterError, match="has ended"):
            submitter.status([ticket])
    assert Path("scancel.calls").read_text() == "41\n"


@pytest.mark.parametrize("kind", QUEUES)
def test_a_missing_submit_command_is_named(kind, settings, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with (
        pytest.raises(ClusterError, match=f"{PROGRAMS[kind][0]} was not found"),
        queue_cluster(settings(kind=kind)),
    ):
        pass
    assert os.listdir() == []
