"""`fit`: the numbers of a linear study."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.fitting import free as free_numbers
from tfspde.pipeline.fitting import unknowns
from tfspde.pipeline.fitting.candidates import (
    Setting,
    candidates_for,
    starts_as_the_study,
    useful_sensors,
)
from tfspde.pipeline.fitting.coarse_steps import of_coarse_steps
from tfspde.pipeline.fitting.data import Data, given_points, read_data
from tfspde.pipeline.fitting.diagonal import DiagonalStudy
from tfspde.pipeline.fitting.free import MEAN, is_of_the_data
from tfspde.pipeline.fitting.measurements import Request
from tfspde.pipeline.fitting.method import METHODS, choice, fitted
from tfspde.pipeline.fitting.results import as_dataset, refuse_name_clashes
from tfspde.pipeline.fitting.unknowns import MEASUREMENT_NOISE
from tfspde.pipeline.fitting.verdict import findings_of
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.workflows.in_process import prepare_domain
from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.inference import Inference
from tfspde.spde.fitting.model import Modes, UndefinedError
from tfspde.spde.fitting.parameters import Parameter
from tfspde.spde.fitting.record import Record

STARTS = ("auto", "known", "stationary")
# With memory the likelihood is the stationary one, so the first times after a known start are
# left out: this share of them, and at most so many.
_SETTLING_SHARE = 0.1
_MOST_SETTLING_TIMES = 64
# A wave rings if its damping times the span of the data is less.
_RINGING = 20.0


def fit(
    data: Any,
    study: StudySource,
    free: Sequence[str] = ("hurst", "mu"),
    *,
    measurement_noise: float | None = None,
    start: str = "auto",
    method: str = "auto",
    times: Any = None,
    points: Any = None,
    variable: str | Sequence[str] | None = None,
    time_unit: str = "day",
    date_format: str | None = None,
) -> xr.Dataset:
    """Estimate numbers of a linear study from a series, or from a field over time.

    Args:
        data: What `simulate` gives, or any xarray or pandas object, array, or CSV, NetCDF or .npy
            file, with NaN in the gaps. Data with no times span 0 to the study's `final_time`.
        study: A linear study whose modes are independent. Its values are the start of the search.
        free: The keys and parameters to estimate. "measurement_noise" and "mean" may be free too.
        measurement_noise: The deviation of an independent error in each value, or its start.
        start: "known" if the data begin from the study's initial data at the time 0, "stationary"
            if they have run for long, or "auto" for the likelier.
        method: The likelihood: "exact", "whittle", or "auto" for the exact one where it is cheap.
        times: Numbers or dates, in place of the data's own.
        points: The sensors' places, a row for each, in place of the data's own.
        variable: The column or the variable to take, if it is not the only one or `u`.
        time_unit: What dates are counted in: "second", "minute", "hour", "day", "week", "month"
            or "year".
        date_format: Such as "%d/%m/%Y", for dates that can be read in two ways.

    Returns:
        Each free `NAME` with `NAME_se` and the 95% interval `NAME_low` to `NAME_high`;
        `log_likelihood` and `aic`; `misfit_p_value`; and `untempered_p_value` if μ is free.
        Whatever takes a study takes this Dataset for the fitted one.

    Examples:
        >>> heat = tfspde.load_study(study, {"hurst": 0.4, "steps": 64, "scheme": "exponential"})
        >>> heat = tfspde.load_study(heat, {"drift": 0})
        >>> fields = tfspde.simulate(heat, trajectories=4, check="off")
        >>> result = tfspde.fit(fields, heat, free=["hurst", "alpha"])
        >>> bool(abs(result["hurst"] - 0.4) < 4 * result["hurst_se"])
        True
    """
    choice("start", start, STARTS)
    choice("method", method, METHODS)
    if measurement_noise is not None:
        measurement_noise = unknowns.number(MEASUREMENT_NOISE, measurement_noise, 0)
    study = load_study(study)
    if len(study.cases) > 1:
        raise InputError(f"the study sweeps {', '.join(study.swept)}; a fit starts from one case")
    names = free_numbers.free_names(study, free)
    refuse_name_clashes(names)
    study = free_numbers.with_starts(study, names)
    starts = free_numbers.starts_of(study, names)
    space = study.space
    DiagonalStudy(study, np.empty((0, space.dimension))).problem({})

    request = Request(
        space.bounds, variable, given_points(points, space.dimension), time_unit, date_format
    )
    measured = read_data(data, request, times, study.cases[0]["final_time"])
    prepare_domain(study)
    record, places = useful_sensors(measured.record, measured.points, space)
    measured = dataclasses.replace(measured, record=record, points=places)
    try:
        inference = _inference(measured, study, names, starts, measurement_noise, start, method)
    except UndefinedError as error:
        raise InputError(f"the study cannot be evaluated at its own values: {error}") from None

    numbers = {name: inference.estimates[name].value for name in starts}
    modes = inference.model.modes_at(inference.values)
    diagonal = DiagonalStudy(study, places)
    # Coarse steps come first, as they would explain a misfit.
    warnings = of_coarse_steps(measured, diagonal.problem(numbers), diagonal.modes(numbers))
    warnings += findings_of(inference)
    warnings += _of_ringing(inference, modes, record)
    attributes = {
        "law": modes.noise.law,
        "start": "known" if inference.model.known_start else "stationary",
        "modes": "study" if inference.model.shells is None else "all",
    }
    result = free_numbers.fitted_study(study, numbers)
    warn_of(warnings)
    return as_dataset(inference, measured, result, warnings, attributes)


def _inference(
    data: Data,
    study: Study,
    names: list[str],
    starts: dict[str, float],
    measurement_noise: float | None,
    start: str,
    method: str,
) -> Inference:
    times = data.record.times
    if study.has_boundary_values:
        if times.first < 0:
            raise InputError(
                f"boundary values begin at the time 0, and the data at {times.first:g}"
            )
        # They are followed up to the final time only.
        study = study.replace(grid={**study.grid, "final_time": (times.first + times.span,)})
    diagonal = DiagonalStudy(study, data.points)
    first = diagonal.modes(starts)
    if not first.variances.any():
        raise InputError("the study has no noise; give it a sigma other than 0 to start from")
    if not data.step_deviation:
        raise InputError("every series is constant, so there is no noise to fit")
    parameters = [free_numbers.parameter_of(name, starts, diagonal, data) for name in starts]
    of_the_data = [name for name in names if is_of_the_data(study, name)]
    parameters += _of_the_data(data, first, of_the_data, measurement_noise)

    tried = _starts_to_try(data.record, diagonal, first, start)
    asks_for_level = any(
        free_numbers.moves_the_level(first, free_numbers.nudged(name, starts, diagonal))
        for name in starts
    )
    if MEAN in of_the_data and first.rates.min() <= 0:
        raise InputError("mean cannot be free, as a mode does not decay and the data have no level")
    takes_levels = (asks_for_level or MEAN in of_the_data) and first.rates.min() > 0
    record = _as_fitted(data.record, first, any(tried), takes_levels)

    modes_at = functools.partial(_modes_at, list(starts))
    setting = Setting(diagonal, first, tried, modes_at, method, _rings(first, record))
    candidates = candidates_for(record, setting)
    swings = first.evolution.order > 1
    return fitted(candidates.models, parameters, method, exact=candidates.exact, swings=swings)


def _of_the_data(
    data: Data, first: Modes, names: list[str], measurement_noise: float | None
) -> list[Parameter]:
    """The measurement noise, free or held, and then any mean."""
    is_free = MEASUREMENT_NOISE in names
    parameters = [unknowns.measurement_noise(measurement_noise, data.step_deviation, free=is_free)]
    if MEAN in names:
        mean = float(np.nanmean(data.record.values - first.offset))
        size = max(abs(mean), float(np.nanstd(data.record.values)))
        parameters.append(unknowns.any_number(MEAN, mean, size))
    return parameters


def _modes_at(names: list[str], study: DiagonalStudy, values: Floats) -> Modes:
    modes = study.modes(dict(zip(names, values.tolist(), strict=False)))
    noise, *mean = values[len(names) :].tolist()
    return dataclasses.replace(modes, measurement_noise=noise, offset=modes.offset + sum(mean))


def _starts_to_try(
    record: Record, study: DiagonalStudy, first: Modes, start: str
) -> tuple[bool, ...]:
    """Whether the start is known, in each model."""
    if start == "known" and record.times.first < 0:
        raise InputError(
            f'start = "known" is at the time 0, and the data begin at {record.times.first:g}'
        )
    if start != "auto":
        return (start == "known",)
    if record.times.first < 0:
        return (False,)
    return (True,) if starts_as_the_study(record, study, first) else (False, True)


def _as_fitted(record: Record, first: Modes, may_be_known: bool, takes_levels: bool) -> Record:
    times = dataclasses.replace(record.times, differenced=not takes_levels)
    record = Record(times, record.values)
    if not may_be_known:
        return record
    unsettled = 0
    if first.evolution.has_memory:
        unsettled = min(int(_SETTLING_SHARE * times.count), _MOST_SETTLING_TIMES)
    if takes_levels:
        # A known value has no density.
        unsettled = max(unsettled, 1)
    return record.without_first(max(unsettled - round(times.first / times.step), 0))


def _rings(modes: Modes, record: Record) -> bool:
    evolution = modes.evolution
    return evolution.takes_damping and evolution.damping * record.times.span < _RINGING


def _of_ringing(inference: Inference, modes: Modes, record: Record) -> list[Finding]:
    if inference.method != "whittle" or not _rings(modes, record):
        return []
    message = (
        "the waves are hardly damped, so the frequencies are not independent as Whittle's "
        'likelihood takes them, and the intervals may be wrong; take method = "exact"'
    )
    return [Finding("misfit", message)]
