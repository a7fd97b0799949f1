"""What solving a ladder takes, by the fixed model with which runs are planned.

A model rather than a clock decides what is measured, so the same study gets the same checks on
any machine and with any number of workers. A run can neglect its set-up. A ladder cannot, since it
solves few trajectories, so most of this file is about that.
"""

import math
from dataclasses import dataclass

from tfspde.spde.analysis.bias.ladders import POINT_BATCH, Ladder, RungProblem, fastest_rate
from tfspde.spde.analysis.bias.reported import Reported
from tfspde.spde.model.problem import Problem
from tfspde.spde.solvers.choice import EXACT_LAW, choose_solver
from tfspde.spde.solvers.correlated_costs import projection_seconds
from tfspde.spde.solvers.costs import measuring_seconds
from tfspde.spde.solvers.law_covariance import RESOLVED_DECAY
from tfspde.spde.space.points import PointGrid

# In seconds, as benchmarks/checks.py measures them.
_A_TRIAL = 3e-3  # Handing out a task, and summing up what it returns.
_A_LEVEL = 1.5e-3  # Tracing its program, or laying out its law.
_A_LEVEL_WITH_A_GRID = 5e-3  # The same with transforms.
_A_HISTORY = 2e-2  # Compressing the weights of a memory.
_A_COEFFICIENT = 1e-6  # Its rate and its amplitude.
_A_MATRIX_ENTRY = 3e-8  # A basis function at a point of a grid.
_A_MODE_OF_A_SIDE = 5e-5  # Projecting data on it.
_POINTS_A_MODE = 4  # Of the rules that project data along a side, taken together.
_A_MODE_OF_A_DOMAIN = 7e-4  # Finding it, and projecting data on it.
_A_CONVOLVED_RATE = 3e-4  # The covariance of the noise that decays at it.
_A_TEMPERED_INTERVAL = 3e-6  # Planning the transform that draws it.
_A_KEPT_STATE = 4e-5  # Stopping the compiled loop to read a batch's states.
_A_COMPARED_NUMBER = 2e-8

LEAST_SECONDS = _A_TRIAL + 2 * _A_LEVEL
"""No ladder takes less."""
# A sampler interpolates the covariances of more rates than this.
_MOST_SAMPLED_RATES = 1000
_LAW_NODES = 150
# Of the states, that comparing the rungs holds at once.
_COPIES = 4


@dataclass(frozen=True)
class LadderCost:
    setup_seconds: float
    """For each trial."""
    seconds: float
    """For each trajectory."""
    batch: int
    """Fewer trajectories than this cost as much."""
    working_bytes: int
    trajectory_bytes: int


def ladder_cost(reported: Reported, ladder: Ladder, engine: str) -> LadderCost:
    setup_seconds = _A_TRIAL
    seconds = 0.0
    batch = 1
    working_bytes = 0
    numbers = 0
    times = len(ladder.times) + 1
    for problem in ladder.problems:
        solver = choose_solver(problem, engine=engine)
        cost = solver.cost(problem)
        if solver is not EXACT_LAW:
            batch = min(problem.space.batch, POINT_BATCH)
            setup_seconds += cost.setup_seconds + _sampler_seconds(problem)
        else:
            setup_seconds += _law_seconds(reported.problem, problem, cost.setup_seconds)
        setup_seconds += _data_seconds(problem, reported.level.modes) + _level_seconds(problem)
        if problem.modes != reported.level.modes:
            setup_seconds += projection_seconds(problem, problem.modes)
        seconds += cost.seconds
        working_bytes = max(working_bytes, cost.working_bytes + cost.useful_bytes)
        for modes, _ in problem.levels:
            size = math.prod(problem.state_shape(modes))
            measuring = measuring_seconds(problem, modes, reported.observables.values())
            seconds += times * (2 * measuring + _A_COMPARED_NUMBER * size + _A_KEPT_STATE / batch)
            numbers += times * size
    return LadderCost(setup_seconds, seconds, batch, working_bytes, 8 * _COPIES * numbers)


def basis_seconds(reported: Reported, ladder: Ladder) -> float:
    """What a domain's further modes take at least. Even `ladder_cost` has to find them."""
    study = reported.problem
    modes = ladder.problems[-1].modes
    if study.space.along_axes or modes <= study.modes:
        return 0.0
    size = math.prod(study.space.shape(study.modes))
    return _A_MODE_OF_A_DOMAIN * size * (modes / study.modes) ** study.space.dimension


def _distinct_rates(problem: Problem) -> float:
    """On a cube, modes whose indices are permuted share one."""
    shape = problem.space.shape(problem.modes)
    return math.prod(shape) / math.factorial(len(shape))


def _sampler_seconds(problem: RungProblem) -> float:
    """What the engine's own cost leaves out."""
    if problem.equation.noise.white:
        return 0.0
    seconds = _A_TEMPERED_INTERVAL * max(problem.noise_counts)
    if problem.convolves_paths:
        seconds += _A_CONVOLVED_RATE * min(_distinct_rates(problem), _MOST_SAMPLED_RATES)
    return seconds


def _law_seconds(study: Problem, problem: RungProblem, for_all_rates: float) -> float:
    """`for_all_rates` is the law's own estimate, which takes every rate by itself."""
    rates = _distinct_rates(problem)
    if problem.scheme.convolved:
        for_all_rates += _A_CONVOLVED_RATE * rates
    steps = problem.levels[0].steps
    slope = problem.equation.slope or 0.0
    resolved = fastest_rate(study, problem.modes) * problem.final_time <= RESOLVED_DECAY * steps
    # The law then interpolates between a few rates.
    if resolved and abs(slope) * problem.final_time <= 1 and problem.equation.evolution.ordinary:
        return for_all_rates * min(_LAW_NODES / rates, 1)
    return for_all_rates


def _data_seconds(problem: RungProblem, study_modes: int) -> float:
    size = math.prod(problem.state_shape(problem.modes))
    seconds = _A_COEFFICIENT * size
    if not problem.space.along_axes:
        # A process remembers this for the study's own modes.
        return seconds if problem.modes == study_modes else _A_MODE_OF_A_DOMAIN * size
    a_mode = _A_MODE_OF_A_SIDE + _A_MATRIX_ENTRY * _POINTS_A_MODE * problem.modes
    for field in problem.equation.fields:
        for data in (field.initial, field.initial_velocity, field.drift.forcing):
            if not isinstance(data, float):
                seconds += a_mode * problem.modes * problem.space.dimension
    return seconds


def _level_seconds(problem: RungProblem) -> float:
    seconds = 0.0
    if problem.equation.evolution.has_memory:
        seconds += _A_HISTORY * len({level.steps for level in problem.levels})
    if not problem.equation.on_grid:
        return seconds + _A_LEVEL * len(problem.levels)
    for modes in {level.modes for level in problem.levels}:
        grid = problem.grid(modes)
        if isinstance(grid, PointGrid):
            entries = grid.matrix_bytes / 8
        else:
            # Along an axis a transform is a matrix, unless an FFT is cheaper.
            entries = min(modes * sum(grid.shape), grid.cost)
            if not problem.equation.additive:
                # The variance of the noise at each point takes the whole matrix.
                entries += modes * sum(grid.shape)
        seconds += _A_MATRIX_ENTRY * entries
    return seconds + _A_LEVEL_WITH_A_GRID * len(problem.levels)
