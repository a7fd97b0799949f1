"""`discretization.modes`: a count or a list of counts, for all axes or in a table for each."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.study import values
from tfspde.pipeline.study.value_types import Several
from tfspde.spde.space.axis_modes import Shape, level_modes
from tfspde.spde.space.interface import SPACE_NAMES

ByAxis = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class ModeCounts:
    """The key's type. `attributes_of` then holds a table against the study's axes."""

    counts: Several

    def __call__(self, written: Any) -> tuple[int, ...] | ByAxis:
        if not isinstance(written, Mapping):
            return self.counts(written)
        table: ByAxis = {}
        for spelling, counts in written.items():
            axis = str(spelling).strip().lower()
            if axis not in SPACE_NAMES or axis in table:
                raise ValueError("a table has one entry for each axis, as in { x = 80, y = 16 }")
            try:
                table[axis] = self.counts(values.plain(counts))
            except ValueError as error:
                raise ValueError(f"for {axis}, {error}") from None
        return table


def attributes_of(table: ByAxis, dimension: int) -> dict[str, Any]:
    """The attributes of a `Study` on a box with so many sides. Raises ValueError."""
    axes = SPACE_NAMES[:dimension]
    if set(table) != set(axes):
        raise ValueError(f"the box has {dimension} side(s), so give just {', '.join(axes)}")
    levels = max(map(len, table.values()))
    by_axis = []
    for axis in axes:
        counts = table[axis]
        if len(counts) not in (1, levels):
            raise ValueError(
                f"{axis} has {len(counts)} levels and another axis {levels}; give equal numbers, "
                "or one count without brackets"
            )
        if any(coarse >= fine for coarse, fine in itertools.pairwise(counts)):
            raise ValueError(f"the levels of {axis} must rise strictly")
        by_axis.append(counts if len(counts) == levels else counts * levels)
    return attributes_of_shapes(list(zip(*by_axis, strict=True)))


def attributes_of_shapes(shapes: Sequence[Shape]) -> dict[str, Any]:
    """Equal counts on all axes are the same study as one count."""
    all_equal = all(len(set(shape)) == 1 for shape in shapes)
    return {"modes": level_modes(shapes), "axis_modes": () if all_equal else tuple(shapes)}


def written_table(shapes: Sequence[Shape]) -> dict[str, int | list[int]]:
    """The key's value for these levels."""
    table: dict[str, int | list[int]] = {}
    for axis, counts in zip(SPACE_NAMES, zip(*shapes, strict=True), strict=False):
        table[axis] = list(counts) if len(set(counts)) > 1 else counts[0]
    return table
