"""How often the error bars and the biases hold, over many seeds of studies with known answers.

Arguments: the number of seeds, of which estimates take half, then words that a study's name must
hold. It ends with status 1 if a study misses a target.
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
from calibration_studies import TRIALS, Trial, Truth
from in_memory import Estimator, Outcome, Runner
from measure import show

from tfspde.pipeline.analysis.review import review

LEAST_COVERAGE = 0.9
MOST_ERROR_OVER_TOLERANCE = 1.2
MOST_FALSE_ALARMS = 0.02


@dataclass
class Tally:
    """Of one study, over its seeds."""

    seeds: int = 0
    codes: Counter = field(default_factory=Counter)
    """The first warning of each seed that has one."""
    covered: list[bool] = field(default_factory=list)
    """For each interval that came with no warning."""
    errors: list[float] = field(default_factory=list)
    """Of each estimate that came with no warning, against the limit."""

    def add(self, outcome: Outcome, truth: Truth, static_codes: list[str]) -> None:
        self.seeds += 1
        codes = static_codes + [finding.code for finding in outcome.warnings]
        if codes or outcome.named.get("blown_up"):
            self.codes[codes[0] if codes else "blow-up"] += 1
            return
        for name in truth.keys() & outcome.named.keys():
            low, high, true = np.broadcast_arrays(
                outcome.named[f"{name}_low"], outcome.named[f"{name}_high"], truth[name]
            )
            inside = (low <= true) & (true <= high)
            self.covered += inside[np.isfinite(low + true)].tolist()
        if "rmse" in outcome.named:
            self.errors.append(outcome.named["mean"] - truth["limit"])


def calibrate(index: int, seeds: int) -> list[object]:
    """A row of the table."""
    trial = TRIALS[index]
    started = time.monotonic()
    study = trial.study
    truth = trial.truth(study)
    static_codes = [finding.code for finding in review(study)]
    if trial.tolerance:
        solve = Estimator(study, "q", trial.tolerance)
        seeds //= 2
    else:
        solve = Runner(study, trial.against)
        seeds *= trial.repeats
    tally = Tally()
    for seed in range(seeds):
        tally.add(solve(seed), truth, static_codes)
    print(f"{trial.name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
    return _row(trial, tally)


def _row(trial: Trial, tally: Tally) -> list[object]:
    warned = tally.codes.total() / tally.seeds
    warnings = f"{warned:.1%}".replace(".0%", "%")
    for code, _ in tally.codes.most_common(1):
        warnings += f" `{code}`"
    met = warned < MOST_FALSE_ALARMS or not trial.healthy

    coverage = ""
    if tally.covered:
        coverage = f"{np.mean(tally.covered):.1%}"
        met = met and np.mean(tally.covered) >= LEAST_COVERAGE
    error = ""
    if tally.errors:
        ratio = np.sqrt(np.mean(np.square(tally.errors))) / trial.tolerance
        error = f"{ratio:.2f}"
        met = met and ratio <= MOST_ERROR_OVER_TOLERANCE
    healthy = "yes" if trial.healthy else ""
    return [trial.name, healthy, warnings, coverage, error, "" if met else "MISSED"]


def main(seeds: str = "200", *words: str) -> None:
    chosen = [n for n, trial in enumerate(TRIALS) if all(word in trial.name for word in words)]
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(calibrate, chosen, [int(seeds)] * len(chosen)))
    show("study|healthy|warned|coverage|error / tolerance|", *rows)
    sys.exit(any(row[-1] for row in rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
