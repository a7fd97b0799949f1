"""Drawing the frames of a film. Axes and colour bars are drawn once, and stay as they are."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from tfspde.pipeline.output.field_plots import add_colour_bar, colours, picture
from tfspde.spde.arrays import Floats

Limits = tuple[float, float]
"""The ends of a colour scale, or of the vertical axis."""

_DPI = 90
# The width and the height of a panel, in inches. Times `_DPI` they are even, as video needs.
_LINE_INCHES = (5.6, 3.2)
_PICTURE_INCHES = (4.6, 3.8)
_PANELS_A_ROW = 2
# The room above and below a line, as a share of its range.
_MARGIN = 0.05


class Scene(NamedTuple):
    """What a film shows."""

    panels: Mapping[str, xr.DataArray]
    """By their titles. Each is over time and x, and perhaps y, with the same times."""
    walls: Floats | None = None
    """From `field_plots.outline`."""


class _Panel(NamedTuple):
    moving: list[Artist]
    """What is drawn anew for each frame, the lowest first."""
    show: Callable[[Floats], None]


def frames_of(scene: Scene, limits: Limits | None = None) -> list[Image.Image]:
    """One for each time. Without `limits`, a panel's scale covers all its finite values."""
    first = next(iter(scene.panels.values()))
    is_line = first.ndim == 2
    width, height = _LINE_INCHES if is_line else _PICTURE_INCHES
    columns = min(len(scene.panels), _PANELS_A_ROW)
    rows = -(-len(scene.panels) // columns)
    figure = Figure(figsize=(width * columns, height * rows), dpi=_DPI, layout="constrained")
    canvas = FigureCanvasAgg(figure)

    panels = []
    for number, (title, field) in enumerate(scene.panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        axes.set_title(title, fontsize=11, loc="left")
        if is_line:
            panels.append(_line(axes, field, limits))
        else:
            panels.append(_picture(axes, field, limits, scene.walls))
    clock = figure.axes[0].set_title(" ", fontsize=11, loc="right")
    moving = [artist for panel in panels for artist in panel.moving]
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    frames = []
    for index, label in enumerate(_time_labels(first["time"].values)):
        canvas.restore_region(background)
        clock.set_text(label)
        for panel, field in zip(panels, scene.panels.values(), strict=True):
            values = field.values[index]
            panel.show(np.where(np.isfinite(values), values, np.nan))
        for artist in (*moving, clock):
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return frames


def _time_labels(times: Floats) -> list[str]:
    """All with the same digits, and enough to tell them apart, so that the clock stands still."""
    gaps = np.diff(np.unique(times))
    shortest = gaps.min() if len(gaps) else 1.0
    decimals = max(0, 1 - int(np.floor(np.log10(shortest))))
    while decimals and np.allclose(times.round(decimals - 1), times, rtol=1e-9, atol=0):
        decimals -= 1
    return [f"t = {time:.{decimals}f}" for time in times]


def _line(axes: Axes, field: xr.DataArray, limits: Limits | None) -> _Panel:
    x = field[field.dims[1]].values
    (line,) = axes.plot(x, np.zeros(len(x)), lw=1.5)
    if limits is None:
        finite = field.values[np.isfinite(field.values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        margin = _MARGIN * (high - low or abs(high) or 1.0)
        limits = low - margin, high + margin
    axes.set(xlabel=field.dims[1], xlim=(x[0], x[-1]), ylim=limits)
    axes.grid(alpha=0.25)
    return _Panel([line], line.set_ydata)


def _picture(
    axes: Axes, field: xr.DataArray, limits: Limits | None, walls: Floats | None
) -> _Panel:
    scale = colours(field.values)
    if limits is not None:
        scale = colours(np.array(limits)) | {"vmin": limits[0], "vmax": limits[1]}
    image = picture(axes, field[0], scale, walls)
    add_colour_bar(axes, image)
    outlines = [*axes.collections, *axes.spines.values()]
    return _Panel([image, *outlines], lambda values: image.set_data(values.T))
