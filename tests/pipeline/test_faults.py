"""The real command, killed, starved of disk, and writing to S3."""

import contextlib
import os
import random
import resource
import signal
import subprocess
import time

import psutil
import pytest
from studies import COMMAND, assert_same_states, document, study_file, tfspde_command

import tfspde

STUDY = {"hurst": [0.4, 0.9], "trajectories": 320, "observables": {"m": {"point": [0.3]}}}


@pytest.fixture
def study(tmp_path, run):
    run(document(**STUDY), "calm")
    return study_file(tmp_path, **STUDY)


@contextlib.contextmanager
def started(study, store, workers="2"):
    arguments = [*COMMAND, "run", study, "--out", store, "--chunk", "4", "--workers", workers]
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def files(store):
    return sum(len(names) for _, _, names in os.walk(store))


def wait_for_files(process, store, count):
    while process.poll() is None and files(store) < count:
        time.sleep(0.002 if count < 120 else 0.03)


@pytest.mark.slow
def test_the_client_killed_at_many_random_moments(study, tmp_path):
    store, moments, killed = tmp_path / "store", random.Random(1), 0
    # Counts of files, so that the moments fall from the lock, through the layout, to the chunks.
    for count in sorted(
        [1, 2, *moments.sample(range(3, 110), 4), *moments.sample(range(120, 850), 6)]
    ):
        old_locks = set(store.glob(".locks/*"))
        with started(study, store, workers="1") as process:
            # Cheaper to watch for than the count, while the command loads.
            while process.poll() is None and set(store.glob(".locks/*")) <= old_locks:
                time.sleep(0.002)
            wait_for_files(process, store, count)
            family = psutil.Process(process.pid).children(recursive=True)
            time.sleep(moments.uniform(0, 0.003))
            process.kill()
            killed += process.wait() == -signal.SIGKILL
        with contextlib.suppress(tfspde.InputError), pytest.raises(tfspde.IncompleteStoreError):
            tfspde.open_store(store).rates()
    assert killed == 12
    assert tfspde_command("run", study, "--out", store).returncode == 0
    assert_same_states(store, tmp_path / "calm")
    assert tfspde.open_store(store).status().complete
    assert not [*store.rglob("*.partial"), *store.glob(".locks")]
    assert not [child for child in family if child.is_running() and child.status() != "zombie"]


@pytest.mark.slow
def test_workers_killed_at_many_random_moments(study, tmp_path):
    store, moments, killed = tmp_path / "store", random.Random(2), 0
    with started(study, store) as process:
        for count in sorted(moments.sample(range(130, 800), 8)):
            wait_for_files(process, store, count)
            with contextlib.suppress(psutil.NoSuchProcess, IndexError):
                moments.choice(psutil.Process(process.pid).children()).kill()
                killed += 1
        _, errors = process.communicate()
    assert (process.returncode, "Traceback" in errors) == (0, False), errors
    assert killed >= 6
    assert_same_states(store, tmp_path / "calm")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_stops_the_run_cleanly(study, tmp_path, number):
    with started(study, tmp_path / "store") as process:
        wait_for_files(process, tmp_path / "store", 200)
        process.send_signal(number)
        out, errors = process.communicate()
    assert (process.returncode, out, "Traceback" in errors) == (128 + number, "", False), errors
    assert not (tmp_path / "store/.locks").exists()


@pytest.mark.slow
def test_two_runs_at_once_do_not_corrupt_the_store(study, tmp_path):
    with started(study, tmp_path / "store") as first, started(study, tmp_path / "store") as second:
        errors = first.communicate()[1] + second.communicate()[1]
    assert sorted([first.returncode, second.returncode]) == [0, 1], errors
    assert "in use by" in errors
    assert_same_states(tmp_path / "store", tmp_path / "calm")


@pytest.mark.slow
def test_a_disk_that_fills_up(study, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], capture_output=True
    ).returncode:
        pytest.skip("mounting a small file system takes root")
    try:
        failed = tfspde_command("run", study, "--out", disk / "store", "--chunk", 10)
        assert (failed.returncode, failed.stdout) == (1, "")
        assert "No space left on device" in failed.stderr
        assert "Traceback" not in failed.stderr
        subprocess.run(["mount", "-o", "remount,size=16m", disk], check=True)
        finished = tfspde_command("run", study, "--out", disk / "store", "--chunk", 10)
        assert "found 0 stored" not in finished.stderr
        assert_same_states(disk / "store", tmp_path / "calm")
    finally:
        subprocess.run(["umount", disk], check=True)


@pytest.mark.slow
def test_writes_that_are_cut_short(tmp_path, run):
    """A limit on file size fails a write halfway as a full disk does, and needs no root."""
    study = study_file(tmp_path, modes=[32, 128, 512], trajectories=100)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    failed = tfspde_command("run", study, "--out", tmp_path / "store", preexec_fn=limit)
    assert (failed.returncode, "File too large" in failed.stderr) == (1, True), failed.stderr
    run(study), run(study, "calm")
    assert_same_states(tmp_path / "store", tmp_path / "calm")
