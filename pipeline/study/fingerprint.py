"""Telling whether a Python drift has changed, from its values on the study's own box and times."""

import contextlib
import functools

import numpy as np

from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.model import Study

_CALLS, _POINTS = 1024, 1021


@functools.lru_cache(maxsize=32)
def drift_fingerprint(study: Study) -> tuple[float, ...]:
    """A few weighted sums, which rounding hardly moves. Empty if there is no function at hand."""
    drift = study.drift
    if not isinstance(drift, GivenFunction) or drift.function is None:
        return ()
    keys = [*sorted(name for name in drift.wanted if name in study.grid), "final_time"]
    cases = sorted({tuple(case[key] for key in keys) for case in study.cases})
    steps = study.steps[-1]
    count = min(steps, max(2, _CALLS // len(cases))) if "t" in drift.wanted else 2
    # Irrational strides, so that the fields' values meet ever new places.
    turns = np.arange(_POINTS) * np.sqrt(7)
    weights, places = np.cos(np.outer(np.arange(1, 5), turns)), study.space.sample_points(_POINTS)
    sums, calls = np.zeros(4), 0
    for case in cases:
        for step in np.linspace(0, steps - 1, count).round():
            calls += 1
            fields = {
                name: np.tan(3.1 * ((turns * n + calls * np.sqrt(11)) % 1 - 0.5))
                for n, name in enumerate(study.field_names, 1)
            }
            values = dict(zip(keys, case, strict=True)) | {"t": step * (case[-1] / steps)}
            # An error is for the run to report, if it ever meets these values.
            with np.errstate(all="ignore"), contextlib.suppress(Exception):
                bounded = np.nan_to_num(np.arctan(drift.call(values | places | fields)), nan=2)
                sums += weights @ bounded * (1.5 + np.cos(calls))
    return tuple(sums.tolist())


def same_fingerprint(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    """True too if one is not known."""
    return not first or not second or np.allclose(first, second, rtol=0, atol=1e-8)
