"""Splitting cells of any kind into triangles or tetrahedra, so that neighbours still fit."""

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.cells import QUADRILATERAL, Block, Kind
from tfspde.spde.space.domains.mesh import distinct_rows
from tfspde.spde.space.domains.mesher import triangles_within

# A tetrahedron with less than this share of its cell's volume is a sliver.
_SLIVER = 1e-2


def simplices(points: Floats, blocks: list[Block]) -> tuple[Floats, Integers]:
    """The points, with some added at the end, and the simplices between the blocks' corners."""
    pieces = []
    for block in blocks:
        # Gmsh repeats a cell for each group that it is in.
        different, _ = distinct_rows(np.sort(block.corners, axis=1))
        corners = block.corners[different]
        if block.kind.is_simplex:
            pieces.append(corners)
        elif block.kind == QUADRILATERAL:
            pieces.append(_halves(points, corners))
        elif block.kind.dimension == 2:
            pieces += [cell[triangles_within(points[cell])] for cell in corners]
        else:
            points, tetrahedra = _cones(points, corners, block.kind)
            pieces.append(tetrahedra)
    return points, np.concatenate(pieces)


def _halves(points: Floats, corners: Integers) -> Integers:
    """Each quadrilateral, cut along the diagonal that leaves the smaller triangle larger."""
    choices = corners[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    first = points[choices[..., 1]] - points[choices[..., 0]]
    second = points[choices[..., 2]] - points[choices[..., 0]]
    areas = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    # Where a quadrilateral is not convex, one diagonal gives a triangle of the wrong sense.
    areas *= np.sign(areas.sum(axis=2, keepdims=True))
    best = areas.min(axis=2).argmax(axis=1)
    triangles = choices[np.arange(len(corners)), best].reshape(-1, 3)
    return triangles[~_collapsed(triangles)]


def _cones(points: Floats, corners: Integers, kind: Kind) -> tuple[Floats, Integers]:
    """Tetrahedra from each cell's lowest-numbered corner to the faces that do not touch it.

    A cell that is too distorted for that gets a point at its centre, which serves as the apex.
    """
    triangles = _face_triangles(corners, kind)
    proper = ~_collapsed(triangles)
    apexes = corners.min(axis=1)
    used = proper & (triangles != apexes[:, None, None]).all(axis=2)

    a, b, c = np.moveaxis(points[triangles] - points[apexes, None, None], 2, 0)
    volumes = (np.cross(a, b) * c).sum(axis=2)
    totals = volumes.sum(axis=1, keepdims=True)
    slivers = volumes * np.sign(totals) < _SLIVER * np.abs(totals)
    distorted = (used & slivers).any(axis=1)

    apexes[distorted] = len(points) + np.arange(distorted.sum())
    used[distorted] = proper[distorted]
    centres = points[corners[distorted]].mean(axis=1)
    tetrahedra = np.column_stack([apexes.repeat(used.sum(axis=1)), triangles[used]])
    return np.concatenate([points, centres]), tetrahedra


def _face_triangles(corners: Integers, kind: Kind) -> Integers:
    """The cells' surfaces; shape (cells, triangles, 3).

    A quadrilateral is cut through its lowest-numbered corner, on which its two cells agree.
    """
    triangles = []
    for face in kind.faces:
        around = corners[:, face]
        if len(face) == 3:
            triangles.append(around)
            continue
        from_lowest = (around.argmin(axis=1)[:, None] + np.arange(4)) % 4
        around = np.take_along_axis(around, from_lowest, axis=1)
        triangles += [around[:, [0, 1, 2]], around[:, [0, 2, 3]]]
    return np.stack(triangles, axis=1)


def _collapsed(triangles: Integers) -> np.ndarray:
    """Which name a corner twice, as when a wedge is written as a hexahedron."""
    return (triangles == np.roll(triangles, 1, axis=-1)).any(axis=-1)
