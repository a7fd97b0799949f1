"""Values on a grid, with whatever coordinates their source gave them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import SPACE_NAMES, Bounds

MAX_ARRAY_VALUES = 2**25
"""256 MiB of float64. Every worker gets a copy."""


@dataclass(frozen=True)
class Target:
    """What an array is read for."""

    axes: tuple[str, ...]
    """The names of its axes: x, y and z for values, or the modes' indices for coefficients."""
    field: str
    """The name of the column or variable to take, where a file has several."""
    bounds: Bounds
    """The ends of each side. Empty for coefficients, or if the domain is not known."""
    periodic: frozenset[str]
    """The axes whose two ends are the same place."""
    masked: bool
    """Whether the grid reaches beyond the domain, so that it may hold NaN there."""

    @property
    def is_in_space(self) -> bool:
        """Whether the array holds values at points, rather than coefficients."""
        return set(self.axes) <= set(SPACE_NAMES)


@dataclass(frozen=True)
class Gridded:
    """An array whose axes are in the order of `Target.axes`."""

    values: np.ndarray
    coordinates: Mapping[str, Floats] = field(default_factory=dict)
    """The points along the axes that have any, in the order of the values."""


def check_size(count: int) -> None:
    if count > MAX_ARRAY_VALUES:
        raise ValueError(f"it has {count} values; the limit is {MAX_ARRAY_VALUES}")
