"""What solving a ladder takes, by the fixed model with which runs are planned.

A model rather than a clock decides what is measured, so the same study gets the same checks on
any machine and with any number of workers.
"""

import math
from dataclasses import dataclass

from tfspde.spde.analysis.bias.ladders import POINT_BATCH, Ladder, RungProblem
from tfspde.spde.analysis.bias.reported import Reported
from tfspde.spde.solvers.choice import EXACT_LAW, choose_solver, measuring_seconds
from tfspde.spde.space.points import PointGrid

# Measured on the benchmark machine, in seconds.
_A_TRIAL = 3e-3
"""Handing out a task, and summing up what it returns."""
_A_LEVEL = 1.5e-3
"""Tracing a level's program, or laying out its law."""
_A_COEFFICIENT = 1e-6
"""Projecting the data on a mode, and working out its rates."""
_A_MATRIX_ENTRY = 3e-8
"""Evaluating a basis function at a point of a grid."""
_A_KEPT_STATE = 4e-5
"""Stopping the compiled loop to read a batch's states."""
_A_COMPARED_NUMBER = 2e-8
LEAST_SECONDS = _A_TRIAL + 2 * _A_LEVEL
"""No ladder takes less."""
_COPIES_OF_A_STATE = 4
"""That comparing the rungs holds at once."""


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
        setup_seconds += cost.setup_seconds + _setup_seconds(problem)
        seconds += cost.seconds
        working_bytes = max(working_bytes, cost.working_bytes)
        for modes, _ in problem.levels:
            size = math.prod(problem.state_shape(modes))
            measuring = measuring_seconds(problem, modes, reported.observables.values())
            seconds += times * (2 * measuring + _A_COMPARED_NUMBER * size + _A_KEPT_STATE / batch)
            numbers += times * size
    trajectory_bytes = 8 * _COPIES_OF_A_STATE * numbers
    return LadderCost(setup_seconds, seconds, batch, working_bytes, trajectory_bytes)


def _setup_seconds(problem: RungProblem) -> float:
    seconds = _A_COEFFICIENT * math.prod(problem.state_shape(problem.modes))
    seconds += _A_LEVEL * len(problem.levels)
    if not problem.equation.on_grid:
        return seconds
    for modes in {level.modes for level in problem.levels}:
        grid = problem.grid(modes)
        if isinstance(grid, PointGrid):
            entries = grid.matrix_bytes / 8
        else:
            # Along an axis a transform is a matrix, unless an FFT is cheaper.
            entries = min(modes * sum(grid.shape), grid.cost)
        seconds += _A_MATRIX_ENTRY * entries
    return seconds
