"""Statistics of evenly spaced series, one for each trajectory.

Each function takes series of the shape (trajectories, times). Trajectories are independent, so the
spread of its rows gives an error bar, however long the memory within a series is.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats


def lagged_products(series: Floats) -> Floats:
    """For each lag k from 0 on, the mean over t of x_t·x_(t+k)."""
    length = series.shape[1]
    # With as many zeros again, no product wraps around.
    padded = 1 << (2 * length - 1).bit_length()
    powers = np.square(np.abs(np.fft.rfft(series, padded)))
    return np.fft.irfft(powers, padded)[:, :length] / np.arange(length, 0, -1)


def squared_displacements(series: Floats) -> Floats:
    """For each lag k from 0 on, the mean over t of (x_(t+k) - x_t)²."""
    # A shift changes no displacement, and this one loses the least to rounding.
    centred = series - series.mean(axis=1, keepdims=True)
    squares = np.square(centred)
    of_the_earlier = np.cumsum(squares, axis=1)[:, ::-1]
    of_the_later = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
    pairs = np.arange(series.shape[1], 0, -1)
    displacements = (of_the_earlier + of_the_later) / pairs - 2 * lagged_products(centred)
    displacements[:, 0] = 0
    return np.maximum(displacements, 0)


def squared_distances_from_start(series: Floats) -> Floats:
    """For each lag k from 0 on, (x_k - x_0)²."""
    return np.square(series - series[:, :1])


def frequencies(length: int, spacing: float) -> Floats:
    """The angular frequencies of `periodograms`, from one cycle in the series up to π/spacing."""
    return 2 * math.pi * np.fft.rfftfreq(length, spacing)[1:]


def periodograms(series: Floats, spacing: float) -> Floats:
    """Estimates of the spectral density S(ω), whose integral over all real ω is the variance.

    Hann's taper keeps the power of low frequencies from leaking into the high ones, which it would
    swamp if the memory is long or the series smooth.
    """
    length = series.shape[1]
    taper = np.square(np.sin(math.pi * np.arange(length) / length))
    transforms = np.fft.rfft(series * taper)[:, 1:]
    return np.square(np.abs(transforms)) * (spacing / (2 * math.pi * np.square(taper).sum()))
