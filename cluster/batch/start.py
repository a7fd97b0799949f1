"""A cluster whose scheduler is in this process and whose workers are jobs in a queue."""

import secrets
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tfspde.cluster.batch.keys import key_folder, write_keys
from tfspde.cluster.batch.retirement import Retirement
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.settings import QueueSettings, jobqueue_option
from tfspde.cluster.batch.submitter import Submitter, find_commands
from tfspde.cluster.batch.supervisor import Supervisor
from tfspde.cluster.connection import Connection, Notify, quiet_logs, to_stderr
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.scheduler import announce_dashboard, dashboard_options, starting_scheduler
from tfspde.cluster.signals import signals_held, uninterrupted


@contextmanager
def queue_cluster(
    settings: QueueSettings, *, dashboard: str | None = None, notify: Notify = to_stderr
) -> Iterator[Connection]:
    """Keep `settings.jobs` jobs in the queue, and yield as soon as the first has been accepted.

    Jobs that retire, die or are cancelled are replaced. However the block or this process ends,
    they are all cancelled. `dashboard` overrides the address in the settings. `notify` is also
    called from another thread.
    """
    from distributed import Client, Scheduler, Security, SpecCluster

    commands = find_commands(settings)
    options = network_options(settings) | dashboard_options(dashboard or settings.dashboard, notify)
    logs = settings.log_directory / f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
    keys = key_folder(settings, logs)
    stop = threading.Event()
    failures: list[Exception] = []

    with ExitStack() as stack:
        stack.enter_context(quiet_logs())
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="tfspde-", ignore_cleanup_errors=True)
        )
        # Entered early to be left late: cancelling the jobs must not wait for Dask to shut down.
        afterwards = stack.enter_context(ExitStack())
        submitter = Submitter(settings, commands, [keys] if keys else [], notify)
        stack.callback(submitter.close)
        stack.callback(stop.set)

        try:
            logs.mkdir(parents=True)
            security = Security() if keys is None else write_keys(keys)
        except OSError as error:
            raise ClusterError(
                f"Could not write the jobs' files: {error}. "
                "Set log_directory to a folder that this machine and the nodes can write to."
            ) from error
        options |= {
            "security": security,
            "protocol": "tls" if security.require_encryption else "tcp",
        }
        with signals_held():
            with starting_scheduler(dashboard=options["dashboard"], scratch=scratch):
                cluster = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options}, security=security
                )
            afterwards.callback(uninterrupted, cluster.close)
            client = Client(cluster, set_as_default=False)
            afterwards.callback(uninterrupted, client.close)

        address = cluster.scheduler.contact_address or cluster.scheduler.address
        if "://" not in address:
            address = f"{options['protocol']}://{address}"
        supervisor = Supervisor(
            settings,
            Rendezvous(address, logs, keys),
            submitter,
            Retirement(cluster.scheduler),
            notify,
        )
        supervisor.step(time.monotonic())
        notify(f"Job scripts and logs: {logs}")
        if options["dashboard"]:
            announce_dashboard(cluster, notify)

        def supervise() -> None:
            try:
                while not stop.is_set():
                    if not supervisor.step(time.monotonic()):
                        stop.wait(0.2)
            except Exception as error:
                failures.append(error)

        def state() -> str:
            if failures and isinstance(failures[0], ClusterError):
                raise failures[0]
            if failures:
                raise ClusterError(f"Supervising the jobs failed: {failures[0]!r}") from failures[0]
            return supervisor.summary

        threading.Thread(target=supervise, name="tfspde-supervisor", daemon=True).start()
        yield Connection(client, state)


def network_options(settings: QueueSettings) -> dict[str, Any]:
    """Where the scheduler listens: on `host`, else on `interface`, else on every interface."""
    from distributed.utils import get_ip_interface

    options = dict(jobqueue_option(settings.kind, "scheduler-options") or {})
    # A site may give the login node another interface than the nodes.
    interface = options.pop("interface", None) or settings.interface
    if settings.host is not None:
        options["host"] = settings.host
    elif interface is not None:
        try:
            options["host"] = get_ip_interface(interface)
        except ValueError as error:
            raise ClusterSettingsError(f"interface = {interface!r}: {error}") from error
    # Dask's default is 8786, on which two runs from one login node would collide.
    if ":" not in options.get("host", ""):
        options.setdefault("port", 0)
    return options
