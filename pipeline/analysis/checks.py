"""The checks on one case's figures. docs/warnings.md explains each, with its threshold."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.analysis.arrivals import arrival_checks
from tfspde.pipeline.analysis.bias_checks import STANDARD_ERRORS, misleading_biases, run_limit
from tfspde.pipeline.analysis.evidence import Evidence
from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.analysis.rate_checks import rate_checks
from tfspde.pipeline.analysis.sampling_checks import sampling_checks
from tfspde.pipeline.analysis.summary import Summary
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.domain import basis_advice
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.model.colour import Kernel, Sheet

# The relative error from which a projection of the data is warned of.
_DATA_ERROR = 1e-6
# Off an interval, a kernel's double integral is taken less exactly than data are.
_COVARIANCE_ERROR = 1e-3
# The share of a norm or an error from which the basis's own error is.
_BASIS_ERROR = 1e-3


def check_case(case: Evidence, summary: Summary, *, norm: Norm = L2) -> list[Finding]:
    """Error bars that would be false are taken out of the figures. `exact` has no moments."""
    figures = case.figures
    if summary.failed or not (summary.blown_up or np.isfinite(figures["norm"]).all()):
        return []
    diagnostics = case.diagnostics
    if norm != L2:
        diagnostics = _without_errors_in_l2(diagnostics)
    with np.errstate(all="ignore"):
        limit = run_limit(case.study, case.study_case, figures)
        findings = [*of_the_data(case), *misleading_biases(case.study_case, diagnostics, limit)]
        if not summary.blown_up:
            findings += rate_checks(case)
        if summary.present > 1 and not case.study_case.problem.equation.deterministic:
            findings += sampling_checks(case, summary)
    if summary.present:
        findings += arrival_checks(case, summary)
    for name in case.study.observables:
        if np.isinf(figures.named.get(f"{name}_mean", 0.0)).any():
            text = f"the observable {name} is not finite on every trajectory, so it has no mean"
            findings.append(Finding("not-finite", text))
    return findings


def _without_errors_in_l2(diagnostics: Diagnostics) -> Diagnostics:
    """Those were measured in L², and cannot be set beside errors in another norm."""
    comparisons = {
        direction: comparison.without_errors()
        for direction, comparison in diagnostics.comparisons.items()
    }
    return dataclasses.replace(diagnostics, comparisons=comparisons)


def of_the_data(case: Evidence) -> Iterator[Finding]:
    """What all levels share: the projections, the guards in expressions, and the basis."""
    yield from _projections(case)
    for note in case.diagnostics.clipped:
        yield Finding("not-finite", note)
    yield from _basis(case)


def _projections(case: Evidence) -> Iterator[Finding]:
    cure = "smooth it"
    if not case.study.adaptive:
        cure = "run it into a new store, which follows narrow features"
    for name, error in case.diagnostics.data_errors.items():
        field, key = name.split()
        place = case.study_case.written[field, key].partition(" = ")[0]
        if key in (Kernel.key, Sheet.key):
            if error > _COVARIANCE_ERROR:
                yield Finding(
                    "rough-data",
                    f"the modes' covariances from {place} are only good to about {error:.0e} of "
                    "the largest; take more modes, or a smoother noise",
                )
        elif error > _DATA_ERROR:
            yield Finding(
                "rough-data",
                f"{place} is not smooth: its projection is only good to about {error:.0e}; {cure}",
            )


def _basis(case: Evidence) -> Iterator[Finding]:
    if not case.diagnostics.basis_shifts:
        return
    figures = case.figures.named
    of_norm, _, *of_errors = case.diagnostics.basis_shifts
    if len(case.study.modes) > 1 and "error" in figures:
        name = "error"
        shifts = of_errors
    else:
        name = "norm"
        shifts = [of_norm]
    sampling_share = np.nan_to_num(figures.get(f"{name}_se", 0) / figures.get(name, math.inf))
    if (shifts > np.maximum(STANDARD_ERRORS * sampling_share, _BASIS_ERROR)).any():
        yield Finding(
            "basis-error",
            "the mesh is coarse for these modes: the errors of its eigenvalues may move the "
            f"{name}s by {max(shifts):.1%}; {basis_advice(case.study.space)}",
        )
