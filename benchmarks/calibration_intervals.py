"""Whether unwarned intervals cover the truth, and estimates meet their tolerance."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from calibration_studies.intervals import TRIALS, Trial, Truth
from calibration_studies.keys import OBSERVABLE
from calibration_tally import Share, Warnings, verdict
from in_memory import Estimator, Outcome, Runner

from tfspde import Study
from tfspde.pipeline.analysis.figures import Named

HEADER = "study|healthy|warned|coverage|error / tolerance|targets"
MOST_ERROR_OVER_TOLERANCE = 1.2

_STEP_BIAS_OF = {"norm": "norm_step_bias", "q_mean": "q_step_bias", "mean": "step_bias"}


@dataclass
class Tally:
    study: Study
    truth: Truth
    warnings: Warnings
    covered: Share = field(default_factory=Share)
    """Of the intervals that came with no warning."""
    errors: list[float] = field(default_factory=list)
    """Of each estimate that came with no warning, against the limit."""

    def add(self, outcome: Outcome) -> None:
        findings = self.warnings.of(outcome)
        self.warnings.add(findings)
        if findings:
            return
        for name in self.truth.keys() & outcome.named.keys():
            low, high = self._interval(outcome.named, name)
            true = self.truth[name]
            inside = (low <= true) & (true <= high)
            self.covered.add(inside[np.isfinite(low + true)])
        if "rmse" in outcome.named:
            self.errors.append(outcome.named["mean"] - self.truth["limit"])

    def _interval(self, named: Named, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Where no level refines the step, the truth is that of continuous time. So a mean on the
        finest level, which alone is shown with a bias, is widened by that from the step."""
        low = np.array(named[f"{name}_low"], ndmin=1)
        high = np.array(named[f"{name}_high"], ndmin=1)
        if len(self.study.steps) == 1 and name in _STEP_BIAS_OF:
            widening = np.abs(np.nan_to_num(named.get(_STEP_BIAS_OF[name], 0.0)))
            low[-1] -= widening
            high[-1] += widening
        return low, high


def calibrate(name: str, seeds: int) -> list[str]:
    """The row of the study with this name."""
    (trial,) = (trial for trial in TRIALS if trial.name == name)
    study = trial.study
    if trial.tolerance:
        solve = Estimator(study, OBSERVABLE, trial.tolerance)
        seeds = max(seeds // 2, 1)
    else:
        solve = Runner(study, trial.against)
        seeds *= trial.repeats
    return row(trial, map(solve, range(seeds)))


def row(trial: Trial, outcomes: Iterable[Outcome]) -> list[str]:
    study = trial.study
    tally = Tally(study, trial.truth(study), Warnings(study))
    for outcome in outcomes:
        tally.add(outcome)

    error = ""
    too_far = False
    if tally.errors:
        ratio = np.sqrt(np.mean(np.square(tally.errors))) / trial.tolerance
        error = f"{ratio:.2f}"
        too_far = ratio > MOST_ERROR_OVER_TOLERANCE
    return [
        trial.name,
        "yes" if trial.healthy else "",
        str(tally.warnings),
        str(tally.covered),
        error,
        verdict(trial.healthy, tally.warnings, tally.covered, too_far),
    ]
