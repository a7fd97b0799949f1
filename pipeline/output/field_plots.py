"""Plots of fields, spectra and noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from tfspde.pipeline.output.canvas import add_legend, new_figure, new_plot
from tfspde.pipeline.query.fields import by_field, name_ending
from tfspde.pipeline.query.store import Store
from tfspde.pipeline.study.model import Case, Study
from tfspde.pipeline.study.noise_law import noise_of
from tfspde.spde.arrays import Floats
from tfspde.spde.noise.sampling import sample_paths
from tfspde.spde.space.box import Box
from tfspde.spde.space.no_space import NoSpace

# The intervals a side of a plotted field. Beyond the most, a picture has no pixels to show them.
_INTERVALS_A_MODE = 4
_LEAST_INTERVALS = 96
_MOST_ON_A_LINE = 2048
_MOST_ON_A_PLANE = 192
# A field counts as having both signs if the weaker reaches this share of the stronger.
_BOTH_SIGNS = 0.05
# A plane is drawn to scale unless one side is over this many times the other.
_MAX_TRUE_ASPECT = 3
# Ticks are written out between these powers of ten.
_PLAIN_POWERS = (-2, 4)
_BINS_A_DECADE = 12
_NOISE_STEPS = 512


def plot_points(study: Study, most: int = _MOST_ON_A_PLANE) -> list[list[float]]:
    """The coordinates at which fields are drawn. In 3D, that is a plane halfway up z.

    A plane has up to `most` intervals a side. A domain gets them all, for the sake of its outline.
    """
    bounds = study.space.bounds
    if study.domain:
        intervals = most
    else:
        most_modes = max(study.space.shape(study.modes[-1]))
        wanted = max(_INTERVALS_A_MODE * most_modes, _LEAST_INTERVALS)
        intervals = min(wanted, _MOST_ON_A_LINE if len(bounds) == 1 else most)
    points = [np.linspace(low, high, intervals + 1).tolist() for low, high in bounds[:2]]
    if len(bounds) == 3:
        points.append([_height_of_plane(study)])
    return points


def _height_of_plane(study: Study) -> float:
    low, high = study.space.bounds[2]
    return (low + high) / 2


def title_of(study: Study, field: str, subject: str) -> str:
    """Such as "v, mean, z = 0.5". The field and the plane are named where there is a choice."""
    parts = [subject]
    if len(study.field_names) > 1:
        parts.insert(0, field)
    if study.space.dimension == 3:
        parts.append(f"z = {_height_of_plane(study):g}")
    return ", ".join(parts)


def outline(study: Study) -> Floats | None:
    """A domain's boundary in the plane that is drawn; shape (segments, 2, 2). None for a box."""
    space = study.space
    if isinstance(space, Box | NoSpace):
        return None
    walls = space.walls()
    if walls.shape[-1] == 2:
        return walls
    # The walls are triangles. One that the plane cuts has two edges that cross it.
    starts = walls
    ends = np.roll(walls, 1, axis=1)
    start_heights = starts[..., 2] - _height_of_plane(study)
    end_heights = ends[..., 2] - _height_of_plane(study)
    crosses = (start_heights > 0) != (end_heights > 0)
    shares = start_heights[crosses] / (start_heights[crosses] - end_heights[crosses])
    crossings = starts[crosses] + shares[:, None] * (ends[crosses] - starts[crosses])
    return crossings[:, :2].reshape(-1, 2, 2)


def field_plots(store: Store, trajectory: int) -> dict[str, Figure]:
    """A sample, the mean and the variance of each field of one case, by the plot's name."""
    study = store.study
    points = plot_points(study)
    walls = outline(study)
    statistics = store.statistics(points=points)
    arrays = {
        "sample": store.field(trajectory, points=points),
        "mean": statistics["mean"],
        "variance": statistics["variance"],
    }
    plots = {}
    for field in study.field_names:
        for kind, array in arrays.items():
            subject = f"trajectory {trajectory}" if kind == "sample" else kind
            values = by_field(array)[field].squeeze()
            name = kind + name_ending(field, study.field_names)
            plots[name] = field_plot(values, title_of(study, field, subject), walls)
    return plots


