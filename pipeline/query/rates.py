"""The figures of a store, worked out again from its states."""

import dataclasses
from collections.abc import Iterator

from tfspde.pipeline.analysis.norms import Norm
from tfspde.pipeline.analysis.results import assess, blow_up_error, is_finest, labelled, results_of
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.analysis.summary import Summary, total
from tfspde.pipeline.execution.selection import Selection, incomplete, summaries_of
from tfspde.pipeline.findings import OF_A_BIAS, Finding, warn_of
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import Results
from tfspde.spde.analysis.diagnostics import Diagnostics, diagnose
from tfspde.spde.model.problem import DataError

# These need what only the run had.
_OF_THE_RUN = ("drift-argument", "tolerance-missed")
# So do these, in a store whose measurements are of an earlier format and cannot be judged again.
_MEASURED = (*OF_A_BIAS, "damped-modes", "heavy-tail", "stretching", "basis-error")


def stored_rates(selection: Selection, norm: Norm, against: str) -> Results:
    finest = is_finest(against)
    study = selection.layout.with_inputs(selection.study)
    summaries = summaries_of(selection, norm, finest=finest)
    warnings = [*review(study, norm), *_incompleteness(selection, total(summaries))]
    if error := blow_up_error(study, summaries):
        warnings.append(Finding("blow-up", str(error)))

    with_diagnostics = zip(summaries, stored_diagnostics(selection, study), strict=True)
    summaries = [summary + Summary(diagnostics=each) for summary, each in with_diagnostics]
    assessment = assess(study, summaries, finest=finest, norm=norm)
    warnings += assessment.warnings
    warnings += _kept_from_the_run(selection, warnings)
    warn_of(warnings)
    return labelled(
        study,
        results_of(study, assessment.named, norm=norm),
        warnings,
        assessment.unchecked,
        against=against if finest else None,
        **norm.attributes,
    )


def stored_diagnostics(selection: Selection, study: Study) -> Iterator[Diagnostics]:
    """For each selected case those that are stored, or else what needs no solving."""
    stored = selection.layout.manifest.diagnostics
    for case, study_case in zip(selection.cases, study_cases(study), strict=True):
        if stored:
            yield stored[case]
            continue
        try:
            # A copy, so that the study does not keep its arrays.
            yield diagnose(dataclasses.replace(study_case.problem))
        except DataError:
            yield Diagnostics()


def _incompleteness(selection: Selection, whole: Summary) -> Iterator[Finding]:
    """Raises `IncompleteStoreError` in its place, unless a part of the store will do."""
    if not whole.missing and not whole.damaged:
        return
    due = whole.present + whole.missing
    text = f"{selection.layout.location} has {whole.present} of {due} trajectories"
    if whole.damaged:
        text += f", and {whole.damaged} damaged file(s)"
    if not selection.partial:
        raise incomplete(text)
    yield Finding("incomplete", f"{text}; the figures rest on those that are there")


def _kept_from_the_run(selection: Selection, fresh: list[Finding]) -> list[Finding]:
    """The stored warnings about the selected cases that cannot be found again."""
    manifest = selection.layout.manifest
    codes = _OF_THE_RUN if manifest.diagnostics else _OF_THE_RUN + _MEASURED
    return [
        finding
        for finding in manifest.findings
        if finding.code in codes
        and finding not in fresh
        and any(finding.concerns(case) for case in selection.study.cases)
    ]
