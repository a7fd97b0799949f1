"""Plots of observables and of snapshots."""

import io
import math

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfspde.pipeline.output.canvas import add_legend, image, new_figure, new_plot
from tfspde.pipeline.output.field_plots import add_colour_bar, colours, picture
from tfspde.pipeline.query.store import Store
from tfspde.spde.arrays import Floats

MAX_SAMPLES, MAX_FRAMES = 100_000, 48
_MAX_POINTS, _MAX_PANELS = 1000, 6


def spread(values: tuple[float, ...], most: int) -> list[float]:
    """At most so many, from the first to the last."""
    picked = np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)
    return [values[n] for n in picked]


def series_plot(means: dict[str, xr.Dataset], name: str) -> Figure:
    figure, axes = new_plot()
    for label, whole in means.items():
        shown = whole.isel(time=slice(None, None, math.ceil(whole.sizes["time"] / _MAX_POINTS)))
        (line,) = axes.plot(shown["time"], shown["mean"], lw=1.2, label=label or None)
        band = shown["time"], shown["mean_low"], shown["mean_high"]
        axes.fill_between(*band, color=line.get_color(), alpha=0.25, lw=0)
    axes.set(xlabel="t", ylabel=f"mean of {name}")
    add_legend(figure, axes)
    return figure


def histogram(stores: dict[str, Store], name: str) -> Figure | None:
    """None if the values differ by rounding at most."""
    figure, axes = new_plot()
    for label, store in stores.items():
        values = store.observable(name)[:MAX_SAMPLES].values
        values = values[np.isfinite(values)]
        if len(values) > 1 and np.ptp(values) > 1e-11 * np.abs(values).max():
            bins = int(np.clip(np.sqrt(len(values)), 5, 60))
            axes.stairs(*np.histogram(values, bins, density=True), lw=1.3, label=label or None)
    axes.set(xlabel=name, ylabel="density")
    add_legend(figure, axes)
    return figure if axes.patches else None


def space_time_plot(field: xr.DataArray, title: str) -> Figure:
    figure, axes = new_figure(5.6, 3.6)
    shown = axes.pcolormesh(
        field["x"], field["time"], field.values, rasterized=True, **colours(field.values)
    )
    figure.colorbar(shown)
    axes.set(title=title, xlabel="x", ylabel="t")
    axes.set(xlim=field["x"].values[[0, -1]], ylim=field["time"].values[[0, -1]])
    return figure


def snapshot_plot(field: xr.DataArray, title: str, walls: Floats | None) -> Figure:
    """A few of the snapshots: as lines in one dimension, and else side by side."""
    field = field.sel(time=spread(tuple(field["time"].values), _MAX_PANELS))
    if field.ndim == 2:
        figure, axes = new_plot(3.4)
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(field)))
        for line, shade in zip(field, shades, strict=True):
            axes.plot(line["x"], line, lw=1.1, color=shade, label=f"t = {line['time'].item():.4g}")
        axes.set(title=title, xlabel="x")
        add_legend(figure, axes)
        return figure
    rows, columns = math.ceil(len(field) / 3), min(len(field), 3)
    figure, whole = new_figure(2.3 * columns + 0.9, 2.3 * rows + 0.3)
    whole.remove()
    for n, frame in enumerate(field, 1):
        axes = figure.add_subplot(rows, columns, n)
        shown = picture(axes, frame, colours(field.values), walls)
        axes.set_title(f"t = {frame['time'].item():.4g}", fontsize=10)
        axes.label_outer()
    figure.colorbar(shown, ax=figure.axes, shrink=0.8)
    figure.suptitle(title, fontsize=11)
    return figure


def animation(field: xr.DataArray, title: str, walls: Floats | None) -> bytes:
    """A GIF with one frame for each time, on one colour scale."""
    from PIL import Image

    figure, axes = new_figure(4.6, 3.8)
    shown, frames = picture(axes, field[0], colours(field.values), walls), []
    add_colour_bar(axes, shown)
    for frame in field:
        shown.set_data(frame.values.T)
        axes.set_title(f"{title}, t = {frame['time'].item():.4g}", fontsize=11)
        frames.append(Image.open(io.BytesIO(image(figure, "png", 90))).convert("RGB"))
        figure.set_layout_engine("none")
    content, milliseconds = io.BytesIO(), int(np.clip(5000 / len(frames), 100, 600))
    frames[0].save(
        content, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0
    )
    return content.getvalue()
