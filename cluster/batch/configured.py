"""What the user's own Dask configuration says under `jobqueue`."""

import os
from typing import Any

from tfspde.cluster.batch.queues import job_class

# For a key of the [cluster] table, its names in dask-jobqueue, with the newest first.
_NAMES = {
    "queue": ["queue"],
    "cores": ["cores"],
    "memory": ["memory"],
    "disk": ["disk"],
    "walltime": ["walltime"],
    "interface": ["interface"],
    "account": ["account", "project"],
    "host": ["scheduler-options.host"],
    "dashboard": ["scheduler-options.dashboard_address"],
    "prologue": ["job-script-prologue", "env-extra"],
    "directives": ["job-extra-directives", "job-extra"],
    "log_directory": ["log-directory"],
}


def jobqueue_option(kind: str, *names: str) -> Any:
    """The value of the first of these keys that `jobqueue.<kind>` sets, or None."""
    import dask

    job_class(kind)  # This adds dask-jobqueue's defaults to the configuration.
    for name in names:
        value = dask.config.get(f"jobqueue.{kind}.{name}", None)
        if value:
            return value
    return None


def configured_table(kind: str) -> dict[str, Any]:
    """The keys that `jobqueue.<kind>` sets, as a [cluster] table would have them."""
    table = {}
    for key, names in _NAMES.items():
        value = jobqueue_option(kind, *names)
        if value is not None:
            table[key] = value
    if "log_directory" in table:
        table["log_directory"] = os.path.expandvars(str(table["log_directory"]))
    # dask-jobqueue counts a bare number in bytes, and the table needs a unit.
    for key in ("memory", "disk"):
        if isinstance(table.get(key), int | float):
            table[key] = f"{table[key] / 1000:.3f}kB"
    return table
