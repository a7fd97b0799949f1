"""What noise that is correlated between modes takes, in time and in memory."""

import math
from collections.abc import Callable

import numpy as np

from tfspde.spde.model.colour import Colour, Profiles
from tfspde.spde.model.colour.covariances import MAX_DENSE_MODES
from tfspde.spde.model.problem import Problem
from tfspde.spde.noise.costs import SamplingCost
from tfspde.spde.solvers.correlated import (
    MOST_INTERVALS_A_BLOCK,
    NUMBERS_A_BLOCK,
    factors_convolutions,
)

_FLOAT_BYTES = 8
# The rates at which a source is drawn for an exponential scheme: if the steps resolve every mode,
# and on top for each factor of e in the largest rate.
_FEWEST_RATES = 5
_RATES_A_POWER = 3.3

# In seconds.
_MULTIPLY_ADD = 7e-11
_A_MIXED_NUMBER = 2e-9
_A_WHITE_NUMBER = 4e-9
_AN_EMBEDDED_NUMBER = 6e-8
_AN_EMBEDDED_TRAJECTORY = 2e-4
_AN_EMBEDDED_ENTRY = 7e-7  # To set up one of a frequency's matrix.
_A_ROOT_CUBED = 4e-10
_NODES = 5e-3

# A matrix is held so many times while it is worked out, checked and factored.
_COPIES_OF_A_MATRIX = 6
_COPIES_OF_A_BLOCK = 4
_COPIES_OF_THE_SPECTRA = 8


def projection_seconds(problem: Problem, modes: int) -> float:
    """To work out the covariances of so many modes."""
    colours = {field.sigma for field in problem.equation.fields if isinstance(field.sigma, Colour)}
    return sum(colour.seconds(problem.space, modes) for colour in colours)


def matrix_bytes(problem: Problem) -> int:
    """Of the finest level's covariances. One that is too large is refused before it is formed."""
    entries = [rows * columns for shapes in _factor_shapes(problem) for rows, columns in shapes]
    held = sum(min(each, MAX_DENSE_MODES**2) for each in entries)
    return _FLOAT_BYTES * _COPIES_OF_A_MATRIX * held


def correlated_cost(
    problem: Problem, batch: int, of_increments: Callable[[int], SamplingCost]
) -> SamplingCost:
    """`of_increments` gives the cost of the increments of so many independent paths."""
    size = math.prod(problem.space.shape(problem.modes))
    colours = [field.sigma for field in problem.equation.driven_fields]
    shared = [len(colour.functions) for colour in colours if isinstance(colour, Profiles)]
    sources = max(shared, default=0) + size * (len(colours) - len(shared))
    paths = size * len(colours)

    every_shapes = _factor_shapes(problem)
    rates = 1
    if problem.convolves_paths and factors_convolutions(problem):
        every_shapes = [[(size, size)] for _ in every_shapes]
    elif problem.convolves_paths or problem.shared_noise:
        rates = _rate_count(problem)
    if rates == 1:
        cost = of_increments(sources)
    else:
        cost = _joint_cost(problem, rates, sources, paths, batch)

    multiply_adds = 0
    setup_seconds = 0.0
    for shapes in every_shapes:
        multiply_adds += size * sum(rows for rows, _ in shapes)
        setup_seconds += sum(_A_ROOT_CUBED * rows**3 for rows, columns in shapes if rows == columns)
    mixing = rates * (_MULTIPLY_ADD * multiply_adds + _A_MIXED_NUMBER * paths)
    widest = rates * max(sources, paths)
    block = max(min(NUMBERS_A_BLOCK, MOST_INTERVALS_A_BLOCK * widest), widest)
    return cost._replace(
        seconds=cost.seconds + cost.intervals * mixing,
        shared_bytes=cost.shared_bytes + matrix_bytes(problem) + _FLOAT_BYTES * rates * paths,
        working_bytes=cost.working_bytes + _FLOAT_BYTES * _COPIES_OF_A_BLOCK * batch * block,
        setup_seconds=cost.setup_seconds + setup_seconds,
    )


def _factor_shapes(problem: Problem) -> list[list[tuple[int, int]]]:
    return [
        field.sigma.factor_shapes(problem.space, problem.modes)
        for field in problem.equation.fields
        if isinstance(field.sigma, Colour) and not field.sigma.independent(problem.space)
    ]


def _rate_count(problem: Problem) -> int:
    """About how many nodes `rate_nodes` gives, from the highest eigenvalue by Weyl's law."""
    space = problem.space
    counts = space.shape(problem.modes) if space.along_axes else [problem.modes] * space.dimension
    sides = zip(counts, space.bounds, strict=False)
    highest = sum((np.pi * count / (high - low)) ** 2 for count, (low, high) in sides) or 1.0
    rates = [field.decay_rates(np.array([highest])) for field in problem.equation.driven_fields]
    fastest = np.nan_to_num(np.abs(rates), posinf=0).max()
    exponent = fastest * problem.final_time / max(problem.noise_counts)
    return round(_FEWEST_RATES + _RATES_A_POWER * math.log1p(exponent))


def _joint_cost(problem: Problem, rates: int, sources: int, paths: int, batch: int) -> SamplingCost:
    """Of drawing each source at several rates."""
    counts = problem.noise_counts
    lattice = math.lcm(*counts)
    numbers = rates * sources
    if problem.equation.noise.white:
        intervals = min(sum(set(counts)), lattice)
        working_bytes = 2 * _FLOAT_BYTES * max(batch * numbers, NUMBERS_A_BLOCK)
        seconds = _A_WHITE_NUMBER * numbers * intervals
        return SamplingCost(seconds, intervals, 0, working_bytes, 0, _NODES)
    embedded = max(lattice, MOST_INTERVALS_A_BLOCK)
    held = lattice * (batch * min(numbers, paths) + numbers)
    return SamplingCost(
        seconds=_AN_EMBEDDED_TRAJECTORY + _AN_EMBEDDED_NUMBER * numbers * embedded,
        intervals=lattice,
        shared_bytes=2 * _FLOAT_BYTES * _COPIES_OF_THE_SPECTRA * embedded * rates**2,
        working_bytes=_FLOAT_BYTES * held,
        useful_bytes=0,
        setup_seconds=_NODES + _AN_EMBEDDED_ENTRY * embedded * rates**2,
    )
