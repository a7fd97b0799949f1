"""The forms in which the covariance Q of one field's modes is held. The modes are flattened."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.noise.roots import symmetric_root, without_rounding

MAX_DENSE_MODES = 5000
"""The most rows of a covariance matrix. It then takes 200 MB."""
NEGLIGIBLE = 1e-6
"""A negative variance within this share of the largest is taken for 0."""

# The fineness of the rule against which a projection is checked. Its own is 1.
_COARSER = 0.8
# Two rules that differ by this much show an integral that does not exist.
_DIVERGENT = 0.2
# A variance may be negative by so many times the estimated error of the projection.
_ERRORS_ALLOWED = 10
_MOST_ALLOWED = 1e-2


class ColourError(ValueError):
    """A colour cannot be used. The message goes on from its key, as in "is not finite"."""


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Independent modes."""

    variances: Floats
    error: float = 0.0
    """An estimate, as a share of the largest entry."""

    def rows(self, modes: Integers) -> Floats:
        """Some rows of Q."""
        rows = np.zeros((len(modes), len(self.variances)))
        rows[np.arange(len(modes)), modes] = self.variances[modes]
        return rows


@dataclass(frozen=True, eq=False)
class Dense:
    """Q is the Kronecker product of its blocks: one for all modes, or one for each axis."""

    blocks: tuple[Floats, ...]
    error: float = 0.0

    @property
    def variances(self) -> Floats:
        diagonals = [np.maximum(block.diagonal(), 0) for block in self.blocks]
        return functools.reduce(np.multiply.outer, diagonals).ravel()

    @property
    def matrix(self) -> Floats:
        return functools.reduce(np.kron, self.blocks)

    def rows(self, modes: Integers) -> Floats:
        indices = np.unravel_index(modes, [len(block) for block in self.blocks])
        rows = np.ones((len(modes), 1))
        for block, index in zip(self.blocks, indices, strict=True):
            rows = (rows[:, :, None] * block[index, None, :]).reshape(len(modes), -1)
        return rows

    @functools.cached_property
    def factors(self) -> tuple[Floats, ...]:
        """Their Kronecker product F, of the shape (sources, modes), has FᵀF = Q."""
        return tuple(symmetric_root(block) for block in self.blocks)


@dataclass(frozen=True, eq=False)
class LowRank:
    """B = Σ p_n β_n."""

    profiles: Floats
    """The coefficients of each p_n; shape (profiles, modes)."""
    error: float = 0.0

    @property
    def variances(self) -> Floats:
        return np.square(self.profiles).sum(axis=0)

    def rows(self, modes: Integers) -> Floats:
        return self.profiles[:, modes].T @ self.profiles

    @property
    def factors(self) -> tuple[Floats, ...]:
        return (self.profiles,)


ModeCovariance = Diagonal | Dense | LowRank
Integration = Callable[[float], Floats]
"""Gives Q, or its diagonal, by rules of a fineness of about 1."""


def checked_diagonal(integrate: Integration) -> Diagonal:
    """Raises `ColourError` unless the variances are finite and not negative."""
    variances, error = _with_error(integrate)
    largest = np.abs(variances).max()
    if variances.min() < -_allowed_share(error) * largest:
        raise indefinite("a mode", variances.min() / largest)
    return Diagonal(without_rounding(variances.ravel(), largest), error)


def checked_dense(integrate: Integration, size: int) -> Dense:
    """Raises `ColourError` unless the matrix, of this size, fits and is a covariance."""
    if size > MAX_DENSE_MODES:
        raise ColourError(
            f"couples {size} modes, and the limit is {MAX_DENSE_MODES}. Take fewer modes, or give "
            "the noise by sigma or by profiles"
        )
    matrix, error = _with_error(integrate)
    matrix = (matrix + matrix.T) / 2
    largest = np.abs(matrix).max()
    if largest > 0:
        try:
            np.linalg.cholesky(matrix / largest + _allowed_share(error) * np.eye(size))
        except np.linalg.LinAlgError:
            eigenvalues = np.linalg.eigvalsh(matrix)
            raise indefinite("a sum of modes", eigenvalues[0] / np.abs(eigenvalues).max()) from None
    return Dense((matrix,), error)


def product_of(parts: Sequence[Dense]) -> Dense:
    """The covariance of a product of independent noises, one along each axis."""
    blocks = tuple(block for part in parts for block in part.blocks)
    return Dense(blocks, sum(part.error for part in parts))


def indefinite(what: str, share: float) -> ColourError:
    return ColourError(
        f"is not positive definite, so no noise has it: {what} would have a negative variance, of "
        f"{share:.1e} times the largest"
    )


def not_integrable() -> ColourError:
    return ColourError(
        "has no integral: its pole where the points meet must be weaker than r^-d, in d dimensions"
    )


def _allowed_share(error: float) -> float:
    return min(max(NEGLIGIBLE, _ERRORS_ALLOWED * error), _MOST_ALLOWED)


def _with_error(integrate: Integration) -> tuple[Floats, float]:
    with np.errstate(all="ignore"):
        values = integrate(1.0)
        gap = float(np.abs(values - integrate(_COARSER)).max())
    largest = float(np.abs(values).max())
    if not math.isfinite(gap):
        raise ColourError("is not finite all over the domain")
    if gap > _DIVERGENT * largest:
        raise ColourError(
            "has no integral that settles: it is too singular where the points meet, or too narrow"
        )
    return values, gap / largest if largest else 0.0
