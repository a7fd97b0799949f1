"""A fit as a figure, and as text."""

from __future__ import annotations

import csv
import io
import json
import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline import findings
from tfspde.pipeline.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_COLUMNS = {"estimate": "", "se": "_se", "low": "_low", "high": "_high"}
_FIGURES = ("log_likelihood", "aic", "untempered_p_value", "misfit_p_value", "observations")
_WIDTH = 80
_HEIGHT = 5.6
_SHADED_ERRORS = 2
_PLAIN_MAGNITUDES = range(-4, 6)


def is_fit(results: Any) -> bool:
    return "fitted_spectrum" in getattr(results, "data_vars", ())


def plot_fit(result: xr.Dataset) -> Figure:
    """The data's spectrum with the fitted one, and below it the residuals.

    Args:
        result: That of `fit` or `fit_paths`.

    Returns:
        A Matplotlib figure.

    Examples:
        >>> paths = tfspde.sample_paths(hurst=0.7, mu=30, steps=200, paths=10, seed=1)
        >>> tfspde.plot_fit(tfspde.fit_paths(paths, 1.0)).savefig("fit.png")
    """
    from matplotlib.ticker import LogLocator

    from tfspde.pipeline.output.canvas import PLOT_WIDTH, new_figure

    if not is_fit(result):
        raise InputError("plot_fit takes the result of fit or fit_paths")
    figure, bare = new_figure(PLOT_WIDTH, _HEIGHT)
    bare.remove()
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    frequencies = result["angular_frequency"].to_numpy()
    above.loglog(frequencies, result["data_spectrum"], "o", markersize=4, label="data")
    above.loglog(frequencies, result["fitted_spectrum"], label=f"fit: {result.attrs['law']}")
    above.set_ylabel("spectral density")
    above.legend(frameon=False)
    estimates = [f"{name} = {float(result[name]):.3g}" for name in result.attrs["free"].split()]
    above.set_title(textwrap.fill(", ".join(estimates), 60), fontsize=10, parse_math=False)

    scores = _normal_scores(
        result["residual_power"].to_numpy(), result["residual_count"].to_numpy()
    )
    below.axhspan(-_SHADED_ERRORS, _SHADED_ERRORS, color="0.9")
    for number, of_class in enumerate(scores):
        label = f"class {number + 1}" + (" (coarsest)" if number == 0 else "")
        below.plot(frequencies, of_class, "o", markersize=4, label=label)
    if len(scores) > 1:
        figure.legend(
            *below.get_legend_handles_labels(),
            loc="outside lower center",
            ncols=4,
            frameon=False,
            fontsize=8,
        )
    unit = result.attrs["time_unit"]
    below.set_xlabel("angular frequency" + (f", per {unit}" if unit else ""))
    below.set_ylabel("residual / its se")
    # Over less than two decades the default labels would run into each other.
    if frequencies[-1] < 100 * frequencies[0]:
        below.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        below.xaxis.set_major_formatter("{x:g}")
    below.xaxis.set_minor_formatter("")
    for axes in (above, below):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _normal_scores(ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The cube root of a mean of squares is nearly normal (Wilson and Hilferty)."""
    variances = 2 / (9 * np.maximum(counts, 1))
    return np.asarray((np.cbrt(ratios) - 1 + variances) / np.sqrt(variances))


def fit_text(result: Any, format: str) -> str:
    """CSV and JSON have one row, with the names that the Dataset has."""
    if format == "table":
        return _terminal(result)
    if format not in ("csv", "json"):
        raise InputError(f"format = {format!r} must be table, csv or json for a fit")
    names = [name + ending for name in result.attrs["free"].split() for ending in _COLUMNS.values()]
    row: dict[str, Any] = {
        name: result[name].item() for name in (*names, *_FIGURES) if name in result
    }
    row |= {name: result.attrs[name] for name in ("likelihood", "time_step", "time_unit", "notes")}
    warnings = findings.from_json(result.attrs["warnings"])
    if format == "json":
        row = {name: None if _is_not_finite(value) else value for name, value in row.items()}
        row["warnings"] = [{"code": each.code, "message": each.message} for each in warnings]
        return json.dumps([row], indent=1)
    row["warnings"] = " ".join(dict.fromkeys(each.code for each in warnings))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([row.keys(), row.values()])
    return text.getvalue().rstrip("\n")


def _is_not_finite(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _terminal(result: xr.Dataset) -> str:
    attributes = result.attrs
    step = f"{attributes['time_step']:.4g} {attributes['time_unit']}".strip()
    method = "Exact" if attributes["likelihood"] == "exact" else "Whittle's"
    facts = [f"{method} likelihood of {int(result['observations'])} values at steps of {step}"]
    facts += [
        f"{name}: {attributes[name]}" for name in ("law", "start", "modes") if name in attributes
    ]

    rows = [["", "estimate", "se", "95% from", "to"]]
    for name in attributes["free"].split():
        value, error, low, high = (float(result[name + ending]) for ending in _COLUMNS.values())
        rows.append([name, *(_rounded(each, error) for each in (value, error, low, high))])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]

    notes = [
        f"log-likelihood {float(result['log_likelihood']):.1f}, AIC {float(result['aic']):.1f}"
    ]
    if "untempered_p_value" in result:
        notes.append(f"mu = 0 against mu > 0: p = {float(result['untempered_p_value']):.2g}")
    notes.append(f"the residuals' spectrum is flat: p = {float(result['misfit_p_value']):.2g}")
    notes += attributes["notes"].splitlines()
    codes = dict.fromkeys(each.code for each in findings.from_json(attributes["warnings"]))
    if codes:
        notes.append(f"warnings: {', '.join(codes)}")
    return "\n".join([textwrap.fill("; ".join(facts), _WIDTH), "", *table, "", *notes])


def _rounded(value: float, error: float) -> str:
    """To the second digit of the standard error, but with at least two of its own."""
    if not (0 < abs(value) < math.inf and 0 < error < math.inf):
        return f"{value:.3g}"
    magnitude = math.floor(math.log10(abs(value)))
    digits = max(2, magnitude - math.floor(math.log10(error)) + 2)
    if magnitude in _PLAIN_MAGNITUDES:
        return f"{value:.{max(digits - 1 - magnitude, 0)}f}"
    return f"{value:.{digits - 1}e}"
