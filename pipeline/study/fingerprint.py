"""Telling whether a Python drift has changed, from its values on the study's own box and times."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.model import Study
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import spread_points

# Stores hold these sums, so no number in this file may change.
_CALLS = 1024
_POINTS = 1021
_SUMS = 4
# Irrational strides, so that the fields' values meet ever new places.
_PHASES = np.arange(_POINTS) * np.sqrt(7)
_STRIDE_OF_A_CALL = np.sqrt(11)


@functools.lru_cache(maxsize=32)
def drift_fingerprint(study: Study) -> tuple[float, ...]:
    """A few weighted sums, which rounding hardly moves. Empty if there is no function at hand."""
    drift = study.drift
    if not isinstance(drift, GivenFunction) or drift.function is None:
        return ()
    weights = np.cos(np.outer(np.arange(1, _SUMS + 1), _PHASES))
    places = spread_points(study.space.bounds, _POINTS)
    sums = np.zeros(_SUMS)
    for call, numbers in enumerate(_cases_and_times(study, drift), 1):
        fields = {name: _field(n, call) for n, name in enumerate(study.field_names, 1)}
        # An error is for the run to report, if it ever meets these values.
        with np.errstate(all="ignore"), contextlib.suppress(Exception):
            # The arctangent keeps a huge value from hiding the rest, and never reaches 2.
            bounded = np.nan_to_num(np.arctan(drift.call(numbers | places | fields)), nan=2)
            sums += weights @ bounded * (1.5 + np.cos(call))
    return tuple(sums.tolist())


def _cases_and_times(study: Study, drift: GivenFunction) -> Iterator[dict[str, Any]]:
    """The parameters and the time of each call: all cases that it tells apart, at some steps."""
    keys = [*sorted(name for name in drift.wanted if name in study.grid), "final_time"]
    distinct = sorted({tuple(case[key] for key in keys) for case in study.cases})
    steps = study.steps[-1]
    times_a_case = 2
    if "t" in drift.wanted:
        times_a_case = min(steps, max(2, _CALLS // len(distinct)))
    for values in distinct:
        case = dict(zip(keys, values, strict=True))
        for step in np.linspace(0, steps - 1, times_a_case).round():
            tau = (case["final_time"] - study.start_time) / steps
            yield case | {"t": study.start_time + step * tau}


def _field(number: int, call: int) -> Floats:
    """Values from about -48 to 48, half of them between -1 and 1."""
    uniform = (_PHASES * number + call * _STRIDE_OF_A_CALL) % 1
    return np.tan(3.1 * (uniform - 0.5))


def same_fingerprint(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    """Whether two fingerprints agree to rounding. One that is not known agrees with any."""
    return not first or not second or np.allclose(first, second, rtol=0, atol=1e-8)
