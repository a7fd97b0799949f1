"""How often the error bars hold, over many seeds of studies with known answers.

It goes through the solvers, reductions, checks and stopping rules of `run` and `estimate`, in
memory. Arguments: the number of seeds, of which estimates take half, then words that a study's
name must hold. It ends with status 1 if a study misses a target.
"""

import dataclasses
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from calibration_studies import TRIALS, Trial
from measure import show

from tfspde import Study
from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.analysis.multilevel import PILOT, Terms, term_study
from tfspde.pipeline.analysis.results import assess
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.execution import tasks
from tfspde.pipeline.execution.plan import trajectory_cost
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.store.chunks import Reading
from tfspde.pipeline.study.problems import posed_cases
from tfspde.pipeline.workflows.run import next_counts


class Sampler:
    """One study's trajectories, with no store."""

    def __init__(self, study: Study, against: str = "next") -> None:
        self.prepared = tasks.prepare(posed_cases(study)[0])
        self.reduction = Reduction.of(study, finest=against == "finest")
        self.cost = trajectory_cost(self.prepared.posed, stepping=False).seconds

    def extended(self, summary: Summary, seed: int, count: int) -> Summary:
        if count == summary.present:
            return summary
        own = tasks.Prepared(
            dataclasses.replace(self.prepared.posed, seed=seed), self.prepared.solver
        )
        wanted = list(range(summary.present, count))
        outcomes, diagnostics = tasks.solve(own, wanted, None if summary.present else 0.5)
        reading = Reading(own.records(outcomes), np.ones(len(wanted), bool), ())
        return (
            summary + self.reduction(reading, slice(0, None), 0) + Summary(diagnostics=diagnostics)
        )


def run(
    trial: Trial, study: Study, samplers: list[Sampler], seed: int
) -> tuple[Figures, list[Finding]]:
    summary, count = Summary(), study.trajectories
    while count != summary.present:
        summary = samplers[0].extended(summary, seed, count)
        (count,) = next_counts(study, *assess(study, [summary]))
    (figures,), found = assess(study, [summary], finest=trial.against == "finest")
    return figures, found


def estimate(
    trial: Trial, study: Study, samplers: list[Sampler], seed: int
) -> tuple[Figures, list[Finding]]:
    summaries, counts = [Summary()] * len(samplers), [PILOT] * len(samplers)
    while counts != [summary.present for summary in summaries]:
        parts = enumerate(zip(samplers, summaries, counts, strict=True))
        summaries = [
            own.extended(summary, 100 * seed + n, count) for n, (own, summary, count) in parts
        ]
        terms = Terms(
            study, 0, "q", trial.tolerance, summaries, np.array([own.cost for own in samplers])
        )
        counts = terms.wanted().tolist()
    return terms.result()


def calibrate(index: int, seeds: int) -> list[object]:
    trial, start = TRIALS[index], time.monotonic()
    seeds = seeds // 2 if trial.tolerance else seeds * trial.repeats
    study, codes, covered, errors = trial.study, Counter(), [], []
    truth, static = trial.truth(study), review(study)
    levels = range(len(study.levels))
    samplers = (
        [Sampler(term_study(study, n)) for n in levels]
        if trial.tolerance
        else [Sampler(study, trial.against)]
    )
    for seed in range(seeds):
        figures, found = (estimate if trial.tolerance else run)(trial, study, samplers, seed)
        if static or found or figures.get("blown_up"):
            codes[next((each.code for each in static + found), "blow-up")] += 1
            continue
        for name in truth.keys() & figures.keys():
            low, high, true = np.broadcast_arrays(
                figures[f"{name}_low"], figures[f"{name}_high"], truth[name]
            )
            covered += ((low <= true) & (true <= high))[np.isfinite(low + true)].tolist()
        errors += [figures["mean"] - truth["limit"]] if trial.tolerance else []
    warned, coverage = codes.total() / seeds, np.mean(covered) if covered else 1.0
    error = np.sqrt(np.mean(np.square(errors))) / trial.tolerance if errors else 0.0
    met = coverage >= 0.9 and error <= 1.2 and (warned < 0.02 or not trial.healthy)
    print(f"{trial.name}: {time.monotonic() - start:.0f} s", file=sys.stderr)
    return [
        trial.name,
        "yes" * trial.healthy,
        f"{warned:.1%}".replace(".0%", "%")
        + "".join(f" `{code}`" for code, _ in codes.most_common(1)),
        f"{coverage:.1%}" * bool(covered),
        f"{error:.2f}" * bool(errors),
        "" if met else "MISSED",
    ]


def main(seeds: str = "200", *words: str) -> None:
    chosen = [n for n, trial in enumerate(TRIALS) if all(word in trial.name for word in words)]
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(calibrate, chosen, [int(seeds)] * len(chosen)))
    show("study|healthy|warned|coverage|error / tolerance|", *rows)
    sys.exit(any(row[-1] for row in rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
