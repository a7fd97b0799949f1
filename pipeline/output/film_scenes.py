"""What a film shows: one trajectory of one case, from a store, a study or fields in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output import field_plots
from tfspde.pipeline.output.film_frames import Scene
from tfspde.pipeline.output.time_plots import spread
from tfspde.pipeline.query.fields import by_field
from tfspde.pipeline.query.many_fields import StoredFields
from tfspde.pipeline.query.store import Store, reader_of
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.workflows.simulate import simulate
from tfspde.spde.space.interface import SPACE_NAMES

_NO_SPACE = "a film needs space; plot the solution against time instead"


class Choice(NamedTuple):
    """The user's."""

    fields: Sequence[str] | None
    trajectory: int | None
    frames: int
    """At most."""


def of_store(store: Store, level: int, choice: Choice) -> Scene:
    study = store.study
    _require_one_case(study, "select one with --where, or with store.sel in Python")
    reader = reader_of(store)
    stored_times = StoredFields.of(reader, level, points=2).times[0].tolist()
    if len(stored_times) < 2:
        raise InputError(
            "a film needs two or more times, and the store has the final one only; more are set "
            "by output.snapshots. A study's file can be filmed without a store"
        )
    trajectory = choice.trajectory or 0
    count = max(reader.selection.targets)
    if not 0 <= trajectory < count:
        raise InputError(f"trajectory = {trajectory} must be an index from 0 to {count - 1}")
    times = spread(stored_times, choice.frames)
    points = field_plots.plot_points(study)
    fields = store.fields([trajectory], times, points, level=level)
    scene = of_fields(fields, choice._replace(trajectory=None))
    return scene._replace(walls=field_plots.outline(study))


def of_study(study: Study, choice: Choice) -> Scene:
    """It is solved here, on its finest level."""
    _require_one_case(study, "give each of them one value, as with --set")
    problem = study_cases(study)[0].problem
    steps = study.steps[-1]
    kept = spread(range(problem.steps_taken(steps) + 1), choice.frames)
    times = problem.start_time + np.array(kept) * (problem.final_time / steps)
    # Its observables are not shown, and those of a path would be followed at every step.
    unobserved = study.replace(observables={}, every=None)
    points = field_plots.plot_points(study)
    fields = simulate(unobserved, [choice.trajectory or 0], times.tolist(), points)
    return of_fields(fields, choice)._replace(walls=field_plots.outline(study))


def _require_one_case(study: Study, advice: str) -> None:
    if not study.space.dimension:
        raise InputError(_NO_SPACE)
    if len(study.cases) > 1:
        several = [name for name, values in study.axes.items() if len(values) > 1]
        raise InputError(f"a film shows one case, and {' and '.join(several)} is swept; {advice}")


def of_fields(fields: xr.Dataset | xr.DataArray, choice: Choice) -> Scene:
    """From what `simulate` or a `Store` gives."""
    arrays = _arrays(fields)
    names = choice.fields
    if names is None:
        solution = [name for name in arrays if name.partition("_")[0] != "noise"]
        names = solution or list(arrays)
    if not names or any(name not in arrays for name in names):
        raise InputError(f"field = {choice.fields!r} must be among {', '.join(arrays)}")
    panels = {}
    for name in names:
        field = _one_path(arrays[name], choice)
        title = name
        if "z" in field.coords and "z" not in field.dims:
            title += f", z = {float(field['z']):g}"
        panels[title] = _on_an_even_grid(field.compute())
    return Scene(panels)


def _arrays(fields: xr.Dataset | xr.DataArray) -> dict[str, xr.DataArray]:
    """Those that are over time and space, by their names."""
    if "field" in fields.dims and isinstance(fields, xr.DataArray):
        arrays = by_field(fields)
    elif isinstance(fields, xr.DataArray):
        arrays = {str(fields.name or "u"): fields}
    else:
        arrays = {str(name): array for name, array in fields.items()}
    if not any("time" in array.dims for array in arrays.values()):
        raise InputError("a film needs the dimension time; ask for the fields at a list of times")
    in_space = {
        name: array
        for name, array in arrays.items()
        if "time" in array.dims and not set(SPACE_NAMES).isdisjoint(array.dims)
    }
    if not in_space:
        raise InputError(_NO_SPACE)
    return in_space


def _one_path(field: xr.DataArray, choice: Choice) -> xr.DataArray:
    """Over time and one or two axes of space. Of three, it is the middle plane in z."""
    if "trajectory" in field.dims:
        held = field["trajectory"].values.tolist()
        wanted = held[0] if choice.trajectory is None else choice.trajectory
        if wanted not in held:
            raise InputError(f"trajectory = {wanted} is not among the {len(held)} of these fields")
        field = field.isel(trajectory=held.index(wanted))
    if field.sizes["time"] < 2:
        raise InputError("a film needs two or more times, and these fields have one")
    field = field.squeeze()
    for name in field.dims:
        if name != "time" and name not in SPACE_NAMES:
            raise InputError(
                f"a film shows one case, and the fields have {field.sizes[name]} along {name}; "
                f"select one, as in fields.isel({name}=0)"
            )
    if field.ndim == 1:
        raise InputError("a film needs two or more points along an axis")
    if field.ndim > 3:
        field = field.isel(z=field.sizes["z"] // 2)
    if "elapsed" in field.coords:
        field = field.assign_coords(time=field["elapsed"].values)
    field = field.isel(time=spread(range(field.sizes["time"]), choice.frames))
    return field.transpose("time", *(name for name in SPACE_NAMES if name in field.dims))


def _on_an_even_grid(field: xr.DataArray) -> xr.DataArray:
    """A picture has even pixels, while the points that were asked for may be any."""
    axes = field.dims[1:]
    field = field.sortby(list(axes))
    if len(axes) == 1:
        return field
    for name in axes:
        given = field[name].values
        even = np.linspace(given[0], given[-1], len(given))
        if not np.allclose(given - given[0], even - given[0]):
            field = field.interp({name: np.linspace(given[0], given[-1], 2 * len(given))})
    return field
