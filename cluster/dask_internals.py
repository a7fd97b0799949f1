"""All that leans on parts of Dask and dask-jobqueue which their manuals do not promise."""

import functools
import importlib
import signal
from types import ModuleType
from typing import Any


@functools.cache
def import_jobqueue() -> ModuleType:
    """dask-jobqueue, without two things that importing it does.

    It writes a file into the user's home, even in a dry run. It also makes Ctrl-C exit with
    status 0, which is an error outside the main thread.
    """
    import dask.config
    import distributed  # noqa: F401  (loaded first, so that only what follows is affected)

    def skip(*arguments: Any, **options: Any) -> Any:
        return None

    ensure_file = dask.config.ensure_file
    set_handler = signal.signal
    dask.config.ensure_file = skip
    signal.signal = skip
    try:
        return importlib.import_module("dask_jobqueue")
    finally:
        dask.config.ensure_file = ensure_file
        signal.signal = set_handler


def has_workers(client: Any) -> bool:
    """Whether any are connected, by the client's own copy of that, so it never blocks."""
    return bool(client._scheduler_identity.get("n_workers"))


def escape_condor_macros(job: Any) -> None:
    """Protect each $ in a job's command, or HTCondor would expand $(...) before the shell."""
    job._command_template = job._command_template.replace("$", "$(DOLLAR)")
