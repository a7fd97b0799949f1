"""The noise that a user gives to `simulate`: reading it, and its labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.query.fields import real_numbers
from tfspde.pipeline.query.noise import NOISE_TIME, noise_names
from tfspde.pipeline.study.model import Case, Study
from tfspde.spde.space.interface import SPACE_NAMES

if TYPE_CHECKING:
    import xarray as xr

# A time or a coordinate may be off by this share of its range, as in float32.
ROUNDING = 1e-6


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
        margin = ROUNDING * (high - low)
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
