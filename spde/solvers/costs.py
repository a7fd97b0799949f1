"""What each solver takes for a problem, in time and in memory.

The figures were measured on one core of the benchmark machine. Being fixed, they plan alike
everywhere. Working a cost out allocates nothing of the problem's size, and loads no compiled code.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

from tfspde.spde.evolution.history import typical_terms
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.conditioning import typical_shapes
from tfspde.spde.noise.costs import SamplingCost, sampling_cost
from tfspde.spde.solvers.correlated_costs import correlated_cost, matrix_bytes
from tfspde.spde.solvers.coupled.costs import coupling_cost
from tfspde.spde.solvers.earlier_legs import remembered_legs
from tfspde.spde.solvers.plain.rules import rule_size
from tfspde.spde.space.dealiasing import BoxGrid
from tfspde.spde.space.points import PointGrid

_FLOAT_BYTES = 8

# The exact law, in seconds.
_LAW_DRAW = 1e-8  # For a coefficient on a time grid.
_LAW_WEIGHT = 5e-8  # For a decay rate, a time grid and an interval.
_LAW_CONVOLVED_WEIGHT = 3e-7  # The same, where each rate has a covariance of its own.
_LAW_SETUP = 3e-3

# The compiled engine, in seconds.
_BATCH_START = 4e-5
_BATCH_STEP = 5e-8
_COEFFICIENT_INTERVAL = 5e-10  # To take in one interval of the noise.
_COEFFICIENT_STEP = 1.5e-9
_COEFFICIENT_KEPT = 4e-9  # To copy it out of the loop, for a series or an observable of the path.
_COEFFICIENT_HISTORY_TERM = 1e-10
_MULTIPLY_ADD = 5e-11
_MULTIPLY_ADD_BY_BLAS = 3e-11
_POLYNOMIAL_POINT = 6e-10
_FUNCTION_POINT = 4 * _POLYNOMIAL_POINT  # For such as sin or exp.
_PYTHON_POINT = 1e-8
_PYTHON_CALL = 1e-5

# A thread repays waking it if it gets so much of a step. Beyond so many, they wait for Python.
_STEP_SECONDS_A_THREAD = 2e-4
_MOST_THREADS = 32
# No step on fewer coefficients is that long, or has panels enough to share.
_FEWEST_SHARED_COEFFICIENTS = 2**12

# The compiled engine, in arrays of one level's coefficients.
_SHARED_ARRAYS = 24
_ARRAYS_A_LANE = 8
_HISTORIES = 2  # That of the decay, and most often one more for the noise or the drift.
# In arrays of the whole grid, for each field and term: those of a Python function, or of x.
_WHOLE_GRID_ARRAYS = 12
_DOMAIN_GRID_ARRAYS = 6
_BYTES_AN_INTERVAL = 32
_TRANSFORM_BYTES_A_POINT = 4000  # For each point of the longest side.
_BYTES_A_MATRIX_ENTRY = 100  # While a whole matrix is put into a program.

# Noise that is drawn given its past: seconds for a number, seconds to set up an interval at one
# rate, and arrays of the size of all shapes while that is done.
_BLUR_NUMBER = 8e-9
_CONDITIONING_INTERVAL = 4e-5
_ARRAYS_OF_SHAPES = 8

# The plain engine, for each term that it projects.
_PLAIN_CALL = 1.5e-4
_PLAIN_POINT = 2e-8
_PLAIN_MULTIPLY_ADD = 1e-9
_PLAIN_ARRAYS = 8


class Cost(NamedTuple):
    seconds: float
    """For one trajectory."""
    working_bytes: int
    """The least that the solver holds."""
    useful_bytes: int = 0
    """Beyond that, what it can use to go faster."""
    setup_seconds: float = 0.0
    """Roughly, to set up the sampler or to work out the law. Tracing and projecting come on top."""


def law_cost(problem: Problem) -> Cost:
    """Of drawing from the exact law."""
    step_counts = {level.steps for level in problem.levels}
    parts = len(step_counts) * len(problem.equation.stored)
    size = _size(problem, problem.modes)
    # The covariance, its root and their copies for each mode, and a few arrays of means.
    working_bytes = _FLOAT_BYTES * size * (4 * parts**2 + 8) + matrix_bytes(problem)

    intervals = problem.noise_steps or sum(step_counts)
    a_weight = _LAW_CONVOLVED_WEIGHT if problem.scheme.convolved else _LAW_WEIGHT
    setup_seconds = _LAW_SETUP + a_weight * _distinct_rates(problem) * parts * intervals
    return Cost(_LAW_DRAW * parts * size, working_bytes, setup_seconds=setup_seconds)


def compiled_cost(problem: Problem) -> Cost:
    """Of stepping with the compiled engine."""
    noise = _noise_cost(problem, problem.batch)
    seconds = noise.seconds
    working_bytes = noise.shared_bytes + noise.working_bytes
    for level in problem.levels:
        seconds += _level_seconds(problem, level, noise.intervals)
        working_bytes += _level_bytes(problem, level) + _BYTES_AN_INTERVAL * noise.intervals
    of_the_past = _memory_cost(problem)
    cost = Cost(
        seconds + of_the_past.seconds,
        working_bytes + of_the_past.working_bytes,
        max(noise.useful_bytes, of_the_past.useful_bytes),
        noise.setup_seconds + of_the_past.setup_seconds,
    )
    return _with_coupling(problem, cost)


def _memory_cost(problem: Problem) -> Cost:
    """Of drawing the noise given that of earlier legs, which are all drawn again."""
    earlier = [leg for leg, _ in remembered_legs(problem)]
    if not earlier:
        return Cost(0.0, 0)
    legs = [*earlier, problem]
    kinds = _distinct_rates(problem) if any(leg.convolves_paths for leg in legs) else 1
    paths = _size(problem, problem.modes) * len(problem.equation.driven)
    shapes = typical_shapes(max(problem.noise_counts))
    costs = [_noise_cost(leg, problem.batch) for leg in legs]
    intervals = sum(cost.intervals for cost in costs)
    a_number = _BLUR_NUMBER + _MULTIPLY_ADD_BY_BLAS * shapes
    seconds = sum(cost.seconds for cost in costs) + a_number * paths * intervals
    working_bytes = _FLOAT_BYTES * shapes * intervals * (kinds + _ARRAYS_OF_SHAPES)
    working_bytes += sum(cost.shared_bytes for cost in costs[:-1])
    working_bytes += max(cost.working_bytes for cost in costs)
    useful_bytes = max(cost.useful_bytes for cost in costs)
    return Cost(seconds, working_bytes, useful_bytes, _CONDITIONING_INTERVAL * kinds * intervals)


def ensemble_bytes(problem: Problem, trajectories: int) -> int:
    """What the finest level of so many trajectories holds, if they are all under way at once."""
    a_batch = _level_bytes(problem, problem.levels[-1])
    a_batch += _noise_cost(problem, min(problem.batch, trajectories)).working_bytes
    return a_batch * math.ceil(trajectories / problem.batch)


def useful_threads(problem: Problem, level: Level) -> int:
    """How many threads a step of one trajectory keeps busy. It takes a box of two or three axes."""
    size = _size(problem, level.modes)
    if size < _FEWEST_SHARED_COEFFICIENTS or len(problem.space.shape(level.modes)) < 2:
        return 1
    a_coefficient = _COEFFICIENT_INTERVAL + _COEFFICIENT_STEP
    a_coefficient += _COEFFICIENT_HISTORY_TERM * _history_terms(problem, level.steps)
    seconds = a_coefficient * size * len(problem.equation.fields)
    seconds += problem.scheme.stages * drift_seconds(problem, level.modes)
    return max(1, min(int(seconds / _STEP_SECONDS_A_THREAD), _MOST_THREADS))


def plain_cost(problem: Problem) -> Cost:
    """Roughly, of stepping with the plain engine."""
    equation = problem.equation
    noise = _noise_cost(problem, batch=1)
    terms = len(equation.fields) + len(equation.on_grid)
    seconds = 0.0
    working_bytes = noise.shared_bytes + noise.working_bytes
    for modes, steps in problem.levels:
        points, matrix_entries = rule_size(problem.space, modes)
        multiply_adds = points * modes if problem.space.along_axes else matrix_entries
        a_term = _PLAIN_CALL + _PLAIN_POINT * points + _PLAIN_MULTIPLY_ADD * multiply_adds
        seconds += noise.seconds + steps * problem.scheme.stages * terms * a_term
        working_bytes += _FLOAT_BYTES * _PLAIN_ARRAYS * (points + matrix_entries)
    return _with_coupling(problem, Cost(seconds, working_bytes, setup_seconds=noise.setup_seconds))


def _with_coupling(problem: Problem, cost: Cost) -> Cost:
    more = coupling_cost(problem)
    return cost._replace(
        seconds=cost.seconds + more.seconds,
        working_bytes=cost.working_bytes + more.working_bytes,
        setup_seconds=cost.setup_seconds + more.setup_seconds,
    )


def measuring_seconds(problem: Problem, modes: int, observables: Iterable[Observable]) -> float:
    """Of working out these observables for one state."""
    return math.fsum(observable.seconds(problem.space, modes) for observable in observables)


def drift_seconds(problem: Problem, modes: int) -> float:
    """Of evaluating one trajectory's terms on the compiled engine's grid of one level, once."""
    equation = problem.equation
    if not equation.on_grid:
        return 0.0
    grid = problem.grid(modes)
    points = math.prod(grid.shape)
    multiplied_noises = sum(not field.additive for field in equation.fields)
    transforms = len(equation.fields) + multiplied_noises + len(equation.on_grid)
    multiply_add = _MULTIPLY_ADD_BY_BLAS if isinstance(grid, PointGrid) else _MULTIPLY_ADD
    seconds = multiply_add * grid.cost * transforms
    for term, integrand in zip(equation.on_grid, equation.integrands, strict=True):
        if callable(term.body):
            sharing_a_call = 1 if problem.space.dimension else problem.space.batch
            seconds += _PYTHON_POINT * points + _PYTHON_CALL / sharing_a_call
        elif integrand.degree is None:
            seconds += _FUNCTION_POINT * points
        else:
            seconds += _POLYNOMIAL_POINT * points
    return seconds


def _size(problem: Problem, modes: int) -> int:
    """The coefficients of one field."""
    return math.prod(problem.space.shape(modes))


def _distinct_rates(problem: Problem) -> int:
    """About how many there are. On a cube, modes whose indices are permuted share one."""
    axes = len(problem.space.shape(1))
    return math.ceil(_size(problem, problem.modes) / math.factorial(axes))


def _noise_cost(problem: Problem, batch: int) -> SamplingCost:
    one_for_each_rate = problem.convolves_paths or problem.shared_noise
    covariances = _distinct_rates(problem) if one_for_each_rate else 1
    paths = _size(problem, problem.modes) * len(problem.equation.driven)
    if problem.independent_noise or problem.draws_through_generator:
        return _independent_cost(problem, batch, covariances, paths)
    return correlated_cost(problem, batch, functools.partial(_independent_cost, problem, batch, 1))


def _independent_cost(problem: Problem, batch: int, covariances: int, paths: int) -> SamplingCost:
    is_recurrent = problem.recurrent_noise and not problem.shared_noise
    return sampling_cost(
        problem.equation.noise,
        problem.noise_counts,
        covariances,
        paths,
        batch,
        problem.direct_white_noise or problem.draws_through_generator,
        draws=problem.expected_trajectories,
        recurrent_until=problem.final_time if is_recurrent else None,
    )


def _history_terms(problem: Problem, steps: int) -> int:
    if not problem.equation.evolution.has_memory:
        return 0
    return _HISTORIES * typical_terms(steps)


def _level_seconds(problem: Problem, level: Level, intervals: int) -> float:
    modes, steps = level
    for_the_batch = _BATCH_START + _BATCH_STEP * steps
    a_step = _COEFFICIENT_STEP + _COEFFICIENT_HISTORY_TERM * _history_terms(problem, steps)
    a_coefficient = _COEFFICIENT_INTERVAL * intervals + a_step * steps
    measured_steps = steps if problem.followed else len(problem.series_steps(steps))
    a_coefficient += _COEFFICIENT_KEPT * measured_steps
    coefficients = len(problem.equation.fields) * _size(problem, modes)
    on_the_grid = steps * problem.scheme.stages * drift_seconds(problem, modes)
    followed = {part for observable in problem.followed for part in observable.parts()}
    following = steps * measuring_seconds(problem, modes, followed)
    return for_the_batch / problem.batch + a_coefficient * coefficients + on_the_grid + following


def _level_bytes(problem: Problem, level: Level) -> int:
    modes, steps = level
    coefficients = len(problem.equation.fields) * _size(problem, modes)
    arrays_a_lane = _ARRAYS_A_LANE + _history_terms(problem, steps)
    arrays = _SHARED_ARRAYS + arrays_a_lane * problem.batch
    return _FLOAT_BYTES * coefficients * arrays + _grid_bytes(problem, modes)


def _grid_bytes(problem: Problem, modes: int) -> int:
    equation = problem.equation
    if not equation.on_grid:
        return 0
    grid = problem.grid(modes)
    lanes = problem.batch
    if isinstance(grid, PointGrid):
        has_slopes = not all(field.drift.pointwise for field in equation.fields)
        matrices = 1 + problem.space.dimension if has_slopes else 1
        values = _DOMAIN_GRID_ARRAYS * lanes * grid.shape[0]
        return grid.matrix_bytes * matrices + _FLOAT_BYTES * values

    if any(each.degree is None and not each.symmetric for each in equation.integrands):
        held = _WHOLE_GRID_ARRAYS * math.prod(grid.shape)
    else:
        # Only the first axis is on the grid all at once.
        held = grid.shape[0] * len(equation.fields) * math.prod(problem.space.shape(modes)[1:])
    arrays = len(equation.fields) + len(equation.on_grid)
    transforms = _TRANSFORM_BYTES_A_POINT * max(grid.shape)
    if isinstance(grid, BoxGrid):
        transforms += _BYTES_A_MATRIX_ENTRY * sum(line.matrix_entries for line in grid.lines)
    return _FLOAT_BYTES * lanes * held * arrays + transforms
