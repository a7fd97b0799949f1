"""The noise that a user gives to `simulate`: reading it, and turning it into a case's paths."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.query.fields import real_numbers
from tfspde.pipeline.query.noise import NOISE_TIME, SEED, noise_names
from tfspde.pipeline.study import values
from tfspde.pipeline.study.model import Case, Study
from tfspde.spde.arrays import Floats
from tfspde.spde.solvers.driving import Driving, TooManyStepsError
from tfspde.spde.solvers.engine import Engine
from tfspde.spde.solvers.given_noise import GivenPath, corner_times, driven_by
from tfspde.spde.space.fitting import FitError, ModeFit
from tfspde.spde.space.interface import SPACE_NAMES

if TYPE_CHECKING:
    import xarray as xr

# A B that differs by less than this share from a multiple of its seed's is taken for that.
_RECOGNISED = 1e-3
# A smaller difference is rounding.
_SAME = 1e-13
# At fewer times than this, any B may be a multiple of another.
_TELLING_TIMES = 5
# A time or a coordinate may be off by this share of its range, as in float32.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class GivenNoise:
    """B for some of a study's fields, each over time, space and perhaps trajectories and cases."""

    study: Study
    arrays: Mapping[int, xr.DataArray]
    """By the number of the field."""

    @classmethod
    def of(cls, study: Study, noise: Any) -> GivenNoise:
        import xarray as xr

        names = noise_names(study)
        by_name = noise if isinstance(noise, Mapping) else {names[0]: noise}
        for field in study.fields:
            if f"noise_{field}" in by_name and f"noise_{field}" not in names.values():
                raise InputError(
                    f"noise_{field} is given, but fields.{field} has no sigma; add one"
                )
        arrays = {
            field: _labelled(study, name, by_name[name])
            for field, name in names.items()
            if name in by_name
        }
        if not arrays:
            raise InputError(f"noise has none of the variables {', '.join(names.values())}")
        try:
            aligned = xr.align(*arrays.values(), join="exact", copy=False)
        except ValueError:
            raise InputError("the noises of all fields must have the same coordinates") from None
        return cls(study, dict(zip(arrays, aligned, strict=True)))

    @property
    def trajectories(self) -> list[int]:
        """Those that it is labelled with, or else the first."""
        for array in self.arrays.values():
            if "trajectory" in array.coords:
                return list(np.atleast_1d(array["trajectory"].values).tolist())
        return [0]

    def of_case(self, case: Case) -> dict[int, xr.DataArray]:
        selected = {}
        for field, array in self.arrays.items():
            wanted = {key: case[key] for key in self.study.swept if key in array.dims}
            try:
                selected[field] = array.sel(wanted)
            except KeyError:
                raise InputError(f"noise has nothing at {self.study.describe(case)}") from None
        return selected


def _labelled(study: Study, name: str, given: Any) -> xr.DataArray:
    """With the dimension `time`, and with rising coordinates along each axis of space."""
    import xarray as xr

    space = study.space
    axes = SPACE_NAMES[: space.dimension]
    array = given if isinstance(given, xr.DataArray) else _from_plain(name, given, axes)
    renamed = {NOISE_TIME: "time", "noise_elapsed": "elapsed"}
    if NOISE_TIME in array.dims:
        known = {*array.dims, *array.coords}
        array = array.rename({old: new for old, new in renamed.items() if old in known})
    if "time" not in array.dims and {"time", "elapsed"} & set(array.coords):
        array = array.expand_dims("time")

    needed = ("time", *axes)
    optional = ("trajectory", *study.swept)
    if not set(needed) <= set(array.dims) <= {*needed, *optional}:
        raise InputError(
            f"{name} has the dimensions {', '.join(map(str, array.dims))}; it needs "
            f"{', '.join(needed)}, and may have {', '.join(optional)}"
        )
    if array.dtype.kind not in "fiu" or not array.size:
        raise InputError(f"{name} must hold real numbers")

    if "trajectory" in array.dims and "trajectory" not in array.coords:
        array = array.assign_coords(trajectory=np.arange(array.sizes["trajectory"]))
    for axis, (low, high) in zip(axes, space.bounds, strict=True):
        if axis not in array.coords:
            array = array.assign_coords({axis: np.linspace(low, high, array.sizes[axis])})
        if not array.indexes[axis].is_monotonic_increasing:
            array = array.sortby(axis)
        margin = _ROUNDING * (high - low)
        x = array[axis].values
        if space.along_axes and not low - margin <= x[0] <= x[-1] <= high + margin:
            raise InputError(f"{name}: {axis} must lie between {low:g} and {high:g}")
    return array


def _from_plain(name: str, given: Any, axes: Sequence[str]) -> xr.DataArray:
    import xarray as xr

    numbers = real_numbers(given)
    dimensions = ["trajectory", "time", *axes]
    if numbers is None or numbers.ndim not in (len(dimensions) - 1, len(dimensions)):
        raise InputError(
            f"{name} must be True, False, a DataArray, or an array with the axes "
            f"{', '.join(dimensions[1:])} and perhaps the trajectories before them"
        )
    return xr.DataArray(numbers, dims=dimensions[-numbers.ndim :])


