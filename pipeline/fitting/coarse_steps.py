"""Whether simulated data have their scheme's law rather than their equation's.

A fit is of the equation in continuous time. What counts is the scheme's error beside the
precision of the data, so that steps which serve a short series are too coarse for a long one.
"""

import math

import numpy as np

from tfspde.pipeline.findings import Finding
from tfspde.pipeline.fitting.data import Data
from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.model import Modes
from tfspde.spde.model.problem import Problem

# At time_order 1, in standard errors: the bias that is warned of, and that which the advice leaves.
_GREATEST_BIAS = 1.0
_HARMLESS_BIAS = 0.5
# At other orders: the greatest rate·step^order, and with memory the fewest steps between values.
_COARSE_STEP = 0.2
_FINE_STEPS = 16
_ROUNDING = 1e-6


def of_coarse_steps(data: Data, problem: Problem, modes: Modes) -> list[Finding]:
    """The data are taken to come from this problem, if they are labelled as simulated."""
    steps = problem.levels[-1].steps
    tau = problem.final_time / steps
    steps_between = data.record.times.step / tau
    if not data.simulated or abs(steps_between - round(steps_between)) > _ROUNDING:
        return []
    # The modes that the sensors cannot tell apart hardly count.
    seen = np.argsort(modes.rates)[: len(data.points)]
    rates = modes.rates[seen]
    evolution = modes.evolution
    if evolution.ordinary:
        if problem.scheme.convolved:
            rates = rates - problem.decay_rates.ravel()[seen]
        # Each stage of a scheme gains an order.
        order = problem.scheme.stages
        bias = _bias(data, modes, seen, np.abs(rates * tau) ** order)
        if bias <= _GREATEST_BIAS:
            return []
        factor = 2 ** math.ceil(math.log2(bias / _HARMLESS_BIAS) / order)
        advice = f"steps = {factor * steps} and the same kept times"
        advice += ', or with scheme = "exponential" and the decay in diffusivity or in linear'
    else:
        is_coarse = np.abs(rates).max() * tau**evolution.order > _COARSE_STEP
        if not (is_coarse or (evolution.has_memory and steps_between < _FINE_STEPS)):
            return []
        advice = "more steps between the kept times"
    message = (
        "a fit is of the equation in continuous time. If this study simulated the data, its "
        f"{steps} steps were too coarse to have that law, and the estimates may be off by more "
        f"than their standard errors; simulate with {advice}"
    )
    return [Finding("time-step", message)]


def _bias(data: Data, modes: Modes, seen: np.ndarray, errors: Floats) -> float:
    """Roughly the most standard errors by which a scheme can move an estimate.

    A mode's variance is wrong by about its share in `errors`, and its rate by half of that. A
    variance from n values has the relative error √(2/n). A wrong rate shows in the mean's decay.
    """
    times = data.record.times
    replicates = len(data.record.values)
    is_random = modes.variances[seen] > 0
    seen = seen[is_random]
    errors = errors[is_random]
    of_variances = np.sum(errors**2) * times.size / 2

    rates = modes.rates[seen]
    first_slopes = modes.forcing[seen] - rates * modes.initial[seen]
    by_log_rate = first_slopes[:, None] * times.points * np.exp(-np.outer(rates, times.points))
    mean_errors = np.diff(by_log_rate) * errors[:, None] / 2
    step_variances = modes.variances[seen] * modes.noise.motion_variance(np.array([times.step]))
    of_means = np.sum(mean_errors**2 / step_variances[:, None])
    return math.sqrt(replicates * (of_variances + of_means))
