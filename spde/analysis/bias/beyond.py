"""What the data and the noise put into modes that no rung has.

A ladder cannot see it. But with the drift left out each mode is on its own, so its mean square can
be estimated without solving. That is rough, and only decides whether to look further.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from tfspde.spde.analysis.bias.ladders import Ladder
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.model.equation import Given
from tfspde.spde.model.problem import DataError, Level, Problem
from tfspde.spde.solvers.correlated_costs import projection_seconds
from tfspde.spde.space.interface import SPACE_NAMES

# By dimension: the modes a side up to which the noise is looked at, and the points for the data.
_FAR_MODES = (4096, 128, 24)
_POINTS = (509, 37, 11)
# Where the noise must be projected, it is only looked at as far as these seconds reach.
_FAR_SECONDS = 0.1
# A tail that follows a power holds less than this many times what the last rung added.
_REGULAR_TAIL = 20
# The share of the run after which a series is judged.
_EARLY = 0.05


class Beyond(NamedTuple):
    """Parts of E‖u‖², roughly."""

    hidden: float = 0.0
    """Beyond the finest rung, if that is far more than the last rung's own part suggests."""
    noise: float = 0.0
    """Of the noise in all modes beyond the study's."""


def beyond(ladder: Ladder) -> Beyond:
    """For a ladder of modes."""
    (problem,) = ladder.problems
    before, finest = ladder.resolutions[-2:]
    time = problem.final_time * (_EARLY if ladder.times else 1)
    hidden = 0.0

    far = _far_problem(problem)
    variances = _noise_variances(far)
    tail = _outside(far, variances, finest)
    if tail > _REGULAR_TAIL * (_outside(far, variances, before) - tail):
        hidden += tail

    if _grows_outside(far, finest):
        hidden = math.inf

    for index, field in enumerate(problem.equation.fields):
        given = (field.initial, field.initial_velocity, field.drift.forcing)
        projected = (problem.initial, problem.initial_velocity, problem.forcing)
        responses = _responses(problem, index, time)
        for data, coefficients, response in zip(given, projected, responses, strict=True):
            if isinstance(data, float | Given):
                continue
            tail = _left_out(problem, data, coefficients[index])
            if tail > _REGULAR_TAIL * _outside(problem, coefficients[index] ** 2, before):
                hidden += tail * response**2
    return Beyond(hidden, _outside(far, variances, ladder.study_resolution))


def _far_problem(problem: Problem) -> Problem:
    """Only on a box do further modes cost nothing."""
    if not problem.space.along_axes:
        return problem
    dimension = problem.space.dimension
    typical_side = math.prod(problem.space.shape(problem.modes)) ** (1 / dimension)
    modes = max(round(_FAR_MODES[dimension - 1] * problem.modes / typical_side), problem.modes)
    while modes > problem.modes and projection_seconds(problem, modes) > _FAR_SECONDS:
        modes = max(modes // 2, problem.modes)
    far = dataclasses.replace(problem, levels=(Level(modes, 1),))
    try:
        _ = far.noise_covariances
    except DataError:
        # A kernel need only be a covariance on the modes that are solved.
        return problem
    return far


def _noise_variances(problem: Problem) -> Floats:
    """Of each field and mode at the final time.

    A mode's noise is taken as white in time, as strong as it is at the mode's own frequency.
    """
    evolution = problem.equation.evolution
    exposure = evolution.exposure(problem.final_time, problem.decay_rates)
    log_time = math.log(problem.final_time)
    log_frequencies = np.log1p(exposure) / evolution.order - log_time
    log_strengths = problem.equation.noise.log_density(log_frequencies)
    integrations = evolution.order + evolution.noise_integration
    without_decay = np.exp(log_strengths + (2 * integrations - 1) * log_time)
    return problem.sigma**2 * without_decay / (1 + 2 * exposure)


def _grows_outside(problem: Problem, modes: int) -> bool:
    """Whether the operator lets a further mode grow, so that any trace of it may take over."""
    growth = -problem.decay_rates * problem.final_time**problem.equation.evolution.order
    return _outside(problem, np.where(growth > 1, 1.0, 0.0), modes) > 0


def _outside(problem: Problem, energies: Floats, modes: int) -> float:
    """The sum over all but these modes."""
    rest = energies.copy()
    rest[problem.space.within(modes)] = 0
    return float(rest.sum())


def _responses(problem: Problem, field: int, time: float) -> tuple[float, float, float]:
    """To a unit of initial data, of velocity and of forcing, at most, in a mode beyond."""
    evolution = problem.equation.evolution
    rates = problem.decay_rates[field]
    last_of_an_axis = [rates.take(-1, axis=axis).min() for axis in range(rates.ndim)]
    slowest = np.array([min(last_of_an_axis)])
    kept = float(evolution.kept_data(time, slowest)[0][0])
    reach = float(evolution.reach(problem.final_time, slowest)[0])
    return kept, reach / problem.final_time, reach


def _left_out(problem: Problem, data: Node, coefficients: Floats) -> float:
    """About ‖data - its projection‖², from their difference at some points."""
    space = problem.space
    # Unevenly spaced, so that no wave has its zeros at all of them.
    shares = np.sort((np.arange(1, _POINTS[space.dimension - 1] + 1) * math.sqrt(2)) % 1)
    axes = [low + shares * (high - low) for low, high in space.bounds]
    values = evaluate(data, dict(zip(SPACE_NAMES, np.ix_(*axes), strict=False)))
    gaps = values - space.on_grid(problem.modes, axes)(coefficients)
    volume = math.prod(high - low for low, high in space.bounds)
    # The projection is NaN outside the domain.
    return float(np.nan_to_num(gaps**2, posinf=0).mean()) * volume
