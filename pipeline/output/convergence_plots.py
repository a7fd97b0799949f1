"""Plots of errors and rates."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, NullLocator

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row
from tfspde.pipeline.output.canvas import add_legend, new_plot
from tfspde.pipeline.variables import Results

MAX_LINES = 10
_MARKERS = "os^DvP<X>h"


def _points(
    axes: Axes, x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray, n: int, label: str
) -> None:
    bars = np.nan_to_num(np.abs([y - low, high - y]))
    axes.errorbar(
        x,
        y,
        bars,
        fmt=f"{_MARKERS[n]}-",
        color=f"C{n}",
        ms=4,
        lw=1.2,
        capsize=3,
        label=label or None,
    )


def _log_axes(axes: Axes, x: np.ndarray, kind: str) -> None:
    axes.set(
        xscale="log",
        yscale="log",
        xlabel=f"{'modes' if kind == 'space' else 'steps'} of the coarser level",
    )
    ticks = x[:: -(-len(x) // 10)]
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.6)))


def _coarse(case: Row, kind: str) -> np.ndarray:
    return np.array(case["coarse_modes" if kind == "space" else "coarse_steps"])


def _plottable(values: list[float]) -> np.ndarray:
    sizes = np.abs(values)
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)


def error_plot(results: Results, cases: list[Row]) -> Figure | None:
    kind, (figure, axes), drawn = results.attrs["kind"], new_plot(), set()
    for n, case in enumerate(cases):
        x, y = _coarse(case, kind), _plottable(case["error"])
        if np.isnan(y).all():
            continue
        low, high = np.array(case["error_low"]), np.array(case["error_high"])
        _points(axes, x, y, low, high, n, rows.label(case, rows.axes(results)))
        # A slope to compare with: the paper's bound, or else the nearest half order.
        bounded = np.isfinite(case["rate_bound"])
        slope = case["rate_bound"] if bounded else np.round(2 * case["fitted_rate"]) / 2
        if len(x) > 1 and slope > 0:
            name = "slope of the paper's bound" if bounded else "reference slope"
            guide = y[0] * (x / x[0]) ** -slope
            axes.plot(x, guide, "--" if bounded else ":", color=f"C{n}", lw=0.9)
            axes.annotate(
                f"−{slope:.3g}",
                (x[-1], guide[-1]),
                (6, 0),
                textcoords="offset points",
                va="center",
                color=f"C{n}",
                fontsize=8,
            )
            if name not in drawn:
                axes.plot([], [], "--" if bounded else ":", color="0.4", lw=0.9, label=name)
                drawn.add(name)
    if not axes.containers:
        return None
    axes.margins(x=0.1)
    _log_axes(axes, x, kind)
    axes.set_ylabel("root-mean-square difference of levels")
    add_legend(figure, axes)
    return figure


def cost_plot(results: Results, cases: list[Row], seconds: list[list[float]]) -> Figure | None:
    """`seconds` has, for each case, what one trajectory of each level costs."""
    figure, axes = new_plot()
    for n, (case, costs) in enumerate(zip(cases, seconds, strict=True)):
        if not np.isnan(y := _plottable(case["error"])).all():
            low, high = np.array(case["error_low"]), np.array(case["error_high"])
            _points(
                axes, np.array(costs[:-1]), y, low, high, n, rows.label(case, rows.axes(results))
            )
    if not axes.containers:
        return None
    axes.set(xscale="log", yscale="log", ylabel="root-mean-square difference of levels")
    axes.set_xlabel("estimated seconds for a trajectory of the coarser level")
    add_legend(figure, axes)
    return figure


def rate_plot(results: Results, name: str) -> Figure | None:
    """The fitted rate against one axis, with a line for each value of the others."""
    others = [axis for axis in rows.axes(results) if axis != name]
    lines: dict[str, list[Row]] = {}
    for case in rows.cases(results):
        lines.setdefault(rows.label(case, others), []).append(case)
    if results.size(name) < 2 or not np.isfinite(results.variables["fitted_rate"].values).any():
        return None
    figure, axes = new_plot()
    for n, (label, cases) in enumerate(list(lines.items())[:MAX_LINES]):
        cases.sort(key=lambda case: case[name])
        keys = (name, "fitted_rate", "fitted_rate_low", "fitted_rate_high", "rate_bound")
        x, y, low, high, bound = (np.array([case[key] for case in cases]) for key in keys)
        _points(axes, x, y, low, high, n, label or "fitted rate")
        axes.plot(x, bound, "--_", color=f"C{n}", lw=0.9)
    if np.isfinite(results.variables["rate_bound"].values).any():
        axes.plot([], [], "--", color="0.4", lw=0.9, label="the paper's lower bound")
    if x[0] > 0 and x[-1] > 50 * x[0]:
        axes.set_xscale("log")
    axes.set(xlabel=name, ylabel="fitted rate")
    add_legend(figure, axes)
    return figure


def weak_error_plot(results: Results, cases: list[Row], name: str) -> Figure | None:
    kind, (figure, axes) = results.attrs["kind"], new_plot()
    for n, case in enumerate(cases):
        x, y = _coarse(case, kind), _plottable(case[f"{name}_weak_error"])
        if not np.isnan(y).all():
            reach = np.subtract(case[f"{name}_weak_error_high"], case[f"{name}_weak_error"])
            # An interval that holds zero has no lower end on this scale.
            _points(
                axes,
                x,
                y,
                np.maximum(y - reach, y / 30),
                y + reach,
                n,
                rows.label(case, rows.axes(results)),
            )
    if not axes.containers:
        return None
    _log_axes(axes, x, kind)
    axes.set_ylabel(f"|change in the mean of {name}|")
    add_legend(figure, axes)
    return figure
