"""The figures and warnings of all cases, over the grid of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tfspde.pipeline import findings
from tfspde.pipeline.analysis.checks import check_case
from tfspde.pipeline.analysis.figures import Figures, rate_bound, sampled_figures
from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.analysis.summary import Summary
from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.coordinates import coordinates
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import ESTIMATE_DIMENSIONS, result_dimensions
from tfspde.pipeline.study.problems import posed_cases
from tfspde.pipeline.variables import Results, Variable


def is_finest(against: str) -> bool:
    if against not in ("next", "finest"):
        raise InputError(f'against = {against!r} must be "next" or "finest"')
    return against == "finest"


def assess(
    study: Study, summaries: Sequence[Summary], *, finest: bool = False, norm: Norm = L2
) -> tuple[list[Figures], list[Finding]]:
    """Each case's figures, and what the checks find in them."""
    cases = [sampled_figures(study, summary, finest=finest) for summary in summaries]
    found: list[Finding] = []
    for index, (figures, summary) in enumerate(zip(cases, summaries, strict=True)):
        found += check_case(study, index, figures, summary, norm=norm)
    return cases, found


def results_of(study: Study, cases: Sequence[Figures], *, norm: Norm = L2) -> dict[str, Variable]:
    """With no cases, the blank results. The paper's bound is for the L² norm alone."""
    bounded = [
        figures if norm != L2 else figures | {"rate_bound": rate_bound(study, posed)}
        for figures, posed in zip(cases, posed_cases(study), strict=False)
    ]
    return over_grid(study, result_dimensions(study.observables), bounded)


def labelled(
    study: Study, variables: dict[str, Variable], found: Sequence[Finding], **attributes: Any
) -> Results:
    """The results as the user gets them. Attributes that are None or 0 are left out."""
    described = {
        "kind": study.kind,
        "scheme": ", ".join(study.schemes),
        "warnings": findings.to_json(found),
    }
    given = {name: value for name, value in attributes.items() if value}
    finest = given.get("against") == "finest"
    return Results(variables, coordinates(study, finest=finest), described | given)


def over_grid(
    study: Study, dimensions: Mapping[str, tuple[str, ...]], cases: Sequence[Figures]
) -> dict[str, Variable]:
    """Figures that a case lacks are NaN."""
    sizes = {"level": len(study.levels), "pair": len(study.levels) - 1}
    variables = {}
    for name, own in dimensions.items():
        shape = [sizes[dimension] for dimension in own]
        values = np.full((len(study.cases), *shape), np.nan)
        for index, figures in enumerate(cases):
            values[index] = figures.get(name, np.nan)
        if cases and name in ("trajectories", "blown_up"):
            values = values.astype(np.int64)
        variables[name] = Variable((*study.swept, *own), values.reshape([*study.shape, *shape]))
    return variables


def blow_up_error(study: Study, summaries: Sequence[Summary]) -> BlowUpError | None:
    lines = []
    for case, summary in zip(study.cases, summaries, strict=True):
        if summary.blown_up:
            first, level = summary.blow_ups[0], study.levels[summary.blow_ups[0].level]
            lines.append(
                f"{study.describe(case)}: {summary.blown_up} of {summary.present} trajectories "
                f"blew up, first trajectory {first.trajectory} at t = {first.time:.6g} on the "
                f"level with {level.modes} modes and {level.steps} steps"
            )
    hint = (
        "Such a case gives no figures. The drift is explicit in time, so try more steps; if the "
        "time does not move, the drift is undefined there or the equation itself blows up."
    )
    return BlowUpError("\n".join([*lines[:20], hint])) if lines else None


def blank_estimate(study: Study) -> dict[str, Variable]:
    return over_grid(study, ESTIMATE_DIMENSIONS, [])
