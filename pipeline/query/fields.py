"""Grids for fields, and the moments of a function of the states in one chunk."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.execution.selection import checked_rows
from tfspde.pipeline.store.chunks import Chunk, first_entries
from tfspde.spde.analysis.moments import Moments
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import SPACE_NAMES, Space

Points = int | Sequence[int] | Sequence[Sequence[float]] | None
MAX_FIELD_VALUES = 2**27


def grid_axes(space: Space, points: Any, modes: int, cases: int) -> dict[str, Floats]:
    """The coordinates between the bounds. By default, two points to the shortest half-wave."""
    if points is None:
        points = max(2 * modes, 256 // 2**space.dimension) + 1
    sides: list[Any] = list(points) if np.iterable(points) else [points] * space.dimension
    if space.dimension == 1 and len(sides) > 1:
        sides = [sides]
    counts: list[Any] = [np.size(side) if np.ndim(side) else side for side in sides]
    whole = all(isinstance(count, numbers.Integral) for count in counts)
    if len(sides) != space.dimension or not whole or min(counts) < 1:
        raise InputError(
            f"points must be a positive count, or have an entry for each of {space.dimension} sides"
        )
    size = max(cases * math.prod(map(int, counts)), modes * max(counts))
    if size > MAX_FIELD_VALUES:
        raise InputError(
            f"that grid takes {size} values and the limit is {MAX_FIELD_VALUES}; "
            "take fewer points or cases"
        )
    axes: dict[str, Floats] = {}
    for name, side, (low, high) in zip(SPACE_NAMES, sides, space.bounds, strict=False):
        axes[name] = np.ravel(side) * 1.0 if np.ndim(side) else np.linspace(low, high, side)
        margin = 1e-12 * (high - low) if space.along_axes else math.inf
        if not (
            np.isfinite(axes[name]) & (axes[name] >= low - margin) & (axes[name] <= high + margin)
        ).all():
            raise InputError(f"points: {name} must lie between {low:g} and {high:g}")
    return axes


def chunk_moments(
    chunk: Chunk,
    part: slice,
    *,
    level: int,
    name: str,
    moment: tuple[int, ...],
    partial: bool,
    transform: Callable[[Floats], Floats],
    batch: int,
) -> Moments:
    """Of `transform` of the states in the array `name`, at the index `moment` of its time axis."""
    index: tuple[Any, ...] = (part, *moment)
    states = checked_rows(chunk, part, level, name, partial=partial)[index]
    first = first_entries(states)
    if np.isinf(first).any():
        trajectory = chunk.rows.start + part.start + int(np.isinf(first).argmax())
        raise BlowUpError(f"trajectory {trajectory} blew up, so its case has no mean")
    states = states[~np.isnan(first)]
    moments = Moments.of(first[:0], joint=False)
    for start in range(0, len(states), batch):
        moments += Moments.of(transform(states[start : start + batch]), joint=False)
    return moments


def by_field(array: Any) -> dict[str, Any]:
    """A labelled array or dataset of each field, by the field's name."""
    if "field" not in array.dims:
        return {"u": array}
    return {name: array.sel(field=name, drop=True) for name in array["field"].values.tolist()}
