"""The lowest eigenpairs of K u = λ M u, with none missed."""

from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.pencil import Pencil
from tfspde.spde.space.domains.progress import report
from tfspde.spde.space.domains.slices import by_slices, rayleigh_ritz

# Up to so many unknowns, a dense solver is quicker.
_DENSE_UP_TO = 1200
# Lanczos's method needs room: so many unknowns in all, and so many for each eigenpair.
_SMALLEST_FOR_LANCZOS = 300
_UNKNOWNS_A_PAIR = 4
# From so many entries of the eigenvectors on, compiled loops save more than numba's start-up.
_COMPILED_FROM = 1_000_000
# From so many unconnected parts on, each is solved alone. Equal parts have equal eigenvalues, and
# Lanczos's method is slow to find more than a few copies of one.
_MANY_PARTS = 6
# A part is first asked for twice its share of the eigenvalues, and so many more.
_SPARE_A_PART = 4
# About the gap between the lowest eigenvalues of the longest strip, as a share of them.
_CLOSE_BELOW = 1e-5


def lowest_eigenpairs(
    stiffness: Any, mass: Any, count: int, below: float, width: int
) -> tuple[Floats, Floats]:
    """The `count` lowest eigenvalues, and their vectors as columns, orthonormal in M.

    All eigenvalues lie above `below`. A slice has about `width` of them.
    """
    from scipy.sparse.csgraph import connected_components

    part_count, parts = connected_components(abs(stiffness) + abs(mass), directed=False)
    if part_count < _MANY_PARTS:
        return _together(stiffness, mass, count, below, width, _DENSE_UP_TO)
    members = [np.flatnonzero(parts == part) for part in range(part_count)]
    return _part_by_part(stiffness, mass, members, count, below, width)


def just_below_lowest(stiffness: Any, mass: Any, guess: float) -> float:
    """A number close below the lowest eigenvalue, by bisection from a positive guess.

    Seen from there, eigenvalues that crowd above the lowest are far enough apart for Lanczos.
    """
    pencil = Pencil(stiffness, mass, large=False)

    def is_below(shift: float) -> bool:
        return pencil.count_below(shift) == 0

    low = 0.0
    high = guess
    while is_below(high):
        high *= 2
    while high - low > _CLOSE_BELOW * high:
        middle = (low + high) / 2
        if is_below(middle):
            low = middle
        else:
            high = middle
    return low * (1 - _CLOSE_BELOW)


def _part_by_part(
    stiffness: Any, mass: Any, members: list[Integers], count: int, below: float, width: int
) -> tuple[Floats, Floats]:
    """The lowest eigenpairs, where these groups of unknowns have nothing to do with each other."""

    def solved(unknowns: Integers, wanted: int) -> tuple[Floats, Floats]:
        block = np.ix_(unknowns, unknowns)
        wanted = min(wanted, len(unknowns))
        return _together(stiffness[block], mass[block], wanted, below, width, dense_up_to=0)

    pairs = []
    for number, unknowns in enumerate(members):
        report(f"part {number + 1} of {len(members)}")
        share = len(unknowns) / stiffness.shape[0]
        pairs.append(solved(unknowns, int(2 * share * count) + _SPARE_A_PART))
    # A part may have more eigenvalues below the last one that is kept.
    highest = np.sort(np.concatenate([values for values, _ in pairs]))[count - 1]
    for number, unknowns in enumerate(members):
        values, _ = pairs[number]
        while values[-1] < highest and len(values) < min(count, len(unknowns)):
            pairs[number] = solved(unknowns, 2 * len(values))
            values, _ = pairs[number]

    candidates = []
    for number, (values, _) in enumerate(pairs):
        candidates += [(value, number, column) for column, value in enumerate(values)]
    lowest = sorted(candidates)[:count]
    vectors = np.zeros((stiffness.shape[0], count))
    for mode, (_, number, column) in enumerate(lowest):
        _, part_vectors = pairs[number]
        vectors[members[number], mode] = part_vectors[:, column]
    return np.array([value for value, _, _ in lowest]), vectors


def _together(
    stiffness: Any, mass: Any, count: int, below: float, width: int, dense_up_to: int
) -> tuple[Floats, Floats]:
    """The lowest eigenpairs of the whole matrices, by a dense solver if they are small."""
    from scipy.linalg import eigh

    size = stiffness.shape[0]
    pencil = Pencil(stiffness.tocsr(), mass.tocsr(), large=size * count >= _COMPILED_FROM)
    if size <= max(dense_up_to, _SMALLEST_FOR_LANCZOS, _UNKNOWNS_A_PAIR * count):
        # In the inverse problem the lowest eigenvalues are the largest, and so the most accurate.
        shifted = stiffness - below * mass
        _, inverse_vectors = eigh(mass.toarray(), shifted.toarray())
        rows = inverse_vectors.T[::-1][:count].copy()
        values = rayleigh_ritz(pencil, rows)
    else:
        values, rows = by_slices(pencil, count, below, width)
    return values[:count], rows[:count].T
