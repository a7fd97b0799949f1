"""The lowest eigenpairs of K u = λ M u, with none missed.

Lanczos's method takes them a slice of the spectrum at a time, which keeps the cost linear in their
number. It can overlook a member of an eigenspace. So each slice is counted again: by Sylvester's
law of inertia, K - sM has as many negative pivots as there are eigenvalues below s.
"""

from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.space.domains.libraries import DomainError

_DENSE_UP_TO, _OVERLAP, _MAX_RESTARTS = 1200, 16, 40


def lowest_eigenpairs(
    stiffness: Any, mass: Any, count: int, below: float, width: int
) -> tuple[Floats, Floats]:
    """The vectors are columns, orthonormal in M. All eigenvalues lie above `below`."""
    from scipy.linalg import eigh

    if stiffness.shape[0] <= max(_DENSE_UP_TO, 3 * (count + _OVERLAP)):
        vectors = eigh(mass.toarray(), (stiffness - below * mass).toarray())[1][:, ::-1][:, :count]
    else:
        vectors = _by_slices(stiffness, mass, count, below, width)
    # This makes the slices orthogonal to each other to rounding.
    values, turn = eigh(vectors.T @ (stiffness @ vectors), vectors.T @ (mass @ vectors))
    return values[:count], vectors @ turn[:, :count]


def _factors(matrix: Any) -> Any:
    """With pivots from the diagonal, so that U has those of L D Lᵀ."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _by_slices(stiffness: Any, mass: Any, count: int, shift: float, width: int) -> Floats:
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    size, found, slices = stiffness.shape[0], 0, []
    factors, random = _factors(stiffness - shift * mass), np.random.default_rng(0)
    while found < count:
        inverse = LinearOperator((size, size), factors.solve, dtype=float)
        for attempt in range(1, 5):
            wanted = min(width, count - found) + _OVERLAP * attempt
            start = random.standard_normal(size)
            try:
                values, vectors = eigsh(
                    stiffness,
                    wanted,
                    mass,
                    shift,
                    "LA",
                    start,
                    maxiter=_MAX_RESTARTS,
                    OPinv=inverse,
                )
            except ArpackNoConvergence:
                raise DomainError(
                    "its lowest eigenvalues lie too close together to be told apart, as on a very "
                    "thin domain; take a box, or fewer dimensions"
                ) from None
            order = np.argsort(values)
            spare = _OVERLAP * attempt
            kept = wanted - spare + int(np.diff(values[order][-spare - 1 :]).argmax())
            cut = values[order[kept - 1 : kept + 1]].mean()
            following = _factors(stiffness - cut * mass)
            if (following.U.diagonal() < 0).sum() == found + kept:
                break
        else:
            raise DomainError("some of its eigenvalues could not be found; try another mesh")
        slices.append(vectors[:, order[:kept]])
        found, shift, factors = found + kept, cut, following
    return np.hstack(slices)
