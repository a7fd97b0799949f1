"""Fields on a grid, as a NetCDF file or as a CSV table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from tfspde._version import __version__
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.export_names import ascii_names, case_ending
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.query.fields import MAX_FIELD_VALUES, Points, by_field, name_ending
from tfspde.pipeline.query.reader import Times
from tfspde.pipeline.query.store import Store
from tfspde.spde.space.interface import SPACE_NAMES

_BYTES_A_VALUE = 8
# As text, with its share of the coordinates, a value takes several times those bytes.
_MAX_CSV_VALUES = MAX_FIELD_VALUES // 8


def write_netcdf(
    store: Store, out: Path, level: int, points: Points, trajectories: Sequence[int]
) -> Path:
    """Write the final fields, the snapshots and the observables over time.

    The format is NetCDF 3, which SciPy writes with no further library. Cases and fields get arrays
    of their own, as viewers know only dimensions of space and time.
    """
    study = store.study
    variables: dict[str, xr.DataArray] = {}
    for number, case in enumerate(study.cases):
        case_store = store.sel(**{key: case[key] for key in study.swept})
        ending = case_ending(number, len(study.cases))
        fields = _fields_at_all_times(case_store, level, points, trajectories, len(study.cases))
        arrays = _by_name(fields, study.field_names)
        if study.every:
            arrays |= _series(case_store, level, trajectories, f"series_time{ending}")
        description = ", ".join(f"{key}={value!r}" for key, value in case.items())
        for name, array in arrays.items():
            variables[name + ending] = array.assign_attrs(case=description)

    dataset = xr.Dataset(variables, attrs=file_attributes(store, level))
    # A fill value tells readers that NaN means missing, as it does only outside a domain.
    never_missing = dataset.coords if study.domain else dataset.variables
    encoding = {name: {"_FillValue": None} for name in never_missing}
    content = dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT", encoding=encoding)
    return write_file(out, bytes(content))


def write_csv(
    store: Store, out: Path, level: int, points: Points, trajectories: Sequence[int]
) -> Path:
    """Write the final fields, with a row for each point and a column for each array."""
    study = store.study
    columns: dict[str, xr.DataArray] = {}
    for number, case in enumerate(study.cases):
        case_store = store.sel(**{key: case[key] for key in study.swept})
        fields = _fields(case_store, level, points, trajectories, None)
        _check_size(fields, len(study.cases), _MAX_CSV_VALUES)
        for name, array in _by_name(fields, study.field_names).items():
            columns[name + case_ending(number, len(study.cases))] = array
    dataset = xr.Dataset(columns)
    if not study.has_space:
        one_row = dataset.expand_dims("row").to_dataframe()
        return write_file(out, one_row.to_csv(index=False, lineterminator="\n").encode())
    table = dataset.to_dataframe(SPACE_NAMES[: study.space.dimension])
    return write_file(out, table.to_csv(lineterminator="\n").encode())


def _check_size(fields: xr.Dataset, copies: int, limit: int) -> None:
    """Raise `InputError` if a file with this many copies of the fields would be too large."""
    size = fields.nbytes // _BYTES_A_VALUE * copies
    if size > limit:
        raise InputError(
            f"the file would hold {size} values and the limit is {limit}; "
            "take fewer points, cases or trajectories"
        )


def file_attributes(store: Store, level: int) -> dict[str, Any]:
    study = store.study
    attributes = {
        "source": f"tfspde {__version__}",
        "study": study.to_toml(),
        "modes": study.levels[level].modes,
        "steps": study.levels[level].steps,
    }
    if store.warnings:
        attributes["warnings"] = "\n".join(map(str, store.warnings))
    return attributes


def _fields_at_all_times(
    case_store: Store, level: int, points: Points, trajectories: Sequence[int], cases: int
) -> xr.Dataset:
    """One case's final fields and snapshots, if the file has room for this many such cases."""
    times = case_store.study.snapshots
    final = _fields(case_store, level, points, trajectories, None)
    _check_size(final, cases * (1 + len(times)), MAX_FIELD_VALUES)
    if not times:
        return final
    snapshots = _fields(case_store, level, points, trajectories, times)
    snapshots["time"].attrs["axis"] = "T"  # ParaView then plays them.
    new_names = {name: f"snapshot_{name}" for name in snapshots.data_vars}
    return final.merge(snapshots.rename(new_names))


def _fields(
    case_store: Store, level: int, points: Points, trajectories: Sequence[int], time: Times
) -> xr.Dataset:
    """The mean, the variance and the samples of one case."""
    statistics = case_store.statistics(level=level, points=points, time=time)
    fields = statistics[["mean", "variance"]]
    for array in fields.values():
        array.attrs["trajectories"] = int(statistics["trajectories"])
    for trajectory in trajectories:
        sample = case_store.field(trajectory, level=level, points=points, time=time)
        fields[f"sample_{trajectory}"] = sample
    return fields.reset_coords(drop=True)


def _by_name(fields: xr.Dataset, field_names: Sequence[str]) -> dict[str, xr.DataArray]:
    """An array for each quantity and field. Viewers expect x to be the last dimension."""
    slowest_first = [axis for axis in reversed(SPACE_NAMES) if axis in fields.dims]
    arrays = {}
    for field, quantities in by_field(fields).items():
        for quantity, array in quantities.items():
            name = quantity + name_ending(field, field_names)
            arrays[name] = array.transpose(..., *slowest_first)
    return arrays


def _series(
    case_store: Store, level: int, trajectories: Sequence[int], time_name: str
) -> dict[str, xr.DataArray]:
    """For each observable of one case, its mean with the interval, and its samples."""
    arrays = {}
    for observable, ascii_name in ascii_names(case_store.study.observables).items():
        series = case_store.series_mean(observable, level)
        for trajectory in trajectories:
            series[f"sample_{trajectory}"] = case_store.series(observable, level)[trajectory]
        series = series.reset_coords(drop=True).compute().rename(time=time_name)
        for quantity, array in series.items():
            arrays[f"series_{ascii_name}_{quantity}"] = array.assign_attrs(observable=observable)
    return arrays
