"""From the cells of a mesh file to the geometry that is solved on."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.cells import Block, Kind
from tfspde.spde.space.domains.curved_edges import curved_outline
from tfspde.spde.space.domains.curved_faces import curved_body
from tfspde.spde.space.domains.flattening import flattened
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import MAX_COORDINATE, Mesh, connected_parts
from tfspde.spde.space.domains.mesh_checks import MEASURE_NAMES, checked_mesh, coincident
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.domains.refinement import max_cells
from tfspde.spde.space.domains.splitting import simplices


class Converted(NamedTuple):
    geometry: Mesh | Outline
    """An outline for a flat mesh with curved walls."""
    summary: str
    """The dimension, the cells and the size, with anything that was renamed or left out."""
    in_degrees: bool = False
    """Whether the file declares its coordinates to be longitude and latitude."""


def converted(points: Floats, blocks: list[Block]) -> Converted:
    """The domain that the cells of the highest dimension fill. The points have 3 coordinates."""
    blocks = [block for block in blocks if len(block.nodes) and block.kind.dimension]
    if not blocks:
        raise DomainError("it has no cells")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise DomainError("a cell names a point that the mesh does not have")
    dimension = max(block.kind.dimension for block in blocks)
    filling = _merged([block for block in blocks if block.kind.dimension == dimension])
    _refuse_too_many(sum(len(block.nodes) for block in filling), dimension)

    used = np.unique(np.concatenate([block.nodes.ravel() for block in filling]))
    if not (np.abs(points[used]) < MAX_COORDINATE).all():
        raise DomainError(f"its coordinates must be finite and below {MAX_COORDINATE:g}")
    if not np.ptp(points[used], axis=0).any():
        raise DomainError("all its points are the same")
    flat_points, renamed = flattened(points[used], dimension)
    filling = [block._replace(nodes=np.searchsorted(used, block.nodes)) for block in filling]
    geometry, curved = _geometry(flat_points, filling)

    measure, _ = geometry.measures
    size = f"{MEASURE_NAMES[dimension]} {measure:.6g}"
    # Pieces of a file may repeat each other's cells.
    remarks = [f"{dimension}D, {_counted(_joined(flat_points, filling))}, {size}"]
    if curved:
        remarks.append("its curved walls are followed")
    if renamed:
        remarks.append(renamed)
    if outside := _outside(points, blocks, geometry, used):
        remarks.append(f"left out, as outside it: {outside}")
    return Converted(geometry, "; ".join(remarks))


def _geometry(points: Floats, blocks: list[Block]) -> tuple[Mesh | Outline, bool]:
    """The checked geometry, and whether it has curved walls."""
    dimension = points.shape[1]
    all_simplices = all(block.kind.is_simplex for block in blocks)
    if all_simplices:
        straight = checked_mesh(points, np.concatenate([block.corners for block in blocks]))
        if dimension == 1 and straight.parts.max() > 0:
            raise DomainError("its line has gaps; solve each piece in a study of its own")
        if dimension == 1 or all(block.order == 1 for block in blocks):
            return straight, False

    blocks = _joined(points, blocks)
    points, cells = simplices(points, blocks)
    _refuse_too_many(len(cells), dimension)
    if not all_simplices:
        straight = checked_mesh(points, cells)
    # This one keeps the blocks' numbers of the points.
    unchecked = Mesh(points, np.unique(np.sort(cells, axis=1), axis=0))
    follow = curved_outline if dimension == 2 else curved_body
    curved = follow(unchecked, blocks)
    return curved or straight, curved is not None


def _merged(blocks: list[Block]) -> list[Block]:
    """One block for each kind and order, and for each number of nodes."""
    alike: dict[tuple[Kind, int, int], list[np.ndarray]] = {}
    for block in blocks:
        alike.setdefault((block.kind, block.order, block.nodes.shape[1]), []).append(block.nodes)
    return [Block(kind, np.concatenate(nodes), order) for (kind, order, _), nodes in alike.items()]


def _joined(points: Floats, blocks: list[Block]) -> list[Block]:
    """If the cells are in several parts, the blocks with one number for points that coincide."""
    if connected_parts(len(points), [block.nodes for block in blocks]).max() == 0:
        return blocks
    kept, groups = coincident(points)
    return [block._replace(nodes=kept[groups[block.nodes]]) for block in blocks]


def _refuse_too_many(count: int, dimension: int) -> None:
    if dimension > 1 and count > max_cells(dimension):
        name = "triangles" if dimension == 2 else "tetrahedra"
        raise DomainError(
            f"its cells make {count} {name} or more, and the limit is {max_cells(dimension)}; "
            "save a coarser mesh, which is refined as the modes need"
        )


def _outside(
    points: Floats, blocks: list[Block], geometry: Mesh | Outline, used: np.ndarray
) -> str:
    """Words for the cells of lower dimension that have a corner which no filling cell has."""
    from scipy.spatial import KDTree

    lower = [block for block in blocks if block.kind.dimension < geometry.dimension]
    if all(np.isin(block.corners, used).all() for block in lower):
        return ""
    tree = KDTree(points[used])
    strays = []
    for block in lower:
        distances, _ = tree.query(np.nan_to_num(points[block.corners]))
        strays.append(block._replace(nodes=block.nodes[distances.max(axis=1) > 0]))
    return _counted(strays)


def _counted(blocks: list[Block]) -> str:
    """The cells in words, as in "12 triangles and 1 quadrilateral"."""
    counts: Counter[tuple[str, str]] = Counter()
    for block in blocks:
        if len(block.nodes):
            different = np.unique(np.sort(block.corners, axis=1), axis=0)
            counts[block.kind.name, block.kind.plural] += len(different)
    words = [f"{n} {name if n == 1 else plural}" for (name, plural), n in counts.items()]
    return " and ".join(words)
