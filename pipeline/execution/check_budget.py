"""How much the checks of a run may solve, and what they compare."""

import dataclasses
import math
from dataclasses import dataclass

from tfspde.pipeline.analysis.review import has_a_limit
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.bias.comparison import Comparison
from tfspde.spde.analysis.bias.ladders import GRID, MODES, STEP, directions
from tfspde.spde.analysis.bias.measurement import Budget, Steps, measure
from tfspde.spde.analysis.bias.reported import Reported, thinned
from tfspde.spde.analysis.diagnostics import Diagnostics

AUTO = "auto"
FULL = "full"
OFF = "off"

SHARE_OF_THE_WORK = 0.1
# On top of that share, for all cases of a run together: to solve again, and to examine paths.
_COMPARING_SECONDS = 1.5
_WATCHING_SECONDS = 0.3
# A store keeps the bias of a series at so many times at most, and about so many for all series.
_MOST_SERIES_TIMES = 513
_FEWEST_SERIES_TIMES = 17
_SERIES_TIMES_A_STORE = 2**14
# A grid that moves a figure by this share of it spoils the measurement of the modes' bias.
_ALIASED_SHARE = 0.02

_TURNED_OFF = Comparison(unchecked=('check = "off"',))
_NO_LIMIT = Comparison(unchecked=("the noise is too rough for all figures to have a limit",))


def valid_check(check: object) -> str:
    if not isinstance(check, str) or check not in (AUTO, FULL, OFF):
        raise InputError(f'check = {check!r} must be "{AUTO}", "{FULL}" or "{OFF}"')
    return check


def watching_seconds(check: str, cases: int) -> float:
    """What examining the first paths of one case may take; 0 for not at all."""
    if check == OFF:
        return 0.0
    return _WATCHING_SECONDS if check == FULL else _WATCHING_SECONDS / cases


def rounded_count(trajectories: int) -> int:
    """The power of two at or below it.

    Budgets follow this, so that a store which is extended little by little is seldom measured
    again, and yet ends with the measurements of one that was made at once.
    """
    return 1 << (max(trajectories, 1).bit_length() - 1)


@dataclass(frozen=True)
class Work:
    """What a run spends on one of its cases."""

    trajectories: int
    """Behind the case's means."""
    seconds: float
    cases: int
    """Of the whole run."""
    memory: float
    """The bytes that a task may hold."""
    blows_up: bool = False
    """Whether trajectories blew up, with a first time to stand for that."""


@dataclass(frozen=True)
class CaseCheck:
    """Solving one case again, in every direction in which it can have an error."""

    check: str
    reported: Reported
    budget: Budget
    seed: int
    has_a_limit: bool

    def is_done_in(self, diagnostics: Diagnostics) -> bool:
        """Whether those hold measurements that are as good as this would make."""
        if not diagnostics.comparisons:
            return False
        if self.check == OFF or diagnostics.compared_fully:
            return True
        return self.check == AUTO and diagnostics.compared_for >= self.reported.trajectories

    def measurements(self) -> dict[str, Steps[Comparison]]:
        """One for each direction. They do not depend on each other, and share the budget evenly."""
        every_direction = directions(self.reported)
        if self.check == OFF:
            return {direction: _at_once(_TURNED_OFF) for direction in every_direction}
        seconds = self.budget.seconds / len(every_direction)
        share = dataclasses.replace(self.budget, seconds=seconds)
        measurements = {
            direction: measure(self.reported, direction, share, self.seed)
            for direction in every_direction
        }
        if not self.has_a_limit:
            measurements[MODES] = _at_once(_NO_LIMIT)
        return measurements

    def added_to(self, diagnostics: Diagnostics, comparisons: dict[str, Comparison]) -> Diagnostics:
        return dataclasses.replace(
            diagnostics,
            comparisons=_unless_hidden(comparisons),
            compared_for=0 if self.check == OFF else self.reported.trajectories,
            compared_fully=self.check == FULL,
        )


def run_check(
    check: str, study_case: StudyCase, work: Work, tolerated_step_share: float
) -> CaseCheck:
    """For one case of a run."""
    count = rounded_count(work.trajectories)
    reported = Reported(
        study_case.problem,
        study_case.observables,
        count,
        field_times=study_case.problem.snapshots,
        series_times=_series_times(study_case, work.cases),
        tolerated_step_share=tolerated_step_share,
    )
    if work.blows_up:
        reported = reported.of_arrivals()
    seconds = math.inf
    if check != FULL:
        seconds = SHARE_OF_THE_WORK * work.seconds * count / work.trajectories
        seconds += _COMPARING_SECONDS / work.cases
    return CaseCheck(
        check, reported, Budget(seconds, work.memory), study_case.seed, has_a_limit(study_case)
    )


def _series_times(study_case: StudyCase, cases: int) -> tuple[float, ...]:
    """Those of the finest level's series at which its biases are measured."""
    steps = study_case.problem.levels[-1].steps
    tau = study_case.problem.final_time / steps
    room = _SERIES_TIMES_A_STORE // (cases * max(len(study_case.observables), 1))
    most = min(max(room, _FEWEST_SERIES_TIMES), _MOST_SERIES_TIMES)
    return tuple(step * tau for step in thinned(study_case.problem.series_steps(steps), most))


def _unless_hidden(comparisons: dict[str, Comparison]) -> dict[str, Comparison]:
    """Without the biases from the modes, if another error changes with them and follows no law.

    Each rung of modes has a grid of its own, and its own fastest mode for a scheme to amplify.
    """
    if comparisons[STEP].grows:
        hidden = Comparison(unchecked=("the growth that the scheme makes hides it",))
        return comparisons | {MODES: hidden}
    of_the_grid = comparisons.get(GRID, Comparison()).shifts
    if any(shift.cautious > _ALIASED_SHARE * shift.size for shift in of_the_grid):
        reason = "the error of the quadrature hides it"
        hidden = Comparison(shifts=comparisons[MODES].shifts, unchecked=(reason,))
        return comparisons | {MODES: hidden}
    return comparisons


def _at_once(comparison: Comparison) -> Steps[Comparison]:
    """A measurement that needs no trial."""
    yield from ()
    return comparison
