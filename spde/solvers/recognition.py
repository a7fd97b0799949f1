"""Whether a given B is a multiple of a seed's noise, and which one.

The course of that multiple inside the steps is then known. What is left over is taken as straight.
Arrays have the times along their first axis.
"""

import numpy as np

from tfspde.spde.arrays import Floats

TIMES_TO_TELL_MODES = 12
"""At fewer, the path of one mode may be near a multiple of another path by chance."""

# The share by which a mode's second differences may miss those of the multiple. What is smooth in
# time hardly shows in them, so any amount of that may be added.
_LEFT_OF_A_MODE = 0.1
# The share for the changes of a whole field. It is small, as its weak modes hide behind the others.
_LEFT_OF_A_FIELD = 1e-3
# At fewer times than this, any B may be a multiple of another.
_TIMES_TO_TELL_A_FACTOR = 5
# The factor is 1 unless the fitted one leaves less than this share of what 1 leaves.
_BETTER_FIT = 0.5


def factors_by_mode(given: Floats, drawn: Floats) -> Floats:
    """For coefficients (times, ...), the factor of each; 0 where it is no multiple."""
    return _factors(np.diff(given, 2, axis=0), np.diff(drawn, 2, axis=0), _LEFT_OF_A_MODE)


def common_factor(given: Floats, drawn: Floats) -> float:
    """For values (times, fields, points), the one factor that all fields have, or else 0.

    A field that the seed gives no noise has no say.
    """
    given_changes = changes(given)
    drawn_changes = changes(drawn)
    sizes = np.linalg.norm(drawn_changes, axis=(0, 2))
    if not sizes.any():
        return 0.0
    # Each field counts alike, however weak its noise is.
    scales = 1 / np.where(sizes > 0, sizes, np.inf)[:, None]
    given_scaled = (scales * given_changes).ravel()
    drawn_scaled = (scales * drawn_changes).ravel()
    factor = float(_factors(given_scaled, drawn_scaled, _LEFT_OF_A_FIELD))
    return factor if factor == 1 or len(given) >= _TIMES_TO_TELL_A_FACTOR else 0.0


def changes(values: Floats) -> Floats:
    """Since the first time. If that is the only one, since the start, where a seed's B is 0."""
    return values - values[0] if len(values) > 1 else values


def _factors(given: Floats, drawn: Floats, allowed_share: float) -> Floats:
    """For each column, the factor that leaves at most this share of the multiple, or else 0."""
    sizes = np.linalg.norm(drawn, axis=0)
    fitted = (given * drawn).sum(axis=0) / np.where(sizes > 0, sizes**2, np.inf)
    left_by_fitted = np.linalg.norm(given - fitted * drawn, axis=0)
    left_by_one = np.linalg.norm(given - drawn, axis=0)
    fits_better = left_by_fitted < _BETTER_FIT * left_by_one
    factors = np.where(fits_better, fitted, 1.0)
    left = np.where(fits_better, left_by_fitted, left_by_one)
    return np.where(left < allowed_share * np.abs(factors) * sizes, factors, 0.0)
