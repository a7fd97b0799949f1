"""The mesh and the degree that resolve a number of eigenfunctions.

With elements of degree p and size h, an eigenvalue k² is too large by a share of about C (kh)^2p.
At a corner of angle ω eigenfunctions behave as r^(π/ω), and the cells there must be far smaller.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.elements import DEGREES, Elements, refined
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.polygon import Polygon

# The errors that are aimed at: of the first 25 eigenvalues, and of all.
_FIRST, _FIRST_ERROR, _ERROR = 25, 3e-7, 3e-5
# C for each degree, with h the side of equilateral triangles, and the same for a corner. Measured.
_CONSTANTS, _CORNER_CONSTANT = {2: 5.5e-4, 3: 3e-6, 4: 1e-8}, 0.01
# By dimension: up to how many unknowns a mesh is refined, and how many a given one may have.
_AFFORDABLE, _MAX_UNKNOWNS = {2: 80_000, 3: 20_000}, {2: 250_000, 3: 60_000}


def wavenumber(volume: float, surface: float, dimension: int, count: int) -> float:
    """Of the last of so many Dirichlet eigenfunctions, by Weyl's law with its boundary term."""
    if dimension == 2:
        return float(np.roots([volume, -surface, -4 * np.pi * count]).real.max())
    return float(np.roots([volume / (6 * np.pi**2), -surface / (16 * np.pi), 0, -count]).real.max())


def unknown_count(mesh: Mesh, degree: int) -> float:
    """Roughly."""
    return len(mesh.cells) * degree**mesh.dimension / (2 if mesh.dimension == 2 else 5.5)


def refuse_too_fine(mesh: Mesh) -> None:
    limit = _MAX_UNKNOWNS[mesh.dimension]
    if (count := unknown_count(mesh, 2)) > limit:
        most = int(len(mesh.cells) * limit / count)
        raise DomainError(f"its mesh has {len(mesh.cells)} cells; the limit is {most}")


def elements_for(region: Polygon | Mesh, count: int) -> Elements:
    dimension = region.dimension
    volume, surface = region.measures
    first, last = (wavenumber(volume, surface, dimension, n) for n in (_FIRST, max(count, _FIRST)))
    aims = [(first, _FIRST_ERROR), (last, _ERROR)]

    def size_for(degree: int) -> float:
        return min((error / _CONSTANTS[degree]) ** (0.5 / degree) / k for k, error in aims)

    mesh = region.mesh(size_for(4)) if isinstance(region, Polygon) else region
    refuse_too_fine(mesh)
    affordable = [p for p in DEGREES[dimension] if unknown_count(mesh, p) <= _AFFORDABLE[dimension]]
    enough = (p for p in affordable if mesh.diameters.max() <= size_for(p))
    degree = next(enough, max(affordable, default=2))
    corners, smallest = _corners(mesh, aims) if dimension == 2 else (mesh.points[:0], np.empty(0))
    while True:
        wanted = np.full(len(mesh.cells), size_for(degree) * 1.55)
        for corner, size in zip(corners, smallest, strict=True):
            distances = np.linalg.norm(mesh.points - corner, axis=1)[mesh.cells].min(axis=1)
            wanted = np.minimum(wanted, np.maximum(size, degree / 2 * distances))
        if not len(marked := np.flatnonzero(mesh.diameters > wanted)):
            break
        finer = refined(mesh, marked if dimension == 2 else None)
        if unknown_count(finer, degree) > max(_AFFORDABLE[dimension], 40 * count):
            break
        mesh = finer
    return Elements(mesh, degree)


def _corners(mesh: Mesh, aims: list[tuple[float, float]]) -> tuple[Floats, Floats]:
    """Those that need cells smaller than their present ones, and the size that each needs."""
    angles, present = np.zeros((2, len(mesh.points)))
    for n in range(3):
        corner, a, b = np.roll(mesh.cells, n, axis=1).T
        sides = (mesh.points[[a, b]] - mesh.points[corner]) @ np.array([1, 1j])
        np.add.at(angles, corner, np.abs(np.angle(sides[0] / sides[1])))
        np.maximum.at(present, corner, mesh.diameters)
    on_wall = np.unique(mesh.boundary)
    powers = np.minimum(np.pi / angles[on_wall], 4)
    # Where π/ω is whole, the eigenfunctions are smooth.
    strengths = _CORNER_CONSTANT * (np.sin(np.pi * powers) / np.pi) ** 2 + 1e-300
    sizes = np.min([(error / strengths) ** (0.5 / powers) / k for k, error in aims], axis=0)
    sizes = np.maximum(sizes, 1e-9 * math.hypot(*np.abs(mesh.points).max(axis=0)))
    needy = sizes < present[on_wall]
    return mesh.points[on_wall[needy]], sizes[needy]
