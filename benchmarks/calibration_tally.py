"""What both tables of the calibration count over the seeds of a study, and its targets."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from in_memory import Outcome

from tfspde import Study
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.findings import Finding

LEAST_COVERAGE = 0.9
MOST_FALSE_ALARMS = 0.02
MISSED = "MISSED"


def percent(share: float) -> str:
    return f"{share:.1%}".replace(".0%", "%")


@dataclass
class Share:
    """How many of some trials succeeded. With no trials it is blank, and misses no target."""

    successes: int = 0
    trials: int = 0

    def add(self, outcomes: np.ndarray | bool) -> None:
        self.successes += int(np.sum(outcomes))
        self.trials += np.size(outcomes)

    def is_under(self, target: float) -> bool:
        return self.trials > 0 and self.successes / self.trials < target

    def __str__(self) -> str:
        return percent(self.successes / self.trials) if self.trials else ""


class Warnings:
    """Counts the first warning of each seed that has one."""

    def __init__(self, study: Study) -> None:
        self.before_solving = list(review(study))
        self.seeds = 0
        self.first_codes: Counter[str] = Counter()

    def of(self, outcome: Outcome) -> list[Finding]:
        """All that the user is told with this outcome."""
        if outcome.named.get("blown_up"):
            return [*self.before_solving, Finding("blow-up", "")]
        return self.before_solving + outcome.warnings

    def add(self, findings: list[Finding]) -> None:
        self.seeds += 1
        if findings:
            self.first_codes[findings[0].code] += 1

    @property
    def share(self) -> float:
        return self.first_codes.total() / self.seeds

    def __str__(self) -> str:
        if not self.first_codes:
            return percent(0)
        ((commonest, _),) = self.first_codes.most_common(1)
        return f"{percent(self.share)} `{commonest}`"


def verdict(healthy: bool, warnings: Warnings, covered: Share, other_miss: bool) -> str:
    """Blank if nothing is missed but no interval came unwarned, since then none was tried."""
    false_alarms = healthy and warnings.share >= MOST_FALSE_ALARMS
    if false_alarms or covered.is_under(LEAST_COVERAGE) or other_miss:
        return MISSED
    return "met" if covered.trials else ""
