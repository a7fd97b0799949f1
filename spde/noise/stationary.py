"""Solving with the covariance matrix of a stationary sequence, which is Toeplitz, by FFTs."""

from collections.abc import Callable

import numpy as np

from tfspde.spde.arrays import Floats

# Levinson's recursion is quadratic, so it is taken for so many lags at most.
_MOST_LAGS = 4096
# The residual that is aimed at, as a share of ‖matrix‖·‖solution‖: a few roundings.
_BACKWARD_ERROR = 1e-14
_MOST_ITERATIONS = 1000
_NUMBERS_AT_ONCE = 2**20

Operator = Callable[[Floats], Floats]
"""It acts on each row of an array."""


def norm_bound(autocovariance: Floats) -> float:
    """No eigenvalue of the matrix is larger."""
    return float(2 * np.abs(autocovariance).sum() - autocovariance[0])


def solve_stationary(autocovariance: Floats, right_sides: Floats) -> Floats:
    """C⁻¹b for each row b, where C has this first row.

    The first column of C⁻¹ gives all of it, with an error that conjugate gradients then polish
    away. Raises FloatingPointError if they do not converge.
    """
    from scipy.fft import next_fast_len
    from scipy.linalg import solve_toeplitz

    count = len(autocovariance)
    size = next_fast_len(2 * count, real=True)
    multiply = _covariance(autocovariance, size)
    tolerance = _BACKWARD_ERROR * norm_bound(autocovariance)

    unit = np.eye(1, count)
    column = np.zeros(count)
    column[:_MOST_LAGS] = solve_toeplitz(autocovariance[:_MOST_LAGS], unit[0, :_MOST_LAGS])
    if count > _MOST_LAGS:
        # Filled up with zeros, it is the column of an autoregressive model, which comes near.
        (column,) = _conjugate_gradients(multiply, _inverse(column, size), unit, tolerance)
    precondition = _inverse(column, size)

    solutions = np.empty_like(right_sides)
    rows = max(1, _NUMBERS_AT_ONCE // size)
    for start in range(0, len(right_sides), rows):
        some = slice(start, start + rows)
        solutions[some] = _conjugate_gradients(multiply, precondition, right_sides[some], tolerance)
    return solutions


def _covariance(autocovariance: Floats, size: int) -> Operator:
    count = len(autocovariance)
    symbol = 2 * np.fft.rfft(autocovariance, size).real - autocovariance[0]
    return lambda rows: np.fft.irfft(symbol * np.fft.rfft(rows, size), size)[:, :count]


def _inverse(x: Floats, size: int) -> Operator:
    """The inverse whose first column is x. By Gohberg and Semencul it is (A Aᵀ - B Bᵀ)/x₀.

    A and B are lower triangular and Toeplitz, with the first columns x and (0, x_last, …, x₁).
    """
    count = len(x)
    a = np.fft.rfft(x, size)
    b = np.fft.rfft(np.append(0, x[:0:-1]), size)

    def apply(rows: Floats) -> Floats:
        spectra = np.fft.rfft(rows, size)
        by_a = np.fft.irfft(a.conj() * spectra, size)[:, :count]
        by_b = np.fft.irfft(b.conj() * spectra, size)[:, :count]
        difference = a * np.fft.rfft(by_a, size) - b * np.fft.rfft(by_b, size)
        return np.fft.irfft(difference, size)[:, :count] / x[0]

    return apply


def _conjugate_gradients(
    multiply: Operator, precondition: Operator, right_sides: Floats, tolerance: float
) -> Floats:
    """All rows are iterated together, and each until its own residual is small."""
    solutions = np.zeros_like(right_sides)
    unfinished = np.arange(len(right_sides))
    residuals = right_sides.copy()
    directions = np.zeros_like(right_sides)
    last_products = np.ones(len(right_sides))
    for _ in range(_MOST_ITERATIONS):
        corrections = precondition(residuals)
        products = np.vecdot(residuals, corrections)
        directions = corrections + (products / last_products)[:, None] * directions
        images = multiply(directions)
        lengths = (products / np.vecdot(directions, images))[:, None]
        solutions[unfinished] += lengths * directions
        residuals -= lengths * images

        sizes = np.linalg.norm(solutions[unfinished], axis=1)
        going_on = ~(np.linalg.norm(residuals, axis=1) <= tolerance * sizes)
        if not going_on.any():
            return solutions
        unfinished = unfinished[going_on]
        residuals = residuals[going_on]
        directions = directions[going_on]
        last_products = products[going_on]
    raise FloatingPointError("conjugate gradients do not converge on the noise's covariance")
