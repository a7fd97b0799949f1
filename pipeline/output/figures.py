"""The figures of a store, with their captions."""

import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.errors import IncompleteStoreError, InputError
from tfspde.pipeline.output.convergence_plots import (
    MAX_LINES,
    error_plot,
    rate_plot,
    weak_error_plot,
)
from tfspde.pipeline.output.field_plots import field_plots, noise_plot, spectrum_plot
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.query.fields import by_field
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.study.coordinates import state_axes
from tfspde.pipeline.variables import Results

IMAGE_FORMATS = ("png", "svg", "pdf")
MAX_FIELD_CASES = 4


class Plot(NamedTuple):
    name: str
    figure: Figure
    caption: str
    case: str | None = None
    """For a field, the case that it shows."""


def figures(store: Store | str | os.PathLike[str], *, against: str = "next") -> dict[str, Figure]:
    """The report's figures by name, as Matplotlib figures. `against` is as in `Store.rates`."""
    opened = as_store(store)
    return {
        plot.name: plot.figure for plot in plots(opened, Results.of(opened.rates(against=against)))
    }


def save_figures(
    store: Store | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    format: str = "png",
    *,
    against: str = "next",
) -> list[Path]:
    """Write the report's figures into `folder`, as "png", "svg" or "pdf"."""
    if format not in IMAGE_FORMATS:
        raise InputError(f"format = {format!r} must be one of {', '.join(IMAGE_FORMATS)}")
    return [
        write_file(Path(folder, f"{name}.{format}"), image(figure, format))
        for name, figure in figures(store, against=against).items()
    ]


def image(figure: Figure, format: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=format, dpi=160)
    return content.getvalue()


def plots(store: Store, results: Results) -> list[Plot]:
    found = _candidates(store, results)
    return [Plot(name, figure, caption, case) for name, figure, caption, case in found if figure]


def _spread(cases: list[rows.Row], most: int) -> tuple[list[rows.Row], str]:
    """At most so many cases from first to last, and a sentence if that is not all."""
    picked = np.unique(np.linspace(0, len(cases) - 1, min(most, len(cases))).round().astype(int))
    note = f" {most} of {len(cases)} cases are shown; --where selects others."
    return [cases[index] for index in picked], note if len(cases) > most else ""


def _candidates(
    store: Store, results: Results
) -> Iterator[tuple[str, Figure | None, str, str | None]]:
    study, swept = store.study, rows.axes(results)
    usable = [case for case in rows.cases(results) if case["trajectories"] and not case["blown_up"]]
    cases, note = _spread(usable, MAX_LINES)
    if study.kind != "ensemble":
        finest = results.attrs.get("against") == "finest"
        between = "against the finest level" if finest else "between neighbouring levels"
        caption = f"Differences {between}, with 95% intervals."
        yield "errors", error_plot(results, cases), caption + note, None
        for axis in swept:
            caption = f"The rate fitted through all levels against {axis}, with 95% intervals."
            if len(study.cases) > MAX_LINES * results.size(axis):
                caption += f" The first {MAX_LINES} lines are shown."
            yield f"rate_{axis}", rate_plot(results, axis), caption, None
        for name in study.observables:
            caption = f"Weak errors of {name} {between}, with 95% intervals."
            yield f"weak_{name}", weak_error_plot(results, cases, name), caption + note, None

    cases, note = _spread(usable, MAX_FIELD_CASES)
    stores = {
        rows.label(case, swept): store.sel(**{axis: case[axis] for axis in swept}) for case in cases
    }
    spectra = {
        ", ".join(filter(None, [name * bool(study.fields), label])): own
        for label, each in stores.items()
        for name, own in by_field(each.spectrum()).items()
    }
    yield (
        "spectrum",
        spectrum_plot(spectra),
        "The energy spectrum on the finest level." + note,
        None,
    )
    caption = "A path of the scalar noise that drives each mode, drawn afresh for this figure."
    yield "noise", noise_plot(study, cases or study.cases[:1]), caption, None
    for index, (label, each) in enumerate(stores.items()):
        try:
            drawn = field_plots(each, 0)
        except IncompleteStoreError:
            stored = each.states().notnull().all(list(state_axes(study, 1))).values
            drawn = field_plots(each, int(stored.argmax()))
        for name, figure in drawn.items():
            yield name + (f"_{index}" if len(stores) > 1 else ""), figure, note, label
