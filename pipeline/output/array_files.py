"""Files of labelled arrays that are filled a part at a time: zarr, and NetCDF 4."""

import contextlib
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError

ZARR = ".zarr"
NETCDF = ".nc"
_MARK = "tfspde_data_set"
"""An attribute that tells an earlier export, which may be replaced, from any other folder."""


class Blank(NamedTuple):
    """An array that is yet to be filled. It is NaN until then."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    attributes: Mapping[str, str]


@contextlib.contextmanager
def filling(
    path: Path, labels: xr.Dataset, blanks: Mapping[str, Blank], dtype: type[np.floating]
) -> Iterator[Mapping[str, Any]]:
    """Gives the arrays, to assign to. The file takes the place of `path` only once it is whole.

    `labels` has the coordinates and the attributes.
    """
    is_zarr = path.suffix.lower() == ZARR
    _refuse_to_replace(path, is_zarr)
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    opened = _zarr_arrays if is_zarr else _netcdf_arrays
    # As variables, so that each array can name those that it has.
    labels = labels.reset_coords().assign_attrs({_MARK: 1})
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with opened(temporary, labels, _with_coordinates(blanks, labels), dtype) as arrays:
            yield arrays
        if path.is_dir():
            shutil.rmtree(path)
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary)
        elif temporary.exists():
            temporary.unlink()


def _refuse_to_replace(path: Path, is_zarr: bool) -> None:
    if not is_zarr:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; name a file")
        return
    if path.is_symlink() or (path.exists() and not _is_an_export(path)):
        raise InputError(
            f"cannot write {path}: it exists and is no earlier export, so it is left as it is; "
            "name another"
        )


def _is_an_export(folder: Path) -> bool:
    try:
        return _MARK in json.loads((folder / ".zattrs").read_text("utf-8"))
    except (OSError, ValueError):
        return False


def _with_coordinates(blanks: Mapping[str, Blank], labels: xr.Dataset) -> dict[str, Blank]:
    """With the attribute by which readers attach the labels that are not a dimension's own."""
    result = {}
    for name, blank in blanks.items():
        fitting = [
            str(key) for key in labels.data_vars if {*labels[key].dims} <= {*blank.dimensions}
        ]
        attached = {"coordinates": " ".join(fitting)} if fitting else {}
        result[name] = blank._replace(attributes={**blank.attributes, **attached})
    return result


@contextlib.contextmanager
def _zarr_arrays(
    path: Path, labels: xr.Dataset, blanks: Mapping[str, Blank], dtype: type[np.floating]
) -> Iterator[Mapping[str, Any]]:
    """In format 2, which has texts and consolidated metadata, and which every reader knows."""
    import zarr

    labels.to_zarr(path, zarr_format=2, consolidated=False)
    group = zarr.open_group(path, mode="r+", zarr_format=2)
    yield {
        name: group.create_array(
            name,
            shape=blank.shape,
            chunks=blank.chunks,
            dtype=dtype,
            fill_value=np.nan,
            compressors=None,  # Random numbers do not shrink.
            attributes={"_ARRAY_DIMENSIONS": list(blank.dimensions), **blank.attributes},
        )
        for name, blank in blanks.items()
    }
    zarr.consolidate_metadata(path, zarr_format=2)


@contextlib.contextmanager
def _netcdf_arrays(
    path: Path, labels: xr.Dataset, blanks: Mapping[str, Blank], dtype: type[np.floating]
) -> Iterator[Mapping[str, Any]]:
    try:
        import netCDF4
    except ImportError:
        raise InputError(
            f"a data set in NetCDF needs the package netCDF4: pip install netCDF4, or write {ZARR}"
        ) from None

    labels.to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        arrays = {}
        for name, blank in blanks.items():
            for dimension, length in zip(blank.dimensions, blank.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            arrays[name] = file.createVariable(name, dtype, blank.dimensions, fill_value=np.nan)
            arrays[name].setncatts(dict(blank.attributes))
        yield arrays
