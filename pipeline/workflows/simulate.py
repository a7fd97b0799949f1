"""`simulate`: a few trajectories as fields in memory."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline import findings
from tfspde.pipeline.analysis.arrivals import doubted_blow_ups
from tfspde.pipeline.analysis.blow_ups import explain_blow_up
from tfspde.pipeline.analysis.evidence import located
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.check_budget import valid_check
from tfspde.pipeline.execution.cores import threads_here
from tfspde.pipeline.execution.without_store import overflow_as_blow_up
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.query.fields import Points, grid_axes
from tfspde.pipeline.query.noise import noise_attributes, noise_names
from tfspde.pipeline.study.coordinates import grid_coordinates
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.pipeline.variables import as_tuples
from tfspde.pipeline.workflows import simulate_arguments as arguments
from tfspde.pipeline.workflows.in_process import prepare_domain
from tfspde.pipeline.workflows.simulate_checks import Checked, SimulationCheck, finest_alone
from tfspde.pipeline.workflows.simulate_noise import GivenNoise
from tfspde.pipeline.workflows.simulate_observables import (
    Observed,
    has_arrived,
    unchecked_observables,
)
from tfspde.pipeline.workflows.simulate_paths import CaseNoise
from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.model.observables import by_field
from tfspde.spde.model.outcome import Outcome
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.solution import FieldsOnPoints, fields_on_grid
from tfspde.spde.solvers.choice import stepper_for
from tfspde.spde.solvers.driving import Driving, TooManyStepsError
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.given_noise import open_to_noise
from tfspde.spde.solvers.plain.rules import TooLargeError
from tfspde.spde.threads import using_threads

if TYPE_CHECKING:
    import xarray as xr

# Finding the cause of a blow-up takes a moment, so only so many cases get theirs.
_EXPLAINED_BLOW_UPS = 2
_KEPT_AT_ONCE = 2**19


def simulate(
    study: StudySource,
    trajectories: int | Sequence[int] | None = None,
    times: float | Sequence[float] | None = None,
    points: Points = None,
    *,
    noise: bool | xr.DataArray | xr.Dataset | Mapping[str, Any] | Floats = False,
    check: str = "auto",
    engine: str = "compiled",
) -> xr.Dataset:
    """Step the finest level in this process, with no store and no cluster.

    The trajectories are those that `run` gives with `stepping=True`.

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        trajectories: How many, or a list of their indices. By default one, or a given noise's.
        times: Those to keep, each moved to the nearest step. By default t = 0 and every step.
        points: A count for every side, a count for each, or the coordinates along each.
        noise: True adds `noise`, the process B(t, x) that drives u, and `noise_NAME` for each
            further field that has one. Or a B over time and space to solve with, such as that
            one; for several fields, a Dataset of them. Unless it came from a seed, it is taken
            as straight inside each step.
        check: How much to solve again to look for biases: "auto" keeps to a tenth of the call
            plus 0.2 s, "full" has no budget, and "off" solves nothing more. A study that was just
            checked is not checked again.
        engine: "compiled", or "numpy" for the plain engine, which is slow but can be stepped
            through in a debugger.

    Returns:
        A variable for each field, over the grid's axes, `trajectory`, `time` and space. If the
        cases have different times, as when `final_time` is swept, those are the coordinate
        `elapsed`. Each observable is a variable too, unless a field or an axis has its name; one of
        a path has no `time`. The attribute `unchecked` says what the checks could not measure.

    Examples:
        >>> fields = tfspde.simulate(study, trajectories=3, points=65)
        >>> fields["u"].dims
        ('hurst', 'trajectory', 'time', 'x')
    """
    import xarray as xr

    study = load_study(study)
    prepare_domain(study)
    given = None if arguments.is_a_switch(noise) else GivenNoise.of(study, noise)
    if trajectories is None:
        trajectories = given.trajectories if given else 1
    indices = arguments.trajectory_indices(trajectories)
    checking = SimulationCheck(
        study, valid_check(check), arguments.valid_engine(engine), len(indices)
    )
    steps = arguments.kept_steps(study, times)
    axes = grid_axes(study.space, points, study.modes[-1], 1)
    noises = noise_names(study) if given is None and noise else {}
    names = [*study.field_names, *noises.values()]
    arguments.refuse_name_clashes(study, names)
    case_shape = len(indices), len(steps[0]), *map(len, axes.values())
    numbers = len(names) * len(study.cases) * math.prod(case_shape)
    arguments.refuse_too_large(study, numbers, len(steps[0]), len(indices))
    refuse_ill_posed(study)

    arrays = {name: np.empty((len(study.cases), *case_shape)) for name in names}
    taken = {*names, *axes, "elapsed"}
    observed = Observed.blank(study, taken, len(indices), len(steps[0]))
    warnings = review(study)
    unchecked: list[Finding] = []
    for index in range(len(study.cases)):
        case = _Case.of(study, index, steps[index], list(axes.values()), engine, given)
        of_the_case = {name: array[index] for name, array in arrays.items()}
        with using_threads(threads_here(case.stepper.problem)):
            solved = case.fill(of_the_case, indices, noises, observed)
        if given and not (solved.blow_ups or solved.arrived):
            checked = checking.of_given_noise(
                index, finest_alone(case.study_case), solved.first_batch
            )
        elif solved.arrived and not solved.blow_ups:
            checked = case.blown_up_after_arriving(solved, len(indices))
        elif solved.blow_ups:
            explained = sum(finding.code == "blow-up" for finding in warnings)
            checked = case.blown_up(solved, len(indices), explained < _EXPLAINED_BLOW_UPS)
        else:
            checked = checking.of_case(index, finest_alone(case.study_case), solved.first_batch)
        warnings += checked.warnings
        if case.given:
            warnings += located(study, index, case.given.doubts(indices[0]))
        unchecked += checked.unchecked
        unchecked += located(study, index, unchecked_observables(case.study_case))
    warn_of(warnings)

    dimensions = (*study.swept, "trajectory", "time", *axes)
    variables = {
        name: (dimensions, array.reshape(*study.shape, *case_shape))
        for name, array in arrays.items()
    }
    coordinates = as_tuples(grid_coordinates(study))
    coordinates |= {"trajectory": np.fromiter(indices, np.int64), **axes}
    coordinates |= _time_coordinate(study, steps, by_default=times is None)
    result = xr.Dataset(
        variables | observed.variables(), coordinates, findings.attributes(warnings, unchecked)
    )
    for name in noises.values():
        result[name].attrs.update(noise_attributes(study))
    return result


def _batch_size(problem: Problem) -> int:
    """The engine's, or a part of it if many times are kept, so that their memory is used again."""
    least = problem.space.batch
    kept_numbers = least * len(problem.snapshots) * math.prod(problem.state_shape(problem.modes))
    return min(problem.batch, least * max(_KEPT_AT_ONCE // kept_numbers, 1))


def _time_coordinate(study: Study, steps: list[Integers], *, by_default: bool) -> dict[str, Any]:
    final_times = np.array([case["final_time"] for case in study.cases])
    times = study.times(final_times[:, None], np.array(steps), study.steps[-1])
    shared = np.allclose(times, times[0], rtol=1e-9, atol=0)
    if shared and not (by_default and "final_time" in study.swept):
        return {"time": times[0]}
    return {"elapsed": ((*study.swept, "time"), times.reshape(*study.shape, -1))}


@dataclass(frozen=True)
class _Solved:
    first_batch: Outcome
    blow_ups: dict[int, float]
    """The time of each trajectory that has one, with no first time to stand for it."""
    arrived: dict[int, float]
    """The same for the others."""


@dataclass(frozen=True)
class _Case:
    """One case, set up for solving."""

    study: Study
    index: int
    study_case: StudyCase
    """With the kept times as its snapshots."""
    steps: Integers
    stepper: Engine
    on_grid: FieldsOnPoints
    """From states to values at the points that are asked for."""
    given: CaseNoise | None

    @classmethod
    def of(
        cls,
        study: Study,
        index: int,
        steps: Integers,
        axes: list[Floats],
        engine: str,
        given: GivenNoise | None,
    ) -> _Case:
        study_case = study_cases(study)[index]
        times = steps * (study_case.problem.final_time / study.steps[-1])
        problem = dataclasses.replace(
            study_case.problem, snapshots=tuple(times.tolist()), every=None
        )
        study_case = dataclasses.replace(study_case, problem=problem)
        with study_case.in_numbers() as plain_problem:
            problem = open_to_noise(plain_problem) if given else plain_problem
            try:
                with overflow_as_blow_up(study_case):
                    stepper = stepper_for(
                        problem, arguments.SMALL_BYTES, engine=engine, finest_only=True
                    )
            except TooLargeError as error:
                raise InputError(str(error)) from None
        return cls(
            study,
            index,
            study_case,
            steps,
            stepper,
            fields_on_grid(problem.equation, problem.modes, axes),
            CaseNoise(given, study.cases[index], stepper) if given else None,
        )

    def fill(
        self,
        arrays: dict[str, Floats],
        indices: Sequence[int],
        noises: dict[int, str],
        observed: Observed,
    ) -> _Solved:
        """Solve a batch at a time, into arrays of the shape (trajectories, times, points, ...)."""
        first_batch = None
        blow_ups: dict[int, float] = {}
        arrived: dict[int, float] = {}
        batch_size = _batch_size(self.stepper.problem)
        driving = Driving(self.stepper, self.stepper.problem.levels[-1]) if noises else None
        for start in range(0, len(indices), batch_size):
            batch = list(indices[start : start + batch_size])
            (outcome,) = self._engine_for(batch).solve(self.study_case.seed, batch)
            first_batch = first_batch or outcome
            observed.put(self.index, self.stepper.problem, start, outcome)
            self._put_batch(arrays, start, outcome.snapshots)
            if driving:
                for row, trajectory in enumerate(batch, start):
                    rows = {name: array[row] for name, array in arrays.items()}
                    self._put_noise(rows, trajectory, noises, driving)
            is_a_result = has_arrived(self.stepper.problem, outcome)
            for place in np.flatnonzero(~np.isnan(outcome.blow_up_time)):
                times = arrived if is_a_result[place] else blow_ups
                times[batch[place]] = float(outcome.blow_up_time[place])
        assert first_batch
        return _Solved(first_batch, blow_ups, arrived)

    def blown_up_after_arriving(self, solved: _Solved, trajectories: int) -> Checked:
        trajectory, time = next(iter(solved.arrived.items()))
        doubts: list[Finding] = []
        if self.given is None:
            doubts += doubted_blow_ups(study_cases(self.study)[self.index], trajectory, -1, time)
        text = (
            f"the biases from the step and the modes: {len(solved.arrived)} of {trajectories} "
            "trajectories blew up on or after arriving"
        )
        return Checked(
            located(self.study, self.index, doubts),
            located(self.study, self.index, [Finding("biases", text)]),
        )

    def blown_up(self, solved: _Solved, trajectories: int, explained: bool) -> Checked:
        first = min(solved.blow_ups, key=solved.blow_ups.__getitem__)
        time = solved.blow_ups[first]
        text = (
            f"{len(solved.blow_ups)} of {trajectories} trajectories blew up, the first at "
            f"t = {time:.6g}, and are infinite from then on"
        )
        # The cause is found by solving again, which takes the seed's noise.
        if explained and self.given is None:
            text += f"; {explain_blow_up(study_cases(self.study)[self.index], first, -1, time)}"
        note = Finding("biases", "the biases from the step and the modes: trajectories blew up")
        return Checked(
            located(self.study, self.index, [Finding("blow-up", text)]),
            located(self.study, self.index, [note]),
        )

    def _put_batch(self, arrays: dict[str, Floats], start: int, snapshots: Floats) -> None:
        """Put a batch's fields into the arrays, from the row `start` on."""
        if self.study.has_space:
            for row, states in enumerate(snapshots, start):
                self._put_fields({name: array[row] for name, array in arrays.items()}, states)
            return
        # The coefficients are the values, and there are too many trajectories for a loop.
        values = snapshots.reshape(*snapshots.shape[:2], -1)
        for number, name in enumerate(self.study.field_names):
            arrays[name][start : start + len(values)] = values[..., number]

    def _put_fields(self, rows: dict[str, Floats], states: Floats) -> None:
        values = self.on_grid.with_blow_ups(states, self.study_case.problem.snapshot_times)
        for name, of_field in by_field(values, self.study.field_names).items():
            rows[name][:] = of_field

    def _engine_for(self, batch: list[int]) -> Engine:
        if self.given is None:
            return self.stepper
        return self.given.engine_for(batch)

    def _put_noise(
        self, rows: dict[str, Floats], trajectory: int, noises: dict[int, str], driving: Driving
    ) -> None:
        # A field may be driven in another case and not in this one.
        for name in noises.values():
            rows[name][:] = 0
        try:
            process = driving.process(self.study_case.seed, trajectory, self.steps.tolist())
        except TooManyStepsError as error:
            raise InputError(f"noise=True, at {self.study_case.label}: {error}") from None
        for place, field in enumerate(self.stepper.problem.equation.driven):
            rows[noises[field]][:] = self.on_grid.on_points(process[:, place])
