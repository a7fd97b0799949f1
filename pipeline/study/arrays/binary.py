"""Reading arrays from .npy and NetCDF files."""

from pathlib import Path

import numpy as np

from tfspde.pipeline.study.arrays.gridded import Gridded, Target
from tfspde.pipeline.study.arrays.labelled import from_xarray
from tfspde.pipeline.study.arrays.layouts import gridded_from_array

# The first bytes of NetCDF 3, which SciPy reads, and of NetCDF 4, which is a kind of HDF5.
_NETCDF3_SIGNATURES = (b"CDF\x01", b"CDF\x02")
_NETCDF4_SIGNATURE = b"\x89HDF"
_CDF5_SIGNATURE = b"CDF\x05"


def read_npy(path: Path, target: Target) -> Gridded:
    try:
        # Mapped, so that the size is known before anything is allocated. It never unpickles.
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OverflowError):
        raise ValueError(f"{path} is not a whole .npy file of numbers; use numpy.save") from None
    return gridded_from_array(array, target)


def read_netcdf(path: Path, target: Target) -> Gridded:
    """The variable that has the field's name, or else the only one that could be the field."""
    import xarray as xr

    engine = engine_for(path)
    damaged = f"{path} is not a whole NetCDF file; write it again"
    try:
        dataset = xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, TypeError, LookupError, OverflowError, MemoryError):
        raise ValueError(damaged) from None
    with dataset:
        try:
            return from_xarray(dataset, target, str(path))
        except RuntimeError:
            raise ValueError(damaged) from None


def engine_for(path: Path) -> str:
    """The name of an installed library that xarray can read this file with."""
    import xarray as xr

    with path.open("rb") as file:
        signature = file.read(4)
    if signature in _NETCDF3_SIGNATURES:
        return "scipy"
    if signature == _CDF5_SIGNATURE:
        raise ValueError(
            f"{path} is NetCDF of the variant CDF-5, which is not read; open it with xarray, and "
            "write it again by to_netcdf"
        )
    if signature != _NETCDF4_SIGNATURE:
        raise ValueError(f"{path} is not a NetCDF 3 or NetCDF 4 file; use xarray's to_netcdf")
    for engine in ("netcdf4", "h5netcdf"):
        if engine in xr.backends.list_engines():
            return engine
    raise ValueError(
        f"{path} is NetCDF 4, which needs a library: pip install netCDF4. "
        'Or write it with to_netcdf(engine="scipy")'
    )
