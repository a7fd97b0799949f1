"""What the checks say of a study's figures, in the form in which it is kept and shown."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tfspde.pipeline.errors import StudyWarning
from tfspde.pipeline.variables import settings_text

_OF_THE_STUDY = ("rough-noise", "rough-data", "axis-order", "drift-argument", "no-effect")
_OF_THE_DOMAIN = ("degrees", "basis-error", "wall-conditions")
_OF_A_LEG = ("later-leg",)
OF_A_BIAS = ("time-step", "stiff-drift", "few-modes", "aliasing", "quadrature")
_OF_THE_RATES = ("rounding", "uneven-levels", "close-reference", "too-coarse", "growing-changes")
_OF_THE_SAMPLE = ("no-variance", "heavy-tail", "few-trajectories", "stretching", "not-finite")
_OF_THE_RUN = ("tolerance-missed", "incomplete", "blow-up", "not-reached", "given-noise")
_OF_A_FIT = ("undetermined", "on-bound", "misfit", "no-optimum")
CODES = (
    *_OF_THE_STUDY,
    *_OF_A_LEG,
    *_OF_THE_DOMAIN,
    *OF_A_BIAS,
    *_OF_THE_RATES,
    *_OF_THE_SAMPLE,
    *_OF_THE_RUN,
    *_OF_A_FIT,
)

# Of the cases that share a code, so many are warned of one by one.
_MOST_CASES = 4


class Finding(NamedTuple):
    """A warning, or a note of something that was not measured."""

    code: str
    message: str
    """The cause, and what to change."""
    case: Mapping[str, Any] | None = None
    """The values of its swept keys. None if it concerns the whole study."""

    def concerns(self, case: Mapping[str, Any]) -> bool:
        return all(case.get(key) == value for key, value in (self.case or {}).items())


def to_json(findings: Iterable[Finding]) -> str:
    return json.dumps([finding._asdict() for finding in findings])


def from_json(text: str) -> list[Finding]:
    return [Finding(**entry) for entry in json.loads(text)]


def attributes(warned: Sequence[Finding], unchecked: Sequence[Finding]) -> dict[str, str]:
    """For a Dataset or a store. What is unchecked stands there for people, and again as JSON."""
    return {
        "warnings": to_json(warned),
        "unchecked": "\n".join(finding.message + _place(finding) for finding in unchecked),
        "unchecked_findings": to_json(unchecked),
    }


def condensed(findings: Iterable[Finding]) -> list[StudyWarning]:
    """Of the many cases that may share a code, the first few speak for all."""
    by_code: dict[str, dict[str, list[Finding]]] = {}
    for finding in findings:
        by_case = by_code.setdefault(finding.code, {})
        by_case.setdefault(_place(finding), []).append(finding)

    result = []
    for by_case in by_code.values():
        shown = list(by_case.values())[:_MOST_CASES]
        for of_one_case in shown:
            others = len(by_case) - len(shown) if of_one_case is shown[-1] else 0
            result += [_as_warning(finding, others) for finding in of_one_case]
    return result


def warn_of(findings: Iterable[Finding]) -> None:
    for warning in condensed(findings):
        warnings.warn(warning, stacklevel=3)


def _as_warning(finding: Finding, other_cases: int) -> StudyWarning:
    warning = StudyWarning(f"{finding.message}{_place(finding, other_cases)} [{finding.code}]")
    warning.code = finding.code
    return warning


def _place(finding: Finding, other_cases: int = 0) -> str:
    if not finding.case:
        return ""
    others = f" and in {other_cases} more case(s)" if other_cases else ""
    return f" (at {settings_text(finding.case)}{others})"
