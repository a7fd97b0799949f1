"""Levinson's recursion for a stationary series, and the lattice filter that whitens it.

SciPy's `solve_toeplitz` drops the reflection coefficients, which give the determinant. The private
function behind it has them, and is the fastest for short series. It is used only if it is there
and gives the right answer, so a change in SciPy costs nothing but time.
"""

import functools
import importlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, dcopy, ddot, drotm

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.likelihood import NOT_POSITIVE
from tfspde.spde.fitting.model import UndefinedError

# Beyond this length, three calls of BLAS for each order are faster than SciPy's loop.
_LONGEST_FOR_SCIPY = 1200
# A fit comes back to its optimum for the tests and the residuals, after about so many other points.
_REMEMBERED = 32


class Prediction(NamedTuple):
    predictor: Floats
    """The best weights for a value from all before it, the latest first."""
    reflections: Floats


def best_prediction(row: Floats) -> Prediction:
    """From an autocovariance. Raises `UndefinedError` unless that is positive definite."""
    if not (row[0] > 0 and np.isfinite(row).all()):
        raise UndefinedError(NOT_POSITIVE)
    return _remembered((row / row[0]).tobytes())


def prediction_errors(series: Floats, reflections: Floats) -> Floats:
    """Each value less its best prediction from those before it. A row is a series."""
    count = len(series)
    forward = series.T.flatten()
    backward = forward.copy()
    # With the flag 0, `drotm` adds these multiples of each of two vectors to the other, in place.
    rotations = np.zeros((len(reflections), 5))
    rotations[:, 2:4] = -reflections[:, None]
    for order, rotation in enumerate(rotations, start=1):
        shift = order * count
        drotm(forward[shift:], backward[:-shift], rotation, overwrite_x=True, overwrite_y=True)
    return forward.reshape(-1, count).T


@functools.lru_cache(maxsize=_REMEMBERED)
def _remembered(correlation_bytes: bytes) -> Prediction:
    correlations = np.frombuffer(correlation_bytes).copy()
    recursion = _for_short_series() if len(correlations) <= _LONGEST_FOR_SCIPY else _by_blas
    try:
        prediction = recursion(correlations)
    except (np.linalg.LinAlgError, ZeroDivisionError):
        raise UndefinedError(NOT_POSITIVE) from None
    if not (np.abs(prediction.reflections) < 1).all():
        raise UndefinedError(NOT_POSITIVE)
    return prediction


@functools.cache
def _for_short_series() -> Callable[[Floats], Prediction]:
    example = np.array([1, 0.5, 0.1, -0.2])
    try:
        is_right = np.allclose(_by_scipy(example), _by_blas(example))
    except Exception:
        # A private function may change in any way.
        is_right = False
    return _by_scipy if is_right else _by_blas


def _by_scipy(correlations: Floats) -> Prediction:
    levinson = importlib.import_module("scipy.linalg._solve_toeplitz").levinson
    both_ways = np.concatenate([correlations[-2:0:-1], correlations[:-1]])
    predictor, reflections = levinson(both_ways, correlations[1:])
    return Prediction(predictor, reflections[1:])


def _by_blas(correlations: Floats) -> Prediction:
    """The arguments after the vectors are a length, offsets and strides. Keywords are slower."""
    size = len(correlations)
    falling_lags = correlations[::-1].copy()
    error_filter = np.zeros(size)
    error_filter[0] = 1
    mirrored = np.zeros(size)
    variance = 1.0
    reflections = []
    for order in range(1, size):
        reflection = ddot(error_filter, falling_lags, order, 0, 1, size - 1 - order) / variance
        dcopy(error_filter, mirrored, order, 0, -1)
        daxpy(mirrored, error_filter, order, -reflection, 0, 1, 1)
        variance *= 1 - reflection * reflection
        reflections.append(reflection)
    return Prediction(-error_filter[1:], np.array(reflections))
