"""A cluster of processes on this machine."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from tfspde.cluster.connection import Connection, Notify, quiet_logs, to_stderr, waiting_for
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.scheduler import (
    LOOPBACK,
    announce_dashboard,
    dashboard_options,
    space_out_heartbeats,
    starting_scheduler,
)
from tfspde.cluster.signals import signals_held, uninterrupted

_POLL_SECONDS = 0.01


@contextmanager
def local_cluster(
    workers: int | None = None, *, dashboard: str | None = None, notify: Notify = to_stderr
) -> Iterator[Connection]:
    """Start single-threaded worker processes on loopback, and yield once all have connected.

    `workers` defaults to the cores this process may use. `dashboard` is PORT or HOST:PORT.
    A worker that dies is restarted, and all of them end with this process.
    """
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    from tfspde.cluster.local.process import LocalProcess

    count = CPU_COUNT if workers is None else workers
    if count < 1:
        raise ClusterSettingsError(f"workers = {workers}: give a whole number, 1 or more")
    http_options = dashboard_options(dashboard, notify)

    with ExitStack() as stack:
        stack.enter_context(quiet_logs())
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="tfspde-", ignore_cleanup_errors=True)
        )
        with signals_held():
            with starting_scheduler(dashboard=http_options["dashboard"], scratch=scratch):
                cluster = LocalCluster(
                    n_workers=0,
                    threads_per_worker=1,
                    processes=True,
                    host=LOOPBACK,
                    silence_logs=False,
                    scheduler_kwargs=http_options,
                    worker_class=LocalProcess,
                    memory_limit=MEMORY_LIMIT // count,
                    scratch=scratch,
                )
            stack.callback(uninterrupted, cluster.close)
            space_out_heartbeats(cluster)
            # Each worker has an HTTP server too, which would listen on every interface.
            cluster.new_spec["options"]["dashboard_address"] = f"{LOOPBACK}:0"
            cluster.scale(count)
            client = Client(cluster, set_as_default=False)
            stack.callback(uninterrupted, client.close)
        if http_options["dashboard"]:
            announce_dashboard(cluster, notify)

        def state() -> str:
            for process in list(cluster.workers.values()):
                if process.failure is not None:
                    raise ClusterError(process.failure)
            return ""

        connection = Connection(client, state)
        with waiting_for("the local workers to start", notify):
            while len(cluster.scheduler.running) < count:
                connection.check()
                time.sleep(_POLL_SECONDS)
        yield connection
