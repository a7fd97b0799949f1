import signal
import time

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

# A shell's background job ignores SIGINT, and so would the runs that tests start and interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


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
    with local_cluster(2) as connection:
        yield connection.client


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
