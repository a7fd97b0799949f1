"""Reading arrays from .npy and NetCDF files."""

from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays.gridded import Gridded, Target, from_labelled

# The first bytes of NetCDF 3, which SciPy reads, and of NetCDF 4, which is a kind of HDF5.
_NETCDF3_SIGNATURES = (b"CDF\x01", b"CDF\x02")
_NETCDF4_SIGNATURE = b"\x89HDF"


def read_npy(path: Path) -> Gridded:
    try:
        # Mapped, so that the size is known before anything is allocated. It never unpickles.
        return Gridded(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, OverflowError):
        raise ValueError(f"{path} is not a whole .npy file of numbers; use numpy.save") from None


def read_netcdf(path: Path, target: Target) -> Gridded:
    """The variable that has the field's name, or else the only one that could be the field."""
    import xarray as xr

    engine = _engine_for(path)
    damaged = f"{path} is not a whole NetCDF file; write it again"
    try:
        dataset = xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, TypeError, LookupError, OverflowError, MemoryError):
        raise ValueError(damaged) from None
    with dataset:
        array = _variable(dataset, target, path)
        capitals = {name.upper(): name for name in target.axes if name not in array.dims}
        array = array.rename({old: new for old, new in capitals.items() if old in array.dims})
        try:
            return from_labelled(array, target.axes)
        except RuntimeError:
            raise ValueError(damaged) from None


def _engine_for(path: Path) -> str:
    """The name of an installed library that xarray can read this file with."""
    import xarray as xr

    with path.open("rb") as file:
        signature = file.read(4)
    if signature in _NETCDF3_SIGNATURES:
        return "scipy"
    if signature != _NETCDF4_SIGNATURE:
        raise ValueError(f"{path} is not a NetCDF 3 or NetCDF 4 file; use xarray's to_netcdf")
    for engine in ("netcdf4", "h5netcdf"):
        if engine in xr.backends.list_engines():
            return engine
    raise ValueError(
        f"{path} is NetCDF 4, which needs a library: pip install netCDF4. "
        'Or write it with to_netcdf(engine="scipy")'
    )


def _variable(dataset: Any, target: Target, path: Path) -> Any:
    if target.field in dataset.data_vars:
        return dataset[target.field]
    arrays = [name for name, array in dataset.data_vars.items() if array.ndim >= len(target.axes)]
    if len(arrays) == 1:
        return dataset[arrays[0]]
    names = ", ".join(map(str, dataset.data_vars)) or "no variables"
    raise ValueError(
        f"{path} has {names}, and none is called {target.field}; rename the one that is meant, "
        f"or from Python pass xarray.open_dataset(path)[name]"
    )
