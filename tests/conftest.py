import collections
import contextlib
import gc
import os
import signal
import time

import dask
import distributed  # noqa: F401  (Its defaults must be there before any is overridden.)
import hypothesis
import numpy as np
import pytest
from hosts import require
from slurm import PACKAGES, PROGRAMS, private_slurm

import tfspde
from tfspde.cluster import local_cluster
from tfspde.pipeline.cli import main

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

# Tests leave the user's cache of bases alone. Those of the cache give it a folder of their own.
os.environ["TFSPDE_BASIS_CACHE_GB"] = "0"

# A shell's background job ignores SIGINT, and so would the runs that tests start and interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

# Dask's scheduler and workers look at themselves many times a second, even with nothing to do.
SELDOM_WATCHING = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.worker.memory.monitor-interval": "10s",
}


def pytest_collection():
    """The imports make a million objects that stay, which the collector would keep scanning."""
    # Not `gc.disable`, which dask.array would note as it is imported, and then keep to.
    gc.set_threshold(0)


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow the cases of a test that come after the number that `slow_after` gives."""
    cases_seen = collections.Counter()
    for item in items:
        marker = item.get_closest_marker("slow_after")
        if marker is None:
            continue
        (quick_cases,) = marker.args
        cases_seen[item.function] += 1
        if cases_seen[item.function] > quick_cases:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def slurm():
    """A one-node Slurm on loopback, which Slurm's commands find through SLURM_CONF."""
    require(PROGRAMS, PACKAGES)
    with private_slurm() as running, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(running.configuration))
        yield running


@pytest.fixture(autouse=True)
def floating_point_errors_raise():
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        yield


@pytest.fixture(scope="session")
def client():
    """Two local workers."""
    with contextlib.ExitStack() as stack:
        with dask.config.set(SELDOM_WATCHING):
            connection = stack.enter_context(local_cluster(2))
        yield connection.client


@pytest.fixture
def blank_pictures(monkeypatch):
    """For a test of a report's text. Its figures are made, but not drawn, which takes seconds."""
    monkeypatch.setattr("tfspde.pipeline.output.report.image", lambda figure, format: b"")


@pytest.fixture
def check():
    """The default of `run` and `estimate`. A module that tests the checks overrides it."""
    return "off"


@pytest.fixture
def run(client, tmp_path, check):
    """tfspde.run into a store under tmp_path, by default `store`."""

    def run(study, name="store", **options):
        options = {"client": client, "progress": False, "check": check} | options
        return tfspde.run(study, tmp_path / name, **options)

    return run


@pytest.fixture
def until():
    """Wait for a condition and return its value. The default limit only catches a hang."""

    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.05)
        return value

    return wait


@pytest.fixture
def cli(capsys):
    """The command line inside this process: gives the status, standard output and error."""

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def estimate(client, tmp_path, check):
    def estimate(study, tolerance, name="store", **options):
        options = {"client": client, "progress": False, "check": check} | options
        return tfspde.estimate(study, tmp_path / name, tolerance=tolerance, **options)

    return estimate
