"""The factor of a covariance matrix that every processor agrees on."""

import numpy as np

from tfspde.spde.arrays import Floats

# Of the largest eigenvalue, what rounding leaves in the others.
_ROUNDING = 2e-15


def without_rounding(variances: Floats, largest: float | Floats) -> Floats:
    """The variances, with 0 for those that are rounding. It is continuous in them."""
    return np.maximum(variances - _ROUNDING * largest, 0)


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """The Hermitian root of each matrix in the last two axes. Negative eigenvalues count as 0.

    It is unique, and an error ε in a matrix moves it by at most √ε. A Cholesky factor of a nearly
    singular matrix moves far more, and eigenvectors have no fixed signs or order.
    """
    eigenvalues, vectors = np.linalg.eigh(covariance)
    roots = np.sqrt(without_rounding(eigenvalues, eigenvalues[..., -1:]))
    return (vectors * roots[..., None, :]) @ vectors.conj().mT
