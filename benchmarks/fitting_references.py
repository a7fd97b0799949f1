"""Samplers and Cramér-Rao bounds for the calibration of fits. Nothing here comes from tfspde."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import integrate, linalg, special

# Longer series are drawn by circulant embedding, and their bound is the asymptotic one.
MAX_DENSE = 2048
_RELATIVE_STEP = 1e-4
_GAUSS_POINTS = 16
_ALIASES = 100


def increment_covariance(law: str, hurst: float, mu: float, count: int) -> np.ndarray:
    """For unit steps: from the closed form of the variance, or from the noise's covariance."""
    if law == "tempered":
        variances = np.concatenate([[0], _variance(hurst, mu, np.arange(1.0, count + 1))])
        return np.concatenate([variances[1:2], np.diff(variances, 2) / 2])

    def covariance(lag: np.ndarray) -> np.ndarray:
        if law == "tempered-iii":
            return lag ** (2 * hurst - 2) * np.exp(-mu * lag) / math.gamma(2 * hurst - 1)
        factor = math.gamma(hurst + 0.5) ** 2 / (math.sqrt(math.pi) * math.gamma(hurst - 0.5))
        return factor * (lag / (2 * mu)) ** (hurst - 1) * special.kv(hurst - 1, mu * lag)

    nodes, weights = special.roots_sh_legendre(_GAUSS_POINTS)
    lags = np.arange(2.0, count)[:, None]
    later = (covariance(lags + nodes) + covariance(lags - nodes)) @ (weights * (1 - nodes))
    first = 2 * integrate.quad(lambda s: (1 - s) * covariance(s), 0, 1)[0]
    second = integrate.quad(lambda s: (1 - abs(s - 1)) * covariance(s), 0, 2, points=[1])[0]
    return np.concatenate([[first, second], later])


def _variance(hurst: float, mu: float, times: np.ndarray) -> np.ndarray:
    if mu == 0:
        divisor = math.gamma(2 * hurst + 1) * math.sin(math.pi * hurst)
        return math.gamma(hurst + 0.5) ** 2 / divisor * times ** (2 * hurst)
    limit = 2 * math.gamma(2 * hurst) / (2 * mu) ** (2 * hurst)
    factor = 2 * math.gamma(hurst + 0.5) / math.sqrt(math.pi)
    return limit - factor * (times / (2 * mu)) ** hurst * special.kv(hurst, mu * times)


@dataclass(frozen=True)
class Paths:
    """Paths with unit steps. `truth` has hurst, mu, scale and measurement_noise."""

    law: str
    truth: dict[str, float]
    observed: np.ndarray
    """Whether each time has a value."""

    def row(self, **changes: float) -> np.ndarray:
        """The autocovariance of the measured increments."""
        values = self.truth | changes
        count = len(self.observed) - 1
        row = increment_covariance(self.law, values["hurst"], values["mu"], count)
        row = values["scale"] ** 2 * row
        row[:2] += values["measurement_noise"] ** 2 * np.array([2, -1])
        return row

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        row = self.row()
        if len(row) <= MAX_DENSE:
            factor = linalg.cholesky(linalg.toeplitz(row))
            increments = generator.standard_normal((count, len(row))) @ factor
        else:
            normals = generator.standard_normal((count, 2 * len(row) - 2))
            increments = np.fft.irfft(
                np.fft.rfft(normals) * np.sqrt(np.maximum(_spectrum(row), 0))
            )[:, : len(row)]
        paths = np.cumsum(np.pad(increments, [(0, 0), (1, 0)]), axis=1)
        return np.where(self.observed, paths, np.nan)

    def efficient_errors(self, paths: np.ndarray, free: list[str]) -> tuple[float, np.ndarray]:
        """The bound for the first free parameter, and each path's error in an ideal estimate.

        That estimate is one scoring step from the truth. It is unbiased, and attains the bound.
        """
        rows = [self._slope(name) for name in free]
        if len(rows[0]) > MAX_DENSE:
            # The first law has no power at the frequency 0.
            spectrum = _spectrum(self.row())[1:]
            slopes = np.array([_spectrum(row)[1:] / spectrum for row in rows])
            information = len(rows[0]) / 2 * slopes @ slopes.T / len(spectrum)
            return math.sqrt(np.linalg.inv(information)[0, 0]), np.full(len(paths), np.nan)

        precision = linalg.inv(self._across_gaps(self.row()))
        slopes = np.array([precision @ self._across_gaps(row) for row in rows])
        inverse = np.linalg.inv(np.einsum("iab,jba->ij", slopes, slopes) / 2)
        differences = np.diff(paths[:, self.observed])
        solved = differences @ precision
        scores = [np.vecdot(differences @ slope, solved) - np.trace(slope) for slope in slopes]
        return math.sqrt(inverse[0, 0]), inverse[0] @ np.array(scores) / 2

    def _slope(self, name: str) -> np.ndarray:
        step = _RELATIVE_STEP * self.truth[name]
        above = self.row(**{name: self.truth[name] + step})
        below = self.row(**{name: self.truth[name] - step})
        return (above - below) / (2 * step)

    def _across_gaps(self, row: np.ndarray) -> np.ndarray:
        """The covariance of the differences between successive observed values."""
        times = np.flatnonzero(self.observed)
        matrix = linalg.toeplitz(row)[: times[-1], : times[-1]]
        return np.add.reduceat(np.add.reduceat(matrix, times[:-1], axis=0), times[:-1], axis=1)


def _spectrum(row: np.ndarray) -> np.ndarray:
    return np.fft.rfft(np.concatenate([row, row[-2:0:-1]])).real


@dataclass(frozen=True)
class Field:
    """The stationary heat equation on (0, 1) with Dirichlet's condition and the first law."""

    truth: dict[str, float]
    modes: int
    times: int
    step: float
    points: np.ndarray

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """Each mode is a part of a periodic series, whose spectrum is summed over its aliases."""
        truth = self.truth
        period = 4 * self.times
        wavenumbers = np.pi * np.arange(1, self.modes + 1)
        rates = truth["diffusivity"] * wavenumbers ** (2 * truth["alpha"])
        spectra = np.zeros((self.modes, period // 2 + 1))
        for alias in range(-_ALIASES, _ALIASES + 1):
            squares = (2 * np.pi * (np.fft.rfftfreq(period) + alias) / self.step) ** 2
            of_noise = squares / (truth["mu"] ** 2 + squares) ** (truth["hurst"] + 0.5)
            spectra += of_noise / (rates[:, None] ** 2 + squares)
        gains = math.gamma(truth["hurst"] + 0.5) * np.sqrt(spectra / self.step)
        sigma = wavenumbers ** (-2 * truth["rho"])
        functions = math.sqrt(2) * sigma[:, None] * np.sin(np.outer(wavenumbers, self.points))
        fields = []
        for _ in range(count):
            normals = generator.standard_normal((self.modes, period))
            coefficients = np.fft.irfft(np.fft.rfft(normals) * gains)[:, : self.times]
            fields.append(coefficients.T @ functions)
        return np.array(fields)
