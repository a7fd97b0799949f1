"""Plots of errors and rates. Each function gives None if there is nothing to draw."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatterSciNotation, NullLocator

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row
from tfspde.pipeline.output.canvas import add_legend, new_plot
from tfspde.pipeline.variables import Results
from tfspde.spde.arrays import Floats

MAX_LINES = 10
"""As many as Matplotlib has colours."""
_MARKERS = "os^DvP<X>h"
_MAX_TICKS = 10
# A swept key gets a log scale if its largest value is over this many times its smallest.
_LOG_SCALE_RATIO = 50
# An interval that holds zero has no lower end on a log scale, so it is cut this far below.
_LONGEST_BAR_RATIO = 30
_ERROR_LABEL = "root-mean-square difference of levels"
_GUIDE_WIDTH = 0.9
_GUIDE_GREY = "0.4"


class _Estimates(NamedTuple):
    """Values with the ends of their intervals."""

    values: Floats
    low: Floats
    high: Floats


class _Guide(NamedTuple):
    """A straight line on log scales, to compare errors with."""

    slope: float
    name: str
    line_style: str


def error_plot(results: Results, cases: list[Row]) -> Figure | None:
    """The errors against the resolution, each with a slope to compare them with."""
    figure, axes = new_plot()
    guides_in_legend = set()
    for number, case in enumerate(cases):
        resolutions = _coarse_resolutions(results, case)
        errors = _errors(case)
        if np.isnan(errors.values).all():
            continue
        _draw_estimates(axes, resolutions, errors, number, _label(results, case))
        guide = _guide_for(case)
        if len(resolutions) > 1 and guide.slope > 0:
            _draw_guide(axes, guide, resolutions, errors.values[0], number)
            if guide.name not in guides_in_legend:
                _add_to_legend(axes, guide.line_style, guide.name)
                guides_in_legend.add(guide.name)
    if not axes.containers:
        return None
    axes.margins(x=0.1)  # Room for the slopes' labels.
    _set_log_scales(axes, results, resolutions)
    axes.set_ylabel(_ERROR_LABEL)
    add_legend(figure, axes)
    return figure


def cost_plot(results: Results, cases: list[Row], seconds: list[list[float]]) -> Figure | None:
    """The errors against the cost. `seconds` has, for each case, that of a trajectory by level."""
    figure, axes = new_plot()
    for number, (case, costs) in enumerate(zip(cases, seconds, strict=True)):
        errors = _errors(case)
        if not np.isnan(errors.values).all():
            coarse_costs = np.array(costs[:-1])
            _draw_estimates(axes, coarse_costs, errors, number, _label(results, case))
    if not axes.containers:
        return None
    axes.set(xscale="log", yscale="log", ylabel=_ERROR_LABEL)
    axes.set_xlabel("estimated seconds for a trajectory of the coarser level")
    add_legend(figure, axes)
    return figure


def rate_plot(results: Results, name: str) -> Figure | None:
    """The fitted rate against the swept key `name`, with a line for each value of the others."""
    if results.size(name) < 2 or not _has_any(results, "fitted_rate"):
        return None
    other_keys = [key for key in rows.axes(results) if key != name]
    lines: dict[str, list[Row]] = {}
    for case in sorted(rows.cases(results), key=lambda case: case[name]):
        lines.setdefault(rows.label(case, other_keys), []).append(case)

    figure, axes = new_plot()
    for number, label in enumerate(list(lines)[:MAX_LINES]):
        cases = lines[label]
        x = _column(cases, name)
        rates = _Estimates(
            _column(cases, "fitted_rate"),
            _column(cases, "fitted_rate_low"),
            _column(cases, "fitted_rate_high"),
        )
        _draw_estimates(axes, x, rates, number, label or "fitted rate")
        axes.plot(x, _column(cases, "rate_bound"), "--_", color=f"C{number}", lw=_GUIDE_WIDTH)
    if _has_any(results, "rate_bound"):
        _add_to_legend(axes, "--", "the paper's lower bound")
    if x[0] > 0 and x[-1] > _LOG_SCALE_RATIO * x[0]:
        axes.set_xscale("log")
    axes.set(xlabel=name, ylabel="fitted rate")
    add_legend(figure, axes)
    return figure


def weak_error_plot(results: Results, cases: list[Row], name: str) -> Figure | None:
    """The change in the mean of the observable `name`, against the resolution."""
    figure, axes = new_plot()
    for number, case in enumerate(cases):
        resolutions = _coarse_resolutions(results, case)
        sizes = _log_safe_sizes(case[f"{name}_weak_error"])
        if np.isnan(sizes).all():
            continue
        half_widths = np.subtract(case[f"{name}_weak_error_high"], case[f"{name}_weak_error"])
        low = np.maximum(sizes - half_widths, sizes / _LONGEST_BAR_RATIO)
        errors = _Estimates(sizes, low, sizes + half_widths)
        _draw_estimates(axes, resolutions, errors, number, _label(results, case))
    if not axes.containers:
        return None
    _set_log_scales(axes, results, resolutions)
    axes.set_ylabel(f"|change in the mean of {name}|")
    add_legend(figure, axes)
    return figure


def _label(results: Results, case: Row) -> str:
    return rows.label(case, rows.axes(results))


def _column(cases: list[Row], name: str) -> Floats:
    return np.array([case[name] for case in cases])


def _has_any(results: Results, name: str) -> bool:
    return bool(np.isfinite(results.variables[name].values).any())


def _refined_key(results: Results) -> str:
    """What the levels are told apart by."""
    return "modes" if results.attrs["kind"] == "space" else "steps"


def _coarse_resolutions(results: Results, case: Row) -> np.ndarray:
    """For each pair of levels, the modes or steps of the coarser."""
    return np.array(case[f"coarse_{_refined_key(results)}"])


def _log_safe_sizes(values: list[float]) -> Floats:
    """Absolute values, with NaN for those that a log scale cannot show."""
    sizes = np.abs(values)
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.nan)


def _errors(case: Row) -> _Estimates:
    return _Estimates(
        _log_safe_sizes(case["error"]), np.array(case["error_low"]), np.array(case["error_high"])
    )


def _guide_for(case: Row) -> _Guide:
    if np.isfinite(case["rate_bound"]):
        return _Guide(case["rate_bound"], "slope of the paper's bound", "--")
    nearest_half_order = np.round(2 * case["fitted_rate"]) / 2
    return _Guide(nearest_half_order, "reference slope", ":")


def _draw_estimates(axes: Axes, x: Floats, estimates: _Estimates, number: int, label: str) -> None:
    """Draw the plot's line of this `number`, with error bars."""
    below = estimates.values - estimates.low
    above = estimates.high - estimates.values
    axes.errorbar(
        x,
        estimates.values,
        np.nan_to_num(np.abs([below, above])),
        fmt=f"{_MARKERS[number]}-",
        color=f"C{number}",
        ms=4,
        lw=1.2,
        capsize=3,
        label=label or None,
    )


