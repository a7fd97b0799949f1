"""The report: one HTML file that needs nothing else."""

import os
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

import jinja2

from tfspde._version import __version__
from tfspde.pipeline.analysis.rows import findings_of
from tfspde.pipeline.errors import StudyWarning
from tfspde.pipeline.findings import condensed
from tfspde.pipeline.output.blocks import blocks, heading
from tfspde.pipeline.output.canvas import data_url, image
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.output.plots import Plot, animations_of, plots_of
from tfspde.pipeline.query.store import Store, as_store, reader_of
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.variables import Results, value_text

_KEYS_SHOWN_IF_GIVEN = (
    "operator",
    "initial_spectrum",
    "initial_velocity",
    "multiplier",
    "calculus",
)
_SYMBOLS = {"alpha": "α", "hurst": "H", "mu": "μ", "rho": "ρ", "final_time": "T", "time_order": "β"}


def report(
    store: Store | str | os.PathLike[str], out: str | os.PathLike[str], *, against: str = "next"
) -> Path:
    """Write the study, its warnings, tables and figures, and how to repeat it, as one HTML file.

    Args:
        store: A `Store`, or its path or URL.
        out: The file.
        against: The level that each error is measured against: the "next" or the "finest".

    Returns:
        The file's path.

    Examples:
        >>> tfspde.report("study.zarr", "report.html").name
        'report.html'
    """
    opened = as_store(store)
    study = opened.study
    layout = reader_of(opened).selection.layout
    results = Results.of(opened.rates(against=against))
    plots, of_the_series = _plots_and_their_warnings(opened, results)
    notices = {str(each): each for each in [*condensed(findings_of(results)), *of_the_series]}

    plots_by_case: dict[str, list[Plot]] = {}
    for plot in plots:
        if plot.case is not None:
            plots_by_case.setdefault(plot.case, []).append(plot)
    films = {
        case: [data_url(gif, "gif") for gif in gifs]
        for case, gifs in animations_of(opened, results).items()
    }
    integrated = {
        key: study.value_of(key) is not None for key in ("integration", "drift_integration")
    }

    page = _template().render(
        name=layout.location.name,
        heading=heading(results),
        notices=list(notices.values()),
        facts=_equation_facts(study) | _discretisation_facts(study),
        study=study,
        blocks=list(blocks(results)),
        plots=[plot for plot in plots if plot.case is None],
        fields=plots_by_case,
        source=_source,
        films=films,
        integrated=integrated,
        any_field_has_profiles=any("profiles" in keys for keys in study.fields.values()),
        command=_command(layout, against),
        manifest=layout.manifest,
        version=__version__,
    )
    return write_file(out, page.encode())


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))


def _plots_and_their_warnings(
    store: Store, results: Results
) -> tuple[list[Plot], list[StudyWarning]]:
    """The series have checks of their own, which are made as they are drawn."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StudyWarning)
        plots = plots_of(store, results)
    for each in caught:
        warnings.warn(each.message, stacklevel=3)
    return plots, [each.message for each in caught if isinstance(each.message, StudyWarning)]


def _command(layout: Layout, against: str) -> str:
    """That repeats the run."""
    words = ["tfspde", "run", "study.toml", "--out", layout.location.name]
    if layout.manifest.stepping:
        words.append("--stepping")
    if against != "next":
        words += ["--against", against]
    return shlex.join(words)


def _source(plot: Plot) -> str:
    """Lines are drawn as vectors, and a case's fields as pixels."""
    if plot.case is None:
        return data_url(image(plot.figure, "svg"), "svg+xml")
    return data_url(image(plot.figure, "png"), "png")


def _text(value: object) -> str:
    """An expression as it is written, and a function or an array by its name."""
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return str(getattr(value, "name", value))


def _listed(values: Sequence[float]) -> str:
    return ", ".join(map(value_text, values))


def _equation_facts(study: Study) -> dict[str, str]:
    facts = {
        "drift f": _text(study.drift),
        "initial data": _text(study.given_array or study.initial),
        "amplitude σ": _text(study.sigma),
        **study.tied,
    }
    if study.sigma is None:
        del facts["amplitude σ"]
    if run := study.earlier_run:
        facts["initial data"] = f"the final states of {run.store}, at t = {study.start_time:g}"
    for key in (*_KEYS_SHOWN_IF_GIVEN, *study.other_keys):
        if study.has(key):
            facts[key] = _text(study.value_of(key))
    for name, keys in study.fields.items():
        facts |= {f"{name}: {key}": _text(value) for key, value in keys.items()}
    if study.has_space:
        facts["domain"] = f"{study.place}, {study.boundary}"
    if basis := study.basis:
        facts["eigenbasis"] = (
            f"{basis.counts[-1]} functions, from {basis.shapes[1][0]} cells of degree "
            f"{basis.degree}; eigenvalues within about {basis.errors[-1]:.1g}"
        )
    for name, values in study.grid.items():
        symbol = "" if name in study.parameters else _SYMBOLS.get(name, "")
        if name != "scheme":
            facts[f"{name} {symbol}"] = _listed(values)
    return facts


def _discretisation_facts(study: Study) -> dict[str, str]:
    scheme = ", ".join(study.schemes)
    if study.noise_steps:
        scheme += f", noise summed on {study.noise_steps} steps"
    if study.stop_one_step_short:
        scheme += ", read one step short of T"
    facts = {"steps M": _listed(study.steps), "scheme": scheme}
    if study.has_space:
        facts = {"modes N": study.axis_modes_text or _listed(study.modes)} | facts
    for name, entry in study.observable_keys.items():
        facts[f"observable {name}"] = entry.in_words()
    return facts
