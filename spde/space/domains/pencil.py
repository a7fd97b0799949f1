"""The matrices K and M of K u = λ M u, as operators on blocks of vectors. A vector is a row."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats

Operator = Callable[[Floats], Floats]
"""From vectors (count, unknowns) to their images."""


@dataclass(frozen=True, eq=False)
class Pencil:
    stiffness: Any
    mass: Any
    """Both are symmetric, and in CSR form."""
    large: bool
    """Whether there is enough work to repay numba's start-up."""

    @property
    def size(self) -> int:
        return self.stiffness.shape[0]

    def times_stiffness(self, vectors: Floats) -> Floats:
        return self._times(self.stiffness, vectors)

    def times_mass(self, vectors: Floats) -> Floats:
        return self._times(self.mass, vectors)

    def count_below(self, shift: float) -> int:
        """By Sylvester's law, K - sM has a negative pivot for each eigenvalue below s."""
        pivots = factorised(self.stiffness - shift * self.mass).U.diagonal()
        return int((pivots < 0).sum())

    def inverse(self, shift: float) -> tuple[Operator, int]:
        """The inverse of K - shift·M, and the number of eigenvalues below the shift."""
        shifted = self.stiffness - shift * self.mass
        factors = factorised(shifted)
        below = int((factors.U.diagonal() < 0).sum())
        solve = _compiled_solver(factors) if self._compiled else _superlu_solver(factors)
        if not below:
            return solve, below

        def refined(loads: Floats) -> Floats:
            """Without pivoting an indefinite matrix loses digits. A second solve regains them."""
            solutions = solve(loads)
            return solutions + solve(loads - self._times(shifted, solutions))

        return refined, below

    @property
    def _compiled(self) -> bool:
        if not self.large:
            return False
        from tfspde.spde.kernels.cache import COMPILED

        return COMPILED

    def _times(self, matrix: Any, vectors: Floats) -> Floats:
        if self._compiled:
            return _by_panels(functools.partial(_compiled_product, matrix), vectors)
        return (matrix @ vectors.T).T


def factorised(matrix: Any) -> Any:
    """L U with pivots from the diagonal, so that U has the pivots of L D Lᵀ."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    # Merging small supernodes, which `relax` would do, only adds zeros here.
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, options=options)


def _superlu_solver(factors: Any) -> Operator:
    return lambda loads: factors.solve(loads.T).T


def _compiled_solver(factors: Any) -> Operator:
    """With the factors written as (I - lower) D (I - upper), for a diagonal D."""
    from tfspde.spde.kernels.sparse import add_product

    pivots = factors.U.diagonal()
    lower = _beside_the_diagonal(factors.L)
    upper = _beside_the_diagonal(factors.U)
    equations = np.argsort(factors.perm_r)
    unknowns = factors.perm_c.copy()

    def solve(loads: Floats) -> Floats:
        panel = loads.take(equations, axis=0)
        add_product(lower, panel, panel)
        panel /= pivots[:, None]
        add_product(upper, panel, panel, backwards=True)
        return panel.take(unknowns, axis=0)

    return functools.partial(_by_panels, solve)


def _beside_the_diagonal(triangle: Any) -> Any:
    """I - D⁻¹T in CSR form, for a triangular T with the diagonal D."""
    rows = triangle.tocsr()
    rows.data /= -np.repeat(triangle.diagonal(), np.diff(rows.indptr))
    rows.setdiag(0)
    rows.eliminate_zeros()
    return rows


def _compiled_product(matrix: Any, panel: Floats) -> Floats:
    from tfspde.spde.kernels.sparse import add_product

    product = np.zeros_like(panel)
    add_product(matrix, panel, product)
    return product


def _by_panels(function: Callable[[Floats], Floats], vectors: Floats) -> Floats:
    """Apply a function of panels, which hold a few vectors as their columns, to all these rows."""
    from tfspde.spde.kernels.sparse import COLUMNS

    images = np.empty(vectors.shape)
    panel = np.zeros((vectors.shape[1], COLUMNS))
    for start in range(0, len(vectors), COLUMNS):
        some = vectors[start : start + COLUMNS]
        panel[:, : len(some)] = some.T
        images[start : start + COLUMNS] = function(panel)[:, : len(some)].T
    return images
