"""What the checks look at, and the form of what they say."""

from collections.abc import Iterator
from dataclasses import dataclass

from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import Posed
from tfspde.spde.analysis.diagnostics import Diagnostics

Said = Iterator[tuple[str, str]]


@dataclass(frozen=True)
class Evidence:
    study: Study
    posed: Posed
    figures: Figures
    diagnostics: Diagnostics


def located(study: Study, index: int, said: list[tuple[str, str]]) -> list[Finding]:
    where = {key: study.cases[index][key] for key in study.swept}
    return [Finding(code, message, where) for code, message in said]
