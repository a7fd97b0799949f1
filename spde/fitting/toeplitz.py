"""Gaussian algebra for single channels, whose covariance is Toeplitz but for a low rank.

Levinson's recursion takes O(n²), and then the formula of Gohberg and Semencul applies the inverse
by FFTs. Woodbury's formula adds the low rank. A missing value is one more column there, with an
infinite variance, which is the same as integrating it out.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.levinson import best_prediction, prediction_errors
from tfspde.spde.fitting.likelihood import NOT_POSITIVE, Residuals
from tfspde.spde.fitting.model import Moments, UndefinedError
from tfspde.spde.fitting.record import Times


class ToeplitzLayout:
    """Whole series, with anything finite in the gaps. Vectors are (groups, replicates, size)."""

    def __init__(self, times: Times, observed: np.ndarray) -> None:
        """`observed` has the shape (times, 1)."""
        missing = np.flatnonzero(~observed)
        unit_vectors = np.zeros((len(missing), times.count))
        unit_vectors[np.arange(len(missing)), missing] = 1
        self.gaps = times.as_seen(unit_vectors)
        self.size = times.size - len(missing)
        self.length = next_fast_len(2 * times.size, real=True)

    def vectors(self, seen: Floats) -> Floats:
        """From series as a likelihood sees them, of the shape (replicates, size, groups, 1)."""
        return seen[..., 0].transpose(2, 0, 1)

    def covariance(self, moments: Moments) -> "ToeplitzCovariance":
        size = self.gaps.shape[1]
        channels = []
        for group in range(len(moments.parts[0].weights)):
            row = np.zeros(size)
            left = [np.empty((0, size))]
            right = [np.empty((0, size))]
            for all_weights, kinds in moments.parts:
                weights = all_weights[group, 0, 0]
                if kinds.rows is not None:
                    row += weights @ kinds.rows
                if kinds.left is not None and kinds.right is not None:
                    for kind in np.flatnonzero(weights * kinds.right.any(axis=(1, 2))):
                        left.append(kinds.left[kind])
                        right.append(weights[kind] * kinds.right[kind])
            channels.append(_Matrix(row, np.vstack(left), np.vstack(right)))
        return ToeplitzCovariance(self, channels)


class _Matrix(NamedTuple):
    """Toeplitz(row) + leftᵀ right + rightᵀ left."""

    row: Floats
    left: Floats
    right: Floats

    def times(self, vectors: Floats, length: int) -> Floats:
        spectrum = 2 * rfft(self.row, length).real - self.row[0]
        products = irfft(rfft(vectors, length) * spectrum, length)[:, : len(self.row)]
        if len(self.left):
            products += vectors @ self.left.T @ self.right + vectors @ self.right.T @ self.left
        return products


class ToeplitzCovariance:
    def __init__(self, layout: ToeplitzLayout, channels: list[_Matrix]) -> None:
        self.layout = layout
        self.channels = channels

    @property
    def log_determinant(self) -> float:
        return sum(inverse.log_determinant for inverse in self._inverses)

    def times(self, vectors: Floats) -> Floats:
        pairs = zip(self.channels, vectors, strict=True)
        return np.array([matrix.times(rows, self.layout.length) for matrix, rows in pairs])

    def solve(self, vectors: Floats) -> Floats:
        pairs = zip(self._inverses, vectors, strict=True)
        return np.array([inverse.times(rows) for inverse, rows in pairs])

    def trace_of_change(self, other: "ToeplitzCovariance") -> float:
        """tr(self⁻¹ (other - self))."""
        total = 0.0
        for inverse, here, there in zip(self._inverses, self.channels, other.channels, strict=True):
            total += float(inverse.lag_sums @ (there.row - here.row))
            total += inverse.low_rank_trace(there) - inverse.trace_of_its_low_rank
        return total

    def innovations(self, vectors: Floats) -> list[Residuals]:
        """For series without gaps."""
        pairs = zip(self._inverses, vectors, strict=True)
        whitened = [inverse.whitened(rows) for inverse, rows in pairs]
        return [Residuals(np.arange(len(whitened)), np.stack(whitened, axis=1))]

    @functools.cached_property
    def _inverses(self) -> list["_Inverse"]:
        return [_Inverse(matrix, self.layout) for matrix in self.channels]


class _Inverse:
    """T⁻¹ = (A Aᵀ - B Bᵀ)/variance, for triangular Toeplitz matrices of the best predictor."""

    def __init__(self, matrix: _Matrix, layout: ToeplitzLayout) -> None:
        self.matrix = matrix
        row = matrix.row
        self.size = len(row)
        self.length = layout.length
        predictor, self.reflections = best_prediction(row)
        # Of each value, given those before it.
        self.variances = row[0] * np.cumprod(np.concatenate([[1], 1 - self.reflections**2]))
        self.log_determinant = float(np.log(self.variances).sum())
        self.variance = self.variances[-1]
        self.generators = np.zeros((2, self.size))
        self.generators[0] = np.concatenate([[1], -predictor])
        self.generators[1, 1:] = -predictor[::-1]
        self.spectra = rfft(self.generators, self.length)

        columns = np.vstack([matrix.left, matrix.right, layout.gaps])
        self.solved = columns
        self.weighted = columns
        if len(columns):
            self._add_columns(columns, len(matrix.left))

    def _add_columns(self, columns: Floats, rank: int) -> None:
        """The whole inverse is then T⁻¹ - solvedᵀ weighted."""
        self.solved = self._toeplitz_solve(columns)
        core = self.solved @ columns.T
        core[:rank, rank : 2 * rank] += np.eye(rank)
        core[rank : 2 * rank, :rank] += np.eye(rank)
        sign, log_determinant = np.linalg.slogdet(core)
        if sign != (-1) ** rank:
            raise UndefinedError(NOT_POSITIVE)
        self.log_determinant += float(log_determinant)
        self.weighted = np.linalg.inv(core) @ self.solved

    def times(self, vectors: Floats) -> Floats:
        products = self._toeplitz_solve(vectors)
        if len(self.solved):
            products -= vectors @ self.solved.T @ self.weighted
        return products

    def whitened(self, vectors: Floats) -> Floats:
        """A lattice filter whitens the Toeplitz part, and a small root what the low rank adds."""
        matrix = self.matrix
        series = np.vstack([vectors, matrix.left, matrix.right])
        errors = prediction_errors(series, self.reflections) / np.sqrt(self.variances)
        whitened, left, right = np.split(errors, [len(vectors), len(vectors) + len(matrix.left)])
        if not len(left):
            return whitened
        basis, _ = np.linalg.qr(np.vstack([left, right]).T)
        half = (left @ basis).T @ (right @ basis)
        eigenvalues, directions = np.linalg.eigh(half + half.T)
        directions = basis @ directions
        return whitened + whitened @ directions * ((1 + eigenvalues) ** -0.5 - 1) @ directions.T

    def low_rank_trace(self, matrix: _Matrix) -> float:
        if not len(matrix.left):
            return 0.0
        return 2 * float(np.vdot(self.times(matrix.left), matrix.right))

    @functools.cached_property
    def trace_of_its_low_rank(self) -> float:
        return self.low_rank_trace(self.matrix)

    @functools.cached_property
    def lag_sums(self) -> Floats:
        """The sum of the entries at each distance from the diagonal."""
        ramped = rfft(self.generators * np.arange(self.size, 0, -1), self.length)
        first, second = ramped * self.spectra.conj()
        spectrum = (first - second) / self.variance
        if len(self.solved):
            transforms = rfft(self.solved, self.length)
            spectrum -= (transforms.conj() * rfft(self.weighted, self.length)).sum(axis=0)
        sums = 2 * irfft(spectrum, self.length)[: self.size]
        sums[0] /= 2
        return sums

    def _toeplitz_solve(self, vectors: Floats) -> Floats:
        spectra = self.spectra[:, None]
        halves = irfft(rfft(vectors, self.length) * spectra.conj(), self.length)
        halves[..., self.size :] = 0
        first, second = rfft(halves) * spectra
        return irfft(first - second, self.length)[:, : self.size] / self.variance
