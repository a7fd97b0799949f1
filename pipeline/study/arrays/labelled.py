"""Arrays that carry labels or a mask: those of xarray, of pandas and of `numpy.ma`."""

from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays.gridded import Gridded, Target, check_size
from tfspde.pipeline.study.arrays.layouts import gridded_from, gridded_from_array
from tfspde.pipeline.study.arrays.text import table_in


def is_labelled(source: Any) -> bool:
    """Whether it is an array that would lose labels or a mask as a plain list of its numbers."""
    return _is_of_xarray(source) or _is_of_pandas(source) or np.ma.isMaskedArray(source)


def from_memory(source: Any, target: Target) -> Gridded:
    """The content of any kind of array, with the coordinates that its labels give."""
    if _is_of_xarray(source):
        return from_xarray(source, target, "the Dataset")
    if _is_of_pandas(source) and _has_coordinates(source, target):
        return _from_pandas(source, target)
    if np.ma.is_masked(source):
        source = np.where(source.mask, np.nan, source.data)
    return gridded_from_array(np.asarray(source), target)


def _is_of_xarray(source: Any) -> bool:
    return hasattr(source, "dims")


def _is_of_pandas(source: Any) -> bool:
    return hasattr(source, "to_csv")


def _has_coordinates(table: Any, target: Target) -> bool:
    """Whether a Series or a DataFrame names an axis, or has labels that are floats."""
    names = [name for labels in table.axes for name in labels.names]
    names.extend(getattr(table, "columns", ()))
    names_an_axis = any(str(name).lower() in target.axes for name in names)
    return names_an_axis or any(labels.dtype.kind == "f" for labels in table.axes)


def _from_pandas(table: Any, target: Target) -> Gridded:
    """It is read as its CSV file would be, so that both have the same layouts."""
    check_size(table.size)
    name = Path(f"the {type(table).__name__}")
    if table.ndim == 1:
        table = table.rename(target.field)
    elif str(table.columns.name).lower() == target.axes[0]:
        table = table.T  # The text would not have the name of the columns.
    text = table.to_csv(na_rep="nan", lineterminator="\n")
    return gridded_from(table_in(text, name, len(target.axes)), target)


def from_xarray(source: Any, target: Target, name: str) -> Gridded:
    """From a DataArray, or from the field's variable in a Dataset, which messages call `name`."""
    array = _variable(source, target, name) if hasattr(source, "data_vars") else source
    array = _with_named_axes(array, target)
    spare = [dim for dim in array.dims if dim not in target.axes and array.sizes[dim] == 1]
    array = array.squeeze(spare)
    if set(array.dims) != set(target.axes):
        raise ValueError(
            f"its dimensions are {', '.join(map(str, array.dims))}, and must be "
            f"{', '.join(target.axes)}; rename or select them"
        )
    check_size(array.size)
    coordinates = {}
    for axis in target.axes:
        if axis not in array.coords:
            _refuse_other_coordinate(array, axis, target)
        elif array[axis].dtype.kind not in "fiu":
            raise ValueError(f"its coordinate {axis} must hold numbers, not {array[axis].dtype}")
        else:
            coordinates[axis] = np.asarray(array[axis], dtype=float)
    return Gridded(np.asarray(array.transpose(*target.axes)), coordinates)


def _variable(dataset: Any, target: Target, name: str) -> Any:
    """The variable that has the field's name, or else the only one that could be the field."""
    named_as_axes = [key for key in dataset.data_vars if str(key).lower() in target.axes]
    dataset = dataset.set_coords([key for key in named_as_axes if key != target.field])
    if target.field in dataset.data_vars:
        return dataset[target.field]
    arrays = [array for array in dataset.data_vars.values() if array.ndim >= len(target.axes)]
    if len(arrays) == 1:
        return arrays[0]
    listed = ", ".join(map(str, dataset.data_vars)) or "no variables"
    raise ValueError(
        f"{name} has {listed}, and none is called {target.field}; rename the one that is meant, "
        "or from Python pass that one alone"
    )


def _with_named_axes(array: Any, target: Target) -> Any:
    """The array with x for a dimension that is called X, or along which a variable x or X runs."""
    for axis in target.axes:
        if axis.upper() in array.dims and axis not in (*array.dims, *array.coords):
            array = array.rename({axis.upper(): axis})
        if axis in array.indexes:
            continue
        for name in (axis, axis.upper()):
            if name not in array.coords or array[name].ndim != 1:
                continue
            (dimension,) = array[name].dims
            is_free = axis not in array.dims and dimension not in target.axes
            if is_free or dimension == axis:
                points = array[name].to_numpy()
                array = array.drop_vars(name).assign_coords({dimension: points})
                array = array.rename({dimension: axis}) if is_free else array
                break
    return array


def _refuse_other_coordinate(array: Any, axis: str, target: Target) -> None:
    """Raise ValueError if a coordinate of another name may give other points than the even ones."""
    if not target.bounds:
        return
    low, high = target.bounds[target.axes.index(axis)]
    even = np.linspace(low, high, array.sizes[axis])
    for name, coordinate in array.coords.items():
        if axis not in coordinate.dims or coordinate.dtype.kind != "f":
            continue
        if coordinate.ndim == 1 and np.allclose(coordinate, even, atol=0):
            continue
        raise ValueError(
            f"it has two readings: its points along {axis} may be those of its coordinate {name}, "
            f"or span {low:g} to {high:g} evenly. Call that coordinate {axis}, or drop it"
        )
