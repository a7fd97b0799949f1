"""`estimate`: multilevel Monte Carlo for the mean of an observable.

The mean on the finest level is the mean on the coarsest plus the mean change from each level to
the next. Each of these terms is an ordinary study of one or two levels, with a seed and a store of
its own inside the estimate's.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..spde import multilevel, rates
from ..spde.arrays import Floats
from .compute import Compute
from .errors import BlowUpError, InputError, warn
from .filling import Filler, forces_stepping, matching_manifest, planned
from .labelled import Results, Variable
from .names import with_parts
from .results import (
    Figures,
    blow_up_error,
    labelled,
    named,
    over_grid,
)
from .runner import OPEN_ENDED, holding, report_work
from .store.layout import Layout
from .store.location import Location, storage_errors
from .store.manifest import Manifest
from .study.load import StudySource, load_study
from .study.model import MOST_TRAJECTORIES, Study
from .summary import Summary

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

PILOT = 32
_MOST_GROWTH = 16
_DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(
        [*with_parts("mean"), "bias", "weak_rate", "rmse", "tolerance", "too_coarse"], ()
    ),
    "observable_index": (),
    **dict.fromkeys(("trajectories", "term", "variance", "cost"), ("level",)),
}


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
) -> xr.Dataset:
    """An observable's mean, to a root-mean-square error of `tolerance`, over the study's levels.

    Half of tolerance² goes to the variance and half to the bias. If the finest level's bias is
    more than its half, `too_coarse` is 1 and a `StudyWarning` says so. `observable` may be left
    out when the study has one. The other options are those of `run`.
    """
    options = client, workers, cluster, scheduler, dashboard, chunk, memory, stepping, progress
    with Compute(*options) as compute:
        return estimate_on(
            compute, load_study(study), Location.of(out), tolerance, observable
        ).to_xarray()


def term_location(location: Location, level: int) -> Location:
    return location / f"term_{level}"


def blank_estimate(study: Study) -> dict[str, Variable]:
    return over_grid(study, _DIMENSIONS, [])


def estimate_on(
    compute: Compute, study: Study, location: Location, tolerance: float, observable: str | None
) -> Results:
    name, started = _chosen(study, observable, tolerance), time.monotonic()
    stepping = forces_stepping(study, compute)
    with storage_errors(location):
        stored = matching_manifest(location, study, stepping=stepping, multilevel=True)
        study = study.replace(swept=stored.study.swept) if stored else study
        terms = [(_term(study, n), term_location(location, n)) for n in range(len(study.levels))]
        planned(*terms[-1], compute, OPEN_ENDED)
        with holding(study, location, compute) as claim:
            matching_manifest(location, study, stepping=stepping, multilevel=True)
            root = Layout(location, Manifest(study, 0, (0,) * len(study.cases), stepping))
            root.synchronise(blank_estimate(study), keep_results=False)
            fillers = [Filler(*term, claim, compute, OPEN_ENDED) for term in terms]
            costs = np.array([[cost.seconds for cost in f.plan.costs] for f in fillers]).T
            _sample(study, fillers, name, costs, tolerance)
            for filler in fillers:
                filler.save()
            figures = [
                _figures(
                    study, [filler.summaries[case] for filler in fillers], name, cost, tolerance
                )
                for case, cost in enumerate(costs)
            ]
            results = over_grid(study, _DIMENSIONS, figures)
            root.synchronise(results, keep_results=False)
    report_work(compute, fillers, location, started)
    for case, each in zip(study.cases, figures, strict=True):
        _warn_of_shortfall(study.describe(case), each)
    return labelled(study, results, observable=name)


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
    if observable is None and len(study.observables) == 1:
        return next(iter(study.observables))
    if observable is None or observable not in study.observables:
        raise InputError(f"choose an observable with --observable: {', '.join(study.observables)}")
    return observable


def _term(study: Study, level: int) -> Study:
    modes, steps = (
        tuple(dict.fromkeys(part))
        for part in zip(*study.levels[max(level - 1, 0) : level + 1], strict=True)
    )
    # The terms must be independent, of each other and of the terms of other seeds.
    seed = int(np.random.SeedSequence([study.seed, level]).generate_state(1, np.uint64)[0]) >> 1
    return study.replace(
        modes=modes,
        steps=steps,
        seed=seed,
        trajectories=PILOT,
        tolerance=None,
        max_trajectories=None,
    )


def _statistics(summaries: Sequence[Summary], name: str) -> tuple[Floats, Floats]:
    """The mean and the variance of each term. Its last entry is the value or the change."""
    moments = [summary.moments[name] for summary in summaries]
    return np.array([m.mean[-1] for m in moments]), np.array(
        [m.covariance[-1, -1] for m in moments]
    )


def _sample(
    study: Study, fillers: list[Filler], name: str, costs: Floats, tolerance: float
) -> None:
    """Add samples until the variances that they show ask for no more."""
    cap = study.max_trajectories or MOST_TRAJECTORIES
    counts = np.zeros(costs.shape, dtype=np.int64)
    targets = counts + max(2, min(PILOT, cap))
    while (targets > counts).any():
        for level, filler in enumerate(fillers):
            filler.extend_to(targets[:, level].tolist(), f"term {level}")
            if error := blow_up_error(filler.study, filler.summaries):
                raise error
        counts = targets.copy()
        for case, cost in enumerate(costs):
            variances = _statistics([filler.summaries[case] for filler in fillers], name)[1]
            if not np.isfinite(variances).all():
                raise BlowUpError(f"the observable {name} is not finite on every trajectory")
            if (variances / counts[case]).sum() > tolerance**2 / 2:
                # Aiming a little low saves rounds that would add a few samples each.
                wanted = multilevel.allocate(variances, cost, 0.98 * tolerance / math.sqrt(2))
                if wanted.max() > cap and not study.max_trajectories:
                    raise InputError(
                        f"tolerance = {tolerance:g} would take about {wanted.max():.0e} "
                        f"trajectories; the limit is {MOST_TRAJECTORIES:.0e}"
                    )
                most = np.minimum(_MOST_GROWTH * counts[case], cap)
                targets[case] = np.maximum(counts[case], np.minimum(wanted, most))


def _figures(
    study: Study, summaries: list[Summary], name: str, costs: Floats, tolerance: float
) -> Figures:
    means, variances = _statistics(summaries, name)
    counts = np.array([summary.present for summary in summaries])
    mean = rates.estimate(
        means.sum(keepdims=True), np.diag([(variances / counts).sum()]), int(counts.min())
    )
    # No scheme here beats first order in time, so a faster fall on coarse levels will not last.
    fastest = 2 if study.kind == "space" else 1
    errors = np.sqrt(variances / counts)
    bias, rate = multilevel.bias(means, errors, study.resolutions, fastest=fastest)
    return {key: value[0] for key, value in named("mean", mean).items()} | {
        "bias": bias,
        "weak_rate": rate,
        "rmse": math.hypot(bias, mean.se[0]),
        "tolerance": tolerance,
        "too_coarse": bias > tolerance / math.sqrt(2),
        "observable_index": list(study.observables).index(name),
        "trajectories": counts,
        "term": means,
        "variance": variances,
        "cost": costs,
    }


def _warn_of_shortfall(case: str, figures: Figures) -> None:
    share = figures["tolerance"] / math.sqrt(2)
    if figures["too_coarse"]:
        finer = (figures["bias"] / share) ** (1 / figures["weak_rate"])
        warn(
            f"the finest level is too coarse at {case}: its bias is about {figures['bias']:.2g}, "
            f"and the tolerance leaves {share:.2g}; add levels up to {finer:.2g} times finer"
        )
    if figures["mean_se"] > share:
        warn(f"the tolerance is not reached at {case}; raise sampling.max_trajectories")
