"""Plots of the correlation, the mean squared displacement and the power spectrum of a series."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tfspde.pipeline.errors import InputError, StudyWarning
from tfspde.pipeline.output.canvas import add_legend, new_plot
from tfspde.pipeline.query.store import Store

# A series with fewer times says too little to be worth three plots.
_FEWEST_TIMES = 32
_MOST_POINTS = 500
# A series that varies by less than this share of its size is constant but for rounding.
_ROUNDING = 1e-11


class _Statistic(NamedTuple):
    method: str
    """Of `Store`. It names the variable too."""
    words: str
    axis: str
    logarithmic: bool


_STATISTICS = (
    _Statistic("correlation", "correlation", "lag", logarithmic=False),
    _Statistic("mean_squared_displacement", "mean squared displacement", "lag", logarithmic=True),
    _Statistic("power_spectrum", "power spectrum", "angular frequency", logarithmic=True),
)


def statistics_plots(
    stores: dict[str, Store], means: dict[str, xr.Dataset], name: str
) -> Iterator[tuple[str, Figure, str]]:
    """The name, the figure and the caption of each. Both mappings are by the case's label.

    They are taken over the second half of the run, by when a start is most likely forgotten.
    """
    starts = {
        label: float(mean["time"][mean.sizes["time"] // 2])
        for label, mean in means.items()
        if mean.sizes["time"] >= _FEWEST_TIMES and _varies(mean)
    }
    if not starts:
        return
    for statistic in _STATISTICS:
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", StudyWarning)
            try:
                curves = {
                    label: getattr(stores[label], statistic.method)(name, after=after)
                    for label, after in starts.items()
                }
            except InputError:
                continue  # A parameter has the name of one of its variables.
        caption = (
            f"The {statistic.words} of {name} on the finest level, over the second half of the "
            "run, with 95% intervals."
        )
        for doubt in doubts[:1]:
            caption += f" Warning: {doubt.message}"
        yield f"{statistic.method}_{name}", _plot(curves, statistic, name), caption


def _varies(mean: xr.Dataset) -> bool:
    """Over the second half, in time or from one trajectory to another."""
    late = mean.isel(time=slice(mean.sizes["time"] // 2, None))
    spread = max(np.ptp(late["mean"].values), late["mean_se"].fillna(0).values.max())
    return bool(spread > _ROUNDING * np.abs(mean["mean"].values).max())


def _plot(curves: dict[str, xr.Dataset], statistic: _Statistic, name: str) -> Figure:
    figure, axes = new_plot()
    variable = statistic.method
    for label, curve in curves.items():
        (axis,) = curve[variable].dims
        if statistic.logarithmic:
            (places,) = np.nonzero((curve[axis].values > 0) & (curve[variable].values > 0))
            if not len(places):
                continue
            picks = np.geomspace(1, len(places), _MOST_POINTS) - 1
            axes.set(xscale="log", yscale="log")
        else:
            # Longer lags rest on few pairs of times.
            places = np.arange(curve.sizes[axis] // 2 + 1)
            picks = np.linspace(0, len(places) - 1, _MOST_POINTS)
        shown = curve.isel({axis: places[np.unique(picks.round().astype(int))]})
        (line,) = axes.plot(shown[axis], shown[variable], lw=1.2, label=label or None)
        low = shown[f"{variable}_low"]
        high = shown[f"{variable}_high"]
        axes.fill_between(shown[axis], low, high, color=line.get_color(), alpha=0.25, lw=0)
    axes.set(xlabel=statistic.axis, ylabel=f"{statistic.words} of {name}")
    add_legend(figure, axes)
    return figure
