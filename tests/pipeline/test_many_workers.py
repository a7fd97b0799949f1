"""What a run does for a large cluster, tried on a small one that is said to be large."""

import gc
import time
from types import SimpleNamespace

import pytest
import xarray as xr
from studies import assert_same_states, document

from tfspde.cluster import dask_internals
from tfspde.cluster.scheduler import space_out_heartbeats
from tfspde.pipeline.execution import batches as batches_module
from tfspde.pipeline.execution.batches import Batches
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.execution.plan import Cost, Plan


@pytest.mark.parametrize(
    ("workers", "chunk_seconds", "chunks", "expected"),
    [
        (2, 1e-6, 10**6, 1),
        (64, 1, 10**6, 1),
        (256, 1, 10**6, 4),
        (1000, 1, 10**6, 16),
        (1000, 60, 10**6, 1),
        (256, 1e-6, 10**6, 200),
        (1000, 1, 3500, 3),
        (1000, 1, 10, 1),
        (0, 1, 10, 1),
    ],
)
def test_tasks_grow_with_the_workers_and_leave_none_out(workers, chunk_seconds, chunks, expected):
    plan = Plan(None, (Cost(chunk_seconds / 10, 8, 0, 0),), chunk=10, budget=2**30)
    assert plan.chunks_a_task(0, chunks, workers) == expected


def test_several_chunks_a_task_give_the_same_bits_also_in_a_repair(run, tmp_path, monkeypatch):
    study = document(hurst=0.8, trajectories=111)
    singly = run(study, "singly", chunk=6)

    sizes = []
    add = Batches.add

    def noting_sizes(self, function, pieces, *arguments):
        sizes.append((function.__name__, len(pieces)))
        return add(self, function, pieces, *arguments)

    monkeypatch.setattr(Batches, "add", noting_sizes)
    monkeypatch.setattr(Compute, "threads", lambda self: 256)
    monkeypatch.setattr(Plan, "chunks_a_task", lambda *arguments: 8)
    run(document(hurst=0.8, trajectories=27), "grouped", chunk=6)
    assert sizes == [("complete_each", 5)]

    sizes.clear()
    (tmp_path / "grouped/level_0/final_state/c/1/0").unlink()
    grouped = run(study, "grouped")
    # Of the first eight chunks, one is lost, one is half filled and three are new.
    assert sorted(sizes) == [
        ("complete_each", 3),
        ("complete_each", 5),
        ("complete_each", 8),
        ("inspect_each", 5),
    ]
    xr.testing.assert_equal(grouped, singly)
    assert_same_states(tmp_path / "grouped", tmp_path / "singly")


def test_tasks_that_share_an_argument_go_to_all_workers_without_being_stolen(client):
    def worker_name(shared):
        from distributed import get_worker

        return get_worker().name

    batches = Batches(client, lambda: 2)
    shared = client.submit(abs, -1, pure=False)
    outcomes = [batches.add(worker_name, shared) for _ in range(2)]
    batches.send()
    assert len({outcome.result(timeout=10) for outcome in outcomes}) == 2


def test_a_run_does_without_the_private_parts_of_dask(run, monkeypatch):
    study = document(trajectories=20)
    usual = run(study, "usual", chunk=6, check="off")

    def changed_release(client, calls):
        raise ImportError("cannot import name 'LLGExpr'")

    def without_state(future):
        return dask_internals.has_ended(object())

    monkeypatch.setattr(dask_internals, "_submit_as_one_graph", changed_release)
    monkeypatch.setattr(batches_module, "has_ended", without_state)
    xr.testing.assert_equal(run(study, "publicly", chunk=6, check="off"), usual)

    scheduler = SimpleNamespace(handlers={})
    space_out_heartbeats(SimpleNamespace(scheduler=scheduler))
    assert scheduler.handlers == {}


@pytest.fixture
def held(client):
    """For a cluster of 256, with one task that cannot start."""
    batches = Batches(client, lambda: 256)
    batches.window()
    never = client.submit(abs, -1, resources={"none such": 1}, pure=False)
    blocked = batches.add(abs, never)
    yield batches
    blocked.cancel()


def test_a_held_result_comes_after_a_while(held, monkeypatch):
    monkeypatch.setattr(batches_module, "_MAX_HELD_SECONDS", 0.1)
    outcome = held.add(abs, -3)
    held.send()
    assert outcome.result(timeout=10) == 3


def test_results_are_held_until_a_task_fails(held, monkeypatch, until):
    monkeypatch.setattr(batches_module, "_MAX_HELD_SECONDS", 3600)
    outcome = held.add(abs, -3)
    held.send()
    until(lambda: held._held == 1, seconds=10)
    assert not outcome.done()

    failing = held.add(divmod, 1, 0)
    held.send()
    assert isinstance(failing.exception(timeout=10), ZeroDivisionError)
    assert outcome.result(timeout=10) == 3


def test_cancelled_tasks_are_let_go(client, until):
    gc.collect()  # The tracebacks of earlier tests may hold futures.
    batches = Batches(client, lambda: 256)
    batches.window()
    outcomes = [batches.add(time.sleep, 0.1) for _ in range(400)]
    batches.send()
    for outcome in outcomes:
        outcome.cancel()
    until(lambda: not client.futures, seconds=10)
    assert not client.futures


@pytest.mark.parametrize(("workers", "seconds"), [(2, 0.5), (100, 4), (1000, 10)])
def test_heartbeats_are_spaced_out_on_a_large_cluster(workers, seconds):
    answers = [{"status": "OK", "heartbeat-interval": 0.5}, {"status": "missing"}]
    handlers = {"heartbeat_worker": lambda address: answers.pop(0)}
    scheduler = SimpleNamespace(handlers=handlers, workers=range(workers))
    space_out_heartbeats(SimpleNamespace(scheduler=scheduler))
    assert handlers["heartbeat_worker"](address="a")["heartbeat-interval"] == seconds
    assert handlers["heartbeat_worker"](address="a") == {"status": "missing"}
