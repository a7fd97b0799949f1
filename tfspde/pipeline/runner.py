"""`run`: a study in, stored trajectories and their figures out."""

from __future__ import annotations

import contextlib
import math
import os
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .cases import is_stepped, review
from .compute import Compute
from .errors import warn
from .filling import Filler, planned
from .labelled import Results
from .plan import duration_text, size_text
from .results import Figures, blow_up_error, reported, sampled_figures
from .store.location import Location, storage_errors
from .store.lock import Claim, locked
from .study.load import StudySource, load_study
from .study.model import Study
from .summary import total

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

# A first guess at the size of a run that decides its own size.
OPEN_ENDED = 4096
# A variance from fewer samples is too unsure to stop on, or to multiply the run by much.
_LEAST_TO_JUDGE, _MOST_GROWTH = 32, 8


def run(
    study: StudySource,
    out: str | os.PathLike[str],
    *,
    client: Client | None = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    scheduler: str | None = None,
    dashboard: str | None = None,
    chunk: int | None = None,
    memory: str | int | None = None,
    stepping: bool = False,
    progress: bool = True,
) -> xr.Dataset:
    """Compute what the store `out` lacks of a study, and return its errors and rates.

    It runs on `client` if one is given, else on the queue that the file `cluster` describes, else
    on the running `scheduler`, else on `workers` local processes. `chunk` is the trajectories of a
    task, by default sized to fit `memory` ("2GB") a worker. `stepping` steps a linear problem
    rather than sampling its exact law.
    """
    options = client, workers, cluster, scheduler, dashboard, chunk, memory, stepping, progress
    with Compute(*options) as compute:
        return run_on(compute, load_study(study), Location.of(out)).to_xarray()


def run_on(
    compute: Compute, study: Study, location: Location, label: str = "trajectories"
) -> Results:
    started = time.monotonic()
    with storage_errors(location):
        _, plan = planned(study, location, compute, _expected(study))
        plan.check_disk(location, [study.trajectories] * len(study.cases))
        with holding(study, location, compute) as claim:
            filler = Filler(study, location, claim, compute, _expected(study))
            study, targets = filler.study, [study.trajectories] * len(study.cases)
            while targets != filler.counts:
                filler.extend_to(targets, label)
                figures = [sampled_figures(study, summary) for summary in filler.summaries]
                targets = [_next_count(study, each) for each in figures]
            filler.save()
    report_work(compute, [filler], location, started)
    short = [
        case for case, each in zip(study.cases, figures, strict=True) if _excess(study, each) > 1
    ]
    if short:
        warn(
            f"{len(short)} case(s), first {study.describe(short[0])}, miss tolerance = "
            f"{study.tolerance:g} at {study.cap} trajectories; raise sampling.max_trajectories"
        )
    dataset = reported(study, figures)
    if error := blow_up_error(study, filler.summaries):
        error._results = dataset
        raise error
    return dataset


@contextlib.contextmanager
def holding(study: Study, location: Location, compute: Compute) -> Iterator[Claim]:
    """Lock the store, once the study is known to be computable."""
    for message in review(study):
        warn(message)
    with locked(location, compute.notify) as claim:
        location.sweep()
        yield claim


def report_work(
    compute: Compute, fillers: list[Filler], location: Location, started: float
) -> None:
    done = total(summary for filler in fillers for summary in filler.summaries)
    for note in done.notes[:1]:
        warn(note)
    compute.notify(
        f"{location}: computed {done.computed} trajectories and found "
        f"{done.present - done.computed} stored, in {time.monotonic() - started:.1f} s"
    )


def _expected(study: Study) -> int:
    return max(study.trajectories, min(OPEN_ENDED, study.cap) if study.tolerance else 0)


def _excess(study: Study, figures: Figures) -> float:
    """The largest relative standard error over the tolerance."""
    if not study.tolerance or figures["blown_up"]:
        return 0.0
    means = [f"{name}_mean" for name in study.observables]
    names = means if study.kind == "ensemble" else ["error"]
    values = np.abs(np.concatenate([figures[name] for name in names]))
    errors = np.concatenate([figures[f"{name}_se"] for name in names])
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(errors / values, nan=0, posinf=1e30).max()) / study.tolerance


def _next_count(study: Study, figures: Figures) -> int:
    """A function of the figures alone, so the outcome does not depend on the workers."""
    count, excess = int(figures["trajectories"]), _excess(study, figures)
    if study.tolerance and count < _LEAST_TO_JUDGE:
        return min(_LEAST_TO_JUDGE, study.cap)
    if excess <= 1:
        return count
    return min(math.ceil(count * min(1.05 * excess**2, _MOST_GROWTH)), study.cap)


def describe_run(compute: Compute, study: Study, location: Location) -> str:
    """What `run_on` would do, for --dry-run."""
    with storage_errors(location):
        manifest, plan = planned(study, location, compute, _expected(study))
        targets = [study.trajectories] * len(study.cases)
        plan.check_disk(location, targets)
    for message in review(study):
        warn(message)
    stepped = sum(is_stepped(study, case, forced=manifest.stepping) for case in study.cases)
    workers = compute.worker_count(plan.task_bytes)
    seconds = plan.seconds(targets) / min(workers, plan.chunks(targets))
    rows = {
        "study": f"{study.kind}, {len(study.cases)} case(s), {len(study.levels)} level(s)",
        "method": f"{stepped} case(s) stepped, {len(study.cases) - stepped} drawn from their law",
        "trajectories": f"{study.trajectories} a case"
        + (f", then up to {study.cap} to reach the tolerance" if study.tolerance else ""),
        "tasks": f"{plan.chunks(targets)}, of up to {plan.chunk} trajectories",
        "memory": f"about {size_text(plan.task_bytes)} a worker",
        "disk": f"{size_text(plan.disk_bytes(targets))} in {plan.files(targets)} chunk files",
        "time": f"about {duration_text(seconds + 3)} on {workers} worker(s), from an empty store",
    }
    lines = [f"{name:<13} {text}" for name, text in rows.items()]
    if compute.queue is not None:
        from ..cluster import job_script

        lines += ["", job_script(compute.queue)]
    return "\n".join(lines)
