"""Initial data from a Python function, which is sampled once and then is an array."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays.given import GivenArray
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import SPACE_NAMES, Bounds

# The points a side, by dimension. Stores know a function by its samples, so these cannot change.
_POINTS = (2**15 + 1, 1025, 129)
# The sum of the sizes of a fourth difference's weights: 1, -4, 6, -4, 1.
_DIFFERENCE_WEIGHT = 16


def sampled(
    function: Callable[..., Any], bounds: Bounds, parameters: Collection[str], *, masked: bool
) -> GivenArray:
    """The function's values on a fine even grid. Raises ValueError.

    Their error is judged by fourth differences, which a cubic spline cannot follow.
    """
    values = _samples(function, bounds, parameters)
    given = GivenArray.of(values, masked=masked)
    error = 0.0
    for axis in range(values.ndim):
        misses = np.abs(np.diff(values, 4, axis)) / _DIFFERENCE_WEIGHT
        error += float(np.nan_to_num(misses).mean())
    size = math.sqrt(np.nanmean(values**2))
    return dataclasses.replace(given, error=error / (size or 1))


def _samples(function: Callable[..., Any], bounds: Bounds, parameters: Collection[str]) -> Floats:
    """Call it on the grid. Arguments called x, y and z go by name, and any others in that order."""
    if not bounds:
        raise ValueError("a function needs a valid domain")
    arguments = _required_arguments(function)
    used_parameters = set(arguments) & set(parameters)
    if used_parameters:
        raise ValueError(
            f"a function cannot take the parameter {min(used_parameters)}; write an expression"
        )
    count = _POINTS[len(bounds) - 1]
    sides = [np.linspace(low, high, count) for low, high in bounds]
    grid = dict(zip(SPACE_NAMES, np.meshgrid(*sides, indexing="ij"), strict=False))
    by_name = arguments and set(arguments) <= set(grid) and inspect.isfunction(function)
    try:
        with np.errstate(all="ignore"):
            if by_name:
                result = function(**{name: grid[name] for name in arguments})
            else:
                result = function(*grid.values())
        values = np.asarray(result).astype(float, casting="safe")
        return np.broadcast_to(values, grid["x"].shape)
    except Exception as error:
        raise ValueError(
            f"it must take NumPy arrays {', '.join(grid)}, but {type(error).__name__}: {error}"
        ) from error


def _required_arguments(function: Callable[..., Any]) -> list[str]:
    """The names of the arguments with no default; none if the function does not tell."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [argument.name for argument in arguments if argument.default is argument.empty]
