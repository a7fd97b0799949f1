"""Plots of fields, spectra and noise."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfspde.pipeline.output.convergence_plots import add_legend, new_plot
from tfspde.pipeline.query.fields import by_field
from tfspde.pipeline.query.store import Store
from tfspde.pipeline.study.model import Case, Study
from tfspde.spde.noise.sampling import sample_paths
from tfspde.spde.space.interface import SPACE_NAMES


def field_plots(store: Store, trajectory: int) -> dict[str, Figure]:
    """A sample, the mean and the variance of one case. In 3D, halfway up z."""
    lengths = store.study.lengths
    count = min(max(4 * store.study.modes[-1], 96), 2048 if len(lengths) == 1 else 192) + 1
    points = [np.linspace(0, side, count).tolist() for side in lengths[:2]] + [
        [side / 2] for side in lengths[2:]
    ]
    moments = store.statistics(points=points)
    fields = {
        "sample": store.field(trajectory, points=points),
        "mean": moments["mean"],
        "variance": moments["variance"],
    }
    plane = f", z = {lengths[2] / 2:g}" if len(lengths) == 3 else ""
    titles = {"sample": f"trajectory {trajectory}", "mean": "mean", "variance": "variance"}
    several = bool(store.study.fields)
    return {
        kind + f"_{name}" * several: field_plot(
            by_field(array)[name].squeeze(), f"{name}, " * several + titles[kind] + plane
        )
        for name in store.study.field_names
        for kind, array in fields.items()
    }


def field_plot(field: xr.DataArray, title: str) -> Figure:
    figure = Figure(figsize=(3.8, 3.1), layout="constrained")
    axes = figure.subplots()
    axes.set_title(title, fontsize=11)
    axes.set_xlabel(SPACE_NAMES[0])
    if field.ndim == 1:
        axes.plot(field["x"], field, lw=1.2)
        axes.grid(alpha=0.25)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))
        return figure
    values, (width, height) = np.nan_to_num(field.values.T), (float(field[x][-1]) for x in "xy")
    # A field that keeps to one sign needs the whole colour scale for its own range.
    reach = np.abs(values).max()
    signed = min(values.max(), -values.min()) > 0.05 * reach
    image = axes.imshow(
        values,
        origin="lower",
        extent=(0, width, 0, height),
        aspect="equal" if 1 / 3 <= width / height <= 3 else "auto",
        cmap="RdBu_r" if signed else "viridis",
        vmin=-reach if signed else None,
        vmax=reach if signed else None,
        interpolation="bilinear",
    )
    axes.set_ylabel(SPACE_NAMES[1])
    bar = figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    bar.ax.ticklabel_format(scilimits=(-2, 4))
    return figure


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
