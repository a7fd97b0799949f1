"""Reading what each queue says of its jobs. The results are keyed by `job_number`.

A job that the queue itself has put on hold after a failure counts as ended, since nobody is going
to release it, and so does one that the queue says can never run. One that a person holds waits, and
says so.
"""

import re
from dataclasses import dataclass
from typing import Literal

from tfspde.cluster.batch.durations import HOUR, MINUTE

Phase = Literal["waiting", "running", "cancelled", "ended"]


@dataclass(frozen=True)
class JobStatus:
    phase: Phase
    detail: str = ""
    """The queue's reason, for the user."""
    seconds_left: float | None = None
    """At most how long a running job has until its time limit, if the queue tells."""


_WAITING = JobStatus("waiting")
_HELD = JobStatus("waiting", "held")
_SUSPENDED = JobStatus("waiting", "suspended")
_RUNNING = JobStatus("running")
_CANCELLED = JobStatus("cancelled")
_ENDED = JobStatus("ended")


def job_number(job_id: str) -> str:
    """The id up to its first dot."""
    return job_id.split(".")[0]


def _rows(output: str, columns: int) -> list[list[str]]:
    """The words of each line that starts with a job's id, and has at least this many."""
    rows = [line.split() for line in output.splitlines()]
    return [row for row in rows if len(row) >= columns and job_number(row[0]).isdigit()]


def _records(output: str, heading: str) -> list[tuple[str, str]]:
    """Each job's number, which follows `heading`, and the text up to the next job."""
    _preamble, *parts = re.split(rf"(?m)^{heading}\s*(\d+)", output)
    numbers = parts[::2]
    texts = parts[1::2]
    return list(zip(numbers, texts, strict=True))


def _value(record: str, label: str) -> str:
    """The rest of the line that starts with the pattern `label`; empty if there is none."""
    match = re.search(rf"(?m)^\s*{label}(.*)", record)
    return match[1].strip() if match else ""


_SLURM_ENDED = {
    "BOOT_FAIL",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "RESV_DEL_HOLD",
    "REVOKED",
    "SPECIAL_EXIT",
    "TIMEOUT",
}
# Such as "launch failed requeued held" and "job requeued in held state".
_SLURM_GAVE_UP = "requeued.*held|JobHoldMaxRequeue|DependencyNeverSatisfied"
# These only say that it is not yet the job's turn.
_SLURM_ORDINARY_REASONS = ("", "None", "Priority", "Resources")


def parse_slurm(output: str) -> dict[str, JobStatus]:
    """Read squeue's columns: the id, the state and the reason."""
    return {
        number: _slurm_status(state, " ".join(reason))
        for number, state, *reason in _rows(output, 2)
    }


def _slurm_status(state: str, reason: str) -> JobStatus:
    # COMPLETING lasts until the node is clean, and only then is the outcome shown.
    if state in ("RUNNING", "COMPLETING"):
        return _RUNNING
    if state in ("CANCELLED", "PREEMPTED"):
        return JobStatus("cancelled", state)
    if state in _SLURM_ENDED:
        return JobStatus("ended", state)
    if re.search(_SLURM_GAVE_UP, reason):
        return JobStatus("ended", reason)
    if reason not in _SLURM_ORDINARY_REASONS:
        return JobStatus("waiting", reason)
    return _WAITING if state == "PENDING" else JobStatus("waiting", state.lower())


_PBS_STATES = {
    "R": _RUNNING,
    "E": _RUNNING,  # Exiting.
    "C": _ENDED,  # Completed, in Torque.
    "F": _ENDED,  # Finished.
    "X": _ENDED,  # A part of an array that has finished.
    "S": _SUSPENDED,
    "U": _SUSPENDED,  # Because its workstation is in use.
    "H": _HELD,
}


def parse_pbs(output: str) -> dict[str, JobStatus]:
    """Read the records of `qstat -f`."""
    # A long value goes on in the next line, after a tab.
    records = _records(output.replace("\n\t", ""), "Job Id:")
    return {
        number: _pbs_status(_value(record, "job_state ="), _value(record, "comment ="))
        for number, record in records
    }


