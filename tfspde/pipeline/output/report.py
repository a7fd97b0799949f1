"""The report: one HTML file that needs nothing else."""

import base64
import os
import shlex
import warnings
from pathlib import Path

import jinja2

from ..._version import __version__
from ..cases import review
from ..errors import StudyWarning
from ..labelled import Results
from ..query import Store, as_store
from ..study.model import Study
from .blocks import blocks, heading
from .figures import Plot, image, plots
from .files import write_file


def report(store: Store | str | os.PathLike[str], out: str | os.PathLike[str]) -> Path:
    """Write the study, its tables and figures, and how to reproduce it, to one HTML file."""
    opened = as_store(store)
    study, layout = opened.study, opened._selection.layout
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StudyWarning)
        results = Results.of(opened.rates())
    for each in caught:
        warnings.warn(each.message, stacklevel=2)
    notices = [str(each.message) for each in caught if each.category is StudyWarning]
    if not study.given_array or study.given_array.values is not None:
        notices += review(study)
    drawn = plots(opened, results)
    fields: dict[str, list[Plot]] = {}
    for plot in drawn:
        if plot.case is not None:
            fields.setdefault(plot.case, []).append(plot)
    name = layout.location.address.rpartition("/")[2]
    command = [
        "tfspde",
        "run",
        "study.toml",
        "--out",
        name,
        *["--stepping"] * layout.manifest.stepping,
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    page = template.render(
        name=name,
        heading=heading(results),
        notices=notices,
        facts=_facts(study),
        study=study,
        blocks=list(blocks(results)),
        plots=[plot for plot in drawn if plot.case is None],
        fields=fields,
        source=_source,
        command=shlex.join(command),
        manifest=layout.manifest,
        version=__version__,
    )
    return write_file(out, page.encode())


def _source(plot: Plot) -> str:
    form, media = ("svg", "svg+xml") if plot.case is None else ("png", "png")
    return f"data:image/{media};base64,{base64.b64encode(image(plot.figure, form)).decode()}"


def _facts(study: Study) -> dict[str, str]:
    def listed(values: tuple[float, ...]) -> str:
        return ", ".join(f"{value:.10g}" for value in values)

    symbols = {"alpha": "α", "hurst": "H", "mu": "μ", "rho": "ρ", "final_time": "T"}
    scheme = study.scheme + (
        f", noise summed on {study.noise_steps} steps" if study.noise_steps else ""
    )
    return {
        "drift f": study.drift if isinstance(study.drift, str) else study.drift.name,
        "initial data": study.given_array.name if study.given_array else str(study.initial),
        "amplitude σ": study.sigma,
        "box": " × ".join(f"(0, {side:g})" for side in study.lengths) + f", {study.boundary}",
        **{
            f"{name} {symbols.get(name, '')}": listed(values) for name, values in study.grid.items()
        },
        "modes N": listed(study.modes),
        "steps M": listed(study.steps),
        "scheme": scheme + (", read one step short of T" if study.stop_one_step_short else ""),
        **{
            f"observable {name}": f"integral of {what}"
            if isinstance(what, str)
            else f"u({listed(what)})"
            for name, what in study.observables.items()
        },
    }
