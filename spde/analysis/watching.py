"""The error of looking at a path only at its steps."""

import math

from tfspde.spde.model.equation import Equation
from tfspde.spde.model.observables import Observable
from tfspde.spde.model.observables.paths import PathObservable

# An order is not expected to be lower, since nearly nothing could be extrapolated from that.
_LOWEST_ORDER = 0.15


def watching_order(equation: Equation, observable: Observable) -> float:
    """The power of the step at which that error falls; ∞ for an observable that has none.

    Between two steps a path of Hölder exponent h moves by τ^h, so a maximum is missed by as much,
    and a threshold is met as if it lay that much further. With white noise that is √τ. A first time
    is also rounded up to a step, so the order is at most 1.
    """
    if not (isinstance(observable, PathObservable) and observable.misses_between_steps):
        return math.inf
    if equation.deterministic:
        return 1.0
    evolution = equation.evolution
    further_integrations = evolution.order + evolution.noise_integration - 1
    return min(max(equation.noise.roughness + further_integrations, _LOWEST_ORDER), 1.0)
