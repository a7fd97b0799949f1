"""Fields on a grid as NetCDF, or on a mesh as VTU."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from tfspde._version import __version__
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.files import output_path, write_file
from tfspde.pipeline.output.vtu import write_vtu
from tfspde.pipeline.query.fields import MAX_FIELD_VALUES, Points, by_field
from tfspde.pipeline.query.reader import Times
from tfspde.pipeline.query.store import Store, as_store
from tfspde.spde.space.interface import SPACE_NAMES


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
    study = opened.study
    if output_path(out).suffix.lower() == ".vtu":
        return write_vtu(opened, output_path(out), level, points, trajectories)
    space = SPACE_NAMES[: study.space.dimension][::-1]
    variables: dict[str, xr.DataArray] = {}
    for index, case in enumerate(study.cases):
        one = opened.sel(**{name: case[name] for name in study.swept})

        found = _fields(one, level, points, trajectories, None)
        size = found.nbytes // 8 * len(study.cases) * (1 + len(study.snapshots))
        if size > MAX_FIELD_VALUES:
            raise InputError(
                f"the file would hold {size} values and the limit is {MAX_FIELD_VALUES}; "
                "take fewer points, cases or trajectories"
            )
        if study.snapshots:
            later = _fields(one, level, points, trajectories, study.snapshots)
            later["time"].attrs["axis"] = "T"
            found = found.merge(
                later.rename({name: f"snapshot_{name}" for name in later.data_vars})
            )
        ending = f"_case{index}" if len(study.cases) > 1 else ""
        described = ", ".join(f"{name}={value!r}" for name, value in case.items())
        for unknown, own in by_field(found).items():
            for name, field in own.items():
                full = f"{name}{f'_{unknown}' * (len(study.field_names) > 1)}{ending}"
                variables[full] = field.transpose(..., *space).assign_attrs(case=described)
        for name in study.observables if study.every else ():
            for part, own in _series(one, name, level, trajectories).items():
                full = f"series_{_in_ascii(name)}_{part}{ending}"
                variables[full] = own.rename(time=f"series_time{ending}").assign_attrs(
                    case=described
                )
    modes, steps = study.levels[level]
    attributes = {
        "source": f"tfspde {__version__}",
        "study": study.to_toml(),
        "modes": modes,
        "steps": steps,
    }
    if opened.warnings:
        attributes["warnings"] = "\n".join(map(str, opened.warnings))
    dataset = xr.Dataset(variables, attrs=attributes)
    # Outside a domain the values are NaN, which readers are told.
    no_fill = {
        name: {"_FillValue": None}
        for name in (dataset.coords if study.domain else dataset.variables)
    }
    return write_file(
        out, bytes(dataset.to_netcdf(engine="scipy", format="NETCDF3_64BIT", encoding=no_fill))
    )


def _fields(
    one: Store, level: int, points: Points, trajectories: Sequence[int], time: Times
) -> xr.Dataset:
    moments = one.statistics(level=level, points=points, time=time)[["mean", "variance"]]
    for field in moments.values():
        field.attrs["trajectories"] = int(moments["trajectories"])
    samples = {
        f"sample_{n}": one.field(n, level=level, points=points, time=time) for n in trajectories
    }
    return moments.assign(samples).reset_coords(drop=True)


def _series(one: Store, name: str, level: int, trajectories: Sequence[int]) -> xr.Dataset:
    samples = {f"sample_{n}": one.series(name, level)[n] for n in trajectories}
    return one.series_mean(name, level).assign(samples).reset_coords(drop=True).compute()


def _in_ascii(name: str) -> str:
    """Greek letters by their names, since this NetCDF format has no others."""
    spelt = (c if c.isascii() else unicodedata.name(c).split()[-1] for c in name)
    return "".join(s if c.isupper() else s.lower() for c, s in zip(name, spelt, strict=True))
