"""A mesh or an outline that comes from outside the study, and is known by its digest."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.mesh import MAX_MODES, Mesh
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.interface import Bounds


@dataclass(frozen=True)
class GivenMesh:
    """A store gives the name, the digest and the bounds without reading the mesh itself."""

    name: str = field(compare=False)
    digest: str
    bounds: Bounds
    mesh: Mesh | None = field(default=None, compare=False, repr=False)
    """Cells that fill the domain, or the segments around it. None if it is not at hand."""
    shape: str = field(default="mesh", compare=False, repr=False)
    """The study's `shape`: "mesh" or "polygon"."""
    summary: str = field(default="", compare=False, repr=False)
    """What its file held, in words. Empty if it comes from a store."""
    in_degrees: bool = field(default=False, compare=False, repr=False)
    """Whether its file declared longitude and latitude. False if it comes from a store."""

    @classmethod
    def of(
        cls,
        name: str,
        geometry: Mesh | Outline,
        shape: str,
        summary: str,
        in_degrees: bool = False,
    ) -> "GivenMesh":
        mesh = geometry.segments if isinstance(geometry, Outline) else geometry
        return cls(name, mesh.digest, mesh.bounds, mesh, shape, summary, in_degrees)

    @functools.cached_property
    def geometry(self) -> Mesh | Outline | None:
        if self.mesh is not None and self.mesh.cells.shape[1] == self.dimension:
            return Outline.of_segments(self.mesh)
        return self.mesh

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def max_modes(self) -> int:
        return MAX_MODES[self.dimension]

    @property
    def description(self) -> str:
        return f"{self.shape} {self.name}"

    @property
    def settings(self) -> dict[str, Any]:
        return {"shape": self.shape, "file": self}

    def contains(self, points: Floats) -> np.ndarray:
        """Without the mesh, the bounds decide. It was asked itself when its store was made."""
        if self.geometry is not None:
            return self.geometry.contains(points)
        lows, highs = np.transpose(self.bounds)
        margin = 1e-9 * (highs - lows)
        return ((lows - margin <= points) & (points <= highs + margin)).all(axis=1)
