"""Sample allocation and bias for multilevel Monte Carlo, after Giles (Acta Numerica, 2015).

Term 0 is the mean on the coarsest level and term l the mean change from level l - 1 to l.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats, Integers

_SLOWEST_RATE = 0.25


def allocate(variances: Floats, costs: Floats, standard_error: float) -> Integers:
    """The samples of each term that reach this standard error of the sum at the least cost."""
    ideal = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / standard_error**2
    return np.ceil(np.minimum(ideal, 2.0**60)).astype(np.int64)


def growing(means: Floats, standard_errors: Floats, resolutions: Floats, margin: float) -> bool:
    """Whether the last change stands out of its noise, and is larger than the one before by
    `margin` standard errors. Changes count by the factor of resolution that they span."""
    if len(means) < 3:
        return False
    spans = np.diff(np.log(resolutions))[-2:]
    (before, last), errors = np.abs(means[-2:]) / spans, standard_errors[-2:] / spans
    return bool(last > 3 * errors[1] and last - before > margin * np.hypot(*errors))


def jump(variances: Floats, skewness: Floats) -> float:
    """The largest gap between two values that would give these moments."""
    return float(np.sqrt(variances * (skewness**2 + 4)).max())


def weak_rate(
    terms: Floats, resolutions: Floats, *, fastest: float, known: float = math.inf
) -> float:
    """The p for which a level's error is C·resolution^-p, up to `fastest`.

    It is fitted to the last three changes that are not 0, and is 1/2 if there are fewer than two.
    `known` is a rate that theory says it cannot beat.
    """
    clear = np.flatnonzero(terms[1:])[-3:]
    if len(clear) < 2:
        return min(0.5, known)
    trials = np.arange(min(_SLOWEST_RATE, max(known / 4, 0.01)), min(fastest, known) + 0.005, 0.01)[
        :, None
    ]
    misfit = np.log(np.abs(terms[1:] / np.diff(resolutions**-trials))[:, clear])
    return round(float(trials[misfit.var(axis=1).argmin(), 0]), 2)


def bias(terms: Floats, resolutions: Floats, rate: float) -> float:
    """The finest level's: the larger of what the last two changes imply, as one may be small by
    chance."""
    constants = np.abs(terms[1:] / np.diff(resolutions**-rate))
    return float(constants[-2:].max() * resolutions[-1] ** -rate)
