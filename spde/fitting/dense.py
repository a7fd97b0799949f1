"""Gaussian algebra with the whole covariance matrix of each group: any gaps, at a cubic cost."""

import functools

import numpy as np
from scipy.linalg import lapack, solve_triangular

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.likelihood import NOT_POSITIVE, Residuals
from tfspde.spde.fitting.model import Moments, UndefinedError
from tfspde.spde.fitting.record import Times


class DenseLayout:
    """The observed values of a group, member by member. A difference reaches across a gap.

    Vectors have the shape (groups, replicates, size).
    """

    def __init__(self, times: Times, observed: np.ndarray) -> None:
        """`observed` has the shape (times, members)."""
        self.times = times
        self.member, self.time = np.nonzero(observed.T)
        self.within_member = np.flatnonzero(np.diff(self.member) == 0)
        self.size = len(self.within_member) if times.differenced else len(self.time)

    def vectors(self, seen: Floats) -> Floats:
        """From series as a likelihood sees them: (replicates, size, groups, members)."""
        if not self.times.differenced:
            return seen.transpose(2, 0, 3, 1)[:, :, self.member, self.time]
        values = _summed(seen.transpose(2, 0, 3, 1))[:, :, self.member, self.time]
        return np.diff(values)[:, :, self.within_member]

    def covariance(self, moments: Moments) -> "DenseCovariance":
        rows = sum(
            weights @ kinds.rows for weights, kinds in moments.parts if kinds.rows is not None
        )
        assert isinstance(rows, np.ndarray)
        if self.times.differenced:
            rows = -_variogram(rows) / 2
        matrices = rows.reshape(len(rows), -1).take(self._places_in_rows, axis=1)
        for weights, kinds in moments.parts:
            if kinds.left is not None and kinds.right is not None:
                products = self._low_rank(weights, kinds.left, kinds.right)
                matrices += products + products.mT
        if self.times.differenced:
            matrices = np.diff(np.diff(matrices, axis=1), axis=2)
            if self.size < matrices.shape[1]:
                matrices = matrices[:, self.within_member][:, :, self.within_member]
        return DenseCovariance(self, matrices)

    def _low_rank(self, weights: Floats, left: Floats, right: Floats) -> Floats:
        if self.times.differenced:
            left = _summed(left)
            right = _summed(right)
        used, place = np.unique(self.time, return_inverse=True)
        weights = np.repeat(weights, left.shape[1], axis=-1)
        left = left[:, :, used].reshape(-1, len(used))
        right = right[:, :, used].reshape(-1, len(used))
        products = (weights[..., None, :] * left.T) @ right
        if weights.shape[1] == 1:
            return products[:, 0, 0]
        return products[:, self.member[:, None], self.member, place[:, None], place]

    @functools.cached_property
    def _places_in_rows(self) -> np.ndarray:
        """Of each pair of values, in a flat array of the shape (members, members, lags)."""
        members = self.member.max() + 1
        pairs = self.member[:, None] * members + self.member
        return pairs * self.times.count + np.abs(self.time[:, None] - self.time)


class DenseCovariance:
    def __init__(self, layout: DenseLayout, matrices: Floats) -> None:
        self.layout = layout
        self.matrices = matrices

    @property
    def log_determinant(self) -> float:
        return float(2 * sum(np.log(np.diagonal(factor)).sum() for factor in self._factors))

    def times(self, vectors: Floats) -> Floats:
        return vectors @ self.matrices

    def solve(self, vectors: Floats) -> Floats:
        return vectors @ self._inverses

    def trace_of_change(self, other: "DenseCovariance") -> float:
        """tr(self⁻¹ (other - self))."""
        return float(np.vdot(self._inverses, other.matrices - self.matrices))

    def innovations(self, vectors: Floats) -> list[Residuals]:
        """Each value's surprise, given the earlier ones and the earlier members."""
        pairs = zip(self._factors, vectors, strict=True)
        whitened = np.array([solve_triangular(factor, v.T, lower=True).T for factor, v in pairs])
        layout = self.layout
        member = layout.member[layout.within_member] if layout.times.differenced else layout.member
        return [
            Residuals(
                np.arange(len(whitened)) + each, whitened[:, :, member == each].swapaxes(0, 1)
            )
            for each in np.unique(member)
        ]

    @functools.cached_property
    def _factors(self) -> list[Floats]:
        factors = []
        for matrix in self.matrices:
            factor, failure = lapack.dpotrf(matrix.T, lower=True)
            if failure:
                raise UndefinedError(NOT_POSITIVE)
            factors.append(factor)
        return factors

    @functools.cached_property
    def _inverses(self) -> Floats:
        halves = np.array([lapack.dpotri(factor, lower=True)[0].T for factor in self._factors])
        diagonal = np.arange(self.layout.size)
        halves[:, diagonal, diagonal] /= 2
        return halves + halves.mT


def _summed(differences: Floats) -> Floats:
    """Values that start from 0 and have these differences along the last axis."""
    values = np.zeros((*differences.shape[:-1], differences.shape[-1] + 1))
    np.cumsum(differences, axis=-1, out=values[..., 1:])
    return values


def _variogram(rows: Floats) -> Floats:
    """The variance of a sum of 0, 1, … successive differences with this autocovariance."""
    return _summed(2 * np.cumsum(rows, axis=-1) - rows[..., :1])
