import functools
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tfspde.pipeline.dispatch import in_order, single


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
