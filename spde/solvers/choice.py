"""The solvers, and which of them a problem gets.

The engines are imported only when one is set up, so that planning loads no compiled code.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from tfspde.spde.arrays import Floats
from tfspde.spde.model.outcome import NO_PATHS, Outcome, PathRequest
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.solvers.costs import (
    Cost,
    compiled_cost,
    law_cost,
    plain_cost,
)
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.exact_law import linear_law

COMPILED = "compiled"
NUMPY = "numpy"
ENGINES = COMPILED, NUMPY


class Solving(Protocol):
    """A solver that is set up for one problem."""

    def solve(
        self, seed: int, trajectories: list[int], path_request: PathRequest = ...
    ) -> list[Outcome]:
        """One outcome for each level. A trajectory depends on the seed and its index alone."""


class Solve(Protocol):
    """A way to call a solver: plainly, or so that its progress is saved."""

    def __call__(
        self, solver: Solving, seed: int, trajectories: list[int], path_request: PathRequest = ...
    ) -> list[Outcome]: ...


def solve_at_once(
    solver: Solving, seed: int, trajectories: list[int], path_request: PathRequest = NO_PATHS
) -> list[Outcome]:
    return solver.solve(seed, trajectories, path_request)


class Solver(NamedTuple):
    applies: Callable[[Problem], bool]
    cost: Callable[[Problem], Cost]
    prepare: Callable[[Problem, int], Solving]
    """Takes the problem, and how many of its cost's `useful_bytes` there are."""


def resolved_engine(engine: str = COMPILED) -> str:
    """The engine that runs when this one is asked for: under NUMBA_DISABLE_JIT, the plain one."""
    if engine not in ENGINES:
        raise ValueError(f'engine = {engine!r} must be "{COMPILED}" or "{NUMPY}"')
    from tfspde.spde.kernels import cache

    return engine if cache.COMPILED else NUMPY


def stepper_for(
    problem: Problem,
    spare_bytes: float = math.inf,
    *,
    engine: str = COMPILED,
    finest_only: bool = False,
) -> Engine:
    """An engine that is set up for a problem.

    Raises `TooLargeError` if it is the plain one, and its dense matrices would not fit.
    """
    if resolved_engine(engine) == COMPILED:
        from tfspde.spde.solvers.stepping import Stepper

        return Stepper(problem, spare_bytes, finest_only=finest_only)
    from tfspde.spde.solvers.plain.stepping import PlainStepper

    return PlainStepper(problem, spare_bytes, finest_only=finest_only)


def drift_function(
    problem: Problem, level: Level, *, engine: str = COMPILED
) -> Callable[[Floats, float], Floats]:
    """One level's projected drift, from states (trajectories, fields, modes, ...) and a time."""
    if resolved_engine(engine) == COMPILED:
        from tfspde.spde.solvers.tracing import DriftOnGrid

        return DriftOnGrid(problem, level)
    from tfspde.spde.solvers.plain.stepping import PlainDrift

    return PlainDrift(problem, level)


def _law_applies(problem: Problem) -> bool:
    """The law is that of the final states, so it serves nothing that needs the path."""
    if problem.start:
        return False
    needs_the_path = problem.snapshots or problem.every or problem.followed or problem.shared_noise
    return problem.equation.slope is not None and problem.independent_noise and not needs_the_path


def _always(problem: Problem) -> bool:
    return True


def _prepare_law(problem: Problem, spare_bytes: int) -> Solving:
    return linear_law(problem)


EXACT_LAW = Solver(_law_applies, law_cost, _prepare_law)
STEPPING = Solver(_always, compiled_cost, stepper_for)
PLAIN_STEPPING = Solver(_always, plain_cost, functools.partial(stepper_for, engine=NUMPY))


def choose_solver(problem: Problem, *, stepping: bool = False, engine: str = COMPILED) -> Solver:
    """The exact law where it applies, unless `stepping` is asked for, and otherwise this engine."""
    if not stepping and EXACT_LAW.applies(problem):
        return EXACT_LAW
    return PLAIN_STEPPING if engine == NUMPY else STEPPING
