"""What an outline's reader gives, and how rings that stand alone become polygons."""

from dataclasses import dataclass, field

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.outline import Outline, refuse_if_invalid


@dataclass
class Figures:
    polygons: list[list[Floats]] = field(default_factory=list)
    """For each, its outer ring and then its holes."""
    lines: list[Floats] = field(default_factory=list)
    """Rings that do not say whether they are holes."""
    in_degrees: bool = False
    """Whether the file declares its coordinates to be longitude and latitude."""


def nested(rings: list[Floats]) -> list[list[Floats]]:
    """The rings as polygons. One within an odd number of others is a hole in the smallest."""
    if len(rings) < 2:
        return [[ring] for ring in rings]
    shapely = library("shapely")
    areas = [Outline.of([[ring]]).shape for ring in rings]
    for area in areas:
        refuse_if_invalid(area)
    tree = shapely.STRtree(areas)
    if tree.query(areas, "overlaps").size:
        raise DomainError("two of its rings cross")
    outer, inner = tree.query(areas, "contains_properly")
    if len(outer) + len(areas) != tree.query(areas, "contains").shape[1]:
        raise DomainError("a hole touches the boundary, or a ring is given twice")
    depths = np.bincount(inner, minlength=len(rings))
    parts = {n: [rings[n]] for n in np.flatnonzero(depths % 2 == 0)}
    for around, within in zip(outer, inner, strict=True):
        if around in parts and depths[within] == depths[around] + 1:
            parts[around].append(rings[within])
    return list(parts.values())
