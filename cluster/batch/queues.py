"""What differs between the queues beyond their job scripts: job ids, and asking after jobs.

dask-jobqueue never asks after a job, and takes the first digits that a submission prints for the
id. After a site's banner these could name another job, so the patterns here are strict.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import psutil

from tfspde.cluster.batch import listings
from tfspde.cluster.batch.listings import JobStatus
from tfspde.cluster.dask_internals import import_jobqueue


@dataclass(frozen=True)
class Question:
    """A command line about the jobs with some ids, and how to read its output."""

    command: Callable[[Sequence[str]], list[str]]
    parse: Callable[[str], dict[str, JobStatus]]


@dataclass(frozen=True)
class Queue:
    """One kind of queue."""

    title: str
    job_class: str
    """The name of dask-jobqueue's class."""
    submitted: str
    """A pattern that finds `id`, and for Slurm perhaps `cluster`, in a submission's output."""
    status: Question
    gone: str
    """A pattern for a complaint that only means that a job is over, or is being cancelled."""
    details: Question | None = None
    """Asked about the jobs that `status` leaves out or gives as ended."""
    scales_walltime: bool = False
    """Whether a job's time limit depends on its node, so that `status` has to tell it."""
    routing_options: tuple[str, ...] = ()
    """The options for cancelling that say, by their value, which server has the job."""

    def route_in(self, options: Sequence[str]) -> list[str]:
        """Those of the user's options for cancelling that asking after a job needs too."""
        route = []
        for option, value in itertools.pairwise(options):
            # An option may have two dashes, and be cut short.
            start = option.lstrip("-") if option.startswith("-") else ""
            if start and any(name.startswith(start) for name in self.routing_options):
                route += [option, value]
        return route

    def only_gone(self, complaints: str) -> bool:
        """Whether a command failed only because its jobs are over."""
        lines = [line for line in complaints.splitlines() if line.strip()]
        return bool(lines) and all(re.search(self.gone, line, re.IGNORECASE) for line in lines)


def job_class(kind: str) -> Any:
    """dask-jobqueue's class for this kind. Loading it adds its defaults to Dask's configuration."""
    module = getattr(import_jobqueue(), kind)
    return getattr(module, QUEUES[kind].job_class)


def _user() -> str:
    # Not from $USER or $LOGNAME, which `su` leaves as they were.
    return psutil.Process().username()


def _squeue(ids: Sequence[str]) -> list[str]:
    every_state = ["--all", "--states=all"]
    # Given several ids and no user, squeue fetches every job of the cluster.
    our_jobs = [f"--user={_user()}", f"--jobs={','.join(ids)}"]
    return ["squeue", "--noheader", *every_state, "--format=%i %T %r", *our_jobs]


QUEUES = {
    "slurm": Queue(
        title="Slurm",
        job_class="SLURMJob",
        submitted=r"^(?:Submitted batch job )?(?P<id>\d+)(?:(?: on cluster |;)(?P<cluster>\S+))?$",
        status=Question(_squeue, listings.parse_slurm),
        gone="invalid job id|already complet",
    ),
    "pbs": Queue(
        title="PBS",
        job_class="PBSJob",
        submitted=r"^(?P<id>\d+(?:\.\S+)?)$",
        status=Question(lambda ids: ["qstat", "-f", *ids], listings.parse_pbs),
        gone="unknown job id|has finished|nonexistent job|invalid state for job",
    ),
    "sge": Queue(
        title="SGE",
        job_class="SGEJob",
        submitted=r"^(?:Your job )?(?P<id>\d+)(?: \(.*\) has been submitted)?$",
        # Defaults in sge_qstat(5) can hide jobs, and only some can be overridden here.
        status=Question(
            lambda ids: ["qstat", "-xml", "-s", "prs", "-u", _user()], listings.parse_sge
        ),
        details=Question(lambda ids: ["qstat", "-j", ",".join(ids)], listings.parse_sge_details),
        # qstat puts the ids of absent jobs in a line of their own.
        gone=r"do(es)? not exist|^[\d, ]+$|already in deletion|has (deleted|registered the) job",
    ),
    "lsf": Queue(
        title="LSF",
        job_class="LSFJob",
        submitted=r"^Job <(?P<id>\d+)> is submitted",
        status=Question(
            lambda ids: ["bjobs", "-noheader", "-o", "jobid stat time_left", *ids],
            listings.parse_lsf,
        ),
        gone="is not found|already finished|no matching job",
        # It multiplies -W by the ratio of two hosts' CPU factors, unless a site turns that off.
        scales_walltime=True,
    ),
    "htcondor": Queue(
        title="HTCondor",
        job_class="HTCondorJob",
        submitted=r"submitted to cluster (?P<id>\d+)",
        status=Question(
            lambda ids: ["condor_q", *ids, "-af:j", "JobStatus", "HoldReasonCode", "HoldReason"],
            listings.parse_htcondor,
        ),
        gone="couldn't find|not found",
        # condor_q may refuse -addr. That is reported, and better than asking the wrong server.
        routing_options=("pool", "name", "addr"),
    ),
}
