"""The grids on which fields are given to users."""

import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.study import values
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import SPACE_NAMES, Space, modes_a_side

Points = int | Sequence[int] | Sequence[Sequence[float]] | None
"""A count for every side, a count for each, the coordinates along each, or None for a default."""

MAX_FIELD_VALUES = 2**27
"""1 GiB of float64, which one process has to hold."""
# By dimension, the fewest intervals a side of a default grid, so that a few modes look smooth.
_LEAST_INTERVALS = (128, 64, 32)
# A coordinate may pass a wall by this share of the side, as rounding makes it do.
_ROUNDING = 1e-12


def grid_axes(space: Space, points: Any, modes: int, cases: int) -> dict[str, Floats]:
    """The coordinates along each side, from a user's `points`.

    By default there are two intervals to the shortest half-wave. The grid is refused if `cases`
    fields on it would be too large.
    """
    if not space.dimension:
        if points is not None:
            raise InputError("points: with lengths = [] there are none; leave the argument out")
        return {}
    side_modes = modes_a_side(space, modes)
    if points is None:
        points = [max(2 * count, _LEAST_INTERVALS[space.dimension - 1]) + 1 for count in side_modes]
    sides = _for_each_side(points, space.dimension)
    counts = [int(np.size(side) if np.ndim(side) else side) for side in sides]
    # Besides the fields, the basis is evaluated along each side.
    size = max(cases * math.prod(counts), *map(operator.mul, side_modes, counts))
    if size > MAX_FIELD_VALUES:
        raise InputError(
            f"that grid takes {size} values and the limit is {MAX_FIELD_VALUES}; "
            "take fewer points or cases"
        )
    axes: dict[str, Floats] = {}
    for name, side, (low, high) in zip(SPACE_NAMES, sides, space.bounds, strict=False):
        coordinates = (
            np.ravel(side).astype(float) if np.ndim(side) else np.linspace(low, high, side)
        )
        # Beyond a domain the values are NaN. Beyond a box its basis would repeat the field.
        margin = _ROUNDING * max(high - low, abs(low)) if space.along_axes else math.inf
        is_within = (low - margin <= coordinates) & (coordinates <= high + margin)
        if not (is_within & np.isfinite(coordinates)).all():
            raise InputError(f"points: {name} must lie between {low:g} and {high:g}")
        axes[name] = coordinates
    return axes


def _for_each_side(points: Any, dimension: int) -> list[Any]:
    """A count, or a list of coordinates, for each side."""
    sides = list(points) if np.iterable(points) else [points] * dimension
    if dimension == 1 and len(sides) > 1:
        sides = [sides]  # They are the coordinates along the only side.
    if len(sides) != dimension or not all(map(_is_side, sides)):
        raise InputError(
            f"points = {values.shown(values.plain(points))} must be a positive count, or have an "
            f"entry for each of {dimension} sides: a count, or a list of coordinates along it"
        )
    return sides


def _is_side(side: Any) -> bool:
    coordinates = real_numbers(side)
    if coordinates is None:
        return False
    if coordinates.ndim:
        return coordinates.size > 0
    return isinstance(side, numbers.Integral) and int(side) > 0


def real_numbers(given: Any) -> Floats | None:
    """A user's number or numbers as an array, or None if they are anything else."""
    try:
        array = np.asarray(given)
    except ValueError:  # Lists of unequal lengths.
        return None
    return array.astype(float) if array.dtype.kind in "fiu" else None


def by_field(array: Any) -> dict[str, Any]:
    """The part of a labelled array or dataset that belongs to each field, by the field's name."""
    if "field" not in array.dims:
        return {"u": array}
    return {name: array.sel(field=name, drop=True) for name in array["field"].values.tolist()}


def name_ending(field: str, fields: Sequence[str]) -> str:
    """What the name of an array or a plot ends in to tell its field: nothing if there is one."""
    return f"_{field}" if len(fields) > 1 else ""
