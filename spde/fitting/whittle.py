"""The debiased Whittle likelihood, in O(n log n).

It takes the bands of frequencies to be independent, and compares the periodogram P in each with
its exact expectation E. Minus its logarithm is ½ Σ count·(log det E + tr(E⁻¹P)).

With gaps, P is its mean given the observed values. That depends on the parameters, so filling and
fitting take turns, as in the EM algorithm.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.fft import irfft

from tfspde.spde.arrays import Complexes, Floats
from tfspde.spde.fitting.bands import FIELD_TAPER, SERIES_TAPER, Bands
from tfspde.spde.fitting.gaps import PADDING, Filling, Gaps
from tfspde.spde.fitting.likelihood import (
    NOT_POSITIVE,
    Evaluation,
    Likelihood,
    Residuals,
    finite,
    inverse_of,
    mean_slope,
)
from tfspde.spde.fitting.model import Model, Moments, UndefinedError
from tfspde.spde.fitting.parameters import Parameter

# Averages over the gaps take about so many numbers, in 2 to 8 draws. They are always the same
# draws, so that a fit can be repeated, and so that their errors cancel between models.
_DRAWN_NUMBERS = 400_000
_LEAST_DRAWS = 2
_MOST_DRAWS = 8
_SEED = 0


class Whittle(Likelihood):
    name = "whittle"

    def __init__(self, model: Model, parameters: Sequence[Parameter], *, narrow: bool) -> None:
        super().__init__(model, parameters)
        channels = model.channels
        self.fills_gaps = not channels.record.observed.all()
        tapered_share = FIELD_TAPER if len(channels.points) > 1 else SERIES_TAPER
        padding = PADDING if self.fills_gaps else 0
        self.bands = Bands(model.times.size, padding, narrow, tapered_share)
        self.seen = model.times.as_seen(channels.of(channels.record.interpolated()), axis=1)
        self.replicates = len(self.seen)
        self.share = self.bands.size / self.bands.length
        """Of an independent number, in each of a padded transform."""
        self.draws = int(np.clip(_DRAWN_NUMBERS // self.seen.size, _LEAST_DRAWS, _MOST_DRAWS))
        self.gaps = Gaps(channels, self.bands) if self.fills_gaps else None
        self.padding: Floats = np.zeros((1, self.bands.length - self.bands.size, 1, 1))
        """The deviations from the mean that were filled in after the last time."""
        self.spread = np.zeros(())
        """What the uncertainty of the gaps adds to the periodogram."""
        self.transforms = self.bands.transform(self.seen)
        self.periodogram = self.bands.periodogram(self.transforms)

    def evaluate(self, point: Floats, free: Sequence[int]) -> Evaluation:
        bands = self.bands
        moments = self.moments(point)
        expected = bands.expected(moments)
        precisions, log_determinants = _inverted(expected)
        deviations = self._deviations(moments)
        periodogram = self.periodogram if moments.mean is None else bands.periodogram(deviations)
        ratios = precisions @ (periodogram + self.spread)

        counts = self.replicates * self.share * bands.counts
        by_band = (log_determinants + np.trace(ratios, axis1=2, axis2=3)).sum(axis=1)
        value = counts @ by_band / 2 + self.replicates * bands.size * self._constant

        relative_slopes = np.empty((len(free), *expected.shape))
        mean_slopes = {}
        for index, (neighbour, step) in enumerate(self.neighbours(point, free)):
            relative_slopes[index] = precisions @ (bands.expected(neighbour) - expected) / step
            slope = mean_slope(moments, neighbour, step)
            if slope is not None:
                mean_slopes[index] = bands.transform(slope[None])
        flat = relative_slopes.reshape(len(free), expected.size)
        halves = counts[:, None, None, None] / 2
        gradient = flat @ (halves * (np.eye(expected.shape[-1]) - ratios).mT).ravel()
        information = flat @ (halves * relative_slopes.mT).reshape(flat.shape).T

        for index, transform in mean_slopes.items():
            weighted = self.share * bands.times(precisions, transform)
            gradient[index] -= bands.inner(weighted, deviations)
            for other, other_slope in mean_slopes.items():
                information[index, other] += self.replicates * bands.inner(weighted, other_slope)
        return finite(Evaluation(float(value), gradient, information))

    def refill(self, point: Floats) -> None:
        bands = self.bands
        moments = self.moments(point)
        filling = self._filling(moments)
        completed = filling.completed(self._padded_deviations(moments))
        self.padding = completed[:, bands.size :]
        self.seen = completed[:, : bands.size] + (0 if moments.mean is None else moments.mean)
        self.transforms = bands.transform(self.seen)
        self.periodogram = bands.periodogram(self.transforms)

        generator = np.random.default_rng(_SEED)
        spreads = []
        for _ in range(self.draws):
            fluctuation = filling.fluctuation(generator)[:, : bands.size]
            spreads.append(bands.periodogram(bands.transform(fluctuation)))
        self.spread = np.mean(spreads, axis=0)

    def log_likelihood(self, point: Floats, value: float) -> float:
        """With gaps it is that of periodic series, with the missing values integrated out."""
        if self.gaps is None:
            return -value
        channels = self.model.channels
        moments = self.moments(point)
        filling = self._filling(moments)
        _, log_determinants = _inverted(self.bands.expected(moments))
        of_whole_series = self.replicates * self.bands.counts @ log_determinants.sum(axis=1)
        of_gaps = filling.log_determinant(np.random.default_rng(_SEED), self.draws)
        square = filling.products([self._padded_deviations(moments)]).item()

        width = channels.groups * channels.members
        times = self.replicates * self.bands.length
        observed = times * width - self.gaps.count
        transformed_times = times if self.gaps.of_sensors else observed / width
        constant = observed * math.log(2 * math.pi) - 2 * transformed_times * channels.log_jacobian
        return float(-(of_whole_series + of_gaps + square + constant) / 2)

    def covariance(self, point: Floats, free: Sequence[int], information: Floats) -> Floats:
        if self.gaps is None:
            return self.bands.inflation * inverse_of(information)
        moments = self.moments(point)
        filling = self._filling(moments)
        expected = self.bands.expected(moments)
        slopes = []
        mean_slopes = []
        for neighbour, step in self.neighbours(point, free):
            slopes.append((self.bands.expected(neighbour) - expected) / step)
            slope = mean_slope(moments, neighbour, step)
            padded = np.zeros((self.replicates, self.bands.length, *self.seen.shape[2:]))
            padded[:, : self.bands.size] = 0 if slope is None else slope
            mean_slopes.append(padded)

        generator = np.random.default_rng(_SEED)
        estimates = [filling.observed_information(slopes, generator) for _ in range(self.draws)]
        observed = np.mean(estimates, axis=0)
        if any(slope.any() for slope in mean_slopes):
            observed += filling.products(mean_slopes)
        # The draws of `refill` stand for the missing information, and add an error of their own.
        inverse = inverse_of(observed)
        lost = np.maximum(1 - np.diagonal(inverse_of(information)) / np.diagonal(inverse), 0)
        widening = np.sqrt(1 + lost / (1 - lost) / self.draws)
        return self.bands.inflation * inverse * np.outer(widening, widening)

    def residuals(self, point: Floats) -> list[Residuals]:
        bands = self.bands
        moments = self.moments(point)
        deviations = self._deviations(moments)
        if self.gaps is not None:
            fluctuation = self._filling(moments).fluctuation(np.random.default_rng(_SEED))
            deviations = deviations + bands.transform(fluctuation[:, : bands.size])
        # The symmetric root spreads a value's surprise evenly over the members.
        eigenvalues, vectors = np.linalg.eigh(bands.expected(moments))
        roots = vectors / np.sqrt(np.abs(eigenvalues))[..., None, :] @ vectors.mT
        whitened = irfft(bands.times(roots, deviations), bands.length, axis=1)
        untapered = whitened[:, bands.tapered : bands.size - bands.tapered] / bands.taper.max()
        by_channel = untapered.reshape(*untapered.shape[:2], -1).swapaxes(1, 2)
        return [Residuals(np.arange(by_channel.shape[1]), by_channel)]

    @property
    def _constant(self) -> float:
        """Of each time."""
        channels = self.model.channels
        width = channels.groups * channels.members
        return width * math.log(2 * math.pi) / 2 - channels.log_jacobian

    def _deviations(self, moments: Moments) -> Complexes:
        if moments.mean is None:
            return self.transforms
        return self.transforms - self.bands.transform(moments.mean[None])

    def _padded_deviations(self, moments: Moments) -> Floats:
        padded = np.empty((self.replicates, self.bands.length, *self.seen.shape[2:]))
        padded[:, : self.bands.size] = self.seen - (0 if moments.mean is None else moments.mean)
        padded[:, self.bands.size :] = self.padding
        return padded

    def _filling(self, moments: Moments) -> Filling:
        assert self.gaps is not None
        precisions, _ = _inverted(self.bands.expected(moments))
        return Filling(self.gaps, precisions)


def _inverted(spectra: Floats) -> tuple[Floats, Floats]:
    """Each matrix's inverse, and the logarithm of its determinant."""
    if spectra.shape[-1] == 1:
        if not (spectra > 0).all():
            raise UndefinedError(NOT_POSITIVE)
        return 1 / spectra, np.log(spectra[..., 0, 0])
    try:
        factors = np.linalg.cholesky(spectra)
    except np.linalg.LinAlgError:
        raise UndefinedError(NOT_POSITIVE) from None
    inverse_factors = np.linalg.inv(factors)
    log_determinants = 2 * np.log(np.diagonal(factors, axis1=2, axis2=3)).sum(axis=2)
    return inverse_factors.mT @ inverse_factors, log_determinants
