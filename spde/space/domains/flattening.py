"""Giving a flat mesh two coordinates, and a straight line one, wherever they lie in space."""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.interface import SPACE_NAMES

# A mesh is flat up to this share of its size, which allows for files with six digits.
_FLAT = 1e-5
_NOT_FLAT = {
    1: "it has only segments, and they are not on one straight line; mesh the area that they bound",
    2: "its cells are a surface that does not lie in one plane; for a body, mesh its volume",
}
_GROUPS = "If there are physical groups, Gmsh saves only their cells, unless Mesh.SaveAll = 1"


def flattened(points: Floats, dimension: int) -> tuple[Floats, str]:
    """Points in space with only so many coordinates, and words for any that were renamed."""
    extents = np.ptp(points, axis=0)
    tolerance = _FLAT * extents.max()
    widest_first = np.argsort(-extents, kind="stable")
    if (extents[widest_first[dimension:]] <= tolerance).all():
        axes = np.sort(widest_first[:dimension])
        renamed = [
            f"{SPACE_NAMES[new]} is the file's {SPACE_NAMES[old]}"
            for new, old in enumerate(axes)
            if new != old
        ]
        return points[:, axes], " and ".join(renamed)

    directions = _directions(points, dimension)
    coordinates = (points[:, None] * directions).sum(axis=2)
    off_plane = points - (coordinates[:, :, None] * directions).sum(axis=1)
    if np.ptp(off_plane, axis=0).max() > tolerance:
        raise DomainError(f"{_NOT_FLAT[dimension]}. {_GROUPS}")
    turned = []
    for name, direction in zip(SPACE_NAMES, directions, strict=False):
        components = ", ".join(f"{x:.6g}" for x in direction.round(9) + 0.0)
        turned.append(f"{name} runs along ({components})")
    return coordinates, " and ".join(turned)


def _directions(points: Floats, dimension: int) -> Floats:
    """Orthonormal rows in the points' line or plane. The first is as near the x-axis as can be."""
    offsets = points - points[0]
    along = _longest(offsets)
    if dimension == 1:
        leading = along[np.abs(along) > _FLAT][0]
        return np.array([along * np.sign(leading)])
    normal = _longest(np.cross(along, offsets))
    last = normal[np.abs(normal) > _FLAT][-1]
    normal *= np.sign(last)
    first = _longest(np.array([[1, 0, 0] - normal[0] * normal]))
    return np.array([first, np.cross(normal, first)])


def _longest(vectors: Floats) -> Floats:
    """The direction of the longest of these vectors."""
    lengths = np.sqrt((vectors**2).sum(axis=1))
    if lengths.max() == 0:
        raise DomainError("its cells have no area")
    return vectors[lengths.argmax()] / lengths.max()
