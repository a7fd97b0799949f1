"""`export`: a store's fields, in a file for other programs."""

import os
from collections.abc import Sequence
from pathlib import Path

from tfspde.pipeline.output.files import output_path
from tfspde.pipeline.output.netcdf import write_netcdf
from tfspde.pipeline.output.vtu import write_vtu
from tfspde.pipeline.query.fields import Points
from tfspde.pipeline.query.store import Store, as_store


def export(
    store: Store | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    level: int = -1,
    points: Points = None,
    trajectories: Sequence[int] = (0,),
) -> Path:
    """Write fields to a NetCDF file, or to a VTU file for ParaView.

    The arrays are `mean`, `variance` and `sample_N`. With several fields or cases, their names end
    in the field's name and in `_case0`, `_case1` and so on. Snapshots and series keep their times.

    Args:
        store: A `Store`, or its path or URL.
        out: The file. It is VTU if its name ends in .vtu.
        level: From 0, the coarsest; -1 is the finest.
        points: A count for every side, a count for each, or the coordinates along each.
        trajectories: The indices of the samples.

    Returns:
        The file's path.

    Examples:
        >>> tfspde.export("study.zarr", "fields.nc", points=65).name
        'fields.nc'
    """
    opened = as_store(store)
    path = output_path(out)
    write = write_vtu if path.suffix.lower() == ".vtu" else write_netcdf
    return write(opened, path, level, points, trajectories)
