"""Options for a scheduler that runs in this process, with or without its dashboard."""

from __future__ import annotations

import errno
import importlib.util
import re
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from tfspde.cluster.connection import Notify
from tfspde.cluster.dask_internals import set_least_heartbeat_interval
from tfspde.cluster.errors import ClusterError, ClusterSettingsError

if TYPE_CHECKING:
    from distributed import SpecCluster

LOOPBACK = "127.0.0.1"
MAX_PORT = 65535
# Dask would take up to 200, at a millisecond or two each.
_HEARTBEATS_A_SECOND = 25
# A retiring worker is let go after two heartbeats, which must fit in its job's last minute.
_LONGEST_HEARTBEAT_SECONDS = 10.0


def dashboard_address(text: str) -> str:
    """Complete PORT, :PORT or HOST:PORT. Unlike in Dask, no host means loopback."""
    match = re.fullmatch(r"(?:(?P<host>[\w.-]*):)?(?P<port>\d{1,5})", text.strip(), re.ASCII)
    if match is None or int(match["port"]) > MAX_PORT:
        raise ClusterSettingsError(
            f"dashboard = {text!r}: give a port such as 8787 (0 for any free one), "
            "or HOST:PORT to listen beyond this machine"
        )
    host = match["host"] or LOOPBACK
    return f"{host}:{int(match['port'])}"


def dashboard_options(address: str | None, notify: Notify) -> dict[str, Any]:
    """The scheduler's keywords for a dashboard at `address`, or for none."""
    if address is not None:
        address = dashboard_address(address)
        if importlib.util.find_spec("bokeh") is not None:
            return {"dashboard": True, "dashboard_address": _available(address)}
        notify("No dashboard: it needs bokeh, which `pip install 'tfspde[dashboard]'` adds.")
    # The HTTP server starts regardless, and on every interface unless it is given an address.
    return {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}


def _available(address: str) -> str:
    """The address itself, or any port of its host if that one is taken."""
    host, port = address.split(":")
    try:
        socket.create_server((host, int(port))).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return f"{host}:0"
        raise ClusterSettingsError(
            f"dashboard = {address!r}: {error.strerror}; "
            "give an address of this machine and a port above 1023"
        ) from error
    return address


@contextmanager
def starting_scheduler(*, dashboard: bool, scratch: str) -> Iterator[None]:
    """Hold the configuration that a scheduler reads as it starts, and report a failure."""
    import dask

    # The HTTP server has no login, so it gets no more routes than the dashboard needs.
    routes = ["distributed.http.scheduler.info", "distributed.http.statics"] if dashboard else []
    config = {
        "temporary-directory": scratch,
        "distributed.scheduler.http.routes": routes,
        "distributed.worker.profile.enabled": False,
        # It would drop a worker's copy of a case's set-up between two tasks that need it.
        "distributed.scheduler.active-memory-manager.start": False,
        # A wait in the queue can be of any length.
        "distributed.scheduler.idle-timeout": None,
        "distributed.scheduler.no-workers-timeout": None,
    }
    with dask.config.set(config), warnings.catch_warnings():
        # Dask then takes another port, and the announced link shows it.
        warnings.filterwarnings("ignore", message=r"Port \d+ is already in use")
        try:
            yield
        except RuntimeError as error:
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            raise ClusterError(f"The Dask scheduler did not start: {cause}") from error


def space_out_heartbeats(cluster: SpecCluster) -> None:
    """Keep the heartbeats of many workers from taking the time that their tasks need."""

    def seconds_for(workers: int) -> float:
        return min(workers / _HEARTBEATS_A_SECOND, _LONGEST_HEARTBEAT_SECONDS)

    set_least_heartbeat_interval(cluster.scheduler, seconds_for)


def announce_dashboard(cluster: SpecCluster, notify: Notify) -> None:
    """Show the link to the dashboard of a scheduler that has started."""
    from distributed.utils import format_dashboard_link

    # Dask's own link names the scheduler's host, where a loopback dashboard does not listen.
    server = cluster.scheduler.http_server
    host = socket.gethostname() if server.address == "0.0.0.0" else server.address
    notify(f"Dashboard: {format_dashboard_link(host, server.port)}")
