"""Straight tetrahedra that follow the curved walls of a body.

Each tetrahedron is taken as quadratic: an edge's bulge is the step from the middle of its chord to
the middle of its curve. It is divided along that shape as finely as can be afforded. The points on
the walls are then moved so that the flat facets cut off as much as they add.
"""

import contextlib
import itertools

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.cells import Block, node_count
from tfspde.spde.space.domains.curved_edges import STRAIGHT, along, edge_keys, edge_nodes
from tfspde.spde.space.domains.high_order_faces import true_places
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.mesh_checks import checked_mesh
from tfspde.spde.space.domains.refinement import affordable_cells

# Beyond this, flat facets are closer to the quadratic wall than that is to the true one.
_MAX_DIVISIONS = 4
# Facets whose normals differ by less than about 15° are one smooth wall, and not a crease.
_SMOOTH = 0.02
# Moves are rounded to this share of the size, so that every processor gets the same mesh.
_MOVE_UNIT = 2.0**-26


def curved_body(mesh: Mesh, blocks: list[Block]) -> Mesh | None:
    """A mesh that follows the blocks' curved walls, or None if all walls are flat.

    The given mesh has the blocks' cells as straight tetrahedra, and all their points.
    """
    bulges = _Bulges(mesh.points, blocks)
    walls = mesh.boundary
    size = np.ptp(mesh.points[walls.ravel()], axis=0).max()
    normals = _unit(_area_vectors(mesh.points[walls]))
    heights = (bulges.of(walls) * normals[:, None]).sum(axis=2)
    if np.abs(heights).max() <= STRAIGHT * size:
        return None
    divisions = min(int(np.cbrt(affordable_cells(3) / len(mesh.cells))), _MAX_DIVISIONS)
    if divisions > 1:
        # Thin cells at a curved wall can fold when they are divided.
        with contextlib.suppress(DomainError):
            return _followed(mesh, blocks, bulges, divisions, size)
    try:
        return _followed(mesh, blocks, bulges, 1, size)
    except DomainError as error:
        raise DomainError(
            f"its cells are too thin for the curve of its walls: {error}; mesh the walls finer"
        ) from None


class _Bulges:
    """The bulges of the blocks' edges, and of the diagonals of their four-sided faces."""

    def __init__(self, points: Floats, blocks: list[Block]) -> None:
        self._points = points
        ends = []
        vectors = []
        for block in blocks:
            edges = edge_nodes(points, block)
            middles = along(points[edges], np.array([0.5]))[:, :, 0]
            ends.append(edges[..., [0, -1]].reshape(-1, 2))
            vectors.append(middles.reshape(-1, 3) - points[ends[-1]].mean(axis=1))
            for face in block.kind.faces:
                if len(face) == 4:
                    corners = block.nodes[:, face]
                    centres = self._face_centres(block, face, middles)
                    ends += [corners[:, [0, 2]], corners[:, [1, 3]]]
                    vectors += self._diagonal_bulges(points[corners], centres)
        keys = edge_keys(np.concatenate(ends), len(points))
        self._keys, firsts = np.unique(keys, return_index=True)
        self._vectors = np.concatenate(vectors)[firsts]

    def _face_centres(self, block: Block, face: tuple[int, ...], middles: Floats) -> Floats:
        """The centre of this face of each cell: its node there, or else what its edges give."""
        sides = np.isin(block.kind.edges, face).all(axis=1)
        corners = self._points[block.nodes[:, face]]
        centres = middles[:, sides].sum(axis=1) / 2 - corners.sum(axis=1) / 4
        if block.order != 2 or block.nodes.shape[1] < node_count(block.kind, 2):
            return centres
        further_nodes = block.nodes[:, node_count(block.kind, 2, complete=False) :]
        candidates = self._points[further_nodes]
        nearest = ((candidates - centres[:, None]) ** 2).sum(axis=(0, 2)).argmin()
        return candidates[:, nearest]

    @staticmethod
    def _diagonal_bulges(corners: Floats, centres: Floats) -> list[Floats]:
        """Both diagonals bend across the face, to the height of its centre."""
        a, b, c, d = corners.swapaxes(0, 1)
        normals = _unit(np.cross(c - a, d - b))
        middles = [(a + c) / 2, (b + d) / 2]
        return [normals * ((centres - m) * normals).sum(axis=1, keepdims=True) for m in middles]

    def of(self, simplices: Integers) -> Floats:
        """For each pair of corners of these cells or facets; shape (simplices, pairs, 3)."""
        pairs = list(itertools.combinations(range(simplices.shape[1]), 2))
        keys = edge_keys(simplices[:, pairs], len(self._points))
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        known = self._keys[places] == keys
        return np.where(known[..., None], self._vectors[places], 0)


