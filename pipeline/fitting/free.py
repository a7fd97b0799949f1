"""The numbers of a study that a fit may change."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting import unknowns
from tfspde.pipeline.fitting.data import Data
from tfspde.pipeline.fitting.diagonal import DiagonalStudy
from tfspde.pipeline.fitting.unknowns import MEASUREMENT_NOISE
from tfspde.pipeline.study.boundaries import names_in_rates
from tfspde.pipeline.study.formulas import Expression
from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.load import load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.schema import axis_named
from tfspde.pipeline.study.scope import written_name
from tfspde.spde.fitting.inference import HURST, MU
from tfspde.spde.fitting.model import Modes, UndefinedError
from tfspde.spde.fitting.parameters import Parameter

MEAN = "mean"
# What these keys amount to if they are left out.
_NUMBERS = {"diffusivity": 1.0, "damping": 0.0, "integration": 0.0, "drift_integration": 0.0}
_FORMULAS = {"multiplier": 1.0, "initial": 0.0, "initial_velocity": 0.0, "drift": 0.0, "sigma": 1.0}
_GIVEN_KEYS = ("alpha", HURST, MU, "rho", "time_order")
_LEAST_ORDER = 0.1
# A rate is searched for in its logarithm down to this share of its start.
_RATE_KNEE = 1e-4


def is_of_the_data(study: Study, name: str) -> bool:
    """Whether it is one of the two unknowns that are no part of a study."""
    return name in (MEASUREMENT_NOISE, MEAN) and name not in study.parameters


def free_names(study: Study, free: Any) -> list[str]:
    """As the study's grid has them, or as keys."""
    given = [free] if isinstance(free, str) else free
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InputError(f'free = {free!r} must be a list of names, such as ["hurst", "mu"]')
    names = []
    for written in given:
        name = written if is_of_the_data(study, written) else axis_named(study, written)
        is_key = name in (*_GIVEN_KEYS, *_NUMBERS, *_FORMULAS)
        if not (is_key or name in study.parameters or is_of_the_data(study, name)):
            known = [*study.parameters, *_GIVEN_KEYS, *_NUMBERS, *_FORMULAS]
            raise InputError(
                f"{written} cannot be free; a fit takes {', '.join(known)}, {MEASUREMENT_NOISE} "
                f"and {MEAN}. The domain and the times are known, and any other number can be "
                "written in [parameters]"
            )
        if name in names_in_rates(study.boundary):
            raise InputError(
                f"{written} cannot be free, as Robin's c decides the basis; fit a study for each "
                "value, and compare their log_likelihood"
            )
        names.append(name)
    return list(dict.fromkeys(names))


def with_starts(study: Study, names: Sequence[str]) -> Study:
    """With a number written for each free key."""
    overrides = {}
    for name in names:
        if name in study.parameters or name not in KEYS:
            continue
        if name in study.tied:
            raise InputError(f"{name} follows time_order, so it cannot be free as well")
        if name in _FORMULAS:
            overrides[KEYS[name].place] = _constant(study, name)
        elif name in _NUMBERS and not study.values_of(name):
            overrides[KEYS[name].place] = _NUMBERS[name] if study.has_space else 0.0
        elif not study.values_of(name):
            raise InputError(f"{name} is free, so the study must give it a value to start from")
    return load_study(study, overrides)


def starts_of(study: Study, names: Sequence[str]) -> dict[str, float]:
    return {
        name: float(study.grid[name][0]) if name in study.grid else _constant(study, name)
        for name in names
        if not is_of_the_data(study, name)
    }


def fitted_study(study: Study, numbers: dict[str, float]) -> Study:
    overrides = {}
    for name, value in numbers.items():
        is_parameter = name in study.parameters
        overrides[f"parameters.{written_name(name)}" if is_parameter else KEYS[name].place] = value
    return load_study(study, overrides)


def parameter_of(
    name: str, starts: dict[str, float], study: DiagonalStudy, data: Data
) -> Parameter:
    start = starts[name]
    modes = study.modes(starts)
    times = data.record.times
    key = "" if name in study.study.parameters else name
    if key == HURST:
        return unknowns.hurst(start, modes.noise.law, tempered=MU in starts or modes.noise.mu > 0)
    if key == MU:
        return unknowns.tempering(start, times)
    if key == "alpha":
        return unknowns.exponent(name, start, 0, 1, attained=(False, True))
    if key in ("integration", "drift_integration"):
        return unknowns.exponent(name, start, 0, 1, attained=(True, True))
    if key == "time_order":
        if start % 1 == 0:
            raise InputError(
                "a free time_order stays between two whole orders, so start it at a fractional one"
            )
        least = _LEAST_ORDER if start < 1 else 1.0
        return unknowns.exponent(name, start, least, np.ceil(start), attained=(False, False))
    if key in ("diffusivity", "damping"):
        return unknowns.rate(name, start, _RATE_KNEE * start or 1 / times.span)

    moved = nudged(name, starts, study)
    if start > 0 and _only_scales(modes, moved):
        return unknowns.amplitude(name, start)
    size = abs(start) or 1.0
    if moves_the_level(modes, moved) or not np.array_equal(modes.initial, moved.initial):
        is_only_a_level = np.array_equal(modes.rates, moved.rates)
        size = max(size, float(np.nanstd(data.record.values))) if is_only_a_level else size
    return unknowns.any_number(name, start, size)


def nudged(name: str, starts: dict[str, float], study: DiagonalStudy) -> Modes:
    """With one number a little off its start."""
    step = 1e-3 * (abs(starts[name]) or 1)
    try:
        return study.modes(starts | {name: starts[name] + step})
    except UndefinedError:
        return study.modes(starts | {name: starts[name] - step})


def moves_the_level(modes: Modes, moved: Modes) -> bool:
    return not (
        np.array_equal(modes.forcing, moved.forcing) and np.array_equal(modes.offset, moved.offset)
    )


def _only_scales(modes: Modes, moved: Modes) -> bool:
    if not modes.variances.any():
        return False
    factor = moved.variances.max() / modes.variances.max()
    is_scaled = np.allclose(moved.variances, factor * modes.variances, rtol=1e-9, atol=0)
    others = [field.name for field in dataclasses.fields(Modes) if field.name != "variances"]
    is_alike = all(np.array_equal(getattr(modes, name), getattr(moved, name)) for name in others)
    return bool(factor != 1 and is_scaled and is_alike)


def _constant(study: Study, key: str) -> float:
    value = study.value_of(key)
    is_default = value is None or (value == KEYS[key].default and not study.has_space)
    if is_default:
        return _FORMULAS[key]
    if not (isinstance(value, Expression) and isinstance(value.tree, float)):
        raise InputError(
            f"{KEYS[key].place} is no plain number, so it cannot be free; give it a factor from "
            "[parameters], and free that"
        )
    return value.tree
