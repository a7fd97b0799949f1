"""The observables that `simulate` gives beside the fields."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables.paths import Arrival, PathObservable
from tfspde.spde.model.outcome import Outcome
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.recording import measured_block


@dataclass(frozen=True)
class Observed:
    """One of a state has a value at each kept time, and one of a path a single value."""

    study: Study
    arrays: dict[str, Floats]
    """By name. The axes are the case, the trajectory and perhaps the time."""

    @classmethod
    def blank(cls, study: Study, taken: Collection[str], count: int, times: int) -> "Observed":
        """Room for `count` trajectories. An observable whose name is `taken` is left out."""
        arrays = {}
        for name, observable in study_cases(study)[0].observables.items():
            if name in taken:
                continue
            over_time = () if isinstance(observable, PathObservable) else (times,)
            arrays[name] = np.empty((len(study.cases), count, *over_time))
        return cls(study, arrays)

    def put(self, case: int, problem: Problem, first_row: int, outcome: Outcome) -> None:
        """Take a batch of a case, whose problem has the kept times as its snapshots."""
        rows = slice(first_row, first_row + len(outcome.snapshots))
        level = problem.levels[-1]
        for name, array in self.arrays.items():
            observable = study_cases(self.study)[case].observables[name]
            if isinstance(observable, PathObservable):
                array[case, rows] = outcome.followed[:, -1, problem.followed.index(observable)]
            else:
                steps = problem.snapshot_steps(level.steps)
                array[case, rows] = measured_block(
                    problem, level, steps, outcome.snapshots, observable
                )

    def variables(self) -> dict[str, Any]:
        """For a Dataset."""
        study = self.study
        variables = {}
        for name, array in self.arrays.items():
            shape_in_a_case = array.shape[1:]
            in_a_case = ("trajectory", "time")[: len(shape_in_a_case)]
            dimensions = (*study.swept, *in_a_case)
            variables[name] = dimensions, array.reshape(*study.shape, *shape_in_a_case)
        return variables


def has_arrived(problem: Problem, outcome: Outcome) -> np.ndarray:
    """For each trajectory that blew up, whether a first time stands for that."""
    arrivals = [isinstance(each, Arrival) for each in problem.followed]
    return np.asarray(np.isfinite(outcome.followed[:, -1, arrivals]).any(axis=1))


def unchecked_observables(study_case: StudyCase) -> Iterator[Finding]:
    """Sound fields vouch for observables of a state, but not for what happens between steps."""
    if any(observable.misses_between_steps for observable in study_case.problem.followed):
        yield Finding(
            "step", "the bias from the step of first times and extremes over time: run measures it"
        )
