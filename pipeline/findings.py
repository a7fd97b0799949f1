"""Warnings about a study's figures, in the form in which they are kept and shown."""

import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from tfspde.pipeline.errors import StudyWarning

CODES = (
    *("rough-noise", "rough-data", "axis-order", "drift-argument", "no-effect"),
    *("damped-modes", "stiff-drift", "time-step", "aliasing", "quadrature", "basis-error"),
    *("rounding", "uneven-levels", "close-reference", "not-finite"),
    *("no-variance", "heavy-tail", "few-trajectories", "stretching"),
    *("too-coarse", "growing-changes", "tolerance-missed", "incomplete", "blow-up"),
)
_MAX_CASES = 4


class Finding(NamedTuple):
    code: str
    message: str
    """The cause, and what to change."""
    case: Mapping[str, float] | None = None
    """The values of its swept keys. None if it concerns the whole study."""

    def concerns(self, case: Mapping[str, Any]) -> bool:
        return all(case.get(key) == value for key, value in (self.case or {}).items())


def to_json(findings: Iterable[Finding]) -> str:
    return json.dumps([finding._asdict() for finding in findings])


def from_json(text: str) -> list[Finding]:
    return [Finding(**entry) for entry in json.loads(text)]


def condensed(findings: Iterable[Finding]) -> list[StudyWarning]:
    """Of the many cases that may share a code, the first few speak for all."""
    by_code: dict[str, dict[str, list[str]]] = {}
    for code, message, case in findings:
        where = ", ".join(f"{key}={value:.10g}" for key, value in (case or {}).items())
        by_code.setdefault(code, {}).setdefault(where, []).append(message)
    result = []
    for code, cases in by_code.items():
        for number, (where, messages) in enumerate(list(cases.items())[:_MAX_CASES], 1):
            others = len(cases) - number if number == _MAX_CASES else 0
            place = where and f" (at {where}{f' and in {others} more case(s)' * bool(others)})"
            for message in messages:
                result.append(StudyWarning(f"{message}{place} [{code}]"))
                result[-1].code = code
    return result


def warn_of(findings: Iterable[Finding]) -> None:
    for warning in condensed(findings):
        warnings.warn(warning, stacklevel=3)
