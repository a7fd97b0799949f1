"""The solvers: whether each applies to a problem, and what it would cost.

The costs are those of one core of the benchmark machine. Being fixed, they plan alike everywhere.
Working them out allocates nothing of the problem's size, and loads no compiled code.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.history import typical_terms
from tfspde.spde.model.observables import Integral, Observable
from tfspde.spde.model.problem import Level, Outcome, Problem, Watch
from tfspde.spde.noise.sampling import sampling_cost
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.exact_law import linear_law
from tfspde.spde.space.points import PointGrid

COMPILED = "compiled"
NUMPY = "numpy"
ENGINES = COMPILED, NUMPY

_MULTIPLY_ADD, _BY_BLAS, _POINT, _COEFFICIENT = 5e-11, 3e-11, 6e-10, 1.5e-9
_TERM = 1e-10


class Cost(NamedTuple):
    seconds: float
    """For one trajectory."""
    working_bytes: int
    """The least that the solver holds."""
    useful_bytes: int = 0
    """Beyond that, what it can use to go faster."""


class Solving(Protocol):
    def solve(self, seed: int, trajectories: list[int], watch: Watch = ...) -> list[Outcome]:
        """One outcome per level. A trajectory depends on the seed and its index alone."""


class Solver(NamedTuple):
    applies: Callable[[Problem], bool]
    cost: Callable[[Problem], Cost]
    prepare: Callable[[Problem, int], Solving]
    """Takes how many of the `useful_bytes` there are."""


def _law_cost(problem: Problem) -> Cost:
    grids = len({level.steps for level in problem.levels}) * len(problem.equation.stored)
    size = math.prod(problem.space.shape(problem.modes))
    return Cost(1e-8 * grids * size, 8 * size * (4 * grids**2 + 8))


def _stepping_cost(problem: Problem) -> Cost:
    equation, space = problem.equation, problem.space
    fields, lanes = len(equation.fields), space.batch
    size = math.prod(space.shape(problem.modes))
    kinds = (
        math.ceil(size / math.factorial(len(space.shape(1))))
        if problem.scheme.convolved or problem.shared_noise
        else 1
    )
    paths = size * len(equation.driven)
    noise = sampling_cost(
        equation.noise, problem.noise_counts, kinds, paths, lanes, problem.direct_white_noise
    )
    seconds, working = noise.seconds, noise.shared_bytes + noise.working_bytes
    for modes, steps in problem.levels:
        size = fields * math.prod(space.shape(modes))
        seconds += (4e-5 + steps * 5e-8) / lanes + size * (
            5e-10 * noise.intervals + _COEFFICIENT * steps
        )
        seconds += steps * problem.scheme.stages * drift_seconds(problem, modes)
        terms = 2 * typical_terms(steps) * equation.evolution.has_memory
        seconds += _TERM * terms * size * steps + 3e-5 * len(problem.series_steps(steps)) / lanes
        working += 8 * size * (24 + (8 + terms) * lanes) + 32 * noise.intervals
        if equation.on_grid and isinstance(grid := problem.grid(modes), PointGrid):
            slopes = not all(field.drift.pointwise for field in equation.fields)
            working += (
                grid.matrix_bytes * (1 + space.dimension * slopes) + 48 * lanes * grid.shape[0]
            )
        elif equation.on_grid:
            shape = grid.shape
            whole = any(each.degree is None and not each.symmetric for each in equation.integrands)
            held = math.prod(shape) * 12 if whole else shape[0] * size // modes
            working += 8 * lanes * held * (fields + len(equation.on_grid)) + 4000 * max(shape)
    return Cost(seconds, working, noise.useful_bytes)


def measuring_seconds(problem: Problem, modes: int, observables: Iterable[Observable]) -> float:
    """For one state."""
    size = math.prod(problem.space.shape(modes))
    plain = [not isinstance(each, Integral) or each.products is not None for each in observables]
    return sum(1e-9 * size if quick else _integral_seconds(problem, modes) for quick in plain)


def _integral_seconds(problem: Problem, modes: int) -> float:
    if problem.space.along_axes:
        return 3e-9 * (3 * modes + 40) ** problem.space.dimension
    grid = problem.space.grid(modes, [], 2)
    return _BY_BLAS * grid.cost + 1e-8 * grid.shape[0]


def drift_seconds(problem: Problem, modes: int) -> float:
    """For one trajectory's terms on the grid of one level, once."""
    terms = problem.equation.on_grid
    if not terms:
        return 0.0
    grid = problem.grid(modes)
    points, transforms = math.prod(grid.shape), len(problem.equation.fields) + len(terms)
    seconds = (_BY_BLAS if isinstance(grid, PointGrid) else _MULTIPLY_ADD) * grid.cost * transforms
    for term, integrand in zip(terms, problem.equation.integrands, strict=True):
        each = 1e-8 if callable(term.body) else _POINT * (4 if integrand.degree is None else 1)
        seconds += each * points + 1e-5 * callable(term.body)
    return seconds


def _compiles() -> bool:
    """Whether numba compiles, which NUMBA_DISABLE_JIT turns off."""
    import numba

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def stepper_for(
    problem: Problem,
    spare_bytes: float = math.inf,
    *,
    engine: str = COMPILED,
    finest_only: bool = False,
) -> Engine:
    """An engine that is set up for a problem. Under NUMBA_DISABLE_JIT it is the plain one.

    Raises `TooLargeError` if the plain engine's dense matrices would not fit.
    """
    if engine not in ENGINES:
        raise ValueError(f'engine = {engine!r} must be "{COMPILED}" or "{NUMPY}"')
    if engine == COMPILED and _compiles():
        from tfspde.spde.solvers.stepping import Stepper

        return Stepper(problem, spare_bytes, finest_only=finest_only)
    from tfspde.spde.solvers.plain.stepping import PlainStepper

    return PlainStepper(problem, spare_bytes, finest_only=finest_only)


def drift_function(
    problem: Problem, level: Level, *, engine: str = COMPILED
) -> Callable[[Floats, float], Floats]:
    """One level's projected drift, from states (trajectories, fields, modes, ...) and a time."""
    if engine == COMPILED and _compiles():
        from tfspde.spde.solvers.tracing import DriftOnGrid

        return DriftOnGrid(problem, level)
    from tfspde.spde.solvers.plain.stepping import PlainDrift

    return PlainDrift(problem, level)


EXACT_LAW = Solver(
    lambda p: p.equation.slope is not None and not (p.snapshots or p.every or p.shared_noise),
    _law_cost,
    lambda problem, _: linear_law(problem),
)
STEPPING = Solver(lambda problem: True, _stepping_cost, stepper_for)


def choose_solver(problem: Problem, *, stepping: bool = False) -> Solver:
    """The first that applies, or with `stepping` the one that steps."""
    return next(s for s in [*[EXACT_LAW] * (not stepping), STEPPING] if s.applies(problem))
