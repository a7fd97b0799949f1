"""The script of one job. dask-jobqueue writes it, with the user's own configuration."""

import importlib.metadata
import math
import os
import re
import shlex
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tfspde.cluster.batch.configured import jobqueue_option
from tfspde.cluster.batch.durations import format_walltime
from tfspde.cluster.batch.keys import CERTIFICATE, PRIVATE_KEY, key_folder
from tfspde.cluster.batch.overrides import inherited
from tfspde.cluster.batch.queues import job_class
from tfspde.cluster.batch.settings import QueueSettings
from tfspde.cluster.dask_internals import escape_condor_macros
from tfspde.cluster.environment import WORKER_ENVIRONMENT
from tfspde.cluster.scheduler import LOOPBACK

# How long a worker looks for the scheduler. This ends a job that starts after its client has gone.
_DEATH_SECONDS = 60
# PBS would keep errors in a file of their own, and SGE would take the script for csh.
_FURTHER_DIRECTIVES = {"pbs": ["-j oe"], "sge": ["-S /bin/bash"]}


@dataclass(frozen=True)
class Rendezvous:
    """Where the jobs of one run find the scheduler and their keys, and leave their logs."""

    address: str
    logs: Path
    keys: Path | None

    def log(self, name: str) -> Path:
        """The file that a job's output goes to."""
        return self.logs / f"{name}.log"


def job_script(settings: QueueSettings) -> str:
    """The script a job would get, with capitals for what only a run knows. Has no side effects."""
    logs = settings.log_directory / "RUN"
    rendezvous = Rendezvous(
        address=f"{'tls' if settings.tls else 'tcp'}://SCHEDULER:PORT",
        logs=logs,
        keys=key_folder(settings, logs),
    )
    return build_job(settings, rendezvous, "job1").job_script()


def build_job(settings: QueueSettings, rendezvous: Rendezvous, name: str) -> Any:
    """A dask-jobqueue `Job` whose workers are called `name`, or `name-0`, `name-1` and so on."""
    kind = settings.kind
    log = rendezvous.log(name)
    configured_name = jobqueue_option(kind, "name")
    job = job_class(kind)(
        scheduler=shlex.quote(rendezvous.address),
        name=name,
        job_name="tfspde" if configured_name == "dask-worker" else configured_name,
        cores=settings.cores,
        # Tasks hold the GIL in part, so threads would leave cores idle.
        processes=settings.cores,
        memory=settings.memory,
        interface=settings.interface,
        # Without -P, a file in the job's folder could take the place of a module.
        python=f"{_python(settings)} -P",
        death_timeout=jobqueue_option(kind, "death-timeout") or _DEATH_SECONDS,
        worker_extra_args=_worker_arguments(settings, rendezvous),
        job_script_prologue=_prologue(settings, log),
        # A real folder would be created here and now, and written into the script unquoted.
        log_directory=os.devnull,
        **_queue_keywords(settings, log),
    )
    if kind == "htcondor":
        del job.job_header_dict["LogDirectory"]
        escape_condor_macros(job)
    else:
        # These are the directives that dask-jobqueue made of `log_directory`.
        lines = job.job_header.splitlines()
        job.job_header = "\n".join(line for line in lines if f"{os.devnull}/" not in line)
    if kind == "slurm":
        for variable, value in inherited(job.job_header).items():
            assignment = f"{variable}={value}"
            job.job_header += f"\n# From the environment: {assignment!r}"
    return job


def _python(settings: QueueSettings) -> str:
    """The start of the shell command that runs Python on a node."""
    if settings.python is not None:
        return shlex.quote(os.path.expanduser(settings.python))
    # In dask-jobqueue's configuration this is shell, such as a container's command line.
    return jobqueue_option(settings.kind, "python") or shlex.quote(sys.executable)


