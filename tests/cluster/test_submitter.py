"""Every queue's commands, against mocks that print what the real ones do."""

import os
import pwd
import shlex
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import dask
import pytest

from tfspde.cluster import ClusterError, connection, job_script, queue_cluster
from tfspde.cluster.batch import submitter_process
from tfspde.cluster.batch.listings import JobStatus
from tfspde.cluster.batch.queues import QUEUES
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


def pbs_job(number, state, comment="none"):
    return (
        f"Job Id: {number}.head\n    Job_Name = tfspde\n    job_state = {state}\n"
        f"    queue = workq\n    comment = {comment}\n\n"
    )


def sge_job(number, state):
    return (
        f"<job_list>\n  <JB_job_number>{number}</JB_job_number>\n  <JB_name>tfspde</JB_name>\n"
        f"  <state>{state}</state>\n  <slots>8</slots>\n</job_list>\n"
    )


LISTINGS = {
    "slurm": "41 RUNNING None\n42 PENDING Priority\n43 PENDING JobHeldUser\n44 TIMEOUT TimeLimit",
    "pbs": "".join(map(pbs_job, range(41, 45), "RQHC")),
    "sge": "".join(map(sge_job, range(41, 45), ["r", "qw", "hqw", "Eqw"])),
    "lsf": "41 RUN\n42 PEND\n43 PSUSP\n44 EXIT",
    "htcondor": "41.0 2 undefined undefined\n42.0 1 undefined undefined\n"
    "43.0 5 1 via condor_hold\n44.0 4 undefined undefined",
}


def mock(name, stdout="", stderr=""):
    Path(name).write_text(
        f'#!/bin/sh\necho "$@" >> {name}.calls\ncat > {name}.stdin\n'
        f"env | cut -d= -f1 > {name}.env\n"
        f"echo {shlex.quote(stdout)}\necho {shlex.quote(stderr)} >&2\nexit {int(bool(stderr))}\n"
    )
    Path(name).chmod(0o755)


