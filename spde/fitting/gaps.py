"""The law of the missing values given the others, for series that are periodic with a spectrum.

The precision Q of whole series is applied by FFTs. The missing values then have the precision
Q_mm, whose systems are solved by conjugate gradients. A few further times after the last are
missing too, so that a series need not jump back to its start.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft, rfft
from scipy.linalg import cholesky_banded, eigh_tridiagonal, lapack
from scipy.sparse.linalg import LinearOperator, cg

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.fitting.bands import Bands
from tfspde.spde.fitting.channels import Channels
from tfspde.spde.fitting.likelihood import NOT_POSITIVE
from tfspde.spde.fitting.model import UndefinedError

PADDING = 8
# The error of a solution, in the deviations of the values that it is of.
_TOLERANCE = 2e-3
_MAX_ITERATIONS = 500
_LANCZOS_STEPS = 30
_MAX_BAND_ENTRIES = 2**24


class Gaps:
    """Where values are missing. Series are (replicates, bands.length, groups, members)."""

    def __init__(self, channels: Channels, bands: Bands) -> None:
        record = channels.record
        self.channels = channels
        self.bands = bands
        self.differenced = record.times.differenced
        # Where whole times are missing the unknowns are channels, which are independent.
        self.of_sensors = record.has_partial_gaps
        width = len(channels.points) if self.of_sensors else channels.groups * channels.members
        self.shape = (len(record.values), bands.length + self.differenced, width)
        missing = np.ones(self.shape, bool)
        missing[:, : record.times.count] = ~record.observed[:, :, :width]
        if self.differenced:
            # Differences leave the level of a series with no value open, so it starts from 0.
            missing[:, 0] &= ~missing.all(axis=1)

        replicate, time, column = np.nonzero(missing)
        most_at_once = int(missing.sum(axis=2).max())
        is_coupled = self.of_sensors or channels.members > 1
        self.couples = is_coupled and 2 * most_at_once * len(time) <= _MAX_BAND_ENTRIES
        if not self.couples:
            replicate, column, time = np.nonzero(missing.transpose(0, 2, 1))
        line = replicate if self.couples else replicate * width + column
        self.places = (replicate, time, column)
        self.positions = line * (self.shape[1] + 1) + time
        """Those of two unknowns differ by at most 1 if the preconditioner couples them."""
        self.bandwidth = 2 * most_at_once if self.couples else 2
        self.count = len(time)

    def series(self, unknowns: Floats) -> Floats:
        """What these values in the gaps add to the series that a likelihood sees."""
        values = np.zeros(self.shape)
        values[self.places] = unknowns
        if self.differenced:
            values = np.diff(values, axis=1)
        if self.of_sensors:
            return self.channels.of(values)
        return values.reshape(*values.shape[:2], self.channels.groups, -1)

    def transposed(self, series: Floats) -> Floats:
        if self.of_sensors:
            values = self.channels.transposed(series)
        else:
            values = series.reshape(*series.shape[:2], -1)
        if self.differenced:
            values = -np.diff(values, axis=1, prepend=0, append=0)
        return values[self.places]


class Filling:
    """The gaps under one spectrum, which is given by the inverse in each band."""

    def __init__(self, gaps: Gaps, precisions: Floats) -> None:
        self.gaps = gaps
        self.bands = gaps.bands
        self.precisions = precisions
        try:
            self.factor = cholesky_banded(self._rough_precision(), lower=True)
        except np.linalg.LinAlgError:
            raise UndefinedError(NOT_POSITIVE) from None

    def filtered(self, matrices: Floats, series: Floats) -> Floats:
        """Whole series times a matrix for each band."""
        return irfft(self.bands.times(matrices, rfft(series, axis=1)), self.bands.length, axis=1)

    def completed(self, series: Floats) -> Floats:
        """With the gaps at their means, given the rest. What they hold is the first guess."""
        return series - self._solve(self.filtered(self.precisions, series))

    def fluctuation(self, generator: np.random.Generator) -> Floats:
        """A draw of what the true series differ by from the completed ones."""
        roots = np.linalg.cholesky(self.precisions)
        return self._solve(self.filtered(roots, self._white_noise(generator)))

    def log_determinant(self, generator: np.random.Generator, probes: int) -> float:
        """Of Q_mm. What the preconditioner leaves is estimated by Lanczos quadrature."""
        count = self.gaps.count
        signs = generator.choice([-1.0, 1.0], (probes, count))
        remainder = count * np.mean([self._mean_logarithm(probe) for probe in signs])
        return float(2 * np.log(self.factor[0]).sum() + remainder)

    def observed_information(
        self, slopes: Sequence[Floats], generator: np.random.Generator
    ) -> Floats:
        """An unbiased estimate of Fisher's, from the slopes of the spectrum.

        With the observed values' precision P and z ~ N(0, P), it is the mean of ½ (C'z)ᵀ P (C'z).
        """
        roots = np.linalg.cholesky(np.linalg.inv(self.precisions))
        drawn = self.filtered(roots, self._white_noise(generator, even=True))
        solved = self.filtered(self.precisions, self.completed(drawn))
        return self.products([self.filtered(slope, solved) for slope in slopes]) / 2

    def products(self, series: Sequence[Floats]) -> Floats:
        """aᵀ P b for each pair, with the observed values' precision P."""
        completed = np.array([self.completed(each) for each in series])
        weighted = np.array([self.filtered(self.precisions, each) for each in completed])
        return completed.reshape(len(series), -1) @ weighted.reshape(len(series), -1).T

    def _white_noise(self, generator: np.random.Generator, *, even: bool = False) -> Floats:
        """If `even`, all frequencies have the same power, so an average needs fewer draws."""
        shape = (self.gaps.shape[0], self.bands.length, *self.precisions.shape[1:3])
        noise = generator.standard_normal(shape)
        if not even:
            return noise
        transforms: Complexes = rfft(noise, axis=1)
        return irfft(transforms / np.abs(transforms), self.bands.length, axis=1, norm="ortho")

    def _solve(self, load: Floats) -> Floats:
        """The series that is 0 outside the gaps, and that Q takes to `load` inside them."""
        count = self.gaps.count
        right_side = self._by_factor(self.gaps.transposed(load), "N")
        operator = LinearOperator((count, count), self._preconditioned, dtype=float)
        tolerance = _TOLERANCE * math.sqrt(count)
        # The slopes of a spectrum may be far smaller than the data.
        tolerance = min(tolerance, _TOLERANCE * float(np.linalg.norm(right_side)))
        solution, _ = cg(operator, right_side, rtol=0, atol=tolerance, maxiter=_MAX_ITERATIONS)
        return self.gaps.series(self._by_factor(solution, "T"))

    def _preconditioned(self, unknowns: Floats) -> Floats:
        series = self.gaps.series(self._by_factor(unknowns, "T"))
        return self._by_factor(self.gaps.transposed(self.filtered(self.precisions, series)), "N")

    def _by_factor(self, vector: Floats, transposition: str) -> Floats:
        solution, _ = lapack.dtbtrs(self.factor, vector[:, None], uplo="L", trans=transposition)
        return solution[:, 0]

    def _mean_logarithm(self, probe: Floats) -> float:
        """Of the preconditioned matrix's eigenvalues, weighted by the probe."""
        vector = probe / np.linalg.norm(probe)
        previous = np.zeros_like(vector)
        diagonal = []
        beside = [0.0]
        for _ in range(min(_LANCZOS_STEPS, len(probe))):
            product = self._preconditioned(vector) - beside[-1] * previous
            diagonal.append(product @ vector)
            product -= diagonal[-1] * vector
            beside.append(float(np.linalg.norm(product)))
            if beside[-1] < _TOLERANCE * diagonal[0]:
                break
            previous = vector
            vector = product / beside[-1]
        nodes, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
        return float(vectors[0] ** 2 @ np.log(nodes))

    def _rough_precision(self) -> Floats:
        """The bands of Q_mm for a precision of the form level + 4 sin²(ω/2)·stiffness."""
        gaps = self.gaps
        if gaps.differenced:
            level = self.precisions[1] * self.bands.frequencies[1] ** 2
            stiffness = self.precisions[len(self.precisions) * 2 // 3]
        else:
            level = self.precisions[1]
            stiffness = self.precisions[len(self.precisions) * 2 // 3] / 2
        by_lag = [self._between_unknowns(level + 2 * stiffness), self._between_unknowns(-stiffness)]

        column = gaps.places[2]
        bands = np.zeros((gaps.bandwidth, gaps.count))
        for offset in range(min(gaps.bandwidth, gaps.count)):
            lags = gaps.positions[offset:] - gaps.positions[: gaps.count - offset]
            for lag, matrix in enumerate(by_lag):
                pairs = np.flatnonzero(lags == lag)
                if gaps.couples:
                    bands[offset, pairs] = matrix[column[pairs], column[pairs + offset]]
                else:
                    bands[offset, pairs] = matrix[column[pairs]]
        return bands

    def _between_unknowns(self, by_group: Floats) -> Floats:
        """A matrix between the unknowns of one time, or its diagonal if they are not coupled."""
        channels = self.gaps.channels
        if channels.groups == 1 and not channels.matrices:
            return by_group[0] if self.gaps.couples else np.diagonal(by_group[0])
        diagonal = by_group[:, 0, 0]
        if not self.gaps.of_sensors:
            return diagonal
        if not self.gaps.couples:
            return channels.squared().transposed(diagonal[:, None])
        to_channels = channels.of(np.eye(len(channels.points)))[..., 0]
        return to_channels * diagonal @ to_channels.T
