"""Plots of observables and of snapshots."""

import math
from collections.abc import Sequence
from typing import TypeVar

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tfspde.pipeline.output.canvas import PLOT_WIDTH, add_legend, new_figure, new_plot
from tfspde.pipeline.output.field_plots import colours, picture
from tfspde.pipeline.query.store import Store
from tfspde.spde.arrays import Floats

MAX_SAMPLES = 100_000
"""The trajectories that a histogram reads. More would not change its look."""
MAX_FRAMES = 48
"""Of an animation, which the report holds in full."""
MAX_SNAPSHOTS_SHOWN = 6
"""In one plot, as lines or side by side."""
MAX_TIMES_SHOWN = 1000
"""About the pixels along a plot's axis."""

# Values that agree to this share of their size differ only by rounding.
_ROUNDING = 1e-11
# A histogram has the square root of its samples as bins, within these limits.
_BINS = (5, 60)
_PICTURES_A_ROW = 3
_PICTURE_INCHES = 2.3

Item = TypeVar("Item")


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many of the items, evenly spread from the first to the last."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[index] for index in positions.round().astype(int)]


def series_plot(means: dict[str, xr.Dataset], name: str) -> Figure:
    """The mean of an observable over time, with its interval. `means` are by the case's label."""
    figure, axes = new_plot()
    for label, series in means.items():
        stride = math.ceil(series.sizes["time"] / MAX_TIMES_SHOWN)
        shown = series.isel(time=slice(None, None, stride))
        (line,) = axes.plot(shown["time"], shown["mean"], lw=1.2, label=label or None)
        axes.fill_between(
            shown["time"],
            shown["mean_low"],
            shown["mean_high"],
            color=line.get_color(),
            alpha=0.25,
            lw=0,
        )
    axes.set(xlabel="t", ylabel=f"mean of {name}")
    add_legend(figure, axes)
    return figure


def histogram(stores: dict[str, Store], name: str) -> Figure | None:
    """The law of an observable in each case. None if its values differ by rounding at most."""
    figure, axes = new_plot()
    for label, store in stores.items():
        draw_law(axes, store.observable(name)[:MAX_SAMPLES].values, label)
    axes.set(xlabel=name, ylabel="density")
    add_legend(figure, axes)
    return figure if axes.patches else None


def draw_law(axes: Axes, values: Floats, label: str) -> None:
    """Draw the density of the finite values, unless they differ by rounding at most."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or np.ptp(values) <= _ROUNDING * np.abs(values).max():
        return
    bins = int(np.clip(np.sqrt(len(values)), *_BINS))
    densities, edges = np.histogram(values, bins, density=True)
    axes.stairs(densities, edges, lw=1.3, label=label or None)


def space_time_plot(field: xr.DataArray, title: str) -> Figure:
    """A field on a line, as a picture over x and t."""
    figure, axes = new_figure(PLOT_WIDTH, height=3.6)
    x = field["x"].values
    times = field["time"].values
    mesh = axes.pcolormesh(x, times, field.values, rasterized=True, **colours(field.values))
    figure.colorbar(mesh)
    axes.set(title=title, xlabel="x", ylabel="t")
    axes.set(xlim=(x[0], x[-1]), ylim=(times[0], times[-1]))
    return figure


def snapshot_plot(field: xr.DataArray, title: str, walls: Floats | None) -> Figure:
    """A few of a field's snapshots: as lines in one dimension, and else side by side."""
    snapshots = field.sel(time=spread(field["time"].values.tolist(), MAX_SNAPSHOTS_SHOWN))
    if "y" in field.dims:
        return _snapshots_side_by_side(snapshots, title, walls)
    return _snapshots_as_lines(snapshots, title)


def _time_label(snapshot: xr.DataArray) -> str:
    return f"t = {snapshot['time'].item():.4g}"


def _snapshots_as_lines(snapshots: xr.DataArray, title: str) -> Figure:
    figure, axes = new_plot(height=3.4)
    # The scale's last tenth is too pale to see as a line.
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(snapshots)))
    for snapshot, shade in zip(snapshots, shades, strict=True):
        axes.plot(snapshot["x"], snapshot, lw=1.1, color=shade, label=_time_label(snapshot))
    axes.set(title=title, xlabel="x")
    add_legend(figure, axes)
    return figure


def _snapshots_side_by_side(snapshots: xr.DataArray, title: str, walls: Floats | None) -> Figure:
    rows = math.ceil(len(snapshots) / _PICTURES_A_ROW)
    columns = min(len(snapshots), _PICTURES_A_ROW)
    # With room for the colour bar and the title.
    figure, unused_axes = new_figure(_PICTURE_INCHES * columns + 0.9, _PICTURE_INCHES * rows + 0.3)
    unused_axes.remove()
    scale = colours(snapshots.values)
    for number, snapshot in enumerate(snapshots, start=1):
        axes = figure.add_subplot(rows, columns, number)
        last_picture = picture(axes, snapshot, scale, walls)
        axes.set_title(_time_label(snapshot), fontsize=10)
        axes.label_outer()
    figure.colorbar(last_picture, ax=figure.axes, shrink=0.8)
    figure.suptitle(title, fontsize=11)
    return figure
