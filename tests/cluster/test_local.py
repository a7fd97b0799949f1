import copy
import gc
import http.client
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit

import dask
import distributed
import psutil
import pytest
from distributed import Client

from tfspde.cluster import ClusterError, ClusterSettingsError, local_cluster, running_cluster
from tfspde.cluster.local import process
from tfspde.cluster.scheduler import dashboard_address, dashboard_options

UNGUARDED = """
import sys
from tfspde.cluster import local_cluster

print("started")
with local_cluster(1) as connection:
    print(connection.client.submit(lambda: 6 * 7).result())
print(sorted({"bokeh", "pandas", "dask_jobqueue", "cryptography"} & set(sys.modules)))
"""

BUSY = """
import os, time
from tfspde.cluster import local_cluster

try:
    with local_cluster(1) as connection:
        pid = connection.client.submit(os.getpid).result()
        task = connection.client.submit(lambda: print(pid, flush=True) or time.sleep(600))
        task.result()
except KeyboardInterrupt:
    pass
"""


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_workers_are_single_threaded_processes_on_loopback(listeners, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "8")
    before = listeners(os.getpid())
    with local_cluster(2) as connection:
        client = connection.client
        pids = set(client.run(os.getpid).values())
        assert isinstance(client.cluster, distributed.LocalCluster)
        assert len(pids - {os.getpid()}) == 2
        assert list(client.nthreads().values()) == [1, 1]
        assert client.submit(os.getenv, "OMP_NUM_THREADS").result() == "1"
        # A thread that waits on standard input would hang NumPy's import on Windows.
        assert client.submit(os.read, 0, 1).result(timeout=120) == b""
        assert {address.ip for address in listeners(os.getpid(), *pids) - before} == {"127.0.0.1"}
        assert connection.check() == ""
    assert not any(map(alive, pids))


def test_nothing_global_changes():
    environment, config = dict(os.environ), copy.deepcopy(dask.config.config)
    with local_cluster(1):
        assert (dict(os.environ), dask.config.config) == (environment, config)
        with pytest.raises(ValueError, match="No clients found"):
            distributed.default_client()
    assert (dict(os.environ), dask.config.config) == (environment, config)
    assert os.listdir() == []


@pytest.mark.slow
def test_a_killed_worker_is_restarted(until):
    with local_cluster(1) as connection:
        client = connection.client
        (first,) = client.run(os.getpid).values()
        os.kill(first, signal.SIGKILL)
        until(lambda: not alive(first))
        assert client.submit(os.getpid).result(timeout=120) != first
        assert connection.check() == ""


@pytest.mark.slow
def test_a_worker_that_cannot_start_is_an_error():
    with (
        dask.config.set({"distributed.worker.preload": ["no_such_module"]}),
        pytest.raises(ClusterError, match="before it was ready"),
        local_cluster(1),
    ):
        pass


def test_a_worker_that_hangs_as_it_starts_is_shown_and_given_up(monkeypatch):
    monkeypatch.setattr("tfspde.cluster.connection.SILENT_SECONDS", 0.01)
    lines = []

    def give_up(line):
        lines.append(line)
        monkeypatch.setattr(process, "START_SECONDS", 0)

    with (
        dask.config.set({"distributed.worker.preload": ["import time; time.sleep(600)"]}),
        pytest.raises(ClusterError, match="was not ready after"),
        local_cluster(1, notify=give_up),
    ):
        pass
    assert lines == ["Waiting for the local workers to start"]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [["script.py"], ["-"], ["-c", UNGUARDED]], ids=lambda a: a[0])
def test_a_script_needs_no_main_guard(arguments):
    Path("script.py").write_text(UNGUARDED)
    for name in ("cluster.py", "pipeline.py"):
        Path(name).write_text("raise SystemExit('shadowed')")
    done = subprocess.run(
        [sys.executable, *arguments], input=UNGUARDED, capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "started\n42\n[]\n", "")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_busy_workers_end_quietly_with_the_client(number, until, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", BUSY],
        env=os.environ | {"TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as client:
        worker = int(client.stdout.readline())
        os.killpg(client.pid, number)
        assert client.communicate(timeout=120) == ("", "")
    until(lambda: not alive(worker))
    assert os.listdir() == []


def test_ctrl_c_inside_dasks_constructors_waits_for_them(monkeypatch):
    start, clients = distributed.Client.start, []

    def interrupted(client, **options):
        signal.raise_signal(signal.SIGINT)
        start(client, **options)
        clients.append(client)

    monkeypatch.setattr(distributed.Client, "start", interrupted)
    with pytest.raises(KeyboardInterrupt), local_cluster(1):
        pass
    assert [client.status for client in clients] == ["closed"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_the_dashboard_is_served_at_the_announced_link():
    pytest.importorskip("bokeh")
    lines = []
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        local_cluster(1, dashboard=f":{taken.getsockname()[1]}", notify=lines.append),
    ):
        link = urlsplit(lines[0].removeprefix("Dashboard: "))
        assert link.hostname == "127.0.0.1"
        assert link.port != taken.getsockname()[1]
        browser = http.client.HTTPConnection(link.netloc, timeout=120)
        browser.request("GET", link.path)
        with browser.getresponse() as response:
            assert response.status == 200
        browser.close()


def test_a_dashboard_without_bokeh_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh", None)
    lines = []
    assert dashboard_options("8787", lines.append)["dashboard"] is False
    assert "tfspde[dashboard]" in lines[0]


def test_dashboard_addresses():
    assert dashboard_address("8787") == dashboard_address(":8787") == "127.0.0.1:8787"
    assert dashboard_address("login1:80") == "login1:80"
    with pytest.raises(ClusterSettingsError, match="dashboard = '99999'"):
        dashboard_address("99999")


def test_zero_workers_are_refused():
    with pytest.raises(ClusterSettingsError, match="workers = 0"), local_cluster(0):
        pass


def test_a_joined_cluster_stays_up():
    with local_cluster(1) as owner:
        with running_cluster(owner.client.scheduler.address) as guest:
            assert guest.client.submit(abs, -3).result() == 3
            assert guest.check() == ""
        assert owner.client.submit(time.sleep, 0).result(timeout=120) is None


@pytest.mark.slow
def test_losing_a_joined_scheduler_is_an_error(until):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        local_cluster(1) as owner,
        running_cluster(owner.client.scheduler.address) as guest,
    ):
        owner.client.close()
        owner.client.cluster.close()
        with pytest.raises(ClusterError, match="scheduler was lost"):
            until(lambda: guest.check() is None)


def clients():
    return {each for each in gc.get_objects() if type(each) is Client}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
def test_an_absent_scheduler_is_named(scheme):
    earlier = clients()
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        address = f"{scheme}://127.0.0.1:{unused.getsockname()[1]}"
        with (
            pytest.raises(ClusterError, match=f"scheduler at {address}") as caught,
            running_cluster(address),
        ):
            pass
    # The error keeps the client alive. Left open, its finalizer could deadlock a later cluster.
    assert caught.value.__cause__ is not None
    assert {each.status for each in clients() - earlier} == {"closed"}


@pytest.mark.parametrize("address", ["", "127.0.0.1", "ftp://127.0.0.1:1", "127.0.0.1:port"])
def test_a_malformed_scheduler_address_is_bad_input(address):
    with pytest.raises(ClusterSettingsError, match="tcp://HOST:8786"), running_cluster(address):
        pass
