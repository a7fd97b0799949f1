"""Numbers that are computed from a state, or in `paths` from all the states of a trajectory.

To add a kind, subclass `Observable` in a new file, as `point_value.py` does, and list it here.
"""

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.lift import Lifted
from tfspde.spde.model.observables.extremes import Maximum, Minimum
from tfspde.spde.model.observables.integral import Integral
from tfspde.spde.model.observables.interface import Observable
from tfspde.spde.model.observables.paths import FirstTime, TimeMaximum, TimeMean, TimeMinimum
from tfspde.spde.model.observables.point_value import PointValue
from tfspde.spde.model.observables.states import by_field
from tfspde.spde.space.interface import Space

__all__ = ["KINDS", "Integral", "Observable", "PointValue", "by_field", "measured"]

KINDS: list[type[Observable]] = [
    Integral,
    PointValue,
    Maximum,
    Minimum,
    TimeMean,
    TimeMaximum,
    TimeMinimum,
    FirstTime,
]


def measured(
    observable: Observable, space: Space, modes: int, states: Floats, lifted: Lifted | None = None
) -> Floats:
    """An observable's value for each state, or +∞ where the value or the state is not finite.

    It is never NaN, which in a store means that nothing was written.
    """
    with np.errstate(all="ignore"):
        values = observable.values(space, modes, states, lifted)
    # A state that has blown up is +∞ throughout, so one coefficient tells.
    first_coefficients = states
    while first_coefficients.ndim > 1:
        first_coefficients = first_coefficients[:, 0]
    return np.where(np.isfinite(values) & np.isfinite(first_coefficients), values, np.inf)
