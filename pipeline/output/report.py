"""The report: one HTML file that needs nothing else."""

import base64
import os
import shlex
from pathlib import Path

import jinja2

from tfspde._version import __version__
from tfspde.pipeline.analysis.rows import findings_of
from tfspde.pipeline.findings import condensed
from tfspde.pipeline.output.blocks import blocks, heading
from tfspde.pipeline.output.figures import Plot, image, plots
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.variables import Results
from tfspde.spde.space.domains.basis import Basis

_FURTHER = ("operator", "initial_spectrum", "multiplier", "calculus")


def report(
    store: Store | str | os.PathLike[str], out: str | os.PathLike[str], *, against: str = "next"
) -> Path:
    """Write the study, its warnings, tables and figures, and how to reproduce it, to one HTML file.

    `against` is as in `Store.rates`.
    """
    opened = as_store(store)
    study, layout = opened.study, opened._selection.layout
    results = Results.of(opened.rates(against=against))
    notices = condensed(findings_of(results))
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
        *["--against", against] * (against != "next"),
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


def _basis_facts(basis: Basis) -> dict[str, str]:
    return {
        "eigenbasis": f"{basis.counts[-1]} functions, from {basis.shapes[1][0]} cells of degree "
        f"{basis.degree}; eigenvalues within about {basis.errors[-1]:.1g}"
    }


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
        **{key: study.value_of(key) for key in _FURTHER if study.value_of(key)},
        **{
            f"{name}: {key}": text
            for name, keys in study.fields.items()
            for key, text in keys.items()
        },
        "domain": f"{study.place}, {study.boundary}",
        **(_basis_facts(study.basis) if study.basis else {}),
        **{
            f"{name} {symbols.get(name, '')}": listed(values) for name, values in study.grid.items()
        },
        "modes N": listed(study.modes),
        "steps M": listed(study.steps),
        "scheme": scheme + (", read one step short of T" if study.stop_one_step_short else ""),
        **{
            f"observable {name}": f"integral of {what}"
            if isinstance(what, str)
            else f"{study.point_fields.get(name, 'u')}({listed(what)})"
            for name, what in study.observables.items()
        },
    }
