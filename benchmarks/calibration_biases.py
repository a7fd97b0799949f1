"""Whether the biases that are shown are right, and whether they make an interval hold.

The means are the observable's and the norm, at the end. The series is the observable's, without
its start. The columns are:

- true step, modes: the observable's largest true biases, as shares of its largest value.
- right: the share of the shown biases that are right, from the step and from the modes.
- not shown: the share of all biases that are NaN.
- coverage: that of the continuum value by the 95% intervals that came with no warning, widened on
  each side by the sizes of both shown biases; of the means, and along the series.
- with their errors: the same of both together, if two standard errors of each bias widen them too.
  It has no target.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from calibration_studies.biases import TRIALS
from calibration_studies.keys import OBSERVABLE
from calibration_studies.limits import Answers, BiasTrial, Limits
from calibration_tally import LEAST_COVERAGE, Share, Warnings, verdict
from in_memory import Outcome, Runner, series_mean

from tfspde import Study

HEADER = (
    "study|healthy|true step, modes|warned|right, means|right, series|not shown|coverage|"
    "with their errors|targets"
)
DIRECTIONS = ("step", "modes")
LEAST_RIGHT = 0.9
# A bias is right within this factor, or within so many of its standard errors.
FACTOR = 2
STANDARD_ERRORS = 2
DAMPING_SCHEMES = ("euler", "split-euler")
"""Their step hides the noise of further modes, so the modes' bias in continuous time counts too."""


class ShownBias(NamedTuple):
    value: np.ndarray
    se: np.ndarray

    def is_right(self, true: np.ndarray, negligible: float) -> np.ndarray:
        least = np.minimum(true / FACTOR, true * FACTOR)
        most = np.maximum(true / FACTOR, true * FACTOR)
        within_factor = (least <= self.value) & (self.value <= most)
        error_bar = np.fmax(STANDARD_ERRORS * self.se, negligible)
        return within_factor | (np.abs(self.value - true) <= error_bar)


class Shown(NamedTuple):
    """What the user sees of one figure, at each of its times."""

    low: np.ndarray
    high: np.ndarray
    biases: dict[str, ShownBias]

    @classmethod
    def of(cls, figures: Mapping[str, np.ndarray], mean: str, stem: str, part: slice) -> "Shown":
        """`mean` names the figure, and the names of its biases start with `stem`."""

        def read(name: str) -> np.ndarray:
            return np.ravel(figures.get(name, np.nan))[part]

        biases = {
            direction: ShownBias(
                read(f"{stem}{direction}_bias"), read(f"{stem}{direction}_bias_se")
            )
            for direction in DIRECTIONS
        }
        return cls(read(f"{mean}_low"), read(f"{mean}_high"), biases)

    def covers(self, true: np.ndarray, standard_errors: float = 0) -> np.ndarray:
        """A bias that is not shown widens nothing."""
        widening = sum(
            np.nan_to_num(np.abs(bias.value) + standard_errors * bias.se)
            for bias in self.biases.values()
        )
        return (self.low - widening <= true) & (true <= self.high + widening)


@dataclass
class Scores:
    """Of the means, or of the series."""

    right: dict[str, Share] = field(default_factory=lambda: {name: Share() for name in DIRECTIONS})
    covered: Share = field(default_factory=Share)

    @property
    def missed(self) -> bool:
        wrong = any(share.is_under(LEAST_RIGHT) for share in self.right.values())
        return wrong or self.covered.is_under(LEAST_COVERAGE)


@dataclass
class Tally:
    study: Study
    answers: Answers
    accuracy: float
    """Of the answers, as a share of each figure."""
    warnings: Warnings
    means: Scores = field(default_factory=Scores)
    series: Scores = field(default_factory=Scores)
    not_shown: Share = field(default_factory=Share)
    covered_with_errors: Share = field(default_factory=Share)

    def add(self, outcome: Outcome) -> None:
        findings = self.warnings.of(outcome)
        if not outcome.named.get("blown_up"):
            self._add_means(outcome, warned=bool(findings))
            if self.study.every:
                curves, of_the_series = series_mean(self.study, outcome, OBSERVABLE)
                findings = findings + of_the_series
                series = Shown.of(curves, "mean", "", slice(1, None))
                self._judge(self.series, series, self.answers.observable, warned=bool(findings))
        self.warnings.add(findings)

    def _add_means(self, outcome: Outcome, warned: bool) -> None:
        last = slice(-1, None)
        norm = Shown.of(outcome.named, "norm", "norm_", last)
        mean = Shown.of(outcome.named, f"{OBSERVABLE}_mean", f"{OBSERVABLE}_", last)
        at_the_end = Limits(*(curve[last] for curve in self.answers.observable))
        self._judge(self.means, norm, self.answers.norm, warned)
        self._judge(self.means, mean, at_the_end, warned)

    def _judge(self, scores: Scores, shown: Shown, true: Limits, warned: bool) -> None:
        for direction, bias in shown.biases.items():
            known = np.isfinite(bias.value)
            negligible = self.accuracy * true.size
            right = bias.is_right(true.bias(direction), negligible)
            if direction == "modes" and self.study.schemes[0] in DAMPING_SCHEMES:
                right |= bias.is_right(true.step - true.continuum, negligible)
            self.not_shown.add(~known)
            scores.right[direction].add(right[known])
        if not warned:
            scores.covered.add(shown.covers(true.continuum))
            self.covered_with_errors.add(shown.covers(true.continuum, STANDARD_ERRORS))


def _listed(*shares: Share) -> str:
    """A dash stands for a share of nothing, unless all are such."""
    if not any(share.trials for share in shares):
        return ""
    return ", ".join(str(share) or "–" for share in shares)


def calibrate(name: str, seeds: int) -> list[str]:
    """The row of the study with this name."""
    (trial,) = (trial for trial in TRIALS if trial.name == name)
    return row(trial, map(Runner(trial.study), range(seeds)))


def row(trial: BiasTrial, outcomes: Iterable[Outcome]) -> list[str]:
    study = trial.study
    tally = Tally(study, trial.answers(), trial.reference.accuracy, Warnings(study))
    for outcome in outcomes:
        tally.add(outcome)

    true_shares = map(tally.answers.observable.worst_share, DIRECTIONS)
    coverages = [scores.covered for scores in (tally.means, tally.series) if scores.covered.trials]
    missed = tally.means.missed or tally.series.missed
    return [
        trial.name,
        "yes" if trial.healthy else "",
        ", ".join(f"{share:z.2%}" for share in true_shares),
        str(tally.warnings),
        _listed(*tally.means.right.values()),
        _listed(*tally.series.right.values()),
        str(tally.not_shown),
        _listed(*coverages),
        str(tally.covered_with_errors),
        verdict(trial.healthy, tally.warnings, tally.means.covered, missed),
    ]
