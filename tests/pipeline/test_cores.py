"""How many threads a trajectory gets, and that `simulate`, `Simulation` and `run` use them."""

import pickle

import numpy as np
import pytest
from studies import all_states, problem, study

import tfspde
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution import compute, cores
from tfspde.pipeline.execution.compute import Compute
from tfspde.spde import threads
from tfspde.spde.solvers.shared_step import SharedStep

LARGE = {"lengths": [1, 1], "modes": 191, "steps": 3, "drift": "-u^3", "initial": "0"}
LARGE |= {"hurst": 0.5, "mu": 0, "stream": 2, "final_time": 1e-3, "trajectories": 2}


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    for name in ("TFSPDE_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    for module in (cores, compute):
        monkeypatch.setattr(module, "usable_cores", lambda: 8)
    monkeypatch.setattr("dask.system.CPU_COUNT", 8)
    monkeypatch.setattr(threads, "_LEAST_SHARE", 0)
    monkeypatch.setattr(threads.load, "_rest_until", 0)


@pytest.fixture
def shared_steps(monkeypatch):
    """It gets an entry for each step that threads take in this process."""
    steps = []
    take = SharedStep.take
    monkeypatch.setattr(SharedStep, "take", lambda *given: steps.append(1) or take(*given))
    return steps


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "3,2"}, 3),
        ({"OMP_NUM_THREADS": "4", "NUMBA_NUM_THREADS": "2"}, 2),
        ({"OMP_NUM_THREADS": "many"}, 8),
        ({"OMP_NUM_THREADS": "1", "TFSPDE_THREADS": "5"}, 5),
        ({"TFSPDE_THREADS": "100"}, 8),
    ],
)
def test_the_environment_limits_the_threads(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert cores.threads_here(problem(**LARGE | {"modes": 511})) == expected
    assert cores.threads_here(problem(**LARGE | {"modes": 63})) == 1


@pytest.mark.parametrize("text", ["0", "two", "1.5"])
def test_a_wrong_count_of_threads_is_refused(monkeypatch, text):
    monkeypatch.setenv("TFSPDE_THREADS", text)
    with pytest.raises(InputError, match=f"TFSPDE_THREADS = '{text}' must be a whole number"):
        cores.threads_here(problem(**LARGE))


QUEUE = {"kind": "slurm", "cores": 16, "memory": "32GB", "jobs": 4, "walltime": "02:00:00"}


@pytest.mark.parametrize(
    ("options", "tasks", "expected"),
    [
        ({}, 1, 8),
        ({}, 3, 2),
        ({}, 100, 1),
        ({"workers": 1}, 1, 1),
        ({"workers": 4}, 2, 2),
        ({"workers": 32}, 2, 4),
        ({"cluster": {"cluster": QUEUE}}, 2, 8),
        ({"cluster": {"cluster": QUEUE}}, 20, 1),
    ],
)
def test_tasks_share_the_cores_of_a_run(options, tasks, expected):
    assert Compute(**options).threads_a_task(tasks, task_bytes=1) == expected


def test_workers_that_memory_leaves_out_give_their_cores_to_the_others():
    assert Compute().threads_a_task(100, task_bytes=compute.machine_memory() // 2) == 4


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_way_to_solve_takes_threads_and_gives_the_same(
    monkeypatch, shared_steps, run, client, tmp_path
):
    large = study(**LARGE)
    fields = tfspde.simulate(large, points=5, check="off")["u"]
    assert len(shared_steps) == 3

    simulation = tfspde.Simulation(large, trajectories=2)
    simulation.advance(1e-3 / 3)
    simulation = pickle.loads(pickle.dumps(simulation))
    simulation.advance(1e-3)
    assert len(shared_steps) == 9

    monkeypatch.setattr(Compute, "threads_a_task", lambda *arguments: 2)
    run(large)
    (states,) = all_states(tmp_path / "store")
    np.testing.assert_array_equal(states.ravel(), simulation.coefficients.values.ravel())

    def has_shared_or_cannot():
        from tfspde.pipeline.execution.cores import usable_cores
        from tfspde.spde.threads import helpers

        return bool(helpers.wanted[0]) or usable_cores() == 1

    assert any(client.run(has_shared_or_cannot).values())

    monkeypatch.setenv("TFSPDE_THREADS", "1")
    np.testing.assert_array_equal(tfspde.simulate(large, points=5, check="off")["u"], fields)
    assert len(shared_steps) == 9
