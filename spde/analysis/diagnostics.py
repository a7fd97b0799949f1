"""What is measured once for each case, to tell whether its figures could mislead.

Whether they do is judged later, against the figures and their standard errors.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfspde.spde.analysis import dynamics
from tfspde.spde.analysis.bias.comparison import Comparison
from tfspde.spde.arrays import Floats
from tfspde.spde.model.colour import Colour
from tfspde.spde.model.outcome import Outcome, PathRequest
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.solution import homogeneous
from tfspde.spde.solvers.choice import STEPPING
from tfspde.spde.solvers.costs import drift_seconds

_MOST_WATCHED = 8
_MOST_TIMES = 17
_MOST_PATH_NUMBERS = 2**22
# With a single time, it is one at which the start is forgotten.
_SINGLE_SHARE = 0.7
# Examining a state takes about so many evaluations of the drift, and a time these seconds.
_DRIFTS_A_STATE = 10
_SECONDS_A_TIME = 2e-3


@dataclass(frozen=True)
class Diagnostics:
    data_errors: Mapping[str, float] = field(default_factory=dict)
    """The relative error of each projection, under "FIELD KEY"."""
    basis_shifts: list[float] = field(default_factory=list)
    """The share by which the basis's own error may move the finest level's norm, and then the
    norm of the modes that each level of modes adds."""
    watched: bool = False
    """Whether some trajectories were looked at. The next three come from those."""
    stretching: float = 0.0
    """The logarithm of how much further than usual the drift can pull nearby paths apart."""
    log_variance: float = 0.0
    """Of the factor by which multiplied noise scales a path."""
    clipped: list[str] = field(default_factory=list)
    """A sentence for each expression that a guard, such as max(u, 0), keeps defined."""
    comparisons: Mapping[str, Comparison] = field(default_factory=dict)
    """For each direction of refinement, what solving again showed."""
    compared_for: int = 0
    """The number of trajectories whose budget those had; 0 if they are not made yet."""
    compared_fully: bool = False
    """Whether they had no budget."""

    def to_stored(self) -> dict[str, Any]:
        """As plain data for JSON, without what is empty."""
        comparisons = {name: each.to_stored() for name, each in self.comparisons.items()}
        entries = vars(self) | {"comparisons": comparisons}
        return {name: value for name, value in entries.items() if value}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Diagnostics":
        """From what `to_stored` gave."""
        entries = stored.get("comparisons", {})
        comparisons = {name: Comparison.from_stored(each) for name, each in entries.items()}
        return dataclasses.replace(cls(**stored), comparisons=comparisons)


def path_request_for(problem: Problem, seconds: float) -> PathRequest:
    """As many trajectories and times as can be solved and examined in about these seconds.

    The first trajectory is free, as it is watched while it is solved for the store.
    """
    solving = STEPPING.cost(problem).seconds
    seconds += 0.01 * solving
    size = math.prod(problem.state_shape(problem.modes))
    examining = _DRIFTS_A_STATE * (drift_seconds(problem, problem.modes) + 2e-8 * size)
    count = int(np.clip(seconds / (solving + 5 * examining), 1, _MOST_WATCHED))
    if not dynamics.can_stretch(problem):
        return PathRequest(count, ())
    by_memory = _MOST_PATH_NUMBERS // (count * size * len(problem.levels))
    by_time = (seconds - (count - 1) * solving) / (count * examining + _SECONDS_A_TIME)
    times = int(min(by_memory, by_time, _MOST_TIMES))
    return PathRequest(count, np.linspace(0, 1, times).tolist() if times > 1 else [_SINGLE_SHARE])


def diagnose(problem: Problem, energies: Floats | None = None) -> Diagnostics:
    """What needs no paths. `energies` are the mean squares of the finest level's final state."""
    data_errors = {
        f"{each.name} {key}": problem.projection(each, key).error
        for each in problem.equation.fields
        for key in ("initial", "initial_velocity", "drift")
    }
    for each, covariance in zip(problem.equation.fields, problem.noise_covariances, strict=True):
        if isinstance(each.sigma, Colour) and covariance is not None:
            data_errors[f"{each.name} {each.sigma.key}"] = covariance.error
    if problem.lift:
        for name, error in zip(problem.equation.names, problem.lift.terms.errors, strict=True):
            data_errors[f"{name} boundary"] = error
    with np.errstate(all="ignore"):
        shifts = _basis_shifts(problem, energies)
    return Diagnostics({key: error for key, error in data_errors.items() if error}, shifts)


def diagnose_watched(problem: Problem, outcome: Outcome, path_request: PathRequest) -> Diagnostics:
    """With what the finest level's watched trajectories show."""
    if not np.isnan(outcome.blow_up_time).all():
        return dataclasses.replace(diagnose(problem), watched=True)
    stretching = 0.0
    with np.errstate(all="ignore"):
        energies = np.square(outcome.final_state).mean(axis=0)
        log_variance = dynamics.log_variance(problem, outcome.final_state)
        if path_request.shares:
            steps = problem.levels[-1].steps
            taken = (np.array(path_request.shares) * problem.steps_taken(steps)).astype(int)
            times = np.minimum(taken, steps - 1) * (problem.final_time / steps)
            times += problem.start_time
            paths = homogeneous(problem.equation, problem.modes, outcome.path, times)
            stretching = dynamics.stretching(problem, _fields(problem, paths), times)
    return dataclasses.replace(
        diagnose(problem, energies), watched=True, stretching=stretching, log_variance=log_variance
    )


def _fields(problem: Problem, states: Floats) -> Floats:
    """The finest level's states with an axis of fields, and without a wave's velocity."""
    equation = problem.equation
    modes = problem.space.shape(problem.modes)
    leading = states.shape[: states.ndim - len(problem.state_shape(problem.modes))]
    every_part = states.reshape(*leading, len(equation.stored), *modes)
    return every_part.take(range(len(equation.fields)), axis=len(leading))


def _basis_shifts(problem: Problem, energies: Floats | None) -> list[float]:
    """A mode moves by the error of its eigenvalue, and what it keeps of its data by more."""
    errors = problem.space.eigenvalue_errors(problem.modes)
    if not errors.any():
        return []
    evolution = problem.equation.evolution
    time = problem.final_time
    kept_share, leverage = evolution.kept_data(time, problem.decay_rates)
    reach = evolution.reach(time, problem.decay_rates)
    from_data = (problem.initial * kept_share) ** 2 + (problem.initial_velocity * reach / time) ** 2
    expected = from_data + (problem.forcing * reach) ** 2
    if energies is not None:
        expected = np.fmax(expected, _fields(problem, energies))
    moved = np.array(_by_shell(problem, errors * (expected + leverage * from_data)))
    whole = np.array(_by_shell(problem, expected))
    return np.nan_to_num([moved.sum() / whole.sum(), *(moved / whole)]).tolist()


def _by_shell(problem: Problem, values: Floats) -> list[float]:
    """Sums over the modes that each distinct level of modes adds."""
    left = values.copy()
    sums = []
    for modes in dict.fromkeys(level.modes for level in problem.levels):
        shell = problem.space.within(modes)
        sums.append(float(left[shell].sum()))
        left[shell] = 0
    return sums
