"""What differs between the queues beyond their job scripts: job ids, and asking after jobs.

dask-jobqueue never asks after a job, and takes the first digits that a submission prints for the
id. After a site's banner these could name another job, so the patterns here are strict.
"""

import getpass
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from tfspde.cluster.dask_internals import import_jobqueue

Phase = Literal["waiting", "running", "cancelled", "ended"]


@dataclass(frozen=True)
class JobStatus:
    phase: Phase
    detail: str = ""


@dataclass(frozen=True)
class Queue:
    """One kind of queue.

    `submitted` finds the group `id`, and for Slurm perhaps `cluster`, in a submission's output.
    `parse_status` is keyed by the job's number, which is its id up to the first dot.
    `gone` matches a complaint that only means that a job is over.
    """

    title: str
    job_class: str
    submitted: str
    status_command: Callable[[Sequence[str]], list[str]]
    parse_status: Callable[[str], dict[str, JobStatus]]
    gone: str

    def only_gone(self, complaints: str) -> bool:
        lines = [line for line in complaints.splitlines() if line.strip()]
        return bool(lines) and all(re.search(self.gone, line, re.IGNORECASE) for line in lines)


def job_number(job_id: str) -> str:
    return job_id.split(".")[0]


def job_class(kind: str) -> Any:
    """dask-jobqueue's class for this kind. Loading it adds its defaults to Dask's configuration."""
    return getattr(getattr(import_jobqueue(), kind), QUEUES[kind].job_class)


def _rows(output: str, columns: int) -> list[list[str]]:
    rows = (line.split() for line in output.splitlines())
    return [row for row in rows if len(row) >= columns and job_number(row[0]).isdigit()]


_SLURM_ENDED = {
    *("BOOT_FAIL", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "TIMEOUT"),
    *("REVOKED", "SPECIAL_EXIT"),
}


def _parse_slurm(output: str) -> dict[str, JobStatus]:
    found = {}
    for number, state, *words in _rows(output, 2):
        reason = " ".join(words)
        # COMPLETING lasts until the node is clean, and only then is the outcome shown.
        if state in ("RUNNING", "COMPLETING"):
            found[number] = JobStatus("running")
        elif state in ("CANCELLED", "PREEMPTED"):
            found[number] = JobStatus("cancelled", state)
        elif state in _SLURM_ENDED:
            found[number] = JobStatus("ended", state)
        else:
            ordinary = reason in ("None", "Priority", "Resources")
            found[number] = JobStatus("waiting", "" if ordinary else reason)
    return found


def _parse_pbs(output: str) -> dict[str, JobStatus]:
    states = {
        **dict.fromkeys("RE", JobStatus("running")),
        **dict.fromkeys("CFX", JobStatus("ended")),
        "H": JobStatus("waiting", "held"),
        "S": JobStatus("waiting", "suspended"),
    }
    return {job_number(r[0]): states.get(r[-2], JobStatus("waiting")) for r in _rows(output, 6)}


def _parse_sge(output: str) -> dict[str, JobStatus]:
    found = {}
    for number, _, _, _, state, *_ in _rows(output, 5):
        if "E" in state:
            found[number] = JobStatus("ended", f"error state {state}")
        elif "d" in state:
            found[number] = JobStatus("cancelled")
        elif "r" in state or "t" in state:
            found[number] = JobStatus("running")
        else:
            found[number] = JobStatus("waiting", "held" if "h" in state else "")
    return found


def _parse_lsf(output: str) -> dict[str, JobStatus]:
    states = {
        "RUN": JobStatus("running"),
        **{state: JobStatus("ended", state) for state in ("DONE", "EXIT", "ZOMBI")},
        **dict.fromkeys(["PSUSP", "USUSP", "SSUSP"], JobStatus("waiting", "suspended")),
    }
    return {row[0]: states.get(row[1], JobStatus("waiting")) for row in _rows(output, 2)}


def _parse_htcondor(output: str) -> dict[str, JobStatus]:
    found = {}
    for job_id, state, *reason in _rows(output, 2):
        states = {
            **dict.fromkeys("26", JobStatus("running")),
            "3": JobStatus("cancelled"),
            "4": JobStatus("ended"),
            "5": JobStatus("waiting", f"held: {' '.join(reason)}"),
        }
        found[job_number(job_id)] = states.get(state, JobStatus("waiting"))
    return found


QUEUES = {
    "slurm": Queue(
        title="Slurm",
        job_class="SLURMJob",
        submitted=r"^(?:Submitted batch job )?(?P<id>\d+)(?:(?: on cluster |;)(?P<cluster>\S+))?$",
        status_command=lambda ids: [
            *("squeue", "--noheader", "--all", "--states=all", "--format=%i %T %r"),
            f"--jobs={','.join(ids)}",
        ],
        parse_status=_parse_slurm,
        gone="invalid job id|already complet",
    ),
    "pbs": Queue(
        title="PBS",
        job_class="PBSJob",
        submitted=r"^(?P<id>\d+(?:\.\S+)?)$",
        status_command=lambda ids: ["qstat", *ids],
        parse_status=_parse_pbs,
        gone="unknown job id|has finished|nonexistent job|invalid state for job",
    ),
    "sge": Queue(
        title="SGE",
        job_class="SGEJob",
        submitted=r"^(?:Your job )?(?P<id>\d+)(?: \(.*\) has been submitted)?$",
        status_command=lambda ids: ["qstat", "-u", getpass.getuser()],
        parse_status=_parse_sge,
        gone="does not exist|already in deletion",
    ),
    "lsf": Queue(
        title="LSF",
        job_class="LSFJob",
        submitted=r"^Job <(?P<id>\d+)> is submitted",
        status_command=lambda ids: ["bjobs", "-noheader", "-o", "jobid stat", *ids],
        parse_status=_parse_lsf,
        gone="is not found|already finished|no matching job",
    ),
    "htcondor": Queue(
        title="HTCondor",
        job_class="HTCondorJob",
        submitted=r"submitted to cluster (?P<id>\d+)",
        status_command=lambda ids: ["condor_q", *ids, "-af:j", "JobStatus", "HoldReason"],
        parse_status=_parse_htcondor,
        gone="couldn't find|not found",
    ),
}
