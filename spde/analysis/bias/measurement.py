"""Spending a budget on the bias in one direction.

`measure` decides what to solve and solves nothing itself. It yields trials and is sent their
samples, so they may run here or as tasks on a cluster, with the same result.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

from tfspde.spde.analysis.bias.analysis import Analysis
from tfspde.spde.analysis.bias.comparison import Bias, Comparison, SeriesBias
from tfspde.spde.analysis.bias.cost import LEAST_SECONDS, LadderCost, basis_seconds, ladder_cost
from tfspde.spde.analysis.bias.curves import NEGLIGIBLE
from tfspde.spde.analysis.bias.ladders import (
    FEW,
    GRID,
    MANY,
    MODES,
    SOME,
    STEP,
    Ladder,
    climbed,
    damps_finer_noise,
    ladders,
    with_scheme,
    without_added_noise,
)
from tfspde.spde.analysis.bias.reported import FIELD, Reported
from tfspde.spde.analysis.bias.samples import Failure, Sample, Trial, run_trial
from tfspde.spde.model.problem import Problem
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.schemes.interface import Scheme
from tfspde.spde.solvers.choice import COMPILED, NUMPY, resolved_engine

Result = TypeVar("Result")
Steps = Generator[list[Trial], list[Sample | Failure], Result]
"""Yields trials, is sent what each gave, and returns a result."""

TOO_COSTLY = 'it would take more than the budget of the checks; use check = "full"'
_NO_LADDER = "the basis has too few modes to compare; take more"
_TOO_LARGE = "it would take more memory than a worker has"

# A first sample has at least `SOME` trajectories, and as many more as these seconds give.
_PILOT_SECONDS = 0.01
# A task holds trajectories for these seconds, or for ten set-ups, but at most these bytes.
_TRIAL_SECONDS = 1.0
_TRIAL_BYTES = 2**26
# The share of what is left that a ladder may take if another could be needed after it.
_RISKED_SHARE = 0.7
TOLERATED_MODES_SHARE = 0.05
"""A mean that the modes move by less than this share of it is never warned of."""
# From this share of a figure on, even the part of rough noise in its bias is warned of.
_GROSS_SHARE = 0.5
# Damped noise that could not be measured is named from this share of ‖u‖² on.
_NOTED_NOISE_SHARE = 0.01
_MOST_CLIMBS = 2
_MOST_TOP_UPS = 2
# A scheme is named as a cure if it leaves less than this share of the bias.
_CURED_SHARE = 0.3


@dataclass(frozen=True)
class Budget:
    seconds: float
    """By the cost model. It may be infinite."""
    memory: float = math.inf
    """The bytes that a trial may hold."""
    most_trajectories: float = math.inf
    engine: str = COMPILED


def run_here(steps: Steps[Result]) -> Result:
    """Solve the trials in this process."""
    try:
        trials = next(steps)
        while True:
            trials = steps.send([run_trial(trial) for trial in trials])
    except StopIteration as stop:
        return stop.value


def measure(reported: Reported, direction: str, budget: Budget, seed: int) -> Steps[Comparison]:
    """The biases in one direction, on the best ladder that the budget allows."""
    if direction == GRID and resolved_engine(budget.engine) == NUMPY:
        return Comparison(unchecked=("the plain engine has one rule only",))
    if direction == MODES and not reported.problem.space.dimension:
        return _without_bias(reported)
    account = _Account(reported, budget, seed)
    analysis = yield from account.first_conclusive(direction)
    if analysis is None:
        return Comparison(unchecked=(account.obstacle,))
    analysis = yield from account.topped_up(analysis)
    for _ in range(_MOST_CLIMBS):
        higher = yield from account.higher(analysis)
        if higher is None:
            break
        analysis = higher
    comparison = analysis.comparison()
    if account.remark and not analysis.ladder.has_finer:
        comparison = dataclasses.replace(
            comparison, unchecked=(*comparison.unchecked, account.remark)
        )
    if direction == MODES:
        comparison = yield from account.beyond_the_noise(analysis, comparison)
        comparison = yield from account.with_damped_noise(analysis, comparison)
    if direction == STEP and analysis.largest_shift > reported.tolerated_step_share:
        scheme = yield from account.better_scheme(analysis)
        comparison = dataclasses.replace(comparison, better_scheme=scheme)
    return comparison


def _without_bias(reported: Reported) -> Comparison:
    """For a direction in which nothing is approximated."""
    times = list(reported.series_times)
    zeros = [0.0 for _ in times]
    series = {name: SeriesBias(times, zeros, zeros) for name in reported.observables if times}
    no_bias = Bias(0.0, 0.0)
    return Comparison(no_bias, dict.fromkeys(reported.observables, no_bias), series)


class _Account:
    """What is left of a budget, and the ways to spend it."""

    def __init__(self, reported: Reported, budget: Budget, seed: int) -> None:
        self.reported = reported
        self.budget = budget
        self.seed = seed
        self.seconds = budget.seconds
        self.obstacle = _NO_LADDER
        """Why the best ladder so far gave nothing."""
        self.remark = ""
        """What a finer ladder showed before it was given up."""
        self.too_coarse = 0
        """A resolution at and below which trajectories blow up."""

    def first_conclusive(self, direction: str) -> Steps[Analysis | None]:
        tried: set[object] = set()
        explosion = None
        for ladder in ladders(self.reported, direction):
            if self.obstacle == _NO_LADDER:
                self.obstacle = TOO_COSTLY
            if self.seconds < LEAST_SECONDS:
                break
            if ladder.key in tried or ladder.resolutions[0] <= self.too_coarse:
                continue
            analysis = yield from self._pilot(ladder, tried)
            if analysis is None:
                continue
            if analysis.may_be_unstable(explosion):
                explosion = analysis
                self.remark = (
                    f"with {ladder.resolutions[-1]} modes the solution is far larger, which "
                    "these steps may cause or not"
                )
            elif analysis.conclusive:
                return analysis
        return None

    def topped_up(self, analysis: Analysis) -> Steps[Analysis]:
        """With more trajectories, until the biases are known well enough."""
        if self.reported.problem.equation.deterministic:
            return analysis
        cost = self._cost(analysis.ladder)
        for _ in range(_MOST_TOP_UPS):
            present = analysis.sample.count
            wanted = min(analysis.wanted_trajectories(), self._most_trajectories) - present
            count = min(_whole_batches(wanted, cost), self._affordable(cost, _RISKED_SHARE))
            if count < present / 2:
                break
            more = yield from self._sample(analysis.ladder, cost, range(present, present + count))
            if more is None:
                break
            analysis = Analysis(self.reported, analysis.ladder, analysis.sample + more)
        return analysis

    def higher(self, analysis: Analysis) -> Steps[Analysis | None]:
        """On a far finer ladder, if the changes do not fall yet."""
        if analysis.settled or analysis.ladder.left_out:
            return None
        ladder = climbed(self.reported, analysis.ladder)
        if ladder is None:
            return None
        higher = yield from self._pilot(ladder, set())
        if higher is None or higher.may_be_unstable(analysis):
            return None
        return (yield from self.topped_up(higher))

    def beyond_the_noise(self, analysis: Analysis, comparison: Comparison) -> Steps[Comparison]:
        """With only those shifts that are not the slow convergence of rough noise, or are gross."""
        if self.reported.problem.equation.deterministic:
            return comparison
        kept = [shift for shift in analysis.shifts if shift.cautious > _GROSS_SHARE * shift.size]
        # The noise has no mean, so a mean field's shift is never its own.
        kept += [shift for shift in analysis.shifts if shift.kind == FIELD and shift not in kept]
        doubted = [shift for shift in analysis.shifts if shift not in kept]
        unchecked = comparison.unchecked
        if any(shift.cautious > TOLERATED_MODES_SHARE * shift.size for shift in doubted):
            quiet = yield from self._pilot(without_added_noise(analysis.ladder), set(), share=1.0)
            if quiet is None:
                unchecked += ("it is large, and may be more than that of rough noise",)
            else:
                kept += [shift for shift in quiet.shifts if shift.kind != FIELD]
        return dataclasses.replace(comparison, shifts=tuple(kept), unchecked=unchecked)

    def with_damped_noise(self, analysis: Analysis, comparison: Comparison) -> Steps[Comparison]:
        """With the noise of further modes, which the study's scheme would damp if it had them.

        At the study's step those modes add little, and the step's bias is that on the study's
        modes. So their noise would be in neither bias. A scheme that keeps it puts it in this one.
        """
        ladder = analysis.ladder
        shown = self.reported.shows_end and not ladder.left_out
        matters = shown and analysis.noise_beyond > NEGLIGIBLE
        if not matters or not damps_finer_noise(self.reported, ladder):
            return comparison
        for _, scheme in _undamped_schemes(self.reported.problem)[:1]:
            undamped = with_scheme(dataclasses.replace(ladder, least_trajectories=FEW), scheme)
            other = yield from self._pilot(undamped, set(), share=1.0)
            if other is not None:
                other = yield from self.topped_up(other)
                return comparison.with_biases_of(other.comparison())
        if analysis.noise_beyond < _NOTED_NOISE_SHARE:
            return comparison
        note = "it is only that at this step, which does not resolve the noise of further modes"
        return dataclasses.replace(comparison, unchecked=(*comparison.unchecked, note))

    def better_scheme(self, analysis: Analysis) -> Steps[str]:
        """The name of one that has far less bias on the same ladder, or "" if none is found."""
        for name, scheme in _undamped_schemes(self.reported.problem):
            ladder = with_scheme(analysis.ladder, scheme)
            other = yield from self._pilot(ladder, set(), share=1.0)
            if other and other.bound_on(analysis.shifts) < _CURED_SHARE * analysis.largest_shift:
                return name
        return ""

    def _pilot(
        self, ladder: Ladder, tried: set[object], share: float = _RISKED_SHARE
    ) -> Steps[Analysis | None]:
        """A first sample, if it can be afforded and solved. The ladder then joins those `tried`."""
        if basis_seconds(self.reported, ladder) > share * self.seconds:
            return None
        cost = self._cost(ladder)
        if cost.working_bytes + _unit(cost) * cost.trajectory_bytes > self.budget.memory:
            if not tried:
                self.obstacle = _TOO_LARGE
            return None
        affordable = self._affordable(cost, share)
        if self.reported.problem.equation.deterministic:
            fits = cost.setup_seconds + cost.batch * cost.seconds <= share * self.seconds
            count = 1 if fits else 0
        elif affordable >= ladder.least_trajectories:
            wanted = max(min(_PILOT_SECONDS / cost.seconds, self._most_trajectories), SOME)
            count = min(_whole_batches(wanted, cost), affordable)
        else:
            count = 0
        if not count:
            if not tried:
                self.obstacle = TOO_COSTLY
            return None
        tried.add(ladder.key)
        sample = yield from self._sample(ladder, cost, range(count))
        return None if sample is None else Analysis(self.reported, ladder, sample)

    def _sample(
        self, ladder: Ladder, cost: LadderCost, trajectories: range
    ) -> Steps[Sample | None]:
        size = _trial_size(cost)
        trials = [
            Trial(self.reported, ladder, self.budget.engine, self.seed, trajectories[n : n + size])
            for n in range(0, len(trajectories), size)
        ]
        self.seconds -= len(trials) * cost.setup_seconds
        self.seconds -= max(len(trajectories), cost.batch) * cost.seconds
        samples = []
        for outcome in (yield trials):
            if isinstance(outcome, Failure):
                self._note_failure(ladder, outcome)
                return None
            samples.append(outcome)
        return functools.reduce(operator.add, samples)

    def _note_failure(self, ladder: Ladder, failure: Failure) -> None:
        """A coarser rung that blows up says nothing of the study, and is not tried again."""
        if failure.blown_rungs and max(failure.blown_rungs) < ladder.base:
            self.too_coarse = max(self.too_coarse, ladder.resolutions[max(failure.blown_rungs)])
        elif ladder.has_finer:
            self.obstacle = failure.reason

    @property
    def _most_trajectories(self) -> float:
        return min(max(self.reported.trajectories, MANY), self.budget.most_trajectories)

    def _cost(self, ladder: Ladder) -> LadderCost:
        return ladder_cost(self.reported, ladder, self.budget.engine)

    def _affordable(self, cost: LadderCost, share: float) -> int:
        """The trajectories that this share of the seconds left would solve."""
        each = cost.seconds + cost.setup_seconds / _trial_size(cost)
        count = min((share * self.seconds - cost.setup_seconds) / each, 2**30)
        return max(int(count // _unit(cost)), 0) * _unit(cost)


def _undamped_schemes(problem: Problem) -> list[tuple[str, Scheme]]:
    """Those beside its own that apply to a problem, and keep the noise of its fastest modes."""
    pointwise = all(field.drift.pointwise for field in problem.equation.fields)
    return [
        (name, scheme)
        for name, scheme in SCHEMES.items()
        if dataclasses.replace(problem, scheme=scheme).keeps_noise
        and scheme != problem.scheme
        and scheme.applies(problem.equation.evolution)
        and (pointwise or not scheme.pointwise_only)
    ]


def _unit(cost: LadderCost) -> int:
    """Trajectories are taken in whole batches, and never one alone, which has no scatter."""
    return max(cost.batch, 2)


def _whole_batches(count: float, cost: LadderCost) -> int:
    return math.ceil(count / _unit(cost)) * _unit(cost)


def _trial_size(cost: LadderCost) -> int:
    by_time = max(_TRIAL_SECONDS, 10 * cost.setup_seconds) / cost.seconds
    by_memory = _TRIAL_BYTES / cost.trajectory_bytes
    return max(int(min(by_time, by_memory) // _unit(cost)), 1) * _unit(cost)
