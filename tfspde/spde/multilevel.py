"""Sample allocation and bias for multilevel Monte Carlo, after Giles (Acta Numerica, 2015).

Term 0 is the mean on the coarsest level and term l the mean change from level l - 1 to l.
"""

import math

import numpy as np

from .arrays import Floats, Integers

_SLOWEST_RATE = 0.25


def allocate(variances: Floats, costs: Floats, standard_error: float) -> Integers:
    """The samples of each term that reach this standard error of the sum at the least cost."""
    ideal = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / standard_error**2
    return np.ceil(np.minimum(ideal, 2.0**60)).astype(np.int64)


def bias(
    means: Floats, standard_errors: Floats, resolutions: Floats, *, fastest: float
) -> tuple[float, float]:
    """The size of the finest level's bias, and the weak rate that the figure assumes.

    The error of a level is taken to be C·resolution^-rate. The rate is fitted to the last changes
    that stand out of their noise, up to `fastest`, and is 1/2 if fewer than two do. C is the larger
    of what the last two changes imply, in case one is small by chance.
    """
    changes, coarse, fine = np.abs(means[1:]), resolutions[:-1], resolutions[1:]
    if not len(changes):
        return math.nan, math.nan
    clear = np.flatnonzero(changes > 3 * standard_errors[1:])[-3:]
    rate = 0.5
    if len(clear) > 1:
        trials = np.arange(_SLOWEST_RATE, fastest + 0.005, 0.01)[:, None]
        misfit = np.log(changes[clear] / (coarse[clear] ** -trials - fine[clear] ** -trials))
        rate = float(trials[misfit.var(axis=1).argmin(), 0])
    constants = changes / (coarse**-rate - fine**-rate)
    return float(constants[-2:].max() * fine[-1] ** -rate), rate
