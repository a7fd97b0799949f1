"""The checks of `simulate`, and its memory of the studies that it has just checked."""

import dataclasses
import json
import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.pipeline.analysis import biases, checks
from tfspde.pipeline.analysis.bias_checks import (
    SIMULATED_STEP_SHARE,
    misleading_biases,
    simulation_limit,
)
from tfspde.pipeline.analysis.evidence import Evidence, located
from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.analysis.review import has_a_limit
from tfspde.pipeline.execution.check_budget import (
    FULL,
    OFF,
    SHARE_OF_THE_WORK,
    CaseCheck,
    rounded_count,
)
from tfspde.pipeline.execution.without_store import compare_here, examine
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.bias.measurement import Budget
from tfspde.spde.analysis.bias.reported import MOST_FIELD_TIMES, Reported
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.model.outcome import NO_PATHS, Outcome
from tfspde.spde.solvers.choice import choose_solver

# On top of a share of the call, for all its cases together.
_COMPARING_SECONDS = 0.18
_MEMORY_BYTES = 2**30
# A few fields are judged as so many would be, since a loop of calls may well average them.
_JUDGED_AS = 1024
_MOST_TRAJECTORIES = 256
_REMEMBERED_CASES = 256
# A bias that is known no better than this share of the norm is reported as not measured.
_VAGUE_SHARE = 0.1


class _Remembered(NamedTuple):
    diagnostics: Diagnostics
    seconds: float
    """The budget that they had."""


_remembered: OrderedDict[tuple[object, ...], _Remembered] = OrderedDict()
_lock = threading.Lock()


class Checked(NamedTuple):
    warnings: list[Finding]
    unchecked: list[Finding]


@dataclass(frozen=True)
class SimulationCheck:
    study: Study
    check: str
    engine: str
    trajectories: int

    def of_case(self, case: int, study_case: StudyCase, first: Outcome) -> Checked:
        """`study_case` has the finest level alone, with the times that are kept as its snapshots.

        `first` holds some of its trajectories, which stayed finite.
        """
        diagnostics = self._diagnostics(case, study_case, first)
        evidence = Evidence(self.study, study_case, Figures({}), diagnostics)
        limit = simulation_limit(max(self.trajectories, _JUDGED_AS))
        warnings = [
            *checks.of_the_data(evidence),
            *misleading_biases(study_case, diagnostics, limit),
        ]
        unchecked = biases.unchecked(diagnostics)
        return Checked(located(self.study, case, warnings), located(self.study, case, unchecked))

    def of_given_noise(self, case: int, study_case: StudyCase, first: Outcome) -> Checked:
        """As `of_case`, but nothing is solved again: finer steps would need more of the noise."""
        checked = dataclasses.replace(self, check=OFF).of_case(case, study_case, first)
        note = Finding("biases", "the biases from the step and the modes: the noise is given")
        return Checked(checked.warnings, located(self.study, case, [note]))

    def _diagnostics(self, case: int, study_case: StudyCase, first: Outcome) -> Diagnostics:
        if self.check == OFF:
            return self._measured(study_case, first, seconds=0.0)
        seconds = self._seconds(study_case)
        start = self.study.earlier_run.identity if self.study.earlier_run else None
        key = (_equation_text(self.study), start, case, study_case.problem.snapshots, self.engine)
        with _lock:
            before = _remembered.get(key)
        if before and not _would_see_more(before, seconds):
            return before.diagnostics
        diagnostics = self._measured(study_case, first, seconds)
        _remember(key, _Remembered(diagnostics, seconds))
        return diagnostics

    def _measured(self, study_case: StudyCase, first: Outcome, seconds: float) -> Diagnostics:
        reported = Reported(
            study_case.problem,
            observables={},
            trajectories=max(rounded_count(self.trajectories), _JUDGED_AS),
            field_times=_telling_times(study_case.problem.snapshots, first),
            shows_end=False,
            tolerated_step_share=SIMULATED_STEP_SHARE,
            vague_share=_VAGUE_SHARE,
        )
        budget = Budget(seconds, _MEMORY_BYTES, _MOST_TRAJECTORIES, self.engine)
        # One seed for all, so that what is remembered does not depend on which call came first.
        check = CaseCheck(self.check, reported, budget, seed=0, has_a_limit=has_a_limit(study_case))
        return check.added_to(examine(study_case, first, NO_PATHS), compare_here(check))

    def _seconds(self, study_case: StudyCase) -> float:
        if self.check == FULL:
            return math.inf
        solver = choose_solver(study_case.problem, stepping=True, engine=self.engine)
        work = solver.cost(study_case.problem).seconds * self.trajectories
        return SHARE_OF_THE_WORK * work + _COMPARING_SECONDS / len(self.study.cases)


def finest_alone(study_case: StudyCase) -> StudyCase:
    """Without the coarser levels and the observables, whose biases `simulate` does not give."""
    problem = study_case.problem
    alone = dataclasses.replace(problem, levels=problem.levels[-1:], followed=())
    return dataclasses.replace(study_case, problem=alone, observables={})


def _telling_times(times: Sequence[float], solved: Outcome) -> tuple[float, ...]:
    """A few of the times: half of them evenly spread, and half where the solution moves most."""
    distinct, places = np.unique(times, return_index=True)
    if len(distinct) <= MOST_FIELD_TIMES:
        return tuple(distinct.tolist())
    mean = solved.snapshots.mean(axis=0)[places].reshape(len(distinct), -1)
    moves = np.linalg.norm(np.diff(mean, axis=0), axis=1)
    weights = 1 / len(moves) + moves / (moves.sum() or 1.0)
    progress = np.concatenate([[0], np.cumsum(weights)])
    picked = np.searchsorted(progress, np.linspace(0, progress[-1], MOST_FIELD_TIMES))
    return tuple(distinct[np.unique(np.minimum(picked, len(distinct) - 1))].tolist())


def _would_see_more(before: _Remembered, seconds: float) -> bool:
    if seconds == math.inf:
        return before.seconds < math.inf
    gaps = any(comparison.unchecked for comparison in before.diagnostics.comparisons.values())
    return gaps and seconds > 2 * before.seconds


def _remember(key: tuple[object, ...], entry: _Remembered) -> None:
    with _lock:
        _remembered[key] = entry
        _remembered.move_to_end(key)
        if len(_remembered) > _REMEMBERED_CASES:
            _remembered.popitem(last=False)


def _equation_text(study: Study) -> str:
    """All that decides the law of the fields. A function, array or mesh stands by its digest."""
    sections = study.to_dict()
    for name in ("sampling", "observables", "output"):
        sections.pop(name, None)
    return json.dumps(sections, default=lambda given: given.digest)
