"""The `[cluster]` table, checked and completed from the user's dask-jobqueue configuration."""

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from tfspde.cluster.batch.configured import configured_table, jobqueue_option
from tfspde.cluster.batch.durations import parse_walltime
from tfspde.cluster.batch.queues import QUEUES
from tfspde.cluster.batch.values import (
    Count,
    Folder,
    Line,
    Lines,
    Name,
    Seconds,
    Size,
    parse_line,
    parse_lines,
)
from tfspde.cluster.errors import ClusterSettingsError
from tfspde.cluster.scheduler import dashboard_address

# An idle worker is about this large, and its nanny would kill it at the limit, over and over.
SMALLEST_WORKER = 128 * 10**6
_DEFAULT_DASHBOARD = "127.0.0.1:8787"

# dask-jobqueue's names for keys, which are accepted too.
_SPELLINGS = {"job_script_prologue": "prologue", "job_extra_directives": "directives"}
# Words that people try for a key. They are refused, and the message gives the key.
_SYNONYMS = {
    "partition": "queue",
    "project": "account",
    "time": "walltime",
    "mem": "memory",
    "cpus": "cores",
    "processes": "cores",
    "workers": "jobs",
    "n_workers": "jobs",
    "nodes": "jobs",
    "security": "tls",
    "type": "kind",
    "scheduler": "kind",
}
# What to say when a required key is left out.
_MISSING = {
    "kind": f"give one of {', '.join(QUEUES)}",
    "cores": "give the cores of one job, such as cores = 8",
    "memory": 'give the memory of one job, such as memory = "16GB"',
}


class QueueSettings(BaseModel):
    """How to get workers from a queue; made by `queue_settings`. Units are bytes and seconds."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    # A validator sees the fields above its own.
    kind: str
    queue: Name | None = None
    account: Name | None = None
    cores: Count
    memory: Size
    disk: Size | None = None
    jobs: Count = 1
    walltime: float | None = None
    lifetime: Seconds | None = None
    connect_timeout: Seconds = 300.0
    interface: Name | None = None
    host: Name | None = None
    tls: bool = True
    dashboard: str | None = _DEFAULT_DASHBOARD
    python: Line | None = None
    prologue: Lines = ()
    directives: tuple[str, ...] = Field((), validate_default=True)
    log_directory: Folder = Field(Path("tfspde-logs"), validate_default=True)

    @property
    def workers(self) -> int:
        """The number of worker processes when all jobs run."""
        return self.jobs * self.cores

    @property
    def worker_memory(self) -> int:
        """Bytes for one worker process."""
        return self.memory // self.cores

    @field_validator("kind", mode="before")
    @classmethod
    def _known_kind(cls, value: object) -> str:
        kind = str(value).strip().lower()
        if kind not in QUEUES:
            raise ValueError(_MISSING["kind"] + _suggestion(kind, list(QUEUES)))
        return kind

    @field_validator("queue")
    @classmethod
    def _has_queues(cls, value: str, info: ValidationInfo) -> str:
        if info.data.get("kind") == "htcondor":
            raise ValueError('HTCondor has no queues; use directives = ["requirements = ..."]')
        return value

    @field_validator("disk")
    @classmethod
    def _requests_disk(cls, value: int, info: ValidationInfo) -> int:
        if info.data.get("kind", "htcondor") != "htcondor":
            raise ValueError("only HTCondor takes this key; ask for disk in directives")
        return value

    @field_validator("memory")
    @classmethod
    def _enough_memory(cls, value: int, info: ValidationInfo) -> int:
        needed = SMALLEST_WORKER * info.data.get("cores", 1)
        if value < needed:
            raise ValueError(f"all cores of a job share this; give at least {needed // 10**6}MB")
        return value

    @field_validator("walltime", mode="before")
    @classmethod
    def _walltime(cls, value: object, info: ValidationInfo) -> float:
        return parse_walltime(value, info.data.get("kind"))

    @field_validator("lifetime")
    @classmethod
    def _within_walltime(cls, value: float, info: ValidationInfo) -> float:
        walltime = info.data.get("walltime")
        if walltime is not None and value >= walltime:
            raise ValueError(f"give less than the walltime, which is {walltime:g}s")
        return value

    @field_validator("dashboard", mode="before")
    @classmethod
    def _dashboard(cls, value: object) -> str | None:
        if isinstance(value, bool):
            return _DEFAULT_DASHBOARD if value else None
        try:
            return dashboard_address(str(value))
        except ClusterSettingsError:
            raise ValueError('give a port such as 8787, "HOST:PORT", or false') from None

    @field_validator("directives", mode="before")
    @classmethod
    def _directives(cls, value: object, info: ValidationInfo) -> tuple[str, ...]:
        kind = info.data.get("kind")
        cores = info.data.get("cores", 1)
        if kind == "htcondor" and isinstance(value, Mapping):
            value = [f"{key} = {item}" for key, item in value.items()]
        lines = tuple(_directive(line) for line in parse_lines(value))
        if kind == "htcondor" and not all(re.match(r"[\w.+]+\s*=", line) for line in lines):
            raise ValueError('write each as "name = value"')
        # SGE grants one slot unless it is named a parallel environment, and sites name their own.
        if kind == "sge" and cores > 1 and not any("-pe" in line.split() for line in lines):
            raise ValueError(
                f'for {cores} cores SGE needs a parallel environment, such as "-pe smp {cores}" '
                "(`qconf -spl` lists them)"
            )
        return lines


def queue_settings(document: Mapping[str, Any]) -> QueueSettings:
    """Check a parsed cluster file. Raises `ClusterSettingsError` with every mistake in it."""
    mistakes: list[str] = []
    written = _known_keys(_cluster_table(document, mistakes), mistakes)
    kind = str(written.get("kind")).strip().lower()
    configured = {}
    if kind in QUEUES:
        configured = configured_table(kind)
        if "csh" in str(jobqueue_option(kind, "shebang")):
            mistakes.append(f"jobqueue.{kind}.shebang in your Dask config: use bash or sh, not csh")
    try:
        settings = QueueSettings(**(configured | written))
    except ValidationError as error:
        for problem in error.errors():
            key = str(problem["loc"][0])
            reason = problem["msg"].removeprefix("Value error, ")
            if key in written:
                mistakes.append(f"{key} = {written[key]!r}: {reason}")
            elif key in configured:
                origin = f"from jobqueue.{kind} in your Dask config"
                mistakes.append(f"{key} = {configured[key]!r} ({origin}): {reason}")
            else:
                mistakes.append(f"{key} is missing: {_MISSING.get(key, reason)}")
    if mistakes:
        raise ClusterSettingsError("\n".join(mistakes))
    return settings


def _directive(line: str) -> str:
    """A directive without the mark, such as #SBATCH, that it may have been pasted with."""
    spaced = line.strip().replace("\t", " ")
    return parse_line(re.sub(r"^#(SBATCH|PBS|BSUB|\$)\s+", "", spaced))


