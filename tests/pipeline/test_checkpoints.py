"""Tasks that outlive their workers."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from studies import assert_same_states, document

import tfspde
from tfspde.pipeline.execution.checkpointing import VARIABLE

pytestmark = pytest.mark.filterwarnings("ignore::tfspde.StudyWarning")

STEPS = 40


def logged_drift(folder, pause=0.0):
    """On a worker it notes the time of each call, and fails or dies late if a file says so."""
    client_process = os.getpid()

    def drift(u, t):
        if os.getpid() != client_process:
            with open(f"{folder}/calls", "a") as log:
                log.write(f"{t}\n")
            time.sleep(pause)
            if t > 0.5 and Path(folder, "fail").exists():
                raise OSError("the node went down")
        return np.sin(u + t)

    return drift


def slow_study(folder, pause=0.0, steps=STEPS):
    observables = {"energy": {"integral": "u^2"}, "usual": {"time_mean": "energy"}}
    keys = {"steps": steps, "trajectories": 3, "snapshots": [0.15], "every": 4}
    return document(drift=logged_drift(folder, pause), observables=observables, **keys)


def times_of_calls(folder):
    """Since this was last asked."""
    log = folder / "calls"
    times = [float(line) for line in log.read_text().split()]
    log.unlink()
    return times


def assert_same_stores(first, second):
    assert_same_states(first, second)
    stores = [tfspde.open_store(path) for path in (first, second)]
    for name in ("energy", "usual"):
        np.testing.assert_allclose(*(store.series(name) for store in stores), rtol=1e-13)
    np.testing.assert_array_equal(*(store.field(2, time=0.15) for store in stores))
    assert not (first / ".checkpoints").exists()


@pytest.fixture
def interrupted(run, tmp_path, monkeypatch):
    """The checkpoint of a run into `store` that failed late."""
    monkeypatch.setenv(VARIABLE, "1e-9")
    (tmp_path / "fail").touch()
    with pytest.raises(tfspde.RunError, match="the node went down"):
        run(slow_study(tmp_path, pause=0.01))
    (tmp_path / "fail").unlink()
    times_of_calls(tmp_path)
    (checkpoint,) = (tmp_path / "store/.checkpoints").iterdir()
    return checkpoint


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("damaged", [False, True])
def test_a_run_goes_on_from_its_checkpoint_unless_that_is_damaged(
    damaged, interrupted, run, tmp_path
):
    if damaged:
        content = bytearray(interrupted.read_bytes())
        content[len(content) // 2] ^= 1
        interrupted.write_bytes(content)
    run(slow_study(tmp_path))
    assert (min(times_of_calls(tmp_path)) == 0) == damaged
    run(slow_study(tmp_path), "undisturbed")
    assert_same_stores(tmp_path / "store", tmp_path / "undisturbed")


@pytest.mark.slow
def test_another_study_takes_no_checkpoint_and_overwriting_removes_it(interrupted, run, tmp_path):
    content = interrupted.read_bytes()
    other = tfspde.load_study(slow_study(tmp_path), {"initial": "x"})
    copied = tmp_path / "other/.checkpoints" / interrupted.name
    copied.parent.mkdir(parents=True)
    copied.write_bytes(content)
    run(other, "other")
    run(other, overwrite=True)
    assert_same_stores(tmp_path / "store", tmp_path / "other")


def test_a_bad_interval_is_refused(run, monkeypatch):
    monkeypatch.setenv(VARIABLE, "soon")
    with pytest.raises(tfspde.InputError, match=VARIABLE):
        run(document())


@pytest.mark.queue
def test_a_trajectory_longer_than_the_walltime_finishes_on_slurm(slurm, run, tmp_path):
    """It sleeps for 75 s, and a job may live for 60 s: Slurm's least."""
    cluster = {"kind": "slurm", "cores": 1, "memory": "1GB", "walltime": "00:01:00"}
    cluster |= {"host": "127.0.0.1", "dashboard": False, "log_directory": str(tmp_path / "logs")}
    steps = 300
    run(slow_study(tmp_path, 0.25, steps), client=None, cluster={"cluster": cluster})
    assert len(list(tmp_path.glob("logs/*/*.sh"))) >= 2
    # The usual two minutes never passed, so it was saved when its job retired, and lost no step.
    times = times_of_calls(tmp_path)
    assert len(times) == len(set(times)) == steps

    run(slow_study(tmp_path, 0, steps), "undisturbed")
    assert_same_stores(tmp_path / "store", tmp_path / "undisturbed")
