"""Plots of the fields of an equation with no space: their laws, and their paths."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfspde.pipeline.output import time_plots
from tfspde.pipeline.output.canvas import add_legend, new_figure, new_plot
from tfspde.pipeline.query.fields import by_field, name_ending
from tfspde.pipeline.query.store import Store

_PATHS_SHOWN = 5


def sde_plots(case_store: Store) -> dict[str, Figure]:
    """For one case, by the plot's name."""
    study = case_store.study
    plots = {}
    for field, values in by_field(case_store.point_values(())).items():
        title = f"{field} at the final time"
        figure = _law_plot(values[: time_plots.MAX_SAMPLES].values, field, title)
        if figure is not None:
            plots["law" + name_ending(field, study.field_names)] = figure
    if study.snapshots:
        times = time_plots.spread(study.snapshots, time_plots.MAX_TIMES_SHOWN)
        statistics = by_field(case_store.statistics(time=times))
        first_paths = case_store.point_values((), time=times).isel(trajectory=slice(_PATHS_SHOWN))
        for field, paths in by_field(first_paths).items():
            name = "snapshots" + name_ending(field, study.field_names)
            plots[name] = _path_plot(paths, statistics[field], field)
    return plots


def _law_plot(values: np.ndarray, field: str, title: str) -> Figure | None:
    figure, axes = new_figure(width=3.8, height=3.1)
    time_plots.draw_law(axes, values, "")
    axes.set_title(title, fontsize=11)
    axes.set(xlabel=field, ylabel="density")
    return figure if axes.patches else None


def _path_plot(paths: xr.DataArray, statistics: xr.Dataset, field: str) -> Figure:
    figure, axes = new_plot(height=3.4)
    times = paths["time"].values
    mean = statistics["mean"].values
    deviation = np.sqrt(statistics["variance"].values)
    axes.fill_between(
        times, mean - deviation, mean + deviation, color="0.85", lw=0, label="± one deviation"
    )
    axes.plot(times, paths.transpose("time", "trajectory").values, lw=0.8)
    axes.plot(times, mean, color="0.1", lw=1.6, marker="." if len(times) == 1 else "", label="mean")
    axes.set(xlabel="t", ylabel=field, title=f"{field}, the first trajectories")
    add_legend(figure, axes)
    return figure
