"""Which plots a store gets, in what order, and with what captions."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row
from tfspde.pipeline.errors import BlowUpError
from tfspde.pipeline.output import convergence_plots, field_plots, time_plots
from tfspde.pipeline.output.convergence_plots import MAX_LINES
from tfspde.pipeline.output.film_files import gif
from tfspde.pipeline.output.film_frames import Scene, frames_of
from tfspde.pipeline.output.films import usual_frame_seconds
from tfspde.pipeline.output.sde_plots import sde_plots
from tfspde.pipeline.output.series_plots import statistics_plots
from tfspde.pipeline.query.fields import by_field, name_ending
from tfspde.pipeline.query.store import Store, reader_of
from tfspde.pipeline.study.coordinates import state_axes
from tfspde.pipeline.study.path_observables import arrival_names
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import Results
from tfspde.spde.model.observables.paths import PathObservable
from tfspde.spde.solvers.choice import STEPPING

# The cases whose trajectories are read. Each takes several passes over its part of the store.
_MAX_CASES_READ = 4
# Snapshots are drawn smaller than single fields, and there are many.
_SNAPSHOT_INTERVALS = 128


class Plot(NamedTuple):
    name: str
    figure: Figure
    caption: str
    case: str | None = None
    """For a plot of a field, the label of the case that it shows."""


class _Snapshots(NamedTuple):
    """One field of one trajectory, over time."""

    name_ending: str
    title: str
    values: xr.DataArray


def plots_of(store: Store, results: Results) -> list[Plot]:
    """Every plot that has something to show."""
    plots: list[Plot] = []
    if store.study.kind != "ensemble":
        plots += _plots_of_convergence(store, results)

    cases, note = _cases_to_show(results, _MAX_CASES_READ)
    stores = _stores_by_label(store, results, cases)
    if store.study.has_space:
        caption = "The energy spectrum on the finest level."
        plots += _if_drawn("spectrum", field_plots.spectrum_plot(_spectra(stores)), caption + note)

    noise = field_plots.noise_plot(store.study, cases or store.study.cases[:1])
    caption = "A path of the scalar noise that drives each mode, drawn afresh for this figure."
    plots.append(Plot("noise", noise, caption))

    arrived, arrived_note = _cases_to_show(results, _MAX_CASES_READ, with_blow_ups=True)
    for name in store.study.observables:
        if name in arrival_names(store.study.observable_keys):
            with_arrivals = _stores_by_label(store, results, arrived)
            plots += _plots_of_observable(with_arrivals, name, arrived_note)
        else:
            plots += _plots_of_observable(stores, name, note)
    for number, (label, case_store) in enumerate(stores.items()):
        ending = f"_{number}" if len(stores) > 1 else ""
        for name, figure in _plots_of_fields(case_store).items():
            plots.append(Plot(name + ending, figure, note, label))
    return plots


def animations_of(store: Store, results: Results) -> dict[str, list[bytes]]:
    """By the label of each case whose fields are shown, a GIF of each field. A line gets none."""
    study = store.study
    if study.space.dimension <= 1 or len(study.snapshots) < 2:
        return {}
    walls = field_plots.outline(study)
    cases, _ = _cases_to_show(results, _MAX_CASES_READ)
    animations: dict[str, list[bytes]] = {}
    for label, case_store in _stores_by_label(store, results, cases).items():
        fields = _snapshots(case_store, _first_stored(case_store), time_plots.MAX_FRAMES)
        animations[label] = []
        for field in fields:
            frames = frames_of(Scene({field.title: field.values}, walls))
            animations[label].append(gif(frames, usual_frame_seconds(len(frames))))
    return animations


def _if_drawn(name: str, figure: Figure | None, caption: str) -> list[Plot]:
    return [] if figure is None else [Plot(name, figure, caption)]


def _cases_to_show(
    results: Results, most: int, *, with_blow_ups: bool = False
) -> tuple[list[Row], str]:
    """At most so many of the cases that have results, and a sentence if that is not all.

    `with_blow_ups` includes those that have the results of their first times alone.
    """
    usable = []
    for case in rows.cases(results):
        is_left_out = rows.has_failed(results, case) if with_blow_ups else case["blown_up"]
        if case["trajectories"] and not is_left_out:
            usable.append(case)
    note = ""
    if len(usable) > most:
        note = f" {most} of {len(usable)} cases are shown; --where selects others."
    return time_plots.spread(usable, most), note


def _store_of(store: Store, case: Row) -> Store:
    """The store, narrowed to one case."""
    return store.sel(**{key: case[key] for key in store.study.swept})


def _stores_by_label(store: Store, results: Results, cases: list[Row]) -> dict[str, Store]:
    return {rows.label(case, rows.axes(results)): _store_of(store, case) for case in cases}


def _plots_of_convergence(store: Store, results: Results) -> Iterator[Plot]:
    swept = rows.axes(results)
    cases, note = _cases_to_show(results, MAX_LINES)
    if results.attrs.get("against") == "finest":
        between = "against the finest level"
    else:
        between = "between neighbouring levels"

    caption = f"Differences {between}, with 95% intervals."
    yield from _if_drawn("errors", convergence_plots.error_plot(results, cases), caption + note)

    if "scheme" in swept:
        seconds = [_seconds_by_level(_store_of(store, case)) for case in cases]
        figure = convergence_plots.cost_plot(results, cases, seconds)
        caption = "The same against each level's cost, by the model of one core that plans runs."
        yield from _if_drawn("cost", figure, caption + note)

    for key in swept:
        if isinstance(store.study.grid[key][0], str):
            continue
        caption = f"The rate fitted through all levels against {key}, with 95% intervals."
        if len(store.study.cases) > MAX_LINES * results.size(key):
            caption += f" The first {MAX_LINES} lines are shown."
        yield from _if_drawn(f"rate_{key}", convergence_plots.rate_plot(results, key), caption)

    for name in store.study.observables:
        is_arrival = name in arrival_names(store.study.observable_keys)
        cases, note = _cases_to_show(results, MAX_LINES, with_blow_ups=is_arrival)
        figure = convergence_plots.weak_error_plot(results, cases, name)
        caption = f"Weak errors of {name} {between}, with 95% intervals."
        yield from _if_drawn(f"weak_{name}", figure, caption + note)


def _seconds_by_level(case_store: Store) -> list[float]:
    """What one trajectory of each level would cost, if that level were stepped alone."""
    (study_case,) = study_cases(case_store.study)
    problem = dataclasses.replace(study_case.problem, shared_noise=False, every=None)
    seconds = []
    for level in problem.levels:
        one_level = dataclasses.replace(problem, levels=(level,))
        seconds.append(STEPPING.cost(one_level).seconds)
    return seconds


def _spectra(stores: dict[str, Store]) -> dict[str, xr.DataArray]:
    """The spectrum of each field of each case, by its label in the legend."""
    spectra = {}
    for case_label, store in stores.items():
        fields = by_field(store.spectrum())
        for field, spectrum in fields.items():
            parts = [field, case_label] if len(fields) > 1 else [case_label]
            spectra[", ".join(part for part in parts if part)] = spectrum
    return spectra


def _plots_of_observable(stores: dict[str, Store], name: str, note: str) -> Iterator[Plot]:
    most = time_plots.MAX_SAMPLES
    caption = f"The law of {name} on the finest level, from up to {most} trajectories."
    yield from _if_drawn(f"histogram_{name}", time_plots.histogram(stores, name), caption + note)
    if not any(store.study.every for store in stores.values()):
        return
    try:
        means = {label: store.series_mean(name) for label, store in stores.items()}
    except BlowUpError:
        return  # An observable that is not finite has no mean.
    caption = f"The mean of {name} on the finest level, with a 95% interval at each time."
    yield Plot(f"series_{name}", time_plots.series_plot(means, name), caption + note)
    any_case = study_cases(next(iter(stores.values())).study)[0]
    if not isinstance(any_case.observables[name], PathObservable):
        for plot_name, figure, caption in statistics_plots(stores, means, name):
            yield Plot(plot_name, figure, caption + note)


def _plots_of_fields(case_store: Store) -> dict[str, Figure]:
    """The fields of one case at the final time and over time, by the plot's name."""
    study = case_store.study
    if not study.has_space:
        return sde_plots(case_store)
    trajectory = _first_stored(case_store)
    figures = field_plots.field_plots(case_store, trajectory)
    is_line = study.space.dimension == 1
    # On a line, the picture over x and t shows every time: the start, and those after it.
    most_times = 1 + time_plots.MAX_TIMES_SHOWN if is_line else time_plots.MAX_SNAPSHOTS_SHOWN
    for ending, title, values in _snapshots(case_store, trajectory, most_times):
        walls = field_plots.outline(study)
        figures[f"snapshots{ending}"] = time_plots.snapshot_plot(values, title, walls)
        if is_line and values.sizes["time"] > 2:
            figures[f"space_time{ending}"] = time_plots.space_time_plot(values, title)
    return figures


def _first_stored(case_store: Store) -> int:
    """The index of the first trajectory that is there. Only a partial store may lack some."""
    if not reader_of(case_store).selection.partial:
        return 0
    mode_axes = list(state_axes(case_store.study, 1))
    is_stored = case_store.states().notnull().all(mode_axes)
    return int(is_stored.values.argmax())


def _snapshots(case_store: Store, trajectory: int, most_times: int) -> Iterator[_Snapshots]:
    """Each field of one trajectory, at some of the stored times."""
    study = case_store.study
    if not study.snapshots:
        return
    points = field_plots.plot_points(study, _SNAPSHOT_INTERVALS)
    times = time_plots.spread(study.snapshots, most_times)
    fields = case_store.field(trajectory, points=points, time=times)
    if "z" in fields.dims:
        fields = fields.squeeze("z")
    for name, values in by_field(fields).items():
        title = field_plots.title_of(study, name, f"trajectory {trajectory}")
        yield _Snapshots(name_ending(name, study.field_names), title, values)
