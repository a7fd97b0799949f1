"""Why a trajectory ran away: by an unstable step, by its noise, or by the equation itself.

The trajectory is solved again, keeping some states before its end. From one of them the equation
goes on without noise, at ever shorter steps. An instability then goes away, whereas the equation's
own blow-up settles at one time.
"""

import dataclasses
import enum
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.equation import Given
from tfspde.spde.model.outcome import Outcome
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.solvers.choice import STEPPING
from tfspde.spde.space.no_space import LANES

# The cost model leaves out the tracing of a step, which takes about this long.
_SET_UP_SECONDS = 0.005
# The memory that a sampler may use beyond the least that it needs.
_SPARE_BYTES = 2**26
# The shortest step that is tried is about a thousandth of the study's.
_MOST_HALVINGS = 10
# Two runs are stable if their sizes are within this factor of each other.
_SIZES_AGREE = 2.0
# Halving the step moves the time of a true blow-up by a factor in this range, once it is resolved.
# It halves the time that a stiff instability takes, and doubles that of a weak one.
_TIMES_AGREE = (0.85, 1.1)
# The least cosine between two states of a true blow-up, which narrows to a peak but stays put.
_SAME_DIRECTION = 0.5


class Cause(enum.Enum):
    STEP = enum.auto()
    NOISE = enum.auto()
    EQUATION = enum.auto()
    UNKNOWN = enum.auto()


@dataclass(frozen=True)
class Verdict:
    cause: Cause
    steps: int = 0
    """Over the whole time: a count that was stable, or else the largest that was tried."""
    time: float = math.nan
    """When the equation itself blows up."""


class OverBudget(Exception):
    """The next solve would cost more than is left."""


@dataclass
class Budget:
    """What may still be spent on solving, in seconds by the cost model."""

    seconds: float

    def solve(self, problem: Problem, seed: int, trajectory: int) -> list[Outcome]:
        # With no space, one trajectory costs as much as all that share its work array.
        sharing = 1 if problem.space.dimension else LANES
        self.seconds -= sharing * STEPPING.cost(problem).seconds + _SET_UP_SECONDS
        if self.seconds < 0:
            raise OverBudget
        return STEPPING.prepare(problem, _SPARE_BYTES).solve(seed, [trajectory])


@dataclass(frozen=True)
class Approach:
    """How one trajectory came to its blow-up."""

    problem: Problem
    level: Level
    states: Mapping[int, Floats]
    """By the number of steps taken, earliest first. They lie ever closer towards the end."""

    @property
    def tau(self) -> float:
        return self.problem.final_time / self.level.steps

    def time_after(self, steps: int) -> float:
        return self.problem.start_time + steps * self.tau

    @property
    def last_step(self) -> int:
        """The number of steps after which the state was still finite."""
        return max(self.states)


def replay(
    problem: Problem, seed: int, trajectory: int, level_index: int, time: float, budget: Budget
) -> Approach | None:
    """Solve a trajectory again. None if it does not blow up at `time` again."""
    level = problem.levels[level_index]
    tau = problem.final_time / level.steps
    fatal_step = round((time - problem.start_time) / tau)
    # The states 1, 2, 4, ... steps before the end, back to the start.
    distances = [2**n for n in range(fatal_step.bit_length() + 1)]
    kept = sorted({max(fatal_step - distance, 0) for distance in distances})
    # All levels stay, since together they decide how the seed becomes noise.
    with_snapshots = dataclasses.replace(
        problem,
        snapshots=tuple(step * tau for step in kept),
        stop_one_step_short=False,
        every=None,
        series=(),
        followed=(),
    )
    outcome = budget.solve(with_snapshots, seed, trajectory)[level_index]
    if not abs(outcome.blow_up_time[0] - time) < tau / 2:
        return None
    return Approach(problem, level, dict(zip(kept, outcome.snapshots[0], strict=True)))