def field_plot(field: xr.DataArray, title: str, walls: Floats | None = None) -> Figure:
    """A line in one dimension, and a picture in two."""
    figure, axes = new_figure(width=3.8, height=3.1)
    axes.set_title(title, fontsize=11)
    if field.ndim == 1:
        axes.plot(field["x"], field, lw=1.2)
        axes.grid(alpha=0.25)
        axes.set_xlabel("x")
        axes.ticklabel_format(axis="y", scilimits=_PLAIN_POWERS)
    else:
        add_colour_bar(axes, picture(axes, field, colours(field.values), walls))
    return figure


def colours(values: Floats) -> dict[str, Any]:
    """Matplotlib's keywords for a colour scale.

    Values of both signs get one that is white at zero. Others get a whole scale for their range.
    """
    finite = values[np.isfinite(values)]
    low = float(finite.min()) if finite.size else 0.0
    high = float(finite.max()) if finite.size else 0.0
    reach = max(high, -low)
    if min(high, -low) > _BOTH_SIGNS * reach:
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def picture(
    axes: Axes, field: xr.DataArray, scale: dict[str, Any], walls: Floats | None = None
) -> AxesImage:
    """Draw values on an even grid, with the first dimension across. NaN is left blank.

    `scale` is from `colours`, and `walls` from `outline`.
    """
    across, up = field.dims
    left, right = field[across].values[[0, -1]].tolist()
    bottom, top = field[up].values[[0, -1]].tolist()
    aspect = (right - left) / (top - bottom)
    is_to_scale = up == "y" and 1 / _MAX_TRUE_ASPECT <= aspect <= _MAX_TRUE_ASPECT
    # The values stand at the centres of the pixels, so the image reaches half a pixel further.
    half_width = (right - left) / (field.sizes[across] - 1) / 2
    half_height = (top - bottom) / (field.sizes[up] - 1) / 2
    image = axes.imshow(
        field.values.T,
        origin="lower",
        extent=(left - half_width, right + half_width, bottom - half_height, top + half_height),
        aspect="equal" if is_to_scale else "auto",
        interpolation="bilinear",
        **scale,
    )
    axes.set(xlabel=across, xlim=(left, right))
    axes.set(ylabel="t" if up == "time" else up, ylim=(bottom, top))
    if walls is not None:
        lines = LineCollection(list(walls), colors="0.15", lw=1.3, capstyle="round", clip_on=False)
        axes.add_collection(lines, autolim=False)
        axes.spines[:].set_visible(False)
    return image


def add_colour_bar(axes: Axes, image: AxesImage) -> None:
    """Put a colour bar to the right of the axes, and exactly as tall."""
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    bar.ax.ticklabel_format(scilimits=_PLAIN_POWERS)


def spectrum_plot(spectra: dict[str, xr.DataArray]) -> Figure | None:
    """The mean energy of a mode, averaged over bins of the eigenvalue. None if all are zero."""
    figure, axes = new_plot()
    for label, spectrum in spectra.items():
        eigenvalues = spectrum["eigenvalue"].values.ravel()
        energies = spectrum.values.ravel()
        is_positive = (eigenvalues > 0) & (energies > 0)
        if is_positive.any():
            x, y = _means_in_bins(eigenvalues[is_positive], energies[is_positive])
            axes.loglog(x, y, ".-", lw=1.2, ms=4, label=label or None)
    axes.set(xlabel="eigenvalue of −Δ", ylabel="mean energy of a mode")
    add_legend(figure, axes)
    return figure if axes.lines else None


def _means_in_bins(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The means of x and of y, in bins of x that are equally wide on a log scale."""
    _, bins = np.unique(np.floor(_BINS_A_DECADE * np.log10(x)), return_inverse=True)
    counts = np.bincount(bins)
    return np.bincount(bins, weights=x) / counts, np.bincount(bins, weights=y) / counts


def noise_plot(study: Study, cases: Sequence[Case]) -> Figure:
    """A path of each different noise among the cases."""
    figure, axes = new_plot()
    noises = dict.fromkeys((noise_of(study, case), case["final_time"]) for case in cases)
    for noise, final_time in noises:
        paths = sample_paths(
            **dataclasses.asdict(noise), steps=_NOISE_STEPS, final_time=final_time, seed=study.seed
        )
        label = f"hurst={noise.hurst:g}, mu={noise.mu:g}"
        if study.values_of("law"):
            label += f", {noise.law}"
        times = np.linspace(0, final_time, _NOISE_STEPS + 1)
        axes.plot(times, paths[0], lw=0.9, label=label)
    axes.set(xlabel="t", ylabel="β(t)")
    add_legend(figure, axes)
    return figure