@pytest.fixture
def submitter_for(settings, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def make(kind, notify=pytest.fail, **keys):
        submit, status, cancel = PROGRAMS[kind]
        mock(submit, f"Welcome! You have 7 hours left.\n{SUBMITTED[kind]}")
        mock(status, LISTINGS[kind])
        mock(cancel)
        chosen = settings(kind=kind, **keys)
        return closing(Submitter(chosen, find_commands(chosen), [], notify))

    return make


@pytest.fixture
def rendezvous(tmp_path):
    return Rendezvous("tcp://127.0.0.1:1", tmp_path, None)


@pytest.mark.parametrize("kind", QUEUES)
def test_listings(kind):
    listed = QUEUES[kind].status.parse(LISTINGS[kind])
    phases = {number: status.phase for number, status in listed.items()}
    assert phases == {"41": "running", "42": "waiting", "43": "waiting", "44": "ended"}
    assert listed["42"].detail == ""
    assert listed["43"].detail != ""


@pytest.mark.parametrize(
    ("kind", "listing", "phase", "detail"),
    [
        ("slurm", "41 PENDING launch failed requeued held", "ended", "launch failed"),
        ("slurm", "41 PENDING user env retrieval failed requeued held", "ended", "retrieval"),
        ("slurm", "41 REQUEUE_HOLD job requeued in held state", "ended", "held state"),
        ("slurm", "41 PENDING JobHoldMaxRequeue", "ended", "MaxRequeue"),
        ("slurm", "41 RESV_DEL_HOLD None", "ended", "RESV_DEL_HOLD"),
        ("slurm", "41 PENDING JobHeldAdmin", "waiting", "JobHeldAdmin"),
        ("slurm", "41 SUSPENDED None", "waiting", "suspended"),
        ("pbs", pbs_job(41, "H", "job held, too many fai\n\tled attempts to run"), "ended", "many"),
        ("pbs", pbs_job(41, "H", "Job held by root"), "waiting", "held"),
        ("pbs", pbs_job(41, "Q", "Can Never Run: Insufficient amount"), "ended", "Insufficient"),
        ("pbs", pbs_job(41, "Q", "Not Running: Insufficient amount"), "waiting", ""),
        ("sge", sge_job(41, "S"), "waiting", "suspended"),
        ("sge", sge_job(41, "Rr"), "running", ""),
        ("lsf", "41 UNKWN", "running", ""),
        ("lsf", "41 WAIT", "waiting", "WAIT"),
        ("htcondor", "41.0 5 34 Job has gone over memory limit", "ended", "over memory limit"),
        ("htcondor", "41.0 5 14 Cannot access initial working directory", "ended", "access"),
        ("htcondor", "41.0 5 16 Spooling input data files", "waiting", "Spooling"),
        ("htcondor", "41.0 7 undefined undefined", "waiting", "suspended"),
    ],
)
def test_only_a_job_that_can_still_start_waits(kind, listing, phase, detail):
    status = QUEUES[kind].status.parse(listing)["41"]
    assert (status.phase, detail in status.detail) == (phase, True)


@pytest.mark.parametrize("kind", ["slurm", "sge"])
def test_only_the_jobs_of_the_real_user_are_asked_for(kind, submitter_for, rendezvous, monkeypatch):
    monkeypatch.setenv("LOGNAME", "the-user-before-su")
    with submitter_for(kind) as submitter:
        submitter.status([submitter.submit(rendezvous, "job1")])
    option = {"slurm": "--user=", "sge": "-u "}[kind]
    assert (
        option + pwd.getpwuid(os.getuid()).pw_name in Path(f"{PROGRAMS[kind][1]}.calls").read_text()
    )


def test_variables_fill_in_for_directives_and_never_overrule_them(
    submitter_for, rendezvous, settings, monkeypatch
):
    kept = {"SBATCH_ACCOUNT": "site", "SBATCH_WCKEY": "a -A b\ntouch oops"}
    withheld = ["SBATCH_PARTITION", "SBATCH_TIMELIMIT", "SBATCH_MEM_PER_CPU", "SBATCH_QOS"]
    withheld += ["SBATCH_GRES", "SLURM_CLUSTERS", "SBATCH_WAIT", "SBATCH_ARRAY_INX", "SQUEUE_NAMES"]
    for name, value in (dict.fromkeys(withheld, "1") | kept).items():
        monkeypatch.setenv(name, value)
    keys = {"queue": "main", "directives": ["-qlong", "--gres=gpu:1 -M far"]}
    with submitter_for("slurm", **keys) as submitter:
        submitter.submit(rendezvous, "job1")
    seen = set(Path("sbatch.env").read_text().splitlines())
    assert seen & {*withheld, *kept} == set(kept)
    assert [line for line in job_script(settings(**keys)).splitlines() if "SBATCH_" in line] == [
        "# From the environment: 'SBATCH_ACCOUNT=site'",
        r"# From the environment: 'SBATCH_WCKEY=a -A b\ntouch oops'",
    ]


@pytest.mark.parametrize(("kind", "name"), [("pbs", "PBS_DPREFIX"), ("lsf", "BSUB_QUIET")])
def test_variables_that_hide_directives_or_ids(kind, name, submitter_for, rendezvous, monkeypatch):
    monkeypatch.setenv(name, "1")
    with submitter_for(kind) as submitter:
        submitter.submit(rendezvous, "job1")
    assert name not in Path(f"{PROGRAMS[kind][0]}.env").read_text()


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


@pytest.mark.parametrize(
    ("time_left", "seconds"),
    [("1:29 L", 5400), ("0:0 L", 60), ("0:9 X", 600), ("0:9 E", None), ("-", None)],
)
def test_lsf_is_asked_how_long_a_job_has_left(time_left, seconds, submitter_for, rendezvous):
    with submitter_for("lsf") as submitter:
        ticket = submitter.submit(rendezvous, "job1")
        mock("bjobs", f"41 RUN {time_left}")
        assert submitter.status([ticket]) == {ticket: JobStatus("running", "", seconds)}
    assert "jobid stat time_left" in Path("bjobs.calls").read_text()


def test_condor_q_gets_only_the_options_for_cancelling_that_name_the_server(
    submitter_for, rendezvous
):
    options = ["-forcex", "-pool", "far", "-reason", "not needed", "--n", "schedd"]
    with (
        dask.config.set({"jobqueue.htcondor.cancel-command-extra": options}),
        submitter_for("htcondor") as submitter,
    ):
        submitter.status([submitter.submit(rendezvous, "job1")])
    assert Path("condor_q.calls").read_text().startswith("-pool far --n schedd 41 ")
    assert Path("condor_rm.calls").read_text() == f"{' '.join(options)} 41\n"


def test_a_job_that_can_never_run_ends_the_run(submitter_for, settings, until):
    with submitter_for("pbs"):
        mock("qstat", pbs_job(41, "Q", "Can Never Run: Insufficient amount of resource: ncpus"))
        with (
            pytest.raises(ClusterError, match=r"(?s)Can Never Run.*ncpus.*nodes with the cores"),
            queue_cluster(settings(kind="pbs"), notify=lambda line: None) as cluster,
        ):
            until(lambda: not cluster.check())
    assert Path("qdel.calls").read_text() == "41.head.example.org\n"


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


def test_a_slow_queue_is_named(submitter_for, rendezvous, monkeypatch):
    monkeypatch.setattr(connection, "SILENT_SECONDS", 0.01)
    with submitter_for("slurm", lambda line: Path(line).touch()) as submitter:
        for name, line in {"sbatch": "to answer", "scancel": "to cancel the jobs"}.items():
            wait = f"until [ -e 'Waiting for Slurm {line}' ]; do sleep 0.02; done"
            Path(name).write_text(f"#!/bin/sh\n{wait}\necho 41\n")
        assert submitter.submit(rendezvous, "job1").id == "41"
    assert Path("Waiting for Slurm to cancel the jobs").exists()


def test_a_command_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(submitter_process, "COMMAND_TIMEOUT", 0.05)
    result = submitter_process.run(["sleep", "600"])
    assert (result["ok"], "timed out" in result["stderr"]) == (False, True)


def test_the_submitter_needs_no_sighup():
    program = "import runpy, signal, sys; del signal.SIGHUP; runpy.run_path(sys.argv[1])['main']()"
    command = [sys.executable, "-c", program, submitter_process.__file__]
    assert subprocess.check_output(command, input=b'{"remove": []}\n') == b'{"cancelled": []}\n'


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
