"""Where the walls of a body truly lie, if its cells are of a higher order than the second."""

import itertools

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.cells import Block, node_count
from tfspde.spde.space.domains.curved_edges import edge_nodes

# A face has the coordinates u and v. These are those of its corners, by their number.
_CORNER_PLACES = {3: ((0, 0), (1, 0), (0, 1)), 4: ((0, 0), (1, 0), (1, 1), (0, 1))}


def true_places(points: Floats, blocks: list[Block], walls: Integers, shares: Floats) -> Floats:
    """Barycentric places (places, 3) on each wall, in space; shape (walls, places, 3).

    They are NaN on a wall whose cell is of order 1 or 2, or has no nodes within its faces.
    """
    wall_numbers = {tuple(wall): number for number, wall in enumerate(walls.tolist())}
    places = np.full((len(walls), len(shares), 3), np.nan)
    for block in blocks:
        if block.order <= 2 or block.nodes.shape[1] < node_count(block.kind, block.order):
            continue
        for face in block.kind.faces:
            lattice, coefficients = _face_polynomials(points, block, face)
            corner_places = np.array(_CORNER_PLACES[len(face)])
            for cell, corners in enumerate(block.nodes[:, face]):
                # A wall is a face or half of one, with its corners in rising order.
                for triple in map(list, itertools.combinations(np.argsort(corners), 3)):
                    number = wall_numbers.get(tuple(corners[triple].tolist()))
                    if number is not None:
                        terms = _terms(shares @ corner_places[triple], lattice)
                        places[number] = terms @ coefficients[cell]
    return places


def _face_polynomials(
    points: Floats, block: Block, face: tuple[int, ...]
) -> tuple[Integers, Floats]:
    """Powers of u and v, and their coefficients (cells, terms, 3) on this face of the cells."""
    from scipy.optimize import linear_sum_assignment

    order = block.order
    lattice = np.indices((order + 1, order + 1)).reshape(2, -1).T
    if len(face) == 3:
        lattice = lattice[lattice.sum(axis=1) <= order]
    corner_places = order * np.array(_CORNER_PLACES[len(face)])

    nodes: dict[tuple[int, ...], Integers] = {}
    edges = edge_nodes(points, block)
    for number, (start, end) in enumerate(block.kind.edges):
        if start in face and end in face:
            first, last = corner_places[[face.index(start), face.index(end)]]
            steps = np.linspace(first, last, order + 1).round().astype(int)
            nodes.update(zip(map(tuple, steps), edges[:, number].T, strict=True))

    # Each place within the face gets the node nearest to where it would be on a straight face.
    inner = [place for place in map(tuple, lattice) if place not in nodes]
    linear = np.array(_CORNER_PLACES[len(face)])
    weights = _terms(np.array(inner) / order, linear) @ np.linalg.inv(_terms(linear, linear))
    expected = weights @ points[block.nodes[:, face]]
    further = block.nodes[:, node_count(block.kind, order, complete=False) :]
    squares = ((expected[:, :, None] - points[further][:, None]) ** 2).sum(axis=(0, 3))
    _, columns = linear_sum_assignment(squares)
    nodes.update(zip(inner, further[:, columns].T, strict=True))

    on_face = points[np.stack(list(nodes.values()), axis=1)]
    from_nodes = np.linalg.inv(_terms(np.array(list(nodes)) / order, lattice))
    return lattice, from_nodes @ on_face


def _terms(places: Floats, powers: Integers) -> Floats:
    """The monomials in u and v at these places; shape (places, terms)."""
    return np.prod(places[:, None] ** powers, axis=2)
