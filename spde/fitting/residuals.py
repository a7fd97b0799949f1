"""Whether a model fits: its whitened residuals must have a flat spectrum and Gaussian tails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import rfft
from scipy.special import chdtrc

from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.likelihood import Residuals

_BANDS_AN_OCTAVE = 2
_LEAST_BAND = 3
"""Frequencies."""
_MOST_CLASSES = 4


@dataclass(frozen=True)
class ResidualSpectrum:
    """Arrays have the shape (classes of channels, bands). The coarsest channels come first."""

    cycles: Floats
    """For each band, over the whole length of a series."""
    ratios: Floats
    """The residuals' mean power, which should be 1. NaN where there is none."""
    counts: Floats
    """The independent numbers in it."""
    kurtosis: float

    @property
    def p_value(self) -> float:
        """Of the likelihood ratio against a free power in each cell, with Bartlett's correction.

        The fitted parameters are not taken off the degrees of freedom, which errs towards a fit.
        """
        filled = self.counts > 0
        counts = self.counts[filled]
        ratios = np.maximum(self.ratios[filled], np.finfo(float).tiny)
        deviances = counts * (ratios - 1 - np.log(ratios)) / (1 + 1 / (3 * counts))
        return float(chdtrc(len(counts), deviances.sum()))

    @property
    def kurtosis_error(self) -> float:
        """The standard error for normal residuals."""
        return math.sqrt(24 / self.counts.sum())

    @property
    def pooled_ratios(self) -> Floats:
        return np.nansum(self.ratios * self.counts, axis=0) / self.counts.sum(axis=0)


def residual_spectrum(residuals: Sequence[Residuals], fineness: Floats) -> ResidualSpectrum:
    """`fineness` orders the channels, which fall into classes of growing size."""
    longest = max(each.values.shape[-1] for each in residuals)
    edges = [longest / 2]
    while edges[-1] > 2 * _LEAST_BAND:
        edges.append(min(edges[-1] * 2 ** (-1 / _BANDS_AN_OCTAVE), edges[-1] - _LEAST_BAND))
    inner_edges = np.array(edges[:0:-1])
    ranks = np.argsort(np.argsort(fineness, kind="stable"))
    shares = np.log(ranks + 1) / math.log(len(ranks) + 1)
    _, class_of = np.unique((_MOST_CLASSES * shares).astype(int), return_inverse=True)

    shape = (class_of.max() + 1, len(edges))
    sums = np.zeros(shape)
    counts = np.zeros(shape)
    cycle_sums = np.zeros(len(edges))
    fourth_powers = 0.0
    for channels, values in residuals:
        replicates, _, length = values.shape
        power = (np.abs(rfft(values)) ** 2).sum(axis=0) / length
        numbers = np.arange(power.shape[1])
        multiplicities = np.where((numbers == 0) | (2 * numbers == length), 1, 2)
        cycles = numbers * longest / length
        band = np.searchsorted(inner_edges, cycles)
        in_bands = replicates * np.bincount(band, multiplicities, len(edges))
        for channel, of_channel in zip(channels, power, strict=True):
            sums[class_of[channel]] += np.bincount(band, multiplicities * of_channel, len(edges))
            counts[class_of[channel]] += in_bands
        weighted_cycles = np.bincount(band, multiplicities * cycles, len(edges))
        cycle_sums += replicates * len(channels) * weighted_cycles
        fourth_powers += float(np.square(np.square(values)).sum())

    kurtosis = fourth_powers * counts.sum() / sums.sum() ** 2
    ratios = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    return ResidualSpectrum(cycle_sums / counts.sum(axis=0), ratios, counts, float(kurtosis))
