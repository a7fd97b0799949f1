"""What the checks of one case look at."""

from collections.abc import Iterable
from dataclasses import dataclass

from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.diagnostics import Diagnostics


@dataclass(frozen=True)
class Evidence:
    study: Study
    study_case: StudyCase
    figures: Figures
    diagnostics: Diagnostics


def located(study: Study, index: int, findings: Iterable[Finding]) -> list[Finding]:
    """The findings, marked as concerning the case with this index."""
    case = {key: study.cases[index][key] for key in study.swept}
    return [finding._replace(case=case) for finding in findings]
