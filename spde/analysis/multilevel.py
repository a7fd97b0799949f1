"""Sample allocation and bias for multilevel Monte Carlo, after Giles (Acta Numerica, 2015).

Term 0 is the mean on the coarsest level and term l the mean change from level l - 1 to l.
"""

import math

import numpy as np

from tfspde.spde.arrays import Floats, Integers

# The weak rates that are tried: from the slowest, at this spacing.
_SLOWEST_RATE = 0.25
_RATE_SPACING = 0.01
# That which is assumed where too few changes are known to fit one.
_DEFAULT_RATE = 0.5
# A change stands out of its noise at this many standard errors.
_CLEAR = 3
# Below what an integer of 64 bits holds.
_MOST_SAMPLES = 2.0**60


def allocate(variances: Floats, costs: Floats, standard_error: float) -> Integers:
    """The samples of each term that reach this standard error of the sum at the least cost."""
    ideal = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / standard_error**2
    return np.ceil(np.minimum(ideal, _MOST_SAMPLES)).astype(np.int64)


def growing(means: Floats, standard_errors: Floats, resolutions: Floats, margin: float) -> bool:
    """Whether the last change is clear, and `margin` standard errors larger than the one before.

    Changes count by the factor of resolution that they span.
    """
    if len(means) < 3:
        return False
    spans = np.diff(np.log(resolutions))[-2:]
    before, last = np.abs(means[-2:]) / spans
    error_before, error_of_last = standard_errors[-2:] / spans
    if last <= _CLEAR * error_of_last:
        return False
    return bool(last - before > margin * np.hypot(error_before, error_of_last))


def jump(variances: Floats, skewness: Floats) -> float:
    """The largest gap between two values that would give these moments."""
    return float(np.sqrt(variances * (skewness**2 + 4)).max())


def weak_rate(
    terms: Floats, resolutions: Floats, *, fastest: float, known: float = math.inf
) -> float:
    """The p for which a level's error is C·resolution^-p, up to `fastest`.

    It is fitted to the last three changes that are not 0. `known` is a rate that theory says it
    cannot beat.
    """
    changes = terms[1:]
    used = np.flatnonzero(changes)[-3:]
    if len(used) < 2:
        return min(_DEFAULT_RATE, known)
    slowest = min(_SLOWEST_RATE, max(known / 4, _RATE_SPACING))
    rates = np.arange(slowest, min(fastest, known) + _RATE_SPACING / 2, _RATE_SPACING)
    # At the right rate, every change gives the same C.
    constants = changes / np.diff(resolutions ** -rates[:, None])
    scatter = np.log(np.abs(constants[:, used])).var(axis=1)
    return round(float(rates[scatter.argmin()]), 2)


def bias(terms: Floats, resolutions: Floats, rate: float) -> float:
    """The finest level's: the larger of what the last two changes imply.

    Either of them may be small by chance.
    """
    constants = np.abs(terms[1:] / np.diff(resolutions**-rate))
    return float(constants[-2:].max() * resolutions[-1] ** -rate)
