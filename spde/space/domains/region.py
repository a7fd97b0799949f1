"""What a study holds of a domain: its geometry, without any eigenfunctions."""

from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import Bounds


class Region(Hashable, Protocol):
    """A frozen dataclass, which is equal to another if the two are the same domain."""

    @property
    def dimension(self) -> int: ...

    @property
    def bounds(self) -> Bounds: ...

    @property
    def max_modes(self) -> int:
        """The largest `modes` that a study may ask for."""

    @property
    def description(self) -> str:
        """A few words for messages, as in "disc of radius 2"."""

    @property
    def settings(self) -> dict[str, Any]:
        """The keys of [domain] that give this region, with `shape` among them."""

    def contains(self, points: Floats) -> np.ndarray:
        """Which of the points (count, dimension) lie in it or on its boundary."""