def _draw_guide(axes: Axes, guide: _Guide, x: Floats, start: float, number: int) -> None:
    """Draw it from the height `start`, in the colour of the line `number`, and write its slope."""
    y = start * (x / x[0]) ** -guide.slope
    colour = f"C{number}"
    axes.plot(x, y, guide.line_style, color=colour, lw=_GUIDE_WIDTH)
    axes.annotate(
        f"−{guide.slope:.3g}",
        xy=(x[-1], y[-1]),
        xytext=(6, 0),
        textcoords="offset points",
        va="center",
        color=colour,
        fontsize=8,
    )


def _add_to_legend(axes: Axes, line_style: str, label: str) -> None:
    """Explain a style of line once, in grey, for all the colours that it is drawn in."""
    axes.plot([], [], line_style, color=_GUIDE_GREY, lw=_GUIDE_WIDTH, label=label)


def _set_log_scales(axes: Axes, results: Results, resolutions: np.ndarray) -> None:
    """Make both scales logarithmic, with ticks at the levels."""
    axes.set(xscale="log", yscale="log", xlabel=f"{_refined_key(results)} of the coarser level")
    ticks = resolutions[:: math.ceil(len(resolutions) / _MAX_TICKS)]
    axes.set_xticks(ticks, [str(tick) for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    # Errors often span less than a decade, and then only minor ticks can carry labels.
    axes.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.6)))
