"""`fit_paths`: the noise alone."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import warn_of
from tfspde.pipeline.fitting import unknowns
from tfspde.pipeline.fitting.data import Data, read_data
from tfspde.pipeline.fitting.measurements import Request
from tfspde.pipeline.fitting.method import METHODS, choice, fitted, takes_exact
from tfspde.pipeline.fitting.results import as_dataset
from tfspde.pipeline.fitting.unknowns import MEASUREMENT_NOISE
from tfspde.pipeline.fitting.verdict import findings_of
from tfspde.pipeline.study.keys import MAX_STEPS
from tfspde.pipeline.study.load import load_study
from tfspde.pipeline.study.model import Study
from tfspde.spde.arrays import Floats
from tfspde.spde.evolution import Evolution
from tfspde.spde.fitting.channels import Channels, Loadings
from tfspde.spde.fitting.inference import HURST, MU
from tfspde.spde.fitting.model import Model, Modes, UndefinedError
from tfspde.spde.fitting.parameters import Parameter
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.laws import DEFAULT_LAW, LAWS
from tfspde.spde.noise.laws.normalisation import NORMALISATIONS, PAPER

_SCALE = "scale"
_DRIFT = "drift"
_USUALLY_FREE = (HURST, MU, _SCALE)
_NAMES = (*_USUALLY_FREE, MEASUREMENT_NOISE, _DRIFT)
# Every law allows it, with any μ.
_FIRST_HURST = 0.6


def fit_paths(
    paths: Any,
    final_time: float | None = None,
    law: str = DEFAULT_LAW,
    fixed: Mapping[str, float] | None = None,
    *,
    free: Sequence[str] = (),
    normalisation: str = PAPER,
    method: str = "auto",
    times: Any = None,
    variable: str | Sequence[str] | None = None,
    time_unit: str = "day",
    date_format: str | None = None,
) -> xr.Dataset:
    """Estimate `hurst`, `mu` and `scale` from paths of scale·β, plus any constant.

    Args:
        paths: One path, or several as `sample_paths` gives them, with NaN in the gaps. Or a pandas
            or xarray object, or a CSV, NetCDF or .npy file.
        final_time: The time from the first value to the last. By default it follows from the
            data's own times, and is 1 if they have none.
        law: "tempered", "tempered-ii" or "tempered-iii".
        fixed: Known values of "hurst", "mu", "scale", "measurement_noise" or "drift".
        free: Further unknowns: "measurement_noise", the deviation of an independent error in each
            value, and "drift", the slope of a straight line that is added.
        normalisation: Of β: "paper" or "standard".
        method: The likelihood: "exact", "whittle", or "auto" for the exact one where it is cheap.
        times: Numbers or dates, in place of the data's own.
        variable: The column or the variable to take. Several columns are independent paths.
        time_unit: What dates are counted in: "second", "minute", "hour", "day", "week", "month"
            or "year".
        date_format: Such as "%d/%m/%Y", for dates that can be read in two ways.

    Returns:
        What `fit` does. Its study is an ordinary SDE whose solution is the fitted process.

    Examples:
        >>> paths = tfspde.sample_paths(hurst=0.7, mu=30, steps=200, paths=10, seed=1)
        >>> result = tfspde.fit_paths(paths, 1.0)
        >>> bool(result["hurst_low"] < 0.7 < result["hurst_high"])
        True
    """
    choice("law", law, tuple(LAWS))
    choice("normalisation", normalisation, NORMALISATIONS)
    choice("method", method, METHODS)
    known, further = _valid_names(fixed, free)
    if final_time is not None and unknowns.number("final_time", final_time) <= 0:
        raise InputError(f"final_time = {final_time!r} must be positive")
    request = Request(variable=variable, time_unit=time_unit, date_format=date_format)
    data = read_data(paths, request, times, final_time or 1.0, stretch=final_time is not None)

    parameters = _parameters(data, known, further, law, normalisation)
    names = [parameter.name for parameter in parameters]
    modes_at = functools.partial(_modes, names, known, law, normalisation)
    channels = Channels(data.record, data.points)
    model = Model(modes_at, channels, Loadings(np.zeros(1, int), np.ones((1, 1))), False)
    inference = fitted([model], parameters, method, exact=takes_exact([model], method))

    warnings = findings_of(inference)
    values = dict(zip(names, inference.values.tolist(), strict=True)) | known
    study = _study(values, data, law, normalisation)
    warn_of(warnings)
    result = as_dataset(inference, data, study, warnings, {"law": law})
    for name, value in known.items():
        result[name] = result[f"{name}_low"] = result[f"{name}_high"] = value
        result[f"{name}_se"] = 0.0
    return result


def _valid_names(fixed: Any, free: Any) -> tuple[dict[str, float], list[str]]:
    if fixed is not None and not isinstance(fixed, Mapping):
        raise InputError(f'fixed = {fixed!r} must be a dictionary, such as {{"mu": 0}}')
    known = {}
    for name, value in (fixed or {}).items():
        choice("a name in fixed", name, _NAMES)
        known[name] = unknowns.number(name, value, -math.inf if name == _DRIFT else 0)
    if known.get(_SCALE) == 0:
        raise InputError("scale = 0 must be positive")
    further = list(free) if isinstance(free, list | tuple | set) else [free]
    for name in further:
        if choice("a name in free", name, _NAMES) in known:
            raise InputError(f"{name} is both fixed and free; choose one")
    return known, further


def _parameters(
    data: Data, known: Mapping[str, float], further: Sequence[str], law: str, normalisation: str
) -> list[Parameter]:
    times = data.record.times
    deviation = data.step_deviation
    if not deviation:
        raise InputError("every path is constant, so there is no noise to fit")
    hurst = unknowns.hurst(_FIRST_HURST, law, tempered=known.get(MU) != 0)
    mu = unknowns.tempering(0.0, times)
    try:
        noise = Noise(known.get(HURST, hurst.start), known.get(MU, mu.start), law, normalisation)
    except ValueError as error:
        raise InputError(str(error)) from None
    step_variance = noise.motion_variance(np.array([times.step]))[0]
    scale = unknowns.amplitude(_SCALE, deviation / math.sqrt(step_variance))

    slope = deviation / math.sqrt(times.step * times.span)
    first_drift = known.get(_DRIFT, 0.0)
    if _DRIFT in further:
        first_drift = float(np.diff(data.record.interpolated(), axis=1).mean()) / times.step
    return [
        *(parameter for parameter in (hurst, mu, scale) if parameter.name not in known),
        unknowns.measurement_noise(
            known.get(MEASUREMENT_NOISE), deviation, free=MEASUREMENT_NOISE in further
        ),
        unknowns.any_number(
            _DRIFT, first_drift, max(slope, abs(first_drift)), held=_DRIFT not in further
        ),
    ]


def _modes(
    names: Sequence[str], known: Mapping[str, float], law: str, normalisation: str, values: Floats
) -> Modes:
    """β is a mode that does not decay."""
    given = {**known, **dict(zip(names, values.tolist(), strict=True))}
    try:
        noise = Noise(given[HURST], given[MU], law, normalisation)
    except ValueError as error:
        raise UndefinedError(str(error)) from None
    nothing = np.zeros(1)
    return Modes(
        noise,
        Evolution(),
        rates=nothing,
        variances=np.array([given[_SCALE] ** 2]),
        forcing=np.array([given[_DRIFT]]),
        initial=nothing,
        velocity=nothing,
        initial_variances=nothing,
        measurement_noise=given[MEASUREMENT_NOISE],
    )


def _study(values: Mapping[str, float], data: Data, law: str, normalisation: str) -> Study:
    times = data.record.times
    noise = {"hurst": values[HURST], "mu": values[MU], "sigma": values[_SCALE]}
    return load_study(
        {
            "equation": {"lengths": [], "drift": values[_DRIFT], "final_time": times.span},
            "noise": noise | {"law": law, "normalisation": normalisation},
            "discretization": {"steps": min(times.count - 1, MAX_STEPS), "scheme": "euler"},
        }
    )