class CaseNoise:
    """A given noise in one case. `engine` solves its finest level, and is `open_to_noise`."""

    def __init__(self, given: GivenNoise, case: Case, engine: Engine) -> None:
        problem = engine.problem
        self._engine = engine
        self._problem = problem
        self._level = problem.levels[-1]
        self._names = noise_names(given.study)
        self._driving = Driving(engine, self._level)
        self._axis_names = SPACE_NAMES[: problem.space.dimension]
        in_case = given.of_case(case)
        self._arrays = {n: in_case[n] for n in problem.equation.driven if n in in_case}
        any_array = next(iter(in_case.values()))
        self._axes = [any_array[axis].values.astype(float) for axis in self._axis_names]
        self._times = self._times_of(any_array)
        self._seed = _seed_of(any_array)
        self._missing = [
            self._names[n]
            for n in problem.equation.driven
            if n not in in_case and problem.equation.fields[n].has_noise
        ]

    def engine_for(self, batch: Sequence[int]) -> Engine:
        """One that solves these trajectories with this noise."""
        return driven_by(self._engine, batch, [self._path(trajectory) for trajectory in batch])

    def _path(self, trajectory: int) -> GivenPath:
        given = np.stack([self._values(field, trajectory) for field in self._arrays], axis=1)
        path = self._as_its_seeds(trajectory, given)
        if self._missing and (path is None or path.factor != 1):
            raise InputError(
                f"noise lacks {', '.join(self._missing)}; give a Dataset with the noise of every "
                "field that has one"
            )
        if path is not None:
            return path
        self._require_whole_run()
        return GivenPath(self._straight(self._times, given))

    def _times_of(self, array: xr.DataArray) -> Floats:
        """Counted from the problem's start."""
        label = next((name for name in ("elapsed", "time") if name in array.coords), None)
        if label is None:
            return np.linspace(0, self._problem.final_time, array.sizes["time"])
        times = real_numbers(np.atleast_1d(array[label].values))
        if times is None or times.ndim > 1 or not (np.diff(times) > 0).all():
            raise InputError("noise: its times must be numbers that rise strictly")
        return times - self._problem.start_time

    def _values(self, field: int, trajectory: int) -> Floats:
        """Shape (times, points, ...)."""
        array = self._arrays[field]
        if "trajectory" in array.dims:
            rows = np.flatnonzero(array["trajectory"].values == trajectory)
            if not len(rows):
                present = values.shown(array["trajectory"].values.tolist())
                raise InputError(f"noise has no trajectory {trajectory}; it has {present}")
            array = array.isel(trajectory=rows[0])
        return np.asarray(array.variable.transpose("time", *self._axis_names).values, dtype=float)

    def _as_its_seeds(self, trajectory: int, given: Floats) -> GivenPath | None:
        """The path, if B names the seed that gave it and is nearly a multiple of that noise."""
        steps = self._steps_at_its_times()
        if self._seed is None or steps is None:
            return None
        try:
            coefficients = self._driving.process(self._seed, trajectory, steps)
        except TooManyStepsError:
            return None
        places = [self._problem.equation.driven.index(field) for field in self._arrays]
        on_points = self._problem.space.on_grid(self._level.modes, self._axes)
        drawn = on_points(coefficients[:, places])
        inside = ~np.isnan(drawn)
        size = np.linalg.norm(drawn[inside])
        if size <= _SAME * np.linalg.norm(given[inside]) or size == 0:
            return None

        factors = [1.0]
        if len(steps) >= _TELLING_TIMES:
            factors.append(float(given[inside] @ drawn[inside] / size**2))
        for factor in factors:
            rest = np.where(inside, given - factor * drawn, 0)
            share = np.linalg.norm(rest) / size
            if share <= _SAME * abs(factor):
                return GivenPath(self._nothing(), self._seed, factor)
            if share <= _RECOGNISED * abs(factor):
                return GivenPath(self._straight(self._times, rest), self._seed, factor)
        return None

    def _steps_at_its_times(self) -> list[int] | None:
        """None unless each time is that of a step."""
        shares = self._times / self._problem.final_time
        steps = np.rint(shares * self._level.steps).astype(int)
        on_steps = np.abs(steps / self._level.steps - shares).max() <= _ROUNDING
        return (
            steps.tolist() if on_steps and 0 <= steps[0] <= steps[-1] <= self._level.steps else None
        )

    def _require_whole_run(self) -> None:
        problem = self._problem
        end = problem.final_time * problem.steps_taken(self._level.steps) / self._level.steps
        margin = _ROUNDING * problem.final_time
        if self._times[0] > margin or self._times[-1] < end - margin:
            start = problem.start_time
            raise InputError(
                f"noise goes from t = {start + self._times[0]:g} to {start + self._times[-1]:g}, "
                f"and must cover {start:g} to {start + end:g}"
            )

    def _nothing(self) -> Floats:
        return np.zeros((len(corner_times(self._problem)), *self._driving.amplitudes.shape))

    def _straight(self, times: Floats, on_points: Floats) -> Floats:
        """The coefficients at the corners, by linear interpolation in time."""
        place = np.interp(corner_times(self._problem), times, np.arange(len(times)))
        before = np.floor(place).astype(int)
        after = np.minimum(before + 1, len(times) - 1)
        with np.errstate(invalid="ignore"):
            coefficients = self._fit(on_points)
        if not np.isfinite(coefficients).all():
            raise InputError("noise must be finite at every point of the domain")
        share = (place - before).reshape(-1, *[1] * (coefficients.ndim - 1))
        result = self._nothing()
        places = [self._problem.equation.driven.index(field) for field in self._arrays]
        result[:, places] = (1 - share) * coefficients[before] + share * coefficients[after]
        return result

    @functools.cached_property
    def _fit(self) -> ModeFit:
        try:
            return ModeFit(self._problem.space, self._level.modes, self._axes)
        except FitError as error:
            raise InputError(f"noise: {error}") from None


def _seed_of(array: xr.DataArray) -> int | None:
    text = str(array.attrs.get(SEED, ""))
    return int(text) if text.isascii() and text.isdigit() else None
