"""`run`, `series_mean` and `estimate` with no store and no cluster, to try many seeds quickly.

They go through the same solvers, reductions, checks, budgets and stopping rules.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tfspde import Study
from tfspde.pipeline.analysis.bias_checks import (
    misleading_biases,
    series_limit,
    tolerated_step_share,
)
from tfspde.pipeline.analysis.figures import Named
from tfspde.pipeline.analysis.multilevel import PILOT, Terms, term_study
from tfspde.pipeline.analysis.results import assess
from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.execution import check_budget, tasks
from tfspde.pipeline.execution.check_budget import AUTO
from tfspde.pipeline.execution.plan import trajectory_cost
from tfspde.pipeline.execution.without_store import compare_here
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.query import series as series_query
from tfspde.pipeline.store.chunks import Reading, series_of
from tfspde.pipeline.study.coordinates import series_coordinates
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.workflows.run import next_counts
from tfspde.spde.analysis.bias.comparison import Comparison
from tfspde.spde.analysis.convergence import quantile
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.moments import Moments


class Outcome(NamedTuple):
    named: Named
    warnings: list[Finding]
    unchecked: list[Finding]
    comparisons: dict[str, Comparison]
    series: dict[str, np.ndarray]
    """Each observable on the finest level, with the shape (trajectories, times)."""


class Sampler:
    """The trajectories of a study with one case."""

    def __init__(self, study: Study, against: str = "next") -> None:
        self.study = study
        self.prepared = tasks.prepare(study_cases(study)[0])
        self.reduction = Reduction.of(study, finest=against == "finest")
        self.cost = trajectory_cost(self.prepared.study_case, stepping=False).seconds
        self.last_records: dict[str, np.ndarray] = {}

    def extended(self, summary: Summary, seed: int, count: int) -> Summary:
        if count == summary.present:
            return summary
        study_case = dataclasses.replace(self.prepared.study_case, seed=seed)
        prepared = tasks.Prepared(study_case, self.prepared.solver)
        wanted = list(range(summary.present, count))
        watching = None if summary.present else check_budget.watching_seconds(AUTO, cases=1)
        outcomes, diagnostics = tasks.solve(prepared, wanted, watching)
        reading = Reading(prepared.records(outcomes), np.ones(len(wanted), bool), ())
        self.last_records = reading.records[-1]
        added = self.reduction(reading, slice(0, None), 0)
        return summary + added + Summary(diagnostics=diagnostics)

    def with_biases(self, summary: Summary, seed: int, count: int, seconds: float) -> Summary:
        if summary.blown_up:
            return summary
        study_case = dataclasses.replace(study_cases(self.study)[0], seed=seed)
        share = tolerated_step_share(self.study)
        work = check_budget.Work(count, seconds, cases=1, memory=math.inf)
        check = check_budget.run_check(AUTO, study_case, work, share)
        diagnostics = check.added_to(summary.diagnostics, compare_here(check))
        return dataclasses.replace(summary, diagnostics=diagnostics)


class Runner:
    def __init__(self, study: Study, against: str = "next") -> None:
        self.study = study
        self.finest = against == "finest"
        self.sampler = Sampler(study, against)

    def __call__(self, seed: int) -> Outcome:
        summary = Summary()
        count = self.study.trajectories
        while count != summary.present:
            summary = self.sampler.extended(summary, seed, count)
            (count,) = next_counts(self.study, assess(self.study, [summary]))
        summary = self.sampler.with_biases(summary, seed, count, count * self.sampler.cost)
        (figures,), warnings, unchecked = assess(self.study, [summary], finest=self.finest)
        series = {}
        if self.study.every:
            records = self.sampler.last_records
            series = {name: records[series_of(name)] for name in self.study.observables}
        comparisons = dict(summary.diagnostics.comparisons)
        return Outcome(figures.named, warnings, unchecked, comparisons, series)


def series_mean(
    study: Study, outcome: Outcome, name: str
) -> tuple[dict[str, np.ndarray], list[Finding]]:
    """The intervals, the known biases and the warnings of `Store.series_mean`."""
    study_case = study_cases(study)[0]
    steps = series_coordinates(study, len(study.levels) - 1)["step"].values
    times = steps * (study_case.problem.final_time / study.levels[-1].steps)
    moments = Moments.of(outcome.series[name], joint=False, skewed=True)
    diagnostics = Diagnostics(comparisons=outcome.comparisons)

    errors, warnings = series_query._standard_errors(study, study_case, name, moments, steps)
    warnings += misleading_biases(study_case, diagnostics, series_limit(study, name, moments.count))
    reach = quantile(moments.count) * errors
    curves = {"mean_low": moments.mean - reach, "mean_high": moments.mean + reach}
    for direction, comparison in outcome.comparisons.items():
        if name in comparison.series:
            measured = comparison.series[name]
            bias, bias_errors = series_query._at_every_time(measured, times, moments.mean, errors)
            curves[f"{direction}_bias"] = bias
            curves[f"{direction}_bias_se"] = bias_errors
    return curves, warnings


class Estimator:
    def __init__(self, study: Study, observable: str, tolerance: float) -> None:
        self.study = study
        self.observable = observable
        self.tolerance = tolerance
        self.samplers = [Sampler(term_study(study, term)) for term in range(len(study.levels))]
        self.costs = np.array([sampler.cost for sampler in self.samplers])

    def __call__(self, seed: int) -> Outcome:
        seeds = [100 * seed + term for term in range(len(self.samplers))]
        summaries = [Summary()] * len(self.samplers)
        counts = [PILOT] * len(self.samplers)
        while counts != [summary.present for summary in summaries]:
            summaries = [
                sampler.extended(*arguments)
                for sampler, *arguments in zip(self.samplers, summaries, seeds, counts, strict=True)
            ]
            counts = self._terms(summaries).wanted().tolist()
        seconds = float(self.costs @ counts)
        summaries[-1] = self.samplers[-1].with_biases(
            summaries[-1], seeds[-1], max(counts), seconds
        )
        comparisons = dict(summaries[-1].diagnostics.comparisons)
        return Outcome(*self._terms(summaries).result(), comparisons, {})

    def _terms(self, summaries: list[Summary]) -> Terms:
        return Terms(self.study, 0, self.observable, self.tolerance, summaries, self.costs)
