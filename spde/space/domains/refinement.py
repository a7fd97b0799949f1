"""The mesh and the degree that resolve a number of eigenfunctions.

With elements of degree p and size h, an eigenvalue k² is too large by a share of about C (kh)^2p.
At a corner of angle ω eigenfunctions behave as r^(π/ω), and the cells there must be far smaller.
"""

import math
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.elements import DEGREES, Elements, refined
from tfspde.spde.space.domains.libraries import DomainError, library
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.outline import Outline
from tfspde.spde.space.domains.progress import report

# The relative errors that are aimed at: of the first few eigenvalues, and of all.
_FIRST_FEW = 25
_ERROR_OF_THE_FIRST = 3e-7
_ERROR_OF_ALL = 3e-5
# C for each degree, with h the side of equilateral triangles, and the same for a corner. Measured.
_CONSTANTS = {2: 5.5e-4, 3: 3e-6, 4: 1e-8}
_CORNER_CONSTANT = 0.01
# Dividing a cell halves it, so it is divided only if it is this much longer than it should be.
_SLACK = 1.55
# By dimension: up to how many unknowns a mesh is refined, and how many a given one may have.
_AFFORDABLE = {2: 80_000, 3: 20_000}
_MAX_UNKNOWNS = {2: 250_000, 3: 60_000}
# However many that is, it may be refined to so many unknowns for each eigenfunction.
_UNKNOWNS_A_FUNCTION = {2: 50, 3: 40}
# By dimension: the cells for each point, in a large mesh.
_CELLS_A_POINT = {2: 2, 3: 5.5}
# The mesh of a rough outline has at least so many cells for each vertex.
_CELLS_A_VERTEX = 4
# Rounding spoils cells that are smaller than this share of their coordinates.
_SMALLEST_CELL = 1e-9
# A triangle is stretched if its diameter is more than so many times its height.
_STRETCHED = 20
# If such triangles cover this share of the area, and must be divided, a new mesh is cheaper.
_STRETCHED_SHARE = 0.25
# Under Dirichlet conditions, the gaps between a longer strip's eigenvalues near their errors.
_LONGEST_STRIP = 800


class Aim(NamedTuple):
    """The relative error that the eigenvalue of this wavenumber may have."""

    wavenumber: float
    error: float


def wavenumber(volume: float, surface: float, dimension: int, count: int) -> float:
    """The k of the last of so many Dirichlet eigenfunctions, by Weyl's law with its boundary term.

    The law is count = (Vk² - Sk)/4π in 2D, and Vk³/6π² - Sk²/16π in 3D.
    """
    if dimension == 2:
        polynomial = [volume, -surface, -4 * np.pi * count]
    else:
        polynomial = [volume / (6 * np.pi**2), -surface / (16 * np.pi), 0, -count]
    return float(np.roots(polynomial).real.max())


def unknown_count(mesh: Mesh, degree: int) -> float:
    """About how many unknowns elements of this degree have on the mesh."""
    return len(mesh.cells) * degree**mesh.dimension / _CELLS_A_POINT[mesh.dimension]


def max_cells(dimension: int) -> int:
    """The most triangles or tetrahedra that a mesh may have."""
    return int(_MAX_UNKNOWNS[dimension] * _CELLS_A_POINT[dimension] / 2**dimension)


def affordable_cells(dimension: int) -> int:
    """Up to how many cells a mesh with elements of degree 2 is refined."""
    return int(_AFFORDABLE[dimension] * _CELLS_A_POINT[dimension] / 2**dimension)


def shortest_wavelength(outline: Outline, count: int) -> float:
    """That of the last eigenfunction which the mesh must resolve, going by the area alone."""
    area, _ = outline.measures
    return 2 * np.pi / wavenumber(area, 0, 2, max(count, _FIRST_FEW))


def is_stretched(mesh: Outline | Mesh, count: int) -> bool:
    """Whether it is a flat mesh with so many long thin cells that dividing them is a waste."""
    if not isinstance(mesh, Mesh) or mesh.dimension != 2:
        return False
    heights = 2 * mesh.volumes / mesh.diameters
    too_long = mesh.diameters > _SLACK * _cell_size(_aims(mesh, count), degree=4)
    stretched = too_long & (mesh.diameters > _STRETCHED * heights)
    return bool(mesh.volumes[stretched].sum() > _STRETCHED_SHARE * mesh.volumes.sum())


def slenderness(geometry: Outline | Mesh) -> tuple[float, float]:
    """If it were an even strip or plate: its width, and its extent as a multiple of that."""
    volume, surface = geometry.measures
    width = 2 * volume / surface
    return width, (volume / width) ** (1 / (geometry.dimension - 1)) / width


def refuse_thin_strip(geometry: Outline | Mesh) -> None:
    """Raise for a flat domain that is far longer than wide, and nowhere much wider."""
    width, ratio = slenderness(geometry)
    if geometry.dimension != 2 or ratio <= _LONGEST_STRIP:
        return
    outline = geometry if isinstance(geometry, Outline) else outline_of(geometry)
    # The lowest functions gather where a strip is wider, and there their eigenvalues are apart.
    if outline.shape.buffer(-0.55 * width).is_empty:
        raise DomainError(
            f"it is a strip about {ratio:.0f} times longer than wide, whose lowest eigenvalues "
            "lie too close together to be told apart; take a box, or fewer dimensions"
        )


