"""Plots of fields, spectra and noise."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from tfspde.pipeline.output.canvas import add_legend, new_figure, new_plot
from tfspde.pipeline.query.fields import by_field
from tfspde.pipeline.query.store import Store
from tfspde.pipeline.study.model import Case, Study
from tfspde.spde.arrays import Floats
from tfspde.spde.noise.sampling import sample_paths
from tfspde.spde.space.box import Box


def plot_points(study: Study, most: int = 192) -> list[list[float]]:
    """The grid that pictures show. In 3D, a plane halfway up z."""
    bounds = study.space.bounds
    wanted = most if study.domain else max(4 * study.modes[-1], 96)
    count = min(wanted, 2048 if len(bounds) == 1 else most) + 1
    plane = [np.linspace(*ends, count).tolist() for ends in bounds[:2]]
    return plane + [[sum(ends) / 2] for ends in bounds[2:]]


def outline(study: Study) -> Floats | None:
    """The boundary in the plane of `plot_points`, as segments; None for a box."""
    if isinstance(space := study.space, Box):
        return None
    if (walls := space.walls()).shape[-1] == 2:
        return walls
    ends = np.stack([walls, np.roll(walls, 1, axis=1)])
    heights = ends[..., 2] - sum(space.bounds[2]) / 2
    crossing = (heights[0] > 0) != (heights[1] > 0)
    (a, b), (above, below) = ends[:, crossing, :2], heights[:, crossing, None]
    return (a + (b - a) * above / (above - below)).reshape(-1, 2, 2)


def field_plots(store: Store, trajectory: int) -> dict[str, Figure]:
    """A sample, the mean and the variance of one case."""
    study = store.study
    points, walls = plot_points(study), outline(study)
    moments = store.statistics(points=points)
    fields = {
        "sample": store.field(trajectory, points=points),
        "mean": moments["mean"],
        "variance": moments["variance"],
    }
    plane = f", z = {points[2][0]:g}" if len(points) == 3 else ""
    titles = {"sample": f"trajectory {trajectory}", "mean": "mean", "variance": "variance"}
    several = len(study.field_names) > 1
    return {
        kind + f"_{name}" * several: field_plot(
            by_field(array)[name].squeeze(), f"{name}, " * several + titles[kind] + plane, walls
        )
        for name in study.field_names
        for kind, array in fields.items()
    }


def field_plot(field: xr.DataArray, title: str, walls: Floats | None = None) -> Figure:
    figure, axes = new_figure(3.8, 3.1)
    axes.set_title(title, fontsize=11)
    if field.ndim == 1:
        axes.plot(field["x"], field, lw=1.2)
        axes.grid(alpha=0.25)
        axes.set_xlabel("x")
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))
    else:
        add_colour_bar(axes, picture(axes, field, colours(field.values), walls))
    return figure


def colours(values: Floats) -> dict[str, Any]:
    """A field that keeps to one sign needs the whole colour scale for its own range."""
    shown = values[np.isfinite(values)]
    low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.0, 0.0)
    reach = max(high, -low)
    if min(high, -low) > 0.05 * reach:
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def picture(
    axes: Axes, field: xr.DataArray, scale: dict[str, Any], walls: Floats | None = None
) -> AxesImage:
    """With the first dimension across. What lies outside the walls is left blank."""
    across, up = field.dims
    left, right, bottom, top = (float(field[x][n]) for x in field.dims for n in (0, -1))
    alike = up == "y" and 1 / 3 <= (right - left) / (top - bottom) <= 3
    # The values stand at the centres of the pixels.
    dx, dy = (right - left) / (2 * field.shape[0] - 2), (top - bottom) / (2 * field.shape[1] - 2)
    image = axes.imshow(
        field.values.T,
        origin="lower",
        extent=(left - dx, right + dx, bottom - dy, top + dy),
        aspect="equal" if alike else "auto",
        interpolation="bilinear",
        **scale,
    )
    axes.set(
        xlabel=across, ylabel="t" if up == "time" else up, xlim=(left, right), ylim=(bottom, top)
    )
    if walls is not None:
        lines = LineCollection(list(walls), colors="0.15", lw=1.3, capstyle="round", clip_on=False)
        axes.add_collection(lines, autolim=False)
        axes.spines[:].set_visible(False)
    return image


def add_colour_bar(axes: Axes, image: AxesImage) -> None:
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    bar.ax.ticklabel_format(scilimits=(-2, 4))


def spectrum_plot(spectra: dict[str, xr.DataArray]) -> Figure | None:
    """The mean energy of a mode, averaged over bins of the eigenvalue."""
    figure, axes = new_plot()
    for label, spectrum in spectra.items():
        eigenvalues, energy = spectrum["eigenvalue"].values.ravel(), spectrum.values.ravel()
        shown = (eigenvalues > 0) & (energy > 0)
        if shown.any():
            x, y = eigenvalues[shown], energy[shown]
            _, bins = np.unique(np.floor(12 * np.log10(x)), return_inverse=True)
            sizes = np.bincount(bins)
            axes.loglog(
                np.bincount(bins, x) / sizes,
                np.bincount(bins, y) / sizes,
                ".-",
                lw=1.2,
                ms=4,
                label=label or None,
            )
    axes.set(xlabel="eigenvalue of −Δ", ylabel="mean energy of a mode")
    add_legend(figure, axes)
    return figure if axes.lines else None


def noise_plot(study: Study, cases: list[Case]) -> Figure:
    figure, axes = new_plot()
    kinds = dict.fromkeys((case["hurst"], case["mu"], case["final_time"]) for case in cases)
    for hurst, mu, final_time in kinds:
        path = sample_paths(hurst=hurst, mu=mu, steps=512, final_time=final_time, seed=study.seed)[
            0
        ]
        axes.plot(
            np.linspace(0, final_time, len(path)), path, lw=0.9, label=f"hurst={hurst:g}, mu={mu:g}"
        )
    axes.set(xlabel="t", ylabel="β(t)")
    add_legend(figure, axes)
    return figure