def _pbs_status(state: str, comment: str) -> JobStatus:
    if state == "H" and "too many failed attempts" in comment:
        return JobStatus("ended", comment)
    # OpenPBS leaves a job queued for ever if it asks for more than any node has.
    if state == "Q" and comment.startswith("Can Never Run"):
        return JobStatus("ended", comment)
    return _PBS_STATES.get(state, _WAITING)


def parse_sge(output: str) -> dict[str, JobStatus]:
    """Read `qstat -xml`. The user's defaults for qstat can add columns to its plain table."""
    jobs = re.findall(r"(?s)<JB_job_number>(\d+)<.*?<state>(\w*)<", output)
    return {number: _sge_status(state) for number, state in jobs}


def _sge_status(state: str) -> JobStatus:
    """A state has a letter for each thing that holds of the job, as in hqw."""
    letters = set(state)
    if "E" in letters:
        return JobStatus("ended", f"error state {state}")
    if "d" in letters:  # Being deleted.
        return _CANCELLED
    if letters & {"s", "S", "T"}:  # Suspended by a person, with its queue, or at a threshold.
        return _SUSPENDED
    if letters & {"r", "t"}:  # Running, or being transferred to its node.
        return _RUNNING
    return _HELD if "h" in letters else _WAITING


def parse_sge_details(output: str) -> dict[str, JobStatus]:
    """Read `qstat -j`, which no default filters, but which gives no state."""
    statuses = {}
    for number, record in _records(output, "job_number:"):
        error = _value(record, r"error reason\s+\d+:")
        if error:
            statuses[number] = JobStatus("ended", error)
        elif _value(record, r"usage\s+\d+:"):
            statuses[number] = _RUNNING
        else:
            statuses[number] = _WAITING
    return statuses


def parse_lsf(output: str) -> dict[str, JobStatus]:
    """Read bjobs's columns: the id, the state and the time left."""
    return {
        number: _lsf_status(state, " ".join(time_left))
        for number, state, *time_left in _rows(output, 2)
    }


def _lsf_seconds_left(time_left: str) -> float | None:
    """Read a time such as "1:30 L". L and X mark the time to the limit, and E only an estimate."""
    match = re.fullmatch(r"(?P<hours>\d+):(?P<minutes>\d+) [LX]", time_left)
    if match is None:
        return None
    # LSF leaves out the minute that has begun.
    return HOUR * int(match["hours"]) + MINUTE * (int(match["minutes"]) + 1)


def _lsf_status(state: str, time_left: str) -> JobStatus:
    # UNKWN: LSF has lost the job's host. Unless workers connect, `connect_timeout` ends it.
    if state in ("RUN", "UNKWN"):
        return JobStatus("running", seconds_left=_lsf_seconds_left(time_left))
    if state in ("DONE", "EXIT", "ZOMBI"):
        return JobStatus("ended", state)
    if state in ("PSUSP", "USUSP", "SSUSP"):
        return _SUSPENDED
    return _WAITING if state == "PEND" else JobStatus("waiting", state)


_HTCONDOR_STATES = {
    "2": _RUNNING,
    "3": _CANCELLED,
    "4": _ENDED,
    "6": _RUNNING,  # Transferring its output.
    "7": _SUSPENDED,
}
_HTCONDOR_HELD = "5"
# The holds that are no failure: by condor_hold, as the submission asked, and to spool input.
_HTCONDOR_HARMLESS_HOLDS = ("1", "15", "16")


def parse_htcondor(output: str) -> dict[str, JobStatus]:
    """Read condor_q's columns: the id, the state, and the code and the reason of a hold."""
    statuses = {}
    for job_id, state, hold_code, *reason in _rows(output, 3):
        if state == _HTCONDOR_HELD:
            phase: Phase = "waiting" if hold_code in _HTCONDOR_HARMLESS_HOLDS else "ended"
            status = JobStatus(phase, f"held: {' '.join(reason)}")
        else:
            status = _HTCONDOR_STATES.get(state, _WAITING)
        statuses[job_number(job_id)] = status
    return statuses