def outline_of(mesh: Mesh) -> Outline:
    """The walls of a flat mesh, without the vertices at which they run straight on."""
    outline = Outline.enclosed_by(mesh.points[mesh.boundary])
    rounding = 1e-12 * np.abs(mesh.points).max()
    return Outline.of_shape(library("shapely").simplify(outline.shape, rounding))


def elements_for(geometry: Outline | Mesh, count: int, least_error: float = 0) -> Elements:
    """Elements that resolve the first `count` eigenfunctions, as far as can be afforded.

    No error below `least_error` is aimed at.
    """
    aims = [Aim(k, max(error, least_error)) for k, error in _aims(geometry, count)]
    mesh = _first_mesh(geometry, aims) if isinstance(geometry, Outline) else geometry
    _refuse_too_many(len(mesh.cells), mesh.dimension)
    budget = max(_AFFORDABLE[mesh.dimension], _UNKNOWNS_A_FUNCTION[mesh.dimension] * count)
    degree = _degree(mesh, aims, budget)
    return Elements(_graded(mesh, aims, degree, budget), degree)


def _first_mesh(outline: Outline, aims: list[Aim]) -> Mesh:
    spacing = _cell_size(aims, degree=4)
    _, perimeter = outline.measures
    # This much is known before any cell is made.
    least_cells = max(int(perimeter / spacing), _CELLS_A_VERTEX * outline.vertex_count)
    _refuse_too_many(least_cells, dimension=2)
    return outline.mesh(spacing)


def _refuse_too_many(cells: int, dimension: int) -> None:
    if cells > max_cells(dimension):
        raise DomainError(
            f"it is so thin or so intricate that its mesh needs {cells} cells or more, and the "
            f"limit is {max_cells(dimension)}; take a box, fewer dimensions or a simpler outline"
        )


def _aims(geometry: Outline | Mesh, count: int) -> list[Aim]:
    volume, surface = geometry.measures
    first = wavenumber(volume, surface, geometry.dimension, _FIRST_FEW)
    last = wavenumber(volume, surface, geometry.dimension, max(count, _FIRST_FEW))
    return [Aim(first, _ERROR_OF_THE_FIRST), Aim(last, _ERROR_OF_ALL)]


def _cell_size(aims: list[Aim], degree: int) -> float:
    """The largest h for which C (kh)^2p meets every aim."""
    return min((aim.error / _CONSTANTS[degree]) ** (0.5 / degree) / aim.wavenumber for aim in aims)


def _degree(mesh: Mesh, aims: list[Aim], budget: int) -> int:
    """The lowest degree that meets the aims on this mesh, or else the highest affordable one."""
    chosen = 2
    for degree in DEGREES[mesh.dimension]:
        if unknown_count(mesh, degree) > budget:
            break
        chosen = degree
        if mesh.diameters.max() <= _cell_size(aims, degree):
            break
    return chosen


def _graded(mesh: Mesh, aims: list[Aim], degree: int, budget: int) -> Mesh:
    """The mesh, refined until its cells are small enough or the unknowns would pass the budget."""
    corners = _singular_corners(mesh, aims) if mesh.dimension == 2 else []
    while unknown_count(mesh, degree) < budget:
        report(f"refining a mesh of {len(mesh.cells)} cells")
        wanted = np.full(len(mesh.cells), _cell_size(aims, degree) * _SLACK)
        for corner, smallest in corners:
            distances = np.linalg.norm(mesh.points - corner, axis=1)[mesh.cells].min(axis=1)
            wanted = np.minimum(wanted, np.maximum(smallest, degree / 2 * distances))
        too_large = np.flatnonzero(mesh.diameters > wanted)
        if not len(too_large):
            break
        finer = refined(mesh, too_large) if mesh.dimension == 2 else refined(mesh)
        if unknown_count(finer, degree) > budget:
            break
        mesh = finer
    return mesh


def _singular_corners(mesh: Mesh, aims: list[Aim]) -> list[tuple[Floats, float]]:
    """The corners that need smaller cells than they have, each with the size that it needs."""
    on_wall = np.unique(mesh.boundary)
    # A power above the highest degree limits nothing.
    powers = np.minimum(np.pi / _inner_angles(mesh)[on_wall], max(DEGREES[2]))
    # Where π/ω is whole, the eigenfunctions are smooth. The tiny term avoids dividing by zero.
    strengths = _CORNER_CONSTANT * (np.sin(np.pi * powers) / np.pi) ** 2 + 1e-300
    sizes_by_aim = [(aim.error / strengths) ** (0.5 / powers) / aim.wavenumber for aim in aims]
    reach = math.hypot(*np.abs(mesh.points).max(axis=0))
    sizes = np.maximum(np.min(sizes_by_aim, axis=0), _SMALLEST_CELL * reach)

    present = np.zeros(len(mesh.points))
    np.maximum.at(present, mesh.cells, mesh.diameters[:, None])
    needy = sizes < present[on_wall]
    return list(zip(mesh.points[on_wall[needy]], sizes[needy], strict=True))


def _inner_angles(mesh: Mesh) -> Floats:
    """For each point, the sum of the angles that its triangles have there."""
    places = mesh.points[:, 0] + 1j * mesh.points[:, 1]
    angles = np.zeros(len(places))
    for turn in range(3):
        corner, left, right = np.roll(mesh.cells, turn, axis=1).T
        ratios = (places[left] - places[corner]) / (places[right] - places[corner])
        np.add.at(angles, corner, np.abs(np.angle(ratios)))
    return angles
