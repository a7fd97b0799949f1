"""Where each kind of parameter is searched for."""

import math
import numbers
from typing import Any

from tfspde.pipeline.errors import InputError
from tfspde.spde.fitting.inference import HURST, MU, UNTEMPERED_HURST
from tfspde.spde.fitting.parameters import End, Linear, Logarithmic, Parameter, Signed
from tfspde.spde.fitting.record import Times
from tfspde.spde.noise.covariance import MAX_HURST, Noise

MEASUREMENT_NOISE = "measurement_noise"

# An exponent has no value outside its range, and is searched for this far inside.
_MARGIN = 1e-3
_EXPONENT = Linear(0.25)
# An exponent is not determined by an interval over ½ wide, nor a size by one of over e^10.
_WIDEST_EXPONENT = 0.5 / _EXPONENT.unit
_WIDEST_SIZE = 10.0
# A size is searched for within this factor of its start.
_REACH = 1e10
# Times the span: μ below the first is as good as none, and the search is linear below the second.
_LEAST_TEMPERING = 0.01
_TEMPERING_KNEE = 0.3
# Times the step: beyond this μ only scales the noise.
_GREATEST_TEMPERING = 100.0
# In deviations of one step of the data: the start, and the size below which it is linear.
_FIRST_NOISE = 0.2
_NOISE_KNEE = 0.01


def number(name: str, value: Any, least: float = -math.inf) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and value >= least):
        wanted = "a finite number" if math.isinf(least) else f"a number that is at least {least:g}"
        raise InputError(f"{name} = {value!r} must be {wanted}")
    return float(value)


def exponent(
    name: str, start: float, least: float, most: float, *, attained: tuple[bool, bool]
) -> Parameter:
    """`attained` says whether each limit is a value like any other."""
    low = End(least if attained[0] else least + _MARGIN, least, attained[0])
    high = End(most if attained[1] else most - _MARGIN, most, attained[1])
    return Parameter(name, start, _EXPONENT, low, high, _WIDEST_EXPONENT)


def hurst(start: float, law: str, *, tempered: bool) -> Parameter:
    least = 0.0 if allows(law, 0.25) else 0.5
    low = End(least + _MARGIN, least)
    if not tempered:
        high = End(UNTEMPERED_HURST, 1.0)
    elif allows(law, MAX_HURST):
        high = End(MAX_HURST, MAX_HURST)
    else:
        high = End(1.0, 1.0, is_ordinary=True)
    return Parameter(HURST, start, _EXPONENT, low, high, _WIDEST_EXPONENT)


def allows(law: str, hurst: float) -> bool:
    try:
        Noise(hurst, 1.0, law)
    except ValueError:
        return False
    return True


def tempering(start: float, times: Times) -> Parameter:
    """A start too small to show in the data is raised, as the likelihood is flat there."""
    low = End(_LEAST_TEMPERING / times.span, 0.0, is_ordinary=True)
    high = End(_GREATEST_TEMPERING / times.step, math.inf)
    if start * times.span < 1:
        start = 1 / math.sqrt(times.span * times.step)
    return Parameter(MU, start, Logarithmic(_TEMPERING_KNEE / times.span), low, high)


def amplitude(name: str, start: float) -> Parameter:
    low = End(start / _REACH, 0.0)
    high = End(start * _REACH, math.inf)
    scale = Logarithmic(low.searched / 10)
    return Parameter(name, start, scale, low, high, _WIDEST_SIZE, is_amplitude=True)


def rate(name: str, start: float, slowest: float) -> Parameter:
    """It may be 0. `slowest` is about the least that the data can show."""
    low = End(0.0, 0.0, is_ordinary=True)
    high = End(max(start, slowest) * _REACH, math.inf)
    return Parameter(name, start or slowest, Logarithmic(slowest), low, high)


def any_number(name: str, start: float, size: float, *, held: bool = False) -> Parameter:
    low = End(-size * _REACH, -math.inf)
    high = End(size * _REACH, math.inf)
    return Parameter(name, start, Signed(size), low, high, _WIDEST_SIZE, held)


def measurement_noise(given: float | None, step_deviation: float, *, free: bool) -> Parameter:
    """Its variance is the coordinate near 0, where its deviation would have no slope."""
    start = given or 0.0
    if free and not start:
        start = _FIRST_NOISE * step_deviation
    low = End(0.0, 0.0, is_ordinary=True)
    high = End(max(start, step_deviation) / _NOISE_KNEE, math.inf)
    scale = Logarithmic(_NOISE_KNEE * step_deviation, power=2)
    return Parameter(MEASUREMENT_NOISE, start, scale, low, high, held=not free)
