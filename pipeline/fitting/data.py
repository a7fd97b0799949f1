"""Data of any kind, as a record on a lattice of times."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.clock import as_numbers, lattice_of
from tfspde.pipeline.fitting.labelled import from_xarray, read_netcdf
from tfspde.pipeline.fitting.measurements import (
    MAX_VALUES,
    Measurements,
    Request,
    grid_points,
    real_values,
)
from tfspde.pipeline.fitting.tables import from_pandas
from tfspde.pipeline.fitting.text import read_table
from tfspde.spde.arrays import Floats
from tfspde.spde.fitting.record import Record, Times

LEAST_TIMES = 4
# Archives write these for a missing value.
_FILL_VALUES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999, 9999, 99999, 1e20)
# Such a number is taken for one if it lies beyond the others by so many times their range.
_FAR = 2
# Squares of the values, and of their ratios to the parameters, must stay within float64.
_LARGEST = 1e60


@dataclass(frozen=True)
class Data:
    record: Record
    points: Floats
    """Of the shape (sensors, dimension)."""
    time_unit: str
    simulated: bool
    notes: tuple[str, ...]
    """What was done to the data that their owner should know."""

    @property
    def step_deviation(self) -> float:
        """The root mean square of a change from one time to the next."""
        return float(np.sqrt(np.mean(np.diff(self.record.interpolated(), axis=1) ** 2)))


def read_data(
    given: Any, request: Request, times: Any, final_time: float, *, stretch: bool = False
) -> Data:
    """Data with no times span 0 to `final_time`, and so do all if `stretch`."""
    measured = _measurements(given, request)
    count, sensors = measured.values.shape[1:]
    if times is not None:
        numbers, unit = as_numbers(times, request)
        if len(numbers) != count:
            raise InputError(f"there are {len(numbers)} times, and the data have {count}")
        measured = dataclasses.replace(measured, times=numbers, time_unit=unit)
    if len(measured.points) != sensors:
        raise InputError(f"there are {len(measured.points)} points, and {sensors} sensors")
    if count < LEAST_TIMES:
        raise InputError(
            f"the data have {count} time(s), and a fit needs at least {LEAST_TIMES}; an array has "
            "the series first, then the times, and then any sensors"
        )
    _refuse_unusable_values(measured.values)

    numbers = np.linspace(0, final_time, count) if measured.times is None else measured.times
    if not np.isfinite(numbers).all():
        raise InputError("the times must be finite")
    if stretch and np.ptp(numbers):
        numbers = (numbers - numbers.min()) * (final_time / np.ptp(numbers))
        measured = dataclasses.replace(measured, time_unit="")
    record, notes = _on_a_lattice(numbers, measured.values)
    has_data = record.observed.any(axis=(0, 1))
    if not has_data.all():
        record = Record(record.times, record.values[:, :, has_data])
    return Data(record, measured.points[has_data], measured.time_unit, measured.simulated, notes)


def given_points(points: Any, dimension: int) -> Floats | None:
    if points is None:
        return None
    if not dimension:
        raise InputError("points are given, but the study has no space")
    array = real_values(points, "points")
    if array.ndim < 2 and (dimension == 1 or array.size == dimension):
        array = array.reshape(-1, dimension)
    if array.ndim != 2 or array.shape[1] != dimension:
        raise InputError(f"points must have a row of {dimension} coordinate(s) for each sensor")
    return array


def _measurements(given: Any, request: Request) -> Measurements:
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given).expanduser(), request)
    if isinstance(given, xr.DataArray | xr.Dataset):
        return from_xarray(given, request)
    if isinstance(given, pd.Series | pd.DataFrame):
        return from_pandas(given, request)
    return _from_array(real_values(given, "the data"), request)


def _from_file(path: Path, request: Request) -> Measurements:
    try:
        with path.open("rb") as file:
            signature = file.read(6)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if signature.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return read_netcdf(path, request)
    if signature.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save or unpack the data as CSV")
    if signature != b"\x93NUMPY":
        return from_pandas(read_table(path), request)
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OverflowError):
        raise InputError(f"{path} is not a whole .npy file of numbers; use numpy.save") from None
    return _from_array(real_values(array, str(path)), request)


def _from_array(array: Floats, request: Request) -> Measurements:
    """It is shaped as the fields of `simulate` are, or has one axis for the given points."""
    space_axes = request.axes
    if request.points is not None:
        space_axes = ("sensor",)
        if len(request.points) == 1 and array.ndim and array.shape[-1] != 1:
            array = array[..., None]
    if array.ndim - len(space_axes) not in (1, 2) or not array.size:
        raise InputError(
            f"the data have the shape {array.shape}, and must be over "
            f"({', '.join(['time', *space_axes])}), with or without an axis of series before that"
        )
    first_of_space = array.ndim - len(space_axes)
    points = request.points
    if points is None:
        sides = zip(request.bounds, array.shape[first_of_space:], strict=True)
        points = grid_points([np.linspace(low, high, size) for (low, high), size in sides])
    count = array.shape[first_of_space - 1]
    sensors = int(np.prod(array.shape[first_of_space:]))
    return Measurements(array.reshape(-1, count, sensors), points)


def _refuse_unusable_values(values: Floats) -> None:
    present = values[~np.isnan(values)]
    if not present.size:
        raise InputError("the data have no values")
    if not np.abs(present).max() < _LARGEST:
        raise InputError(
            f"the data have the value {present[np.abs(present).argmax()]:g}; write NaN for one "
            "that is missing"
        )
    if not np.ptp(present) > 1 / _LARGEST:
        raise InputError("the data are constant, so there is no noise to fit")
    for extreme in (present.min(), present.max()):
        if np.isclose(extreme, _FILL_VALUES, rtol=1e-6).any():
            others = present[present != extreme]
            if np.abs(others - extreme).min() > _FAR * np.ptp(others):
                raise InputError(
                    f"the data have the value {extreme:g}, far from all others; if it marks "
                    "missing values, write NaN or nothing in its place"
                )


def _on_a_lattice(times: Floats, values: Floats) -> tuple[Record, tuple[str, ...]]:
    order = np.argsort(times, kind="stable")
    repeats = np.flatnonzero(np.diff(times[order]) == 0)
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2] + 1
        raise InputError(
            f"entries {first} and {second} of the data have the same time; keep one, or tell "
            "series apart by a column called trajectory"
        )
    lattice = lattice_of(times[order])
    is_used = lattice.kept & ~np.isnan(values[:, order]).all(axis=(0, 2))
    if is_used.sum() < LEAST_TIMES:
        raise InputError(f"the data have values at only {is_used.sum()} time(s), too few for a fit")
    places = lattice.places[is_used]
    first_time = float(times[order[0]] + places[0] * lattice.step)
    # Values at every nth time alone have no gaps.
    stride = int(np.gcd.reduce(np.diff(places)))
    places = (places - places[0]) // stride
    values = values[~np.isnan(values).all(axis=(1, 2))]

    shape = (len(values), int(places[-1]) + 1, values.shape[2])
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"the data take {shape[1]} steps of {lattice.step * stride:.3g}, too many for "
            f"{shape[0] * shape[2]} series; put them on a coarser even lattice of times"
        )
    on_lattice = np.full(shape, np.nan)
    on_lattice[:, places] = values[:, order[is_used]]
    notes = []
    if not lattice.is_even:
        notes.append(f"the times are uneven, and were rounded to multiples of {lattice.step:.3g}")
    if not lattice.kept.all():
        notes.append(f"{np.sum(~lattice.kept)} time(s) too close to the one before were left out")
    return Record(Times(first_time, lattice.step * stride, shape[1]), on_lattice), tuple(notes)