def _worker_arguments(settings: QueueSettings, rendezvous: Rendezvous) -> list[str]:
    arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    host = (settings.host or "").split(":")[0]
    if host in (LOOPBACK, "localhost") and settings.interface is None:
        # Left alone, a worker listens on every interface, wherever its scheduler is.
        arguments += ["--host", LOOPBACK]
    if rendezvous.keys is not None:
        certificate = str(rendezvous.keys / CERTIFICATE)
        key = str(rendezvous.keys / PRIVATE_KEY)
        arguments += ["--protocol", "tls", "--tls-ca-file", certificate]
        arguments += ["--tls-cert", certificate, "--tls-key", key]
    configured = jobqueue_option(settings.kind, "worker-extra-args", "extra") or []
    return [*map(shlex.quote, arguments), *configured]


def _prologue(settings: QueueSettings, log: Path) -> list[str]:
    """The lines of shell that run before the workers start."""
    lines = [
        # Some queues deliver a job's output only once it is over.
        f"exec >> {shlex.quote(str(log))} 2>&1",
        *(f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()),
        *settings.prologue,
    ]
    try:
        importlib.metadata.distribution("tfspde")
    except importlib.metadata.PackageNotFoundError:
        # It runs from a checkout, which the nodes have to be shown.
        checkout = shlex.quote(str(Path(__file__).parents[2]))
        lines.append(f'export PYTHONPATH={checkout}"${{PYTHONPATH:+:$PYTHONPATH}}"')
    if settings.kind == "htcondor":
        # There the lines are joined into one, where a comment would swallow the rest.
        return [f"eval {shlex.quote(line)}" if "#" in line else line for line in lines]
    return lines


def _queue_keywords(settings: QueueSettings, log: Path) -> dict[str, Any]:
    """The keywords of dask-jobqueue's `Job` that differ between the queues."""
    kind = settings.kind
    if kind == "htcondor":
        return {
            "disk": settings.disk or "1GB",
            "job_extra_directives": _htcondor_commands(settings, _queue_log(log)),
        }
    if kind == "slurm":
        directives = _slurm_output(log)
    else:
        directives = [f"-o {_queue_log(log)}", *_FURTHER_DIRECTIVES.get(kind, [])]
    account_keyword = "account" if kind in ("slurm", "pbs") else "project"
    walltime = None if settings.walltime is None else format_walltime(settings.walltime, kind)
    return {
        "queue": settings.queue,
        account_keyword: settings.account,
        "walltime": walltime,
        "job_extra_directives": [*directives, *settings.directives],
    }


def _queue_log(log: Path) -> str:
    """The file for the queue's own messages, such as why it killed the job.

    Each queue quotes in its own way, so an unusual path goes without them. The script's output is
    redirected in the shell, and reaches `log` all the same.
    """
    path = str(log.with_suffix(".queue.log"))
    return path if re.fullmatch(r"[\w./+-]+", path) else os.devnull


def _slurm_output(log: Path) -> list[str]:
    """The directives that add Slurm's own messages to the job's log."""
    can_be_quoted = not re.search(r'["\\]', str(log))
    # Slurm would take % for the start of a placeholder.
    path = str(log).replace("%", "%%") if can_be_quoted else os.devnull
    return [f'-o "{path}"', "--open-mode=append"]


def _htcondor_commands(settings: QueueSettings, queue_log: str) -> dict[str, Any]:
    commands: dict[str, Any] = {
        "batch_name": "tfspde",
        "Output": os.devnull,
        "Error": os.devnull,
        "Log": queue_log,
        "Stream_Output": False,
        "Stream_Error": False,
    }
    if settings.account is not None:
        commands["accounting_group"] = settings.account
    if settings.walltime is not None:
        # HTCondor has no time limit, so a job that has run (status 2) for too long is removed.
        limit = math.ceil(settings.walltime)
        commands["periodic_remove"] = f"JobStatus == 2 && time() - EnteredCurrentStatus > {limit}"
    for directive in settings.directives:
        name, value = directive.split("=", 1)
        commands[name.strip()] = value.strip()
    return commands
