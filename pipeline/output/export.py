"""`export`: a store's fields, in a file for other programs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.data_set import write_data_set
from tfspde.pipeline.output.files import output_path
from tfspde.pipeline.output.grid_files import write_csv, write_netcdf
from tfspde.pipeline.output.vtu import write_vtu
from tfspde.pipeline.query.fields import Points
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.study import values

_WRITERS = {".nc": write_netcdf, ".vtu": write_vtu, ".csv": write_csv}
# The endings of formats that are not written, with what to do instead. A name that promises no
# format, such as "fields" or "fields.out", gets NetCDF.
_OTHER_FORMATS = {
    ".npy .npz .mat .pkl .pickle .h5 .hdf .hdf5 .zarr .parquet .feather .json": (
        "from Python, Store.field and Store.statistics give the arrays, and --all writes every "
        "trajectory to .zarr or .nc"
    ),
    ".gif .mp4 .avi .mov .webm .png .jpg .jpeg .tif .tiff .svg .eps .pdf .html .htm": (
        "for pictures use report, and for films animate"
    ),
    ".tsv .txt .xls .xlsx .ods .tex .md": "spreadsheets and editors open .csv",
    ".vtk .vti .vtr .vts .vtp .pvd .xdmf .xmf .msh .stl .obj .ply": "ParaView opens .vtu",
    ".zip .gz .bz2 .xz .tar": "compress the file afterwards",
}


def export(
    store: Store | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    level: int = -1,
    points: Points = None,
    trajectories: Sequence[int] | None = None,
    all: bool = False,
    noise: bool = True,
    float32: bool = False,
) -> Path:
    """Write fields to a NetCDF file, a CSV table, or a VTU file for ParaView.

    The arrays are `mean`, `variance` and `sample_N`. With several fields or cases, their names end
    in the field's name and in `_case0`, `_case1` and so on. NetCDF also holds the snapshots
    and the series. VTU gets a file for each snapshot. CSV has the final time alone.

    With `all` it writes a data set instead: every trajectory's fields, initial data and noise.

    Args:
        store: A `Store`, or its path or URL.
        out: The file. Its ending gives the format: .nc, .csv or .vtu; with `all`, .zarr or .nc.
        level: From 0, the coarsest; -1 is the finest.
        points: A count for every side, a count for each, or the coordinates along each.
        trajectories: The indices of the samples. By default the first, or with `all` every one.
        all: Whether to write a data set, in a memory that does not grow with the trajectories.
        noise: Whether a data set has the noise.
        float32: Whether a data set has single precision, and so half the size.

    Returns:
        The file's path.

    Examples:
        >>> tfspde.export("study.zarr", "fields.nc", points=65).name
        'fields.nc'
    """
    path = output_path(out)
    indices = None if trajectories is None else _listed(trajectories)
    if all:
        opened = as_store(store)
        return write_data_set(opened, path, level, points, indices, noise=noise, float32=float32)
    if float32 or not noise:
        raise InputError(
            "--float32 and --no-noise are for a data set; add --all (all=True in Python)"
        )
    _refuse_other_format(path)
    write = _WRITERS.get(path.suffix.lower(), write_netcdf)
    return write(as_store(store), path, level, points, [0] if indices is None else indices)


def _refuse_other_format(path: Path) -> None:
    ending = path.suffix.lower()
    for endings, advice in _OTHER_FORMATS.items():
        if ending in endings.split():
            raise InputError(
                f"cannot write {path}: export writes {', '.join(_WRITERS)}, and not {ending}; "
                f"{advice}"
            )


def _listed(trajectories: Any) -> list[int]:
    """The indices as a list. One number is refused, since it may as well be meant as a count."""
    try:
        return list(trajectories)
    except TypeError:
        raise InputError(
            f"trajectories = {values.shown(trajectories)} must be a list of indices, such as "
            "[3] or range(3)"
        ) from None
