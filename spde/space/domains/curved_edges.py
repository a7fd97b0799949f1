"""The edges of cells of higher order, and the outline that they give a flat mesh."""

import math

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.cells import Block
from tfspde.spde.space.domains.mesh import Mesh
from tfspde.spde.space.domains.outline import Outline

STRAIGHT = 1e-6
"""A wall is straight if it bends by less than this share of the mesh's size, as float32 may."""
# A curve becomes segments that turn by this angle. With the curve's own area, such a polygon
# changes an eigenvalue by about a fiftieth of the angle's cube, which is 1e-6.
_TURN = 0.04
# An edge that turns by less than this stays one segment, which loses a share of turn²/6.
_SLIGHT_TURN = 0.003
# So many segments stand for the curve itself when its area and its turn are measured.
_FINE = 256


def edge_nodes(points: Floats, block: Block) -> Integers:
    """The nodes along each edge, from corner to corner; shape (cells, edges, order + 1).

    Formats number these differently. They are matched with their places on straight edges, by
    the assignment that leaves the least squared distance over the whole block.
    """
    from scipy.optimize import linear_sum_assignment

    ends = block.nodes[:, block.kind.edges]
    if block.order == 1:
        return ends
    shares = np.arange(1, block.order)[:, None] / block.order
    starts = points[ends[..., :1]]
    places = starts + shares * (points[ends[..., 1:]] - starts)
    places = places.reshape(len(ends), -1, points.shape[1])
    nodes = block.nodes[:, block.kind.corners :][:, : places.shape[1]]

    origins = points[block.nodes[:, :1]]
    # The sum of squared distances is least where the sum of these products is greatest.
    products = np.einsum("cpx,cnx->pn", places - origins, points[nodes] - origins)
    _, columns = linear_sum_assignment(products, maximize=True)
    inner = nodes[:, columns].reshape(*ends.shape[:2], -1)
    return np.concatenate([ends[..., :1], inner, ends[..., 1:]], axis=2)


def along(nodes: Floats, shares: Floats) -> Floats:
    """The polynomial curve through nodes (..., order + 1, axes) at these shares of its way."""
    knots = np.linspace(0, 1, nodes.shape[-2])
    curve = np.zeros((*nodes.shape[:-2], len(shares), nodes.shape[-1]))
    for number, knot in enumerate(knots):
        others = np.delete(knots, number)
        weights = np.prod((shares[:, None] - others) / (knot - others), axis=1)
        curve += weights[:, None] * nodes[..., number, None, :]
    return curve


def edge_keys(ends: Integers, point_count: int) -> Integers:
    """One number for each pair of points (..., 2), whichever of the two comes first."""
    return ends.min(axis=-1) * point_count + ends.max(axis=-1)


def curved_outline(mesh: Mesh, blocks: list[Block]) -> Outline | None:
    """The outline of a flat mesh along its curved edges, or None if all walls are straight.

    The mesh has the blocks' cells with straight edges, and all their points.
    """
    points = mesh.points
    walls = mesh.boundary
    wall_keys = edge_keys(walls, len(points))
    tolerance = STRAIGHT * np.ptp(points[walls.ravel()], axis=0).max()
    curves = {}
    for block in blocks:
        if block.order == 1:
            continue
        edges = edge_nodes(points, block).reshape(-1, block.order + 1)
        keys = edge_keys(edges[:, [0, -1]], len(points))
        on_wall = np.isin(keys, wall_keys)
        for key, nodes in zip(keys[on_wall], points[edges[on_wall]], strict=True):
            if np.abs(_heights(nodes)).max() > tolerance:
                curves[key] = _polyline(nodes)
    if not curves:
        return None
    lines = [curves.get(key, points[wall]) for key, wall in zip(wall_keys, walls, strict=True)]
    return Outline.enclosed_by(lines)


def _polyline(nodes: Floats) -> Floats:
    """Segments along a curved edge, which enclose the same area with its chord."""
    fine = along(nodes, np.linspace(0, 1, _FINE + 1))
    steps = np.diff(fine[:, 0] + 1j * fine[:, 1])
    turn = np.abs(np.angle(steps[1:] * steps[:-1].conj())).sum()
    if turn < _SLIGHT_TURN:
        return nodes[[0, -1]]
    pieces = max(math.ceil(turn / _TURN), 2)
    line = along(nodes, np.linspace(0, 1, pieces + 1))
    line[[0, -1]] = nodes[[0, -1]]

    # The area is linear in a shift of the inner vertices across the chord.
    tangent, normal = _frame(nodes)
    distances = ((line - line[0]) * tangent).sum(axis=1)
    area_a_shift = (distances[-1] + distances[-2] - distances[1]) / 2
    line[1:-1] += normal * (_area_over_chord(fine) - _area_over_chord(line)) / area_a_shift
    return line


def _frame(line: Floats) -> tuple[Floats, Floats]:
    """Unit vectors along a line's chord, and across it."""
    dx, dy = line[-1] - line[0]
    length = math.sqrt(dx * dx + dy * dy)
    return np.array([dx, dy]) / length, np.array([-dy, dx]) / length


def _heights(line: Floats) -> Floats:
    """How far each vertex of a line lies to the left of its chord."""
    _, normal = _frame(line)
    return ((line - line[0]) * normal).sum(axis=1)


def _area_over_chord(line: Floats) -> float:
    tangent, _ = _frame(line)
    distances = ((line - line[0]) * tangent).sum(axis=1)
    return float(np.trapezoid(_heights(line), distances))
