"""Reading what each queue says of its jobs. The results are keyed by `job_number`.

A job that the queue itself has put on hold after a failure counts as ended, since nobody is going
to release it. One that a person holds waits, and says so.
"""

import re
from dataclasses import dataclass
from typing import Literal

Phase = Literal["waiting", "running", "cancelled", "ended"]


@dataclass(frozen=True)
class JobStatus:
    phase: Phase
    detail: str = ""


_RUNNING, _SUSPENDED = JobStatus("running"), JobStatus("waiting", "suspended")


def job_number(job_id: str) -> str:
    """The id up to its first dot."""
    return job_id.split(".")[0]


def _rows(output: str, columns: int) -> list[list[str]]:
    rows = (line.split() for line in output.splitlines())
    return [row for row in rows if len(row) >= columns and job_number(row[0]).isdigit()]


def _records(output: str, heading: str) -> list[tuple[str, str]]:
    """Each job's number, which follows `heading`, and the text up to the next job."""
    _, *parts = re.split(rf"(?m)^{heading}\s*(\d+)", output)
    return list(zip(parts[::2], parts[1::2], strict=True))


def _field(record: str, label: str) -> str:
    found = re.search(rf"(?m)^\s*{label}(.*)", record)
    return found[1].strip() if found else ""


_SLURM_ENDED = {
    *("BOOT_FAIL", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "TIMEOUT"),
    *("REVOKED", "SPECIAL_EXIT", "RESV_DEL_HOLD"),
}
# Such as "launch failed requeued held" and "job requeued in held state".
_SLURM_GAVE_UP = "requeued.*held|JobHoldMaxRequeue|DependencyNeverSatisfied"


def parse_slurm(output: str) -> dict[str, JobStatus]:
    found = {}
    for number, state, *words in _rows(output, 2):
        reason = " ".join(words)
        # COMPLETING lasts until the node is clean, and only then is the outcome shown.
        if state in ("RUNNING", "COMPLETING"):
            found[number] = _RUNNING
        elif state in ("CANCELLED", "PREEMPTED"):
            found[number] = JobStatus("cancelled", state)
        elif state in _SLURM_ENDED:
            found[number] = JobStatus("ended", state)
        elif re.search(_SLURM_GAVE_UP, reason):
            found[number] = JobStatus("ended", reason)
        elif reason in ("", "None", "Priority", "Resources"):
            found[number] = JobStatus("waiting", "" if state == "PENDING" else state.lower())
        else:
            found[number] = JobStatus("waiting", reason)
    return found


def parse_pbs(output: str) -> dict[str, JobStatus]:
    found = {}
    # A long value goes on in the next line, after a tab.
    for number, record in _records(output.replace("\n\t", ""), "Job Id:"):
        comment = _field(record, "comment =")
        gave_up = "too many failed attempts" in comment
        states = {
            **dict.fromkeys("RE", _RUNNING),
            **dict.fromkeys("CFX", JobStatus("ended")),
            **dict.fromkeys("SU", _SUSPENDED),
            "H": JobStatus("ended", comment) if gave_up else JobStatus("waiting", "held"),
        }
        found[number] = states.get(_field(record, "job_state ="), JobStatus("waiting"))
    return found


def parse_sge(output: str) -> dict[str, JobStatus]:
    """From XML, because the user's defaults for qstat can add columns to its table."""
    found = {}
    for number, state in re.findall(r"(?s)<JB_job_number>(\d+)<.*?<state>(\w*)<", output):
        if "E" in state:
            found[number] = JobStatus("ended", f"error state {state}")
        elif "d" in state:
            found[number] = JobStatus("cancelled")
        elif set(state) & set("sST"):
            found[number] = _SUSPENDED
        elif "r" in state or "t" in state:
            found[number] = _RUNNING
        else:
            found[number] = JobStatus("waiting", "held" if "h" in state else "")
    return found


def parse_sge_details(output: str) -> dict[str, JobStatus]:
    """From `qstat -j`, which no default filters, but which gives no state."""
    found = {}
    for number, record in _records(output, "job_number:"):
        if reason := _field(record, r"error reason\s+\d+:"):
            found[number] = JobStatus("ended", reason)
        else:
            found[number] = _RUNNING if _field(record, r"usage\s+\d+:") else JobStatus("waiting")
    return found


def parse_lsf(output: str) -> dict[str, JobStatus]:
    states = {
        # UNKWN: LSF has lost the job's host. Unless workers connect, `connect_timeout` ends it.
        **dict.fromkeys(["RUN", "UNKWN"], _RUNNING),
        **{state: JobStatus("ended", state) for state in ("DONE", "EXIT", "ZOMBI")},
        **dict.fromkeys(["PSUSP", "USUSP", "SSUSP"], _SUSPENDED),
        "PEND": JobStatus("waiting"),
    }
    return {row[0]: states.get(row[1], JobStatus("waiting", row[1])) for row in _rows(output, 2)}


# By condor_hold, as the submission asked, and while input is spooled.
_HTCONDOR_HOLDS_THAT_END = ("1", "15", "16")


def parse_htcondor(output: str) -> dict[str, JobStatus]:
    found = {}
    for job_id, state, code, *reason in _rows(output, 3):
        held: Phase = "waiting" if code in _HTCONDOR_HOLDS_THAT_END else "ended"
        states = {
            **dict.fromkeys("26", _RUNNING),
            "3": JobStatus("cancelled"),
            "4": JobStatus("ended"),
            "5": JobStatus(held, f"held: {' '.join(reason)}"),
            "7": _SUSPENDED,
        }
        found[job_number(job_id)] = states.get(state, JobStatus("waiting"))
    return found
