import functools
import gc
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tfspde import RunError
from tfspde.pipeline.execution.dispatch import in_order, single, submit


def test_results_come_in_order_with_a_bounded_number_in_flight():
    delays, futures, most = random.Random(0), [], 0

    def work(number, delay):
        time.sleep(delay)
        return number

    def submit(number):
        nonlocal most
        futures.append(pool.submit(work, number, delays.uniform(0, 0.005)))
        most = max(most, sum(not future.done() for future in futures))
        return futures[-1]

    with ThreadPoolExecutor(8) as pool:
        jobs = (single(functools.partial(submit, number)) for number in range(100))
        assert list(in_order(jobs, lambda: 5)) == list(range(100))
    assert 1 < most <= 5


def test_an_error_stops_the_rest():
    with ThreadPoolExecutor(1) as pool:
        jobs = (single(functools.partial(pool.submit, divmod, 1, n)) for n in range(-3, 10**9))
        with pytest.raises(ZeroDivisionError):
            list(in_order(jobs, lambda: 2))


def test_a_result_that_is_lost_just_after_it_was_fetched_counts(client, monkeypatch):
    gather = client._gather

    async def then_lost(futures, **options):
        result = await gather(futures, **options)
        for state in client.futures.values():
            state.lose()
        return result

    monkeypatch.setattr(client, "_gather", then_lost)
    assert submit(client, abs, -3).result(timeout=10) == 3


def test_a_task_that_fails_while_it_is_fetched_is_reported(client, monkeypatch):
    async def failing(futures, **options):
        raise OSError("gone")

    monkeypatch.setattr(client, "_gather", failing)
    with pytest.raises(OSError, match="gone"):
        submit(client, abs, -3).result(timeout=10)


def test_a_task_that_dask_cancels_is_an_error(client):
    needed = client.submit(abs, -3, resources={"none such": 1})
    future = submit(client, abs, needed)
    needed.cancel()
    with pytest.raises(RunError, match="Dask cancelled a task"):
        future.result(timeout=10)


def test_tasks_are_let_go_when_fetched_failed_or_cancelled(client, caplog, until):
    gc.collect()  # The tracebacks of earlier tests may hold futures.
    futures = [submit(client, divmod, 1, n) for n in (0, 1)]
    assert [type(future.exception()) for future in futures] == [ZeroDivisionError, type(None)]
    futures = [submit(client, time.sleep, 0.2) for _ in range(200)]
    futures[0].result()
    for future in futures:
        future.cancel()
    until(lambda: not client.futures, seconds=10)  # Run to their end, they would take 20.
    assert not client.futures
    del futures, future
    client.nthreads()
    gc.collect()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]
