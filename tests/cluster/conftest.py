import dask
import psutil
import pytest

from tfspde.cluster import queue_settings
from tfspde.cluster.batch.queues import job_class


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """An empty current folder, and dask-jobqueue's defaults in place of the developer's own."""
    monkeypatch.chdir(tmp_path)
    job_class("slurm")
    with dask.config.set(jobqueue=dask.config.merge(*dask.config.defaults)["jobqueue"]):
        yield


@pytest.fixture
def settings():
    def make(**keys):
        table = {"kind": "slurm", "cores": 1, "memory": "1GB", "host": "127.0.0.1"}
        return queue_settings({"cluster": table | {"dashboard": False} | keys})

    return make


@pytest.fixture
def listeners():
    def find(*pids):
        sockets = (s for pid in pids for s in psutil.Process(pid).net_connections())
        return {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN}

    return find
