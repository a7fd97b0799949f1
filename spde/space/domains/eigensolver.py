"""The lowest eigenpairs of K u = λ M u, with none missed.

Lanczos's method takes them a slice of the spectrum at a time, which keeps the cost linear in their
number. It can overlook a member of an eigenspace. So each slice is counted again: by Sylvester's
law of inertia, K - sM has as many negative pivots as there are eigenvalues below s.
"""

from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.space.domains.libraries import DomainError
from tfspde.spde.space.domains.progress import report

# Up to so many unknowns, a dense solver is quicker.
_DENSE_UP_TO = 1200
# A slice computes so many more eigenvalues than it needs, and ends at the widest gap among them.
_OVERLAP = 16
# A slice whose count is wrong is tried again, each time with more overlap.
_ATTEMPTS = 4
# Lanczos's method needs far fewer restarts than this, unless the eigenvalues crowd together.
_MAX_RESTARTS = 40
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

    def is_below(shift: float) -> bool:
        return _negative_pivots(factorised(stiffness - shift * mass)) == 0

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

    if stiffness.shape[0] <= max(dense_up_to, 3 * (count + _OVERLAP)):
        # In the inverse problem the lowest eigenvalues are the largest, and so the most accurate.
        shifted = stiffness - below * mass
        _, inverse_vectors = eigh(mass.toarray(), shifted.toarray())
        vectors = inverse_vectors[:, ::-1][:, :count]
    else:
        vectors = _by_slices(stiffness, mass, count, below, width)
    # This makes the slices orthogonal to each other to rounding.
    values, rotation = eigh(vectors.T @ (stiffness @ vectors), vectors.T @ (mass @ vectors))
    return values[:count], vectors @ rotation[:, :count]


def _by_slices(stiffness: Any, mass: Any, count: int, shift: float, width: int) -> Floats:
    """At least `count` eigenvectors, from the first above `shift` on."""
    random = np.random.default_rng(0)
    factors = factorised(stiffness - shift * mass)
    slices = []
    done = 0
    while done < count:
        needed = min(width, count - done)
        for attempt in range(1, _ATTEMPTS + 1):
            report(f"{done} of {count} functions, with {stiffness.shape[0]} unknowns")
            start = random.standard_normal(stiffness.shape[0])
            wanted = needed + _OVERLAP * attempt
            values, vectors = _lanczos(stiffness, mass, shift, factors, wanted, start)
            kept = needed + int(np.diff(values[needed - 1 :]).argmax())
            cut = values[kept - 1 : kept + 1].mean()
            factors_at_cut = factorised(stiffness - cut * mass)
            if _negative_pivots(factors_at_cut) == done + kept:
                break
        else:
            raise DomainError("some of its eigenvalues could not be found; try another mesh")
        slices.append(vectors[:, :kept])
        done += kept
        shift = cut
        factors = factors_at_cut
    return np.hstack(slices)


def _lanczos(
    stiffness: Any, mass: Any, shift: float, factors: Any, count: int, start: Floats
) -> tuple[Floats, Floats]:
    """The `count` eigenpairs next above `shift`, in rising order. `factors` are of K - shift·M."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    inverse = LinearOperator(stiffness.shape, factors.solve, dtype=float)
    try:
        values, vectors = eigsh(
            stiffness,
            k=count,
            M=mass,
            sigma=shift,
            which="LA",
            v0=start,
            maxiter=_MAX_RESTARTS,
            OPinv=inverse,
        )
    except ArpackNoConvergence:
        raise DomainError(
            "its lowest eigenvalues lie too close together to be told apart, as on a very "
            "thin domain; take a box, or fewer dimensions"
        ) from None
    order = np.argsort(values)
    return values[order], vectors[:, order]


def factorised(matrix: Any) -> Any:
    """L U with pivots from the diagonal, so that U has the pivots of L D Lᵀ."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _negative_pivots(factors: Any) -> int:
    return int((factors.U.diagonal() < 0).sum())
