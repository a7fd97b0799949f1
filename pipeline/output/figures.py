"""The figures of a store, with their captions."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.errors import BlowUpError, InputError
from tfspde.pipeline.output.canvas import Figures, image
from tfspde.pipeline.output.convergence_plots import (
    MAX_LINES,
    cost_plot,
    error_plot,
    rate_plot,
    weak_error_plot,
)
from tfspde.pipeline.output.field_plots import (
    field_plots,
    noise_plot,
    outline,
    plot_points,
    spectrum_plot,
)
from tfspde.pipeline.output.files import output_path, write_file
from tfspde.pipeline.output.time_plots import (
    MAX_FRAMES,
    MAX_SAMPLES,
    animation,
    histogram,
    series_plot,
    snapshot_plot,
    space_time_plot,
    spread,
)
from tfspde.pipeline.query.fields import by_field
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.study.coordinates import state_axes
from tfspde.pipeline.study.problems import posed_cases
from tfspde.pipeline.variables import Results
from tfspde.spde.solvers.choice import STEPPING

IMAGE_FORMATS = ("png", "svg", "pdf")
MAX_FIELD_CASES = 4
_MAX_LINES_IN_TIME = 1001


class Plot(NamedTuple):
    name: str
    figure: Figure
    caption: str
    case: str | None = None
    """For a field, the case that it shows."""


def figures(store: Store | str | os.PathLike[str], *, against: str = "next") -> dict[str, Figure]:
    """The report's figures. A notebook shows them, all at once or one at a time.

    Args:
        store: A `Store`, or its path or URL.
        against: The level that each error is measured against: the "next" or the "finest".

    Returns:
        Matplotlib figures, by name.

    Examples:
        >>> tfspde.figures("study.zarr")["errors"].savefig("errors.pdf")
    """
    opened = as_store(store)
    drawn = plots(opened, Results.of(opened.rates(against=against)))
    return Figures((plot.name, plot.figure) for plot in drawn)


def save_figures(
    store: Store | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    format: str = "png",
    *,
    against: str = "next",
) -> list[Path]:
    """Write each of the report's figures to a file.

    Args:
        store: A `Store`, or its path or URL.
        folder: Where to put them.
        format: "png", "svg" or "pdf".
        against: The level that each error is measured against: the "next" or the "finest".

    Returns:
        The files' paths.

    Examples:
        >>> tfspde.save_figures(store.sel(hurst=0.8), "figures", "svg")[0].name
        'errors.svg'
    """
    if format not in IMAGE_FORMATS:
        raise InputError(f"format = {format!r} must be one of {', '.join(IMAGE_FORMATS)}")
    return [
        write_file(output_path(folder) / f"{name}.{format}", image(figure, format))
        for name, figure in figures(store, against=against).items()
    ]


def plots(store: Store, results: Results) -> list[Plot]:
    found = _candidates(store, results)
    return [Plot(name, figure, caption, case) for name, figure, caption, case in found if figure]


def _spread(cases: list[rows.Row], most: int) -> tuple[list[rows.Row], str]:
    """At most so many cases from first to last, and a sentence if that is not all."""
    picked = np.unique(np.linspace(0, len(cases) - 1, min(most, len(cases))).round().astype(int))
    note = f" {most} of {len(cases)} cases are shown; --where selects others."
    return [cases[index] for index in picked], note if len(cases) > most else ""


def _candidates(
    store: Store, results: Results
) -> Iterator[tuple[str, Figure | None, str, str | None]]:
    study, swept = store.study, rows.axes(results)
    usable = _usable(results)
    cases, note = _spread(usable, MAX_LINES)
    if study.kind != "ensemble":
        finest = results.attrs.get("against") == "finest"
        between = "against the finest level" if finest else "between neighbouring levels"
        caption = f"Differences {between}, with 95% intervals."
        yield "errors", error_plot(results, cases), caption + note, None
        if "scheme" in swept:
            caption = (
                "The same against each level's cost, by the model of one core that plans runs."
            )
            seconds = [_level_seconds(store, case) for case in cases]
            yield "cost", cost_plot(results, cases, seconds), caption + note, None
        for axis in (axis for axis in swept if axis != "scheme"):
            caption = f"The rate fitted through all levels against {axis}, with 95% intervals."
            if len(study.cases) > MAX_LINES * results.size(axis):
                caption += f" The first {MAX_LINES} lines are shown."
            yield f"rate_{axis}", rate_plot(results, axis), caption, None
        for name in study.observables:
            caption = f"Weak errors of {name} {between}, with 95% intervals."
            yield f"weak_{name}", weak_error_plot(results, cases, name), caption + note, None

    cases, note = _spread(usable, MAX_FIELD_CASES)
    stores = {
        rows.label(case, swept): store.sel(**{axis: case[axis] for axis in swept}) for case in cases
    }
    spectra = {
        ", ".join(filter(None, [name * (len(study.field_names) > 1), label])): own
        for label, each in stores.items()
        for name, own in by_field(each.spectrum()).items()
    }
    yield (
        "spectrum",
        spectrum_plot(spectra),
        "The energy spectrum on the finest level." + note,
        None,
    )
    caption = "A path of the scalar noise that drives each mode, drawn afresh for this figure."
    yield "noise", noise_plot(study, cases or study.cases[:1]), caption, None
    for name in study.observables:
        caption = f"The law of {name} on the finest level, from up to {MAX_SAMPLES} trajectories."
        yield f"histogram_{name}", histogram(stores, name), caption + note, None
        # An observable that is not finite has no mean.
        with contextlib.suppress(BlowUpError):
            if study.every and stores:
                means = {label: each.series_mean(name) for label, each in stores.items()}
                caption = (
                    f"The mean of {name} on the finest level, with a 95% interval at each time."
                )
                yield f"series_{name}", series_plot(means, name), caption + note, None
    for index, (label, each) in enumerate(stores.items()):
        trajectory = _first_stored(each)
        drawn = field_plots(each, trajectory)
        for name, title, field in _snapshots(
            each, trajectory, _MAX_LINES_IN_TIME if study.space.dimension == 1 else 6
        ):
            drawn[f"snapshots{name}"] = snapshot_plot(field, title, outline(study))
            if field.ndim == 2 and len(field) > 2:
                drawn[f"space_time{name}"] = space_time_plot(field, title)
        for name, figure in drawn.items():
            yield name + (f"_{index}" if len(stores) > 1 else ""), figure, note, label


def _first_stored(store: Store) -> int:
    if not store._selection.partial:
        return 0
    return int(store.states().notnull().all(list(state_axes(store.study, 1))).values.argmax())


def _snapshots(store: Store, trajectory: int, most: int) -> Iterator[tuple[str, str, xr.DataArray]]:
    """Of one case and trajectory, for each field: an ending for names, a title and the values."""
    if not (study := store.study).snapshots:
        return
    points, several = plot_points(study, 128), len(study.field_names) > 1
    values = store.field(trajectory, points=points, time=spread(study.snapshots, most))
    plane = f", z = {points[2][0]:g}" if len(points) == 3 else ""
    for name, field in by_field(values.squeeze("z") if plane else values).items():
        yield f"_{name}" * several, f"{name}, " * several + f"trajectory {trajectory}{plane}", field


def animations(store: Store, results: Results) -> dict[str, list[bytes]]:
    """For each case whose fields are shown, a GIF of each field's snapshots, if they are planes."""
    study, swept = store.study, rows.axes(results)
    if study.space.dimension == 1 or len(study.snapshots) < 2:
        return {}
    found = {}
    for case in _spread(_usable(results), MAX_FIELD_CASES)[0]:
        one = store.sel(**{axis: case[axis] for axis in swept})
        shown = _snapshots(one, _first_stored(one), MAX_FRAMES)
        found[rows.label(case, swept)] = [
            animation(f, title, outline(study)) for _, title, f in shown
        ]
    return found


def _usable(results: Results) -> list[rows.Row]:
    return [case for case in rows.cases(results) if case["trajectories"] and not case["blown_up"]]


def _level_seconds(store: Store, case: rows.Row) -> list[float]:
    (posed,) = posed_cases(store.sel(**{axis: case[axis] for axis in store.study.swept}).study)
    alone = dataclasses.replace(posed.problem, shared_noise=False, every=None)
    return [
        STEPPING.cost(dataclasses.replace(alone, levels=(own,))).seconds for own in alone.levels
    ]
