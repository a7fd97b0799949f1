"""Fields on a grid as NetCDF, or on a mesh as VTU."""

import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from tfspde._version import __version__
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.output.vtu import write_vtu
from tfspde.pipeline.query.fields import MAX_FIELD_VALUES, Points, by_field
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
    """Write the `mean`, the `variance` and `sample_N` for each of `trajectories` to a NetCDF file.

    Snapshots go to `snapshot_mean` and so on, over `time`. ParaView takes every dimension but time
    for a direction in space, so cases are not an axis: with several, each name ends in `_case0`,
    `_case1`, ..., and the attribute `case` gives the parameters. With several fields, the field's
    name comes before that ending.
    """
    opened = as_store(store)
    study = opened.study
    if Path(out).suffix.lower() == ".vtu":
        return write_vtu(opened, Path(out), level, points, trajectories)
    space = SPACE_NAMES[: study.space.dimension][::-1]
    variables: dict[str, xr.DataArray] = {}
    for index, case in enumerate(study.cases):
        one = opened.sel(**{name: case[name] for name in study.swept})

        def fields(time: float | None, one: Store = one) -> xr.Dataset:
            moments = one.statistics(level=level, points=points, time=time)[["mean", "variance"]]
            for field in moments.values():
                field.attrs["trajectories"] = int(moments["trajectories"])
            samples = {
                f"sample_{n}": one.field(n, level=level, points=points, time=time)
                for n in trajectories
            }
            return moments.assign(samples).reset_coords(drop=True)

        found = fields(None)
        size = found.nbytes // 8 * len(study.cases) * (1 + len(study.snapshots))
        if size > MAX_FIELD_VALUES:
            raise InputError(
                f"the file would hold {size} values and the limit is {MAX_FIELD_VALUES}; "
                "take fewer points, cases or trajectories"
            )
        if study.snapshots:
            series = xr.concat([fields(time) for time in study.snapshots], "time", data_vars="all")
            series["time"] = "time", list(study.snapshots), {"axis": "T"}
            found = found.merge(
                series.rename({name: f"snapshot_{name}" for name in series.data_vars})
            )
        ending = f"_case{index}" if len(study.cases) > 1 else ""
        described = ", ".join(f"{name}={value!r}" for name, value in case.items())
        for unknown, own in by_field(found).items():
            for name, field in own.items():
                full = f"{name}{f'_{unknown}' * (len(study.field_names) > 1)}{ending}"
                variables[full] = field.transpose(..., *space).assign_attrs(case=described)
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