def _cluster_table(document: Mapping[str, Any], mistakes: list[str]) -> Mapping[str, Any]:
    """The file's [cluster] table. Anything else in the file is added to `mistakes`."""
    table = None
    for key, value in document.items():
        if key.lower() == "cluster" and isinstance(value, Mapping) and table is None:
            table = value
        else:
            hint = _suggestion(key.lower(), ["cluster"])
            mistakes.append(f"{key}: everything belongs in one [cluster] table{hint}")
    if table is None:
        needed = "the file needs a [cluster] table with kind, cores and memory"
        raise ClusterSettingsError("\n".join([needed, *mistakes]))
    return table


def _known_keys(table: Mapping[str, Any], mistakes: list[str]) -> dict[str, Any]:
    """The table with each key in its proper spelling. Unknown ones are added to `mistakes`."""
    keys = list(QueueSettings.model_fields)
    known: dict[str, Any] = {}
    for written, value in table.items():
        key = written.lower().replace("-", "_")
        key = _SPELLINGS.get(key, key)
        if key in known:
            mistakes.append(f"{written}: {key} is given twice; keep one")
        elif key in keys:
            known[key] = value
        else:
            hint = _suggestion(_SYNONYMS.get(key, key), keys) or f"; keys are {', '.join(keys)}"
            mistakes.append(f"{written} = {value!r}: unknown key{hint}")
    return known


def _suggestion(word: str, choices: list[str]) -> str:
    """The end of a message that names the closest choice; empty if none is close."""
    close = difflib.get_close_matches(word, choices, n=1)
    return f"; did you mean {close[0]}?" if close else ""
