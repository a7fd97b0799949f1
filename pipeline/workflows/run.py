"""`run`: a study in, stored trajectories and their figures out."""

from __future__ import annotations

import contextlib
import math
import os
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.analysis.evidence import located
from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.analysis.results import (
    Assessment,
    assess,
    blow_up_error,
    is_finest,
    labelled,
    results_of,
)
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.analysis.sampling_checks import MORE_SAMPLES_HELP
from tfspde.pipeline.analysis.summary import total
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.execution.fill_store import StoreWriter
from tfspde.pipeline.execution.matching import PlannedRun, stepped_cases
from tfspde.pipeline.execution.plan import duration_text, size_text
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.store.location import Location, storage_errors
from tfspde.pipeline.store.lock import Claim, locked
from tfspde.pipeline.store.removal import remove_store
from tfspde.pipeline.study.load import StudySource
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.variables import Results
from tfspde.pipeline.workflows.start_from import study_to_run

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

# A first guess at the size of a run that decides its own size.
OPEN_ENDED = 4096
# A variance from fewer samples is too unsure to stop on, or to multiply the run by much.
_MIN_SAMPLES_TO_STOP = 32
_MAX_GROWTH = 8
# Aiming a little beyond the tolerance saves rounds that would add a few trajectories each.
_OVERSHOOT = 1.05
# While an error bar is in doubt, it counts as this many times the tolerance.
_EXCESS_IN_DOUBT = 2
# For the imports and the workers.
_STARTING_SECONDS = 3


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
    overwrite: bool = False,
    against: str = "next",
    check: str = "auto",
    start_from: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Compute what a store lacks of a study. Run again, it resumes, extends or repairs.

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        out: The store: a folder, or a URL such as s3://bucket/name.
        client: A Dask client to compute on.
        workers: How many local processes to start instead. By default one for each core.
        cluster: A cluster file, or a dictionary of its keys, to submit workers to a queue instead.
        scheduler: The address of a running Dask scheduler to join instead.
        dashboard: "[HOST:]PORT" at which to serve Dask's dashboard.
        chunk: The trajectories of a task. By default about a second's worth.
        memory: The most that a worker may use, such as "2GB".
        stepping: Whether to step a linear problem too, rather than draw from its exact law.
        progress: Whether to show progress on standard error.
        overwrite: Whether to replace the store that is there. Anything else is never removed.
        against: The level that each error is measured against: the "next" or the "finest".
        check: How much to solve again to measure the biases: "auto" keeps to a tenth of the run
            plus 2 s, "full" has no budget, and "off" solves nothing more.
        start_from: A store to go on from. Each trajectory starts from its final state and time
            there, and takes the study's `steps` to its `final_time`. Its noise goes on too.

    Returns:
        `error`, `rate`, `fitted_rate`, `norm` and each observable's `NAME_mean`, `NAME_weak_error`
        and `NAME_weak_rate`, over the grid's axes. Each also has `_se`, `_low` and `_high`.
        On the finest level, `norm` and each observable have `NAME_step_bias` and `NAME_modes_bias`,
        with `_se`. Those are NaN if they are not measured, and the attribute `unchecked` says why.

    Examples:
        >>> results = tfspde.run(study, "study.zarr", workers=1)
        >>> results["error"].dims
        ('hurst', 'pair')
    """
    compute = Compute(
        client=client,
        workers=workers,
        cluster=cluster,
        scheduler=scheduler,
        dashboard=dashboard,
        chunk=chunk,
        memory=memory,
        stepping=stepping,
        progress=progress,
        overwrite=overwrite,
        check=check,
    )
    with compute:
        location = Location.of(out)
        loaded = study_to_run(study, location, start_from)
        return run_on(compute, loaded, location, against=against).to_xarray()


def run_on(
    compute: Compute,
    study: Study,
    location: Location,
    label: str = "trajectories",
    *,
    against: str = "next",
) -> Results:
    started = time.monotonic()
    finest = is_finest(against)
    with storage_errors(location):
        planned_run = PlannedRun.of(study, location, compute, _expected(study))
        planned_run.plan.check_disk(location, [study.trajectories] * len(study.cases))
        with holding(planned_run.plan.study, location, compute) as claim:
            writer = StoreWriter(planned_run, claim, finest=finest)
            study = writer.study
            _sample(writer, label)
            against_next = assess(study, writer.summaries)
            shown = assess(study, writer.summaries, finest=True) if finest else against_next
            shown.warnings.extend(_missed_tolerance(study, against_next))
            # The store keeps the errors against the next level, and the warnings that were shown.
            writer.save(against_next._replace(warnings=shown.warnings))
    report_work(compute, [writer], location, started)

    warn_of(shown.warnings)
    results = labelled(
        study,
        results_of(study, shown.named),
        [*review(study), *shown.warnings],
        shown.unchecked,
        against=against if finest else None,
    )
    if error := blow_up_error(study, writer.summaries):
        error._results = results
        raise error
    return results


def _sample(writer: StoreWriter, label: str) -> None:
    """Add trajectories until every case has enough, and then measure the biases."""
    study = writer.study
    targets = [study.trajectories] * len(study.cases)
    while targets != writer.counts:
        writer.extend_to(targets, label)
        if study.tolerance:
            targets = next_counts(study, assess(study, writer.summaries))
    costs = zip(writer.plan.costs, writer.counts, strict=True)
    writer.measure_biases(writer.counts, [cost.seconds * count for cost, count in costs])


@contextlib.contextmanager
def holding(study: Study, location: Location, compute: Compute) -> Iterator[Claim]:
    """Lock the store, once the study is known to be computable."""
    refuse_ill_posed(study)
    warn_of(review(study))
    with locked(location, compute.notify) as claim:
        location.sweep()
        if compute.overwrite:
            remove_store(location)
        yield claim


def report_work(
    compute: Compute, writers: list[StoreWriter], location: Location, started: float
) -> None:
    done = total(summary for writer in writers for summary in writer.summaries)
    compute.notify(
        f"{location}: computed {done.computed} trajectories and found "
        f"{done.present - done.computed} stored, in {time.monotonic() - started:.1f} s"
    )


def _expected(study: Study) -> int:
    if not study.tolerance:
        return study.trajectories
    return max(study.trajectories, min(OPEN_ENDED, study.cap))


def _excess(study: Study, figures: Figures) -> float:
    """The largest relative standard error over the tolerance."""
    names = ["error"]
    if study.kind == "ensemble" or figures["blown_up"]:
        # After blow-ups there are the means of first times at most.
        names = [f"{name}_mean" for name in study.observables if f"{name}_mean" in figures.named]
    if not study.tolerance or not names:
        return 0.0
    values = np.abs(np.concatenate([figures[name] for name in names]))
    errors = np.concatenate([figures[f"{name}_se"] for name in names])
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.nan_to_num(errors / values, nan=0, posinf=1e30)
    return float(relative.max()) / study.tolerance


def next_counts(study: Study, assessment: Assessment) -> list[int]:
    """A function of the figures alone, so the outcome does not depend on the workers."""
    doubted = {
        tuple((finding.case or {}).values())
        for finding in assessment.warnings
        if finding.code in MORE_SAMPLES_HELP
    }
    counts = []
    for case, figures in zip(study.cases, assessment.figures, strict=True):
        count = int(figures["trajectories"])
        excess = _excess(study, figures)
        if study.tolerance and tuple(case[key] for key in study.swept) in doubted:
            excess = max(excess, _EXCESS_IN_DOUBT)
        if study.tolerance and count < _MIN_SAMPLES_TO_STOP:
            count = min(_MIN_SAMPLES_TO_STOP, study.cap)
        elif excess > 1:
            growth = min(_OVERSHOOT * excess**2, _MAX_GROWTH)
            count = min(math.ceil(count * growth), study.cap)
        counts.append(count)
    return counts


def _missed_tolerance(study: Study, assessment: Assessment) -> Iterator[Finding]:
    missed = Finding(
        "tolerance-missed",
        f"tolerance = {study.tolerance} is missed at {study.cap} trajectories; raise "
        "sampling.max_trajectories",
    )
    for index, figures in enumerate(assessment.figures):
        if _excess(study, figures) > 1:
            yield from located(study, index, [missed])


def describe_run(compute: Compute, study: Study, location: Location) -> str:
    """What `run_on` would do, for --dry-run."""
    with storage_errors(location):
        planned_run = PlannedRun.of(study, location, compute, _expected(study))
        plan = planned_run.plan
        targets = [study.trajectories] * len(study.cases)
        plan.check_disk(location, targets)
    refuse_ill_posed(study)
    warn_of(review(study))
    stepped = len(study.cases) if planned_run.manifest.stepping else stepped_cases(study)
    workers = compute.worker_count(plan.task_bytes)
    seconds = plan.seconds(targets) / min(workers, plan.chunks(targets))
    trajectories = f"{study.trajectories} a case"
    if study.tolerance:
        trajectories += f", then up to {study.cap} to reach the tolerance"
    time_taken = duration_text(seconds + _STARTING_SECONDS)
    rows = {
        "study": f"{study.kind}, {len(study.cases)} case(s), {len(study.levels)} level(s)",
        "method": f"{stepped} case(s) stepped, {len(study.cases) - stepped} drawn from their law",
        "trajectories": trajectories,
        "tasks": f"{plan.chunks(targets)}, of up to {plan.chunk} trajectories",
        "memory": f"about {size_text(plan.task_bytes)} a worker",
        "disk": f"{size_text(plan.disk_bytes(targets))} in {plan.files(targets)} chunk files",
        "time": f"about {time_taken} on {workers} worker(s), from an empty store",
    }
    if study.earlier_run:
        rows["start"] = f"at t = {study.start_time:g}, from {study.earlier_run.store}"
    lines = [f"{name:<13} {text}" for name, text in rows.items()]
    if compute.queue is not None:
        from tfspde.cluster import job_script

        lines += ["", job_script(compute.queue)]
    return "\n".join(lines)
