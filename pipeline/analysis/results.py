"""The figures and warnings of all cases, over the grid of a study."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline import findings
from tfspde.pipeline.analysis import arrivals, biases
from tfspde.pipeline.analysis.blow_ups import explain_blow_up
from tfspde.pipeline.analysis.checks import check_case
from tfspde.pipeline.analysis.evidence import Evidence, located
from tfspde.pipeline.analysis.figures import Figures, Named, rate_bound, sampled_figures
from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.analysis.summary import Summary
from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.coordinates import coordinates
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import ESTIMATE_DIMENSIONS, result_dimensions
from tfspde.pipeline.study.path_observables import first_times
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import Results, Variable
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.space.interface import modes_text

# Finding the cause of a blow-up takes a moment, so only the first cases get theirs.
_EXPLAINED_BLOW_UPS = 2
_LISTED_BLOW_UPS = 20


class Assessment(NamedTuple):
    figures: list[Figures]
    """For each case."""
    warnings: list[Finding]
    unchecked: list[Finding]
    """What was not measured, and why."""

    @property
    def named(self) -> list[Named]:
        return [figures.named for figures in self.figures]


def is_finest(against: str) -> bool:
    if against not in ("next", "finest"):
        raise InputError(f'against = {against!r} must be "next" or "finest"')
    return against == "finest"


def assess(
    study: Study, summaries: Sequence[Summary], *, finest: bool = False, norm: Norm = L2
) -> Assessment:
    """Each case's figures, and what the checks find in them."""
    figures = [sampled_figures(study, summary, finest=finest) for summary in summaries]
    return assess_figures(study, figures, summaries, norm)


def assess_figures(
    study: Study, cases: list[Figures], summaries: Sequence[Summary], norm: Norm
) -> Assessment:
    """Adds the biases to each case's figures, and checks them."""
    warnings = []
    unchecked = []
    explained = 0
    for index, (figures, summary) in enumerate(zip(cases, summaries, strict=True)):
        if summary.failed:
            continue
        diagnostics = summary.diagnostics or Diagnostics()
        case = Evidence(study, study_cases(study)[index], figures, diagnostics)
        size = float(figures["norm"][-1]) if norm == L2 and not summary.blown_up else None
        if summary.blown_up:
            unchecked += located(study, index, [arrivals.unknown_after_blow_ups(summary)])
            explained += 1
            if explained <= _EXPLAINED_BLOW_UPS:
                doubts = arrivals.doubted_blow_ups(case.study_case, *summary.blow_ups[0])
                warnings += located(study, index, doubts)
        figures.named.update(biases.bias_figures(study, diagnostics, size))
        warnings += located(study, index, check_case(case, summary, norm=norm))
        unchecked += located(study, index, biases.unchecked(diagnostics))
        if summary.present:
            unchecked += located(study, index, biases.unwatched(case.study_case, diagnostics))
    if norm != L2:
        text = "the biases of the norm and the errors: they are measured in L² only"
        if norm.over_time:
            text += ", and at the final time"
        unchecked.append(Finding("norm", text))
    return Assessment(cases, warnings, unchecked)


def results_of(study: Study, cases: Sequence[Named], *, norm: Norm = L2) -> dict[str, Variable]:
    """With no cases, the blank results. The paper's bound is for the L² norm alone."""
    if norm == L2:
        cases = [
            named | {"rate_bound": rate_bound(study, study_case)}
            for named, study_case in zip(cases, study_cases(study), strict=False)
        ]
    return over_grid(study, result_dimensions(study.observables), cases)


def blank_estimate(study: Study) -> dict[str, Variable]:
    return over_grid(study, ESTIMATE_DIMENSIONS, [])


def over_grid(
    study: Study, dimensions: Mapping[str, tuple[str, ...]], cases: Sequence[Named]
) -> dict[str, Variable]:
    """Figures that a case lacks are NaN. A parameter keeps its name, if a figure has that too."""
    sizes = {"level": len(study.levels), "pair": len(study.levels) - 1}
    variables = {}
    for name, inner_dimensions in dimensions.items():
        if name in study.grid:
            continue
        shape = [sizes[dimension] for dimension in inner_dimensions]
        values = np.full((len(study.cases), *shape), np.nan)
        for index, named in enumerate(cases):
            values[index] = named.get(name, np.nan)
        if cases and name in ("trajectories", "blown_up"):
            values = values.astype(np.int64)
        values = values.reshape([*study.shape, *shape])
        variables[name] = Variable((*study.swept, *inner_dimensions), values)
    return variables


def labelled(
    study: Study,
    variables: dict[str, Variable],
    warnings: Sequence[Finding],
    unchecked: Sequence[Finding],
    **attributes: Any,
) -> Results:
    """The results as the user gets them. Attributes that are None or 0 are left out."""
    described = {"kind": study.kind, "scheme": ", ".join(study.schemes)}
    if study.axis_modes:
        described["axis_modes"] = study.axis_modes_text
    described |= findings.attributes(warnings, unchecked)
    attributes["first_times"] = " ".join(first_times(study.observable_keys))
    given = {name: value for name, value in attributes.items() if value}
    finest = given.get("against") == "finest"
    return Results(variables, coordinates(study, finest=finest), described | given)


def blow_up_error(study: Study, summaries: Sequence[Summary]) -> BlowUpError | None:
    lines: list[str] = []
    before = " before they reached a first time" if first_times(study.observable_keys) else ""
    for study_case, summary in zip(study_cases(study), summaries, strict=True):
        if not summary.failed:
            continue
        first = summary.blow_ups[0]
        level = study.levels[first.level]
        line = (
            f"{study_case.label}: {summary.failed} of {summary.present} trajectories blew up"
            f"{before}, first trajectory {first.trajectory} at t = {first.time:.6g} on the level "
            f"with {modes_text(study.space, level.modes)} modes and {level.steps} steps"
        )
        if len(lines) < _EXPLAINED_BLOW_UPS:
            line += f"; {explain_blow_up(study_case, first.trajectory, first.level, first.time)}"
        lines.append(line)
    if not lines:
        return None
    return BlowUpError("\n".join([*lines[:_LISTED_BLOW_UPS], "Such a case gives no figures."]))
