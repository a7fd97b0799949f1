"""What the expressions of a study can refer to: its space, its fields and its parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tfspde.pipeline.study.values import shown
from tfspde.spde.space.boundaries.interface import Boundary
from tfspde.spde.space.box import INDEX_NAMES, Box
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.interface import SPACE_NAMES, Bounds
from tfspde.spde.space.no_space import NoSpace

_PREFIX = "parameters."


def parameter_label(name: str) -> str:
    """A parameter's name in cases, dimensions and columns.

    Every table has a column for each of these keys, so a parameter that shares a name with one is
    told from it by its section.
    """
    return _PREFIX + name if name in ("alpha", "hurst", "mu", "final_time") else name


def written_name(label: str) -> str:
    """Undoes `parameter_label`."""
    return label.removeprefix(_PREFIX)


@dataclass(frozen=True)
class Scope:
    dimension: int
    box: bool = True
    further_fields: tuple[str, ...] = ()
    further_parts: tuple[str, ...] = ()
    """What a stored state has after the fields."""
    parameters: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """The values of each, under its label."""
    observables: tuple[str, ...] = ()
    """Their names, which the observables of a path may use."""
    region: Box | Region | NoSpace | None = None
    """None if the study has a mistake there."""
    walls: tuple[Boundary, ...] | None = None
    """The condition at each end of each axis. None if the study has a mistake there."""
    folder: Path = Path()
    """What the paths of files are relative to."""

    @property
    def fields(self) -> tuple[str, ...]:
        return "u", *self.further_fields

    @property
    def stored_fields(self) -> tuple[str, ...]:
        """The parts of a state."""
        return self.fields + self.further_parts

    @property
    def coordinates(self) -> tuple[str, ...]:
        return SPACE_NAMES[: self.dimension]

    @property
    def indices(self) -> tuple[str, ...]:
        """The wavenumbers of a mode. Only a box has them."""
        return INDEX_NAMES[: self.dimension] if self.box else ()

    @property
    def periodic_axes(self) -> tuple[str, ...]:
        if not self.box or self.walls is None:
            return ()
        low_ends = zip(self.coordinates, self.walls[::2], strict=False)
        return tuple(name for name, condition in low_ends if condition.periodic)

    @property
    def bounds(self) -> Bounds:
        return self.region.bounds if self.region else ()

    def require_inside(self, point: tuple[float, ...]) -> None:
        """Raises ValueError if the point does not lie in the region."""
        if self.region is None:
            return
        if len(point) == self.dimension and self.region.contains(np.array([point]))[0]:
            return
        if isinstance(self.region, NoSpace):
            raise ValueError('with lengths = [] there are no points; write { integral = "u" }')
        if isinstance(self.region, Box):
            place = f"box {shown(self.region.lengths)}"
            if self.region.origin:
                place += f" with the origin {shown(self.region.origin)}"
        else:
            place = self.region.description
        raise ValueError(f"{shown(point)} is not a point of the {place}")