def _followed(
    mesh: Mesh, blocks: list[Block], bulges: _Bulges, divisions: int, size: float
) -> Mesh:
    """The mesh with each edge in so many pieces, and with its walls moved."""
    walls = mesh.boundary
    cell_corners = _divided(mesh.points, mesh.cells, bulges, divisions).reshape(-1, 3)
    wall_corners = _divided(mesh.points, walls, bulges, divisions).reshape(-1, 3)
    # Neighbours work out a shared point by the same sums, so it is the same to the last bit.
    every_corner = np.concatenate([cell_corners, wall_corners])
    points, numbers = np.unique(every_corner, axis=0, return_inverse=True)
    cells, facets = np.split(numbers.ravel(), [len(cell_corners)])

    # A quadratic wall's mean distance from a flat facet is the mean of its three bulges.
    gaps = bulges.of(walls).mean(axis=1).repeat(divisions**2, axis=0) / divisions**2
    # On a wall of higher order, it is measured at the middles of the facet's three edges.
    pieces = _pieces(2, divisions)
    middles = (pieces + np.roll(pieces, 1, axis=1)) / 2
    on_wall = true_places(mesh.points, blocks, walls, middles.reshape(-1, 3))
    measured = (on_wall.reshape(-1, 3, 3) - wall_corners.reshape(-1, 3, 3)).mean(axis=1)
    gaps = np.where(np.isnan(measured), gaps, measured)
    moves = _moves(points, facets.reshape(-1, 3), gaps)
    unit = _MOVE_UNIT * size
    return checked_mesh(points + unit * np.round(moves / unit), cells.reshape(-1, 4))


def _divided(points: Floats, simplices: Integers, bulges: _Bulges, divisions: int) -> Floats:
    """The corners of the pieces of each simplex; shape (simplices, pieces, corners, 3)."""
    corner_count = simplices.shape[1]
    shares = _pieces(corner_count - 1, divisions)[..., None]
    corners = np.zeros((len(simplices), *shares.shape[:2], 3))
    for n in range(corner_count):
        corners += shares[:, :, n] * points[simplices[:, n], None, None]
    pairs = itertools.combinations(range(corner_count), 2)
    for (m, n), bulge in zip(pairs, bulges.of(simplices).swapaxes(0, 1), strict=True):
        corners += 4 * shares[:, :, m] * shares[:, :, n] * bulge[:, None, None]
    return corners


def _pieces(dimension: int, divisions: int) -> Floats:
    """Freudenthal's division of a simplex, in barycentric coordinates: (pieces, corners, shares).

    The simplex is 1 ≥ x ≥ y ≥ z ≥ 0, and a piece is a walk of one step along each axis.
    """
    pieces = []
    for start in itertools.product(range(divisions), repeat=dimension):
        for steps in itertools.permutations(np.eye(dimension, dtype=int)):
            walk = np.cumsum([start, *steps], axis=0)
            shares = -np.diff(walk, axis=1, prepend=divisions, append=0)
            if shares.min() >= 0:
                pieces.append(shares / divisions)
    return np.array(pieces)


def _moves(points: Floats, facets: Integers, gaps: Floats) -> Floats:
    """For each point, the least move that shifts the facets around it by their gaps.

    Only the part of a gap across its facet counts, so that a crease stays sharp.
    """
    area_vectors = _area_vectors(points[facets])
    projections = area_vectors[:, :, None] * _unit(area_vectors)[:, None, :]
    matrices = np.zeros((len(points), 3, 3))
    targets = np.zeros((len(points), 3, 1))
    np.add.at(matrices, facets, projections[:, None])
    np.add.at(targets, facets, (projections @ gaps[:, :, None])[:, None])
    return (np.linalg.pinv(matrices, rcond=_SMOOTH, hermitian=True) @ targets)[:, :, 0]


def _area_vectors(triangles: Floats) -> Floats:
    """Normals whose length is twice the area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])


def _unit(vectors: Floats) -> Floats:
    """The vectors with length 1. One of length 0 stays as it is."""
    lengths = np.sqrt((vectors**2).sum(axis=-1, keepdims=True))
    return vectors / np.where(lengths > 0, lengths, 1)