def find_cause(approach: Approach, budget: Budget) -> Verdict:
    """Judge from the earliest state that runs away with no help from the noise."""
    for start in approach.states:
        verdict = find_cause_from(approach, start, budget)
        if verdict.cause is not Cause.NOISE:
            return verdict
    return Verdict(Cause.NOISE)


def find_cause_from(approach: Approach, start: int, budget: Budget) -> Verdict:
    """Go on without noise from the state after `start` steps, at ever shorter steps."""
    first_size = float(np.linalg.norm(approach.states[start]))
    sizes: list[float] = []
    lifetimes: list[float] = []
    steps = 0
    for halvings in range(_MOST_HALVINGS + 1):
        try:
            quiet = _without_noise(approach, start, refinement=2**halvings)
            (outcome,) = budget.solve(quiet, seed=0, trajectory=0)
        except OverBudget:
            break
        steps = approach.level.steps * 2**halvings
        lifetimes.append(float(outcome.blow_up_time[0]) - quiet.start_time)
        survives_at_its_own_step = math.isnan(lifetimes[0])
        if survives_at_its_own_step:
            return Verdict(Cause.NOISE)
        sizes.append(max(float(np.linalg.norm(outcome.final_state)), first_size))
        if _stable(sizes):
            return Verdict(Cause.STEP, steps)
    # An instability that sets in late keeps its time too, until the step is short enough. So the
    # equation is blamed only after all the halvings that could be had.
    if _settled(lifetimes) and _keeps_its_direction(approach):
        return Verdict(Cause.EQUATION, steps, approach.time_after(start) + lifetimes[-1])
    return Verdict(Cause.UNKNOWN, steps)


def _stable(sizes: list[float]) -> bool:
    """Whether the last two runs end finite, and alike."""
    pair = sizes[-2:]
    return len(pair) == 2 and math.isfinite(max(pair)) and max(pair) <= _SIZES_AGREE * min(pair)


def _settled(lifetimes: list[float]) -> bool:
    """Whether the last three runs blow up at about one time."""
    low, high = _TIMES_AGREE
    ratios = [fine / coarse for coarse, fine in itertools.pairwise(lifetimes[-3:])]
    return len(ratios) == 2 and all(low <= ratio <= high for ratio in ratios)


def _keeps_its_direction(approach: Approach) -> bool:
    """Whether the last two states point the same way. An unstable step flips or turns them."""
    if len(approach.states) < 2:
        return False
    before = approach.states[approach.last_step - 1]
    last = approach.states[approach.last_step]
    cosine = np.vdot(before / np.linalg.norm(before), last / np.linalg.norm(last))
    return bool(cosine > _SAME_DIRECTION)


def _without_noise(approach: Approach, start: int, refinement: int) -> Problem:
    """The problem from a kept state on, for twice the time that the blow-up took from there.

    A derivative with memory forgets the time before that state.
    """
    problem = approach.problem
    equation = problem.equation
    modes, all_steps = approach.level
    steps_to_blow_up = approach.last_step + 1 - start
    steps = min(2 * steps_to_blow_up, all_steps - start)
    parts = approach.states[start].reshape(len(equation.stored), *problem.space.shape(modes))
    further_parts = parts[len(equation.fields) :]
    fields = []
    for field, coefficients in zip(equation.fields, parts, strict=False):
        starts = zip(equation.evolution.data_keys, [coefficients, *further_parts], strict=False)
        data: dict[str, Any] = {key: Given(values, sampled=False) for key, values in starts}
        quiet = dataclasses.replace(field, sigma=0.0, multiplier=1.0, initial_spectrum=0.0)
        fields.append(dataclasses.replace(quiet, **data))
    # The noise is drawn even though nothing uses it, and white noise is the cheapest.
    white = Noise(hurst=0.5, mu=0.0)
    return Problem(
        dataclasses.replace(equation, fields=tuple(fields), noise=white),
        final_time=steps * approach.tau,
        scheme=problem.scheme,
        levels=(Level(modes, steps * refinement),),
        drift_grid=problem.drift_grid,
        direct_white_noise=True,
        start_time=approach.time_after(start),
    )
