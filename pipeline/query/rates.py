"""The figures of a store, worked out again from its states."""

import dataclasses
from collections.abc import Iterator

from tfspde.pipeline.analysis.results import assess, blow_up_error, is_finest, labelled, results_of
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.analysis.summary import Summary, total
from tfspde.pipeline.execution.selection import Selection, incomplete, summaries_of
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import posed_cases
from tfspde.pipeline.variables import Results
from tfspde.spde.analysis.diagnostics import Diagnostics, diagnose
from tfspde.spde.model.problem import DataError

# These need what only the run had.
_OF_THE_RUN = ("drift-argument", "tolerance-missed")


def stored_rates(selection: Selection, sobolev: float, against: str) -> Results:
    study, finest = selection.layout.with_inputs(selection.study), is_finest(against)
    summaries = summaries_of(selection, sobolev, finest=finest)
    whole, found = total(summaries), review(study, sobolev)
    if whole.missing or whole.damaged:
        finding = (
            f"{selection.layout.location} has {whole.present} of "
            f"{whole.present + whole.missing} trajectories"
            + (f", and {whole.damaged} damaged file(s)" if whole.damaged else "")
        )
        if not selection.partial:
            raise incomplete(finding)
        found.append(Finding("incomplete", f"{finding}; the figures rest on those that are there"))
    if error := blow_up_error(study, summaries):
        found.append(Finding("blow-up", str(error)))
    checked = zip(summaries, _diagnostics(selection, study), strict=True)
    summaries = [summary + Summary(diagnostics=each) for summary, each in checked]
    figures, more = assess(study, summaries, finest=finest, sobolev=sobolev)
    stored = (each for each in selection.layout.manifest.findings if each.code in _OF_THE_RUN)
    found += more + [each for each in stored if any(map(each.concerns, study.cases))]
    warn_of(found)
    results = results_of(study, figures, sobolev=sobolev)
    return labelled(study, results, found, sobolev=sobolev, against=finest and against)


def _diagnostics(selection: Selection, study: Study) -> Iterator[Diagnostics | None]:
    """Those that are stored, or else what can be measured without solving."""
    stored = selection.layout.manifest.diagnostics
    for case, posed in zip(selection.cases, posed_cases(study), strict=True):
        try:
            yield stored[case] if stored else diagnose(dataclasses.replace(posed.problem), {})
        except DataError:
            yield None
