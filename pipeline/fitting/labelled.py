"""Measurements in xarray's objects, and in NetCDF files."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.clock import as_numbers
from tfspde.pipeline.fitting.measurements import (
    REPLICATE_NAMES,
    TIME_NAMES,
    Measurements,
    Request,
    plain_name,
    real_values,
)
from tfspde.pipeline.study.arrays.binary import engine_for
from tfspde.pipeline.study.keys import KEYS


def read_netcdf(path: Path, request: Request) -> Measurements:
    try:
        engine = engine_for(path)
    except ValueError as error:
        raise InputError(str(error)) from None
    damaged = InputError(f"{path} is not a whole NetCDF file; write it again")
    # Times such as "months since 1900" are no dates to xarray, and stay numbers.
    for as_dates in (True, False):
        try:
            dataset = xr.load_dataset(
                path, engine=engine, decode_times=as_dates, decode_timedelta=False
            )
        except (OSError, ValueError, TypeError, LookupError, OverflowError, RuntimeError):
            continue
        return from_xarray(dataset, request)
    raise damaged


def from_xarray(given: xr.DataArray | xr.Dataset, request: Request) -> Measurements:
    array = _variable(given, request) if isinstance(given, xr.Dataset) else given
    time = _time_dimension(array)
    places = _places(array, request)
    of_sensors = [dim for dim in array.dims if any(dim in place.dims for place in places)]
    if time in of_sensors:
        raise InputError("the data's places change with the time; sensors must stay in place")
    others = [dim for dim in array.dims if dim != time and dim not in of_sensors]
    if request.axes and not places:
        of_sensors = [dim for dim in others if plain_name(dim) not in REPLICATE_NAMES]
        others = [dim for dim in others if dim not in of_sensors]
    _refuse_other_dimensions(array, others, request)

    values = real_values(array.transpose(*others, time, *of_sensors).to_numpy(), "the data")
    sensors = int(np.prod([array.sizes[dim] for dim in of_sensors]))
    if not values.size:
        raise InputError("the data are empty")
    values = values.reshape(-1, array.sizes[time], sensors)
    if places:
        columns = [place.transpose(*of_sensors).to_numpy() for place in xr.broadcast(*places)]
        points = real_values(np.stack(columns, axis=-1), "the places").reshape(sensors, -1)
    else:
        points = np.empty((1, 0)) if request.points is None else request.points

    along_time = [name for name in array.coords if array[name].dims == (time,)]
    labels = [name for name in along_time if name == time or plain_name(name) in TIME_NAMES]
    labels += [name for name in along_time if name == "elapsed"]
    times, unit = as_numbers(array[labels[0]].to_numpy(), request) if labels else (None, "")
    return Measurements(values, points, times, unit, simulated="trajectory" in array.coords)


def _variable(dataset: xr.Dataset, request: Request) -> xr.DataArray:
    labels = [*request.axes, "time"]
    dataset = dataset.set_coords([name for name in dataset.data_vars if plain_name(name) in labels])
    names = [str(name) for name in dataset.data_vars]
    wanted = request.variables or [name for name in names if name == "u"]
    wanted = wanted or [name for name in names if not name.endswith(("_bnds", "_bounds"))]
    if len(wanted) != 1 or wanted[0] not in names:
        raise InputError(
            f"the data have {', '.join(names) or 'no variables'}; name the one to fit as variable "
            "(--variable)"
        )
    return dataset[wanted[0]]


def _time_dimension(array: xr.DataArray) -> Any:
    named = [dim for dim in array.dims if plain_name(dim) in TIME_NAMES]
    for name, coordinate in array.coords.items():
        if coordinate.ndim == 1 and (coordinate.dtype.kind in "mM" or plain_name(name) == "time"):
            named += coordinate.dims
    if array.ndim == 1 and "time" not in array.coords:
        named += array.dims
    if not named:
        raise InputError(
            f"the data have the dimensions {', '.join(map(str, array.dims))}, and a fit needs one "
            "called time"
        )
    return named[0]


def _places(array: xr.DataArray, request: Request) -> list[xr.DataArray]:
    """A coordinate for each axis. A dimension without one spans the domain evenly."""
    if request.points is not None:
        return []
    places = []
    for axis, (low, high) in zip(request.axes, request.bounds, strict=True):
        coordinates = [name for name in array.coords if plain_name(name) == axis]
        dimensions = [dim for dim in array.dims if plain_name(dim) == axis]
        if coordinates:
            places.append(xr.DataArray(array[coordinates[0]].variable.to_base_variable()))
        elif dimensions:
            even = np.linspace(low, high, array.sizes[dimensions[0]])
            places.append(xr.DataArray(even, dims=dimensions[:1]))
        else:
            raise InputError(
                f"the data have no coordinate {axis}; call their places {', '.join(request.axes)}, "
                "in the units of the study's domain, or give points"
            )
    return places


def _refuse_other_dimensions(array: xr.DataArray, others: list[Any], request: Request) -> None:
    """A sweep, or a place that the study lacks, must not pass for independent series."""
    for dim in others:
        name = plain_name(dim)
        if array.sizes[dim] == 1 or name in REPLICATE_NAMES:
            continue
        is_measured = dim in array.coords and array[dim].dtype.kind == "f"
        if request.axes or len(others) > 1 or is_measured or name in (*KEYS, "x", "y", "z"):
            raise InputError(
                f"the data have {array.sizes[dim]} values of {dim}, which the model lacks; select "
                "one, or call that dimension trajectory if its series are independent and alike"
            )
