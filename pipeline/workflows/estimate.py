"""`estimate`: multilevel Monte Carlo for the mean of an observable.

The mean on the finest level is the mean on the coarsest plus the mean change from each level to
the next. Each of these terms is an ordinary study of one or two levels, with a seed and a store of
its own inside the estimate's.
"""

from __future__ import annotations

import dataclasses
import math
import os
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.analysis.multilevel import PILOT, Terms, term_study
from tfspde.pipeline.analysis.results import blank_estimate, blow_up_error, labelled, over_grid
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.execution.fill_store import StoreWriter
from tfspde.pipeline.execution.matching import (
    PlannedRun,
    as_stored,
    forces_stepping,
    matching_manifest,
    with_basis,
)
from tfspde.pipeline.findings import warn_of
from tfspde.pipeline.store.basis import as_kept
from tfspde.pipeline.store.layout import Layout, term_location
from tfspde.pipeline.store.location import Location, storage_errors
from tfspde.pipeline.store.manifest import Manifest
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import ESTIMATE_DIMENSIONS
from tfspde.pipeline.variables import Results
from tfspde.pipeline.workflows.run import OPEN_ENDED, holding, report_work
from tfspde.pipeline.workflows.start_from import refuse_later_leg

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def estimate(
    study: StudySource,
    out: str | os.PathLike[str],
    *,
    tolerance: float,
    observable: str | None = None,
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
    check: str = "auto",
) -> xr.Dataset:
    """An observable's mean by multilevel Monte Carlo over the study's levels.

    Half of tolerance² goes to the variance and half to the bias.

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        out: The store: a folder or a URL.
        tolerance: The root-mean-square error to reach.
        observable: Its name. It may be left out if the study has one.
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
        check: How much to solve again to measure the biases: "auto" keeps to a tenth of the run
            plus 2 s, "full" has no budget, and "off" solves nothing more.

    Returns:
        `mean` with `_se`, `_low` and `_high`; `bias`, `rmse`, and `too_coarse`, which is 1 if the
        finest level's bias is more than its half. The attribute `unmeasured` names what the
        levels do not refine, whose bias is not in `bias`. `step_bias` and `modes_bias`, with `_se`,
        are the finest level's, measured as in `run`.

    Examples:
        >>> found = tfspde.estimate(study, "mean.zarr", tolerance=0.01, workers=1)
        >>> bool((found["rmse"] < 0.01).all())
        True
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
        return estimate_on(
            compute, load_study(study), Location.of(out), tolerance, observable
        ).to_xarray()


def estimate_on(
    compute: Compute, study: Study, location: Location, tolerance: float, observable: str | None
) -> Results:
    started = time.monotonic()
    refuse_later_leg(study, "estimate")
    name = _chosen(study, observable, tolerance)
    stepping = forces_stepping(study, compute)
    with storage_errors(location):
        stored = matching_manifest(location, study, compute, multilevel=True)
        study = with_basis(as_stored(study, stored), stored, location, compute)
        # Refuses a term that cannot be computed, before anything is written.
        _planned_runs(study, location, compute)
        with holding(study, location, compute) as claim:
            # Another run may have made the store while this one waited for it.
            now = matching_manifest(location, study, compute, multilevel=True)
            if now and not stored:
                study = with_basis(study, now, location, compute)
            root = Manifest(study, 0, (0,) * len(study.cases), stepping)
            study = _lay_out(Layout(location, root))
            writers = [
                StoreWriter(planned_run, claim)
                for planned_run in _planned_runs(study, location, compute)
            ]
            Layout(location, root).clear_results(blank_estimate(study))

            verdicts = [terms.result() for terms in _sample(study, writers, name, tolerance)]
            for writer in writers:
                writer.save()
            results = over_grid(study, ESTIMATE_DIMENSIONS, [each.named for each in verdicts])
            warnings = [finding for each in verdicts for finding in each.warnings]
            unchecked = [finding for each in verdicts for finding in each.unchecked]
            findings = (*review(study), *warnings)
            root = dataclasses.replace(root, findings=findings, unchecked=tuple(unchecked))
            Layout(location, root).synchronise(results, keep_results=False)
    report_work(compute, writers, location, started)
    warn_of(warnings)
    unrefined = ", ".join(_unrefined(study))
    return labelled(study, results, findings, unchecked, observable=name, unmeasured=unrefined)


def _unrefined(study: Study) -> Iterator[str]:
    """What all levels have the same of."""
    if len(study.steps) == 1:
        yield "steps"
    if len(study.modes) == 1 and study.has_space:
        yield "modes"
    elif study.axis_modes:
        for axis, counts in study.value_of("modes").items():
            if isinstance(counts, int):
                yield f"modes along {axis}"


def _lay_out(layout: Layout) -> Study:
    """Write the estimate's own store, and give the study with the basis that is kept there."""
    study = layout.manifest.study
    layout.synchronise(blank_estimate(study), keep_results=True)
    if not study.basis:
        return study
    layout.keep_basis()
    return study.replace(basis=as_kept(study.basis, layout.location))


def _planned_runs(study: Study, location: Location, compute: Compute) -> list[PlannedRun]:
    """Raises `InputError` if a term cannot be computed into its store."""
    return [
        PlannedRun.of(
            term_study(study, n), term_location(location, n), compute, OPEN_ENDED, term=True
        )
        for n in range(len(study.levels))
    ]


def _sample(study: Study, writers: list[StoreWriter], name: str, tolerance: float) -> list[Terms]:
    """Add samples until no term asks for more, and then measure the finest level's biases."""
    # These arrays have a row for each case and a column for each term.
    costs = np.array([[cost.seconds for cost in writer.plan.costs] for writer in writers]).T
    targets = np.full(costs.shape, max(2, min(PILOT, study.max_trajectories or PILOT)))

    def terms_so_far() -> list[Terms]:
        return [
            Terms(study, case, name, tolerance, [each.summaries[case] for each in writers], cost)
            for case, cost in enumerate(costs)
        ]

    while True:
        for level, writer in enumerate(writers):
            writer.extend_to(targets[:, level].tolist(), f"term {level}")
            if error := blow_up_error(writer.study, writer.summaries):
                raise error
        wanted = np.array([terms.wanted() for terms in terms_so_far()])
        if (wanted == targets).all():
            break
        targets = wanted
    seconds = (targets * costs).sum(axis=1)
    writers[-1].measure_biases(targets.max(axis=1).tolist(), seconds.tolist())
    return terms_so_far()


def _chosen(study: Study, observable: str | None, tolerance: float) -> str:
    if not 1e-100 < tolerance < math.inf:
        raise InputError(f"tolerance = {tolerance!r} must be a positive number")
    if study.kind == "ensemble":
        raise InputError(
            "estimate needs levels: give a list in discretization.steps, modes or both"
        )
    if not study.observables:
        raise InputError(
            'estimate needs an observable: add [observables] energy = { integral = "u^2" }'
        )
    if observable is None and len(study.observable_keys) == 1:
        return next(iter(study.observables))
    if observable is None or observable not in study.observables:
        raise InputError(f"choose an observable with --observable: {', '.join(study.observables)}")
    return observable
