"""The real command on Slurm and on a running cluster."""

import os
import signal
import subprocess
import sys
import time

import pytest
from studies import (
    COMMAND,
    assert_same_states,
    copy_of_source,
    document,
    study_file,
    tfspde_command,
)

import tfspde
from tfspde.pipeline.execution import preflight
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.lock import Claim

STUDY = {"hurst": [0.4, 0.9], "scheme": "exponential", "trajectories": 300}


def cluster_file(folder, extra=""):
    path = folder / "cluster.toml"
    path.write_text(
        '[cluster]\nkind = "slurm"\ncores = 1\nmemory = "1GB"\nwalltime = "00:10:00"\n'
        f'host = "127.0.0.1"\ndashboard = false\n{extra}\n'
    )
    return path


def start(folder, extra=""):
    for name in ("cluster", "pipeline", "spde"):
        (folder / f"{name}.py").write_text("raise SystemExit('the wrong module')\n")
    arguments = ["run", study_file(folder, **STUDY), "--out", "my $store", "--chunk", "4"]
    arguments += ["--cluster", cluster_file(folder, extra)]
    return subprocess.Popen(
        [*COMMAND, *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def chunks(folder):
    return len(list(folder.glob("my $store/level_0/final_state/c/*/*")))


def jobs(folder):
    return len(list(folder.glob("tfspde-logs/*/*.sh")))


def wait_for(process, things, folder, count):
    while things(folder) < count:
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


@pytest.mark.queue
def test_a_study_on_slurm_survives_scancel_and_short_lifetimes(slurm, tmp_path, run):
    with start(tmp_path, 'lifetime = "10s"') as process:
        wait_for(process, chunks, tmp_path, 10)
        slurm.cancel_all()
        wait_for(process, jobs, tmp_path, 2)
        wait_for(process, chunks, tmp_path, chunks(tmp_path) + 10)
        # The second job outlives its lifetime with most of the work left, on any machine.
        process.send_signal(signal.SIGSTOP)
        time.sleep(10)
        process.send_signal(signal.SIGCONT)
        _, errors = process.communicate(timeout=280)
    assert process.returncode == 0, errors
    assert jobs(tmp_path) >= 3
    assert slurm.jobs() == []
    run(document(**STUDY))
    assert_same_states(tmp_path / "my $store", tmp_path / "store")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.queue
def test_a_signal_cancels_our_jobs_and_no_others(slurm, tmp_path, number):
    foreign = slurm.run("sbatch", "--parsable", "-p", "closed", "--wrap", "true").strip()
    try:
        with start(tmp_path) as process:
            wait_for(process, chunks, tmp_path, 10)
            process.send_signal(number)
            _, errors = process.communicate(timeout=60)
        assert (process.returncode, "Traceback" in errors) == (128 + number, False), errors
        assert slurm.jobs() == [foreign]
    finally:
        slurm.cancel_all()


@pytest.mark.queue
def test_a_waiting_job_is_shown_as_waiting(slurm, tmp_path):
    with start(tmp_path, 'queue = "closed"') as process:
        shown = any("waiting in the queue" in line for line in process.stderr)
        process.terminate()
        process.communicate(timeout=60)
    assert shown
    assert slurm.jobs() == []


@pytest.mark.queue
def test_workers_with_another_tfspde_are_refused(slurm, tmp_path):
    copy_of_source(tmp_path / "old")
    (tmp_path / "old/tfspde/_version.py").write_text('__version__ = "0.0.1"\n')
    with start(tmp_path, f"prologue = ['export PYTHONPATH={tmp_path / 'old'}']") as process:
        _, errors = process.communicate(timeout=120)
    assert (process.returncode, "runs tfspde 0.0.1" in errors) == (1, True), errors
    assert slurm.jobs() == []


@pytest.mark.slow
def test_dry_run_shows_the_job_script_and_a_missing_sbatch_is_named(tmp_path):
    arguments = "run", study_file(tmp_path), "--out", "store", "--cluster", cluster_file(tmp_path)
    bare = {"cwd": tmp_path, "env": os.environ | {"PATH": os.path.dirname(sys.executable)}}
    assert "#SBATCH --cpus-per-task=1" in tfspde_command(*arguments, "--dry-run", **bare).stdout
    assert not (tmp_path / "store").exists()
    failed = tfspde_command(*arguments, **bare)
    assert (failed.returncode, "sbatch was not found" in failed.stderr) == (1, True)


@pytest.mark.slow
def test_a_running_cluster_is_used_and_left_running(client, tmp_path, run):
    study, address = study_file(tmp_path), client.scheduler.address
    done = tfspde_command("run", study, "--out", tmp_path / "joined", "--scheduler", address)
    assert done.returncode == 0, done.stderr
    run(study)
    assert_same_states(tmp_path / "joined", tmp_path / "store")


def test_workers_that_cannot_see_or_write_the_store_are_named(client, tmp_path):
    claim = Claim(Location.of(tmp_path), "x" * 240)
    with pytest.raises(
        tfspde.RunError, match=r"worker tcp://127\.0\.0\.1:\d+ does not see the store"
    ):
        preflight.check_cluster(client, claim)
    # The trial file's name is then too long, which fails a write even for root.
    (tmp_path / claim.key).touch()
    with pytest.raises(tfspde.RunError, match="cannot write to the store"):
        preflight.check_cluster(client, claim)


def test_a_worker_whose_file_system_hangs_is_given_up(client, tmp_path, monkeypatch):
    (tmp_path / "there").touch()
    preflight.check_cluster(client, Claim(Location.of(tmp_path), "there"))
    monkeypatch.setattr(preflight, "ANSWER_SECONDS", 1)
    # Opening a named pipe waits for a writer.
    os.mkfifo(tmp_path / "hangs")
    try:
        with pytest.raises(tfspde.RunError, match="gave no answer in 1 s"):
            preflight.check_cluster(client, Claim(Location.of(tmp_path), "hangs"))
    finally:
        writer = os.open(tmp_path / "hangs", os.O_RDWR)
        os.unlink(tmp_path / "hangs")
        os.close(writer)


@pytest.mark.slow
def test_a_script_beside_modules_with_our_packages_names(tmp_path):
    for name in ("cluster", "spde"):
        (tmp_path / f"{name}.py").write_text("mine = True\n")
    (tmp_path / "pipeline.py").write_text(
        "import cluster, spde, tfspde\n"
        "print(cluster.mine, tfspde.run('study.toml', 'store')['trajectories'].item())\n"
    )
    study_file(tmp_path)
    done = subprocess.run(
        [sys.executable, "pipeline.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "True 40\n", done.stderr
