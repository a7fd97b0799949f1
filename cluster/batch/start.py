"""A cluster whose scheduler is in this process and whose workers are jobs in a queue."""

from __future__ import annotations

import secrets
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tfspde.cluster.batch.configured import jobqueue_option
from tfspde.cluster.batch.keys import key_folder, write_keys
from tfspde.cluster.batch.retirement import Retirement
from tfspde.cluster.batch.script import Rendezvous
from tfspde.cluster.batch.settings import QueueSettings
from tfspde.cluster.batch.submitter import Submitter, find_commands
from tfspde.cluster.batch.supervisor import Supervisor
from tfspde.cluster.connection import Connection, Notify, quiet_logs, to_stderr
from tfspde.cluster.errors import ClusterError, ClusterSettingsError
from tfspde.cluster.scheduler import (
    announce_dashboard,
    dashboard_options,
    space_out_heartbeats,
    starting_scheduler,
)
from tfspde.cluster.signals import signals_held, uninterrupted

if TYPE_CHECKING:
    from distributed import Scheduler, Security

# Between two looks at the jobs. The supervisor asks the queue far less often.
_STEP_SECONDS = 0.2


@contextmanager
def queue_cluster(
    settings: QueueSettings, *, dashboard: str | None = None, notify: Notify = to_stderr
) -> Iterator[Connection]:
    """Keep `settings.jobs` jobs in the queue, and yield as soon as the first has been accepted.

    Jobs that retire, die or are cancelled are replaced. However the block or this process ends,
    they are all cancelled. `dashboard` overrides the address in the settings. `notify` is also
    called from another thread.
    """
    from distributed import Client, Scheduler, SpecCluster

    commands = find_commands(settings)
    options = network_options(settings) | dashboard_options(dashboard or settings.dashboard, notify)
    run_name = f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"
    logs = settings.log_directory / run_name
    keys = key_folder(settings, logs)
    stop = threading.Event()

    with ExitStack() as stack:
        stack.enter_context(quiet_logs())
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="tfspde-", ignore_cleanup_errors=True)
        )
        # Entered early to be left late: cancelling the jobs must not wait for Dask to shut down.
        afterwards = stack.enter_context(ExitStack())
        folders_to_remove = [keys] if keys else []
        submitter = Submitter(settings, commands, folders_to_remove, notify)
        stack.callback(submitter.close)
        stack.callback(stop.set)

        security = _write_run_files(logs, keys)
        options["security"] = security
        options["protocol"] = "tls" if security.require_encryption else "tcp"
        with signals_held():
            with starting_scheduler(dashboard=options["dashboard"], scratch=scratch):
                cluster = SpecCluster(
                    scheduler={"cls": Scheduler, "options": options}, security=security
                )
            afterwards.callback(uninterrupted, cluster.close)
            space_out_heartbeats(cluster)
            client = Client(cluster, set_as_default=False)
            afterwards.callback(uninterrupted, client.close)

        address = _contact_address(cluster.scheduler, options["protocol"])
        rendezvous = Rendezvous(address, logs, keys)
        retirement = Retirement(cluster.scheduler)
        supervisor = Supervisor(settings, rendezvous, submitter, retirement, notify)
        # The first job is submitted here, so that a refusal reaches the caller at once.
        supervisor.step(time.monotonic())
        notify(f"Job scripts and logs: {logs}")
        if options["dashboard"]:
            announce_dashboard(cluster, notify)

        thread = _SupervisingThread(supervisor, stop)
        thread.start()
        yield Connection(client, thread.state)


class _SupervisingThread(threading.Thread):
    """Steps a supervisor until it is told to stop, or fails."""

    def __init__(self, supervisor: Supervisor, stop: threading.Event) -> None:
        super().__init__(name="tfspde-supervisor", daemon=True)
        self._supervisor = supervisor
        self._stop_request = stop
        self._failure: Exception | None = None

    def run(self) -> None:
        try:
            while not self._stop_request.is_set():
                has_submitted = self._supervisor.step(time.monotonic())
                if not has_submitted:
                    self._stop_request.wait(_STEP_SECONDS)
        except Exception as error:
            self._failure = error

    def state(self) -> str:
        """The supervisor's summary. If it has failed, that is raised in the caller's thread."""
        if self._failure is None:
            return self._supervisor.summary
        if isinstance(self._failure, ClusterError):
            raise self._failure
        raise ClusterError(f"Supervising the jobs failed: {self._failure!r}") from self._failure


def _write_run_files(logs: Path, keys: Path | None) -> Security:
    """Make the run's folder for logs, and its keys if it has a folder for them."""
    from distributed import Security

    try:
        logs.mkdir(parents=True)
        return Security() if keys is None else write_keys(keys)
    except OSError as error:
        raise ClusterError(
            f"Could not write the jobs' files: {error}. "
            "Set log_directory to a folder that this machine and the nodes can write to."
        ) from error


def _contact_address(scheduler: Scheduler, protocol: str) -> str:
    """The address that workers connect to. A site may have configured one without a protocol."""
    address = scheduler.contact_address or scheduler.address
    return address if "://" in address else f"{protocol}://{address}"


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
