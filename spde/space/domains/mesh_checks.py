"""Checking that segments, triangles or tetrahedra fill a domain once, with no wall inside it."""

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Facets, Mesh, connected_parts, distinct_rows

MEASURE_NAMES = {1: "length", 2: "area", 3: "volume"}
# Points coincide if they are closer than this share of the mesh's size.
_COINCIDENT = 1e-10
# A cell is flat if its volume is below this share of that of a cube with its diameter.
_FLAT = 1e-12
# Beyond a wall by this share of its cell's height, there must be no cell.
_BEYOND = 1e-5
_JOINING = (
    '. Merge its duplicate points, by "Coherence Mesh" in Gmsh or vtkStaticCleanUnstructuredGrid, '
    "or mesh its parts together, after BooleanFragments in Gmsh"
)


def checked_mesh(points: Floats, cells: Integers) -> Mesh:
    """The mesh of these cells, which may repeat. Parts are joined where their points coincide."""
    mesh = Mesh.of(points, np.unique(np.sort(cells, axis=1), axis=0))
    flat = mesh.volumes <= _FLAT * mesh.diameters**mesh.dimension
    _refuse_at(mesh.points[mesh.cells[flat]], f"a cell has no {MEASURE_NAMES[mesh.dimension]}")
    if mesh.parts.max() > 0:
        # Some programs give each cell, or each part, points of its own.
        kept, renumbering = coincident(mesh.points)
        mesh = Mesh.of(mesh.points[kept], renumbering[mesh.cells])
        different, _ = distinct_rows(mesh.cells)
        mesh = Mesh(mesh.points, mesh.cells[different])
    _refuse_overlaps(mesh)
    _refuse_inner_walls(mesh)
    return mesh


def coincident(points: Floats) -> tuple[Integers, Integers]:
    """One point of each group that coincides, and for each point the number of its group."""
    from scipy.spatial import KDTree

    tolerance = _COINCIDENT * np.ptp(points, axis=0).max()
    rounded = np.round(points / tolerance)
    _, kept, groups = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    # Two points may be close, and yet be rounded apart.
    close = KDTree(points[kept]).query_pairs(tolerance, output_type="ndarray")
    joined = connected_parts(len(kept), [close])
    _, firsts = np.unique(joined, return_index=True)
    return kept[firsts], joined[groups.ravel()]


def _refuse_overlaps(mesh: Mesh) -> None:
    """At most two cells may share a facet, and they must lie on its two sides."""
    facets = mesh.facets
    _refuse_at(mesh.points[facets.corners[facets.sharing > 2]], "cells overlap")
    shared = facets.where(facets.sharing == 2)
    corners = mesh.points[shared.corners]
    sides = np.sign(np.linalg.det(corners - _opposite_points(mesh, shared)[:, None]))
    folded = sides[0::2] == sides[1::2]
    _refuse_at(corners[0::2][folded], "cells overlap, as one is turned inside out,")


def _refuse_inner_walls(mesh: Mesh) -> None:
    corners = mesh.points[mesh.boundary]
    centres = corners.mean(axis=1)
    beyond = centres + _BEYOND * (centres - _opposite_points(mesh, mesh.walls))
    _refuse_at(
        corners[mesh.contains(beyond)],
        "cells overlap or touch without sharing their corners, which would be a wall inside it,",
        _JOINING,
    )


def _opposite_points(mesh: Mesh, facets: Facets) -> Floats:
    return mesh.points[mesh.cells[facets.cells, facets.opposite]]


def _refuse_at(culprits: Floats, reason: str, advice: str = "") -> None:
    """Raise if there are any of these cells or facets, which are given by their corners."""
    if len(culprits):
        place = ", ".join(f"{x:.6g}" for x in culprits[0].mean(axis=0))
        raise DomainError(f"{reason} near ({place}){advice}")
