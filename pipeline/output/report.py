"""The report: one HTML file that needs nothing else."""

import os
import shlex
import warnings
from pathlib import Path

import jinja2

from tfspde._version import __version__
from tfspde.pipeline.analysis.rows import findings_of
from tfspde.pipeline.errors import StudyWarning
from tfspde.pipeline.findings import condensed
from tfspde.pipeline.output.blocks import blocks, heading
from tfspde.pipeline.output.canvas import data_url, image
from tfspde.pipeline.output.figures import Plot, animations, plots
from tfspde.pipeline.output.files import write_file
from tfspde.pipeline.query.store import Store, as_store
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.variables import Results, value_text
from tfspde.spde.space.domains.basis import Basis

_FURTHER = ("operator", "initial_spectrum", "initial_velocity", "multiplier", "calculus")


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
    study, layout = opened.study, opened._selection.layout
    results = Results.of(opened.rates(against=against))
    with warnings.catch_warnings(record=True) as later:
        warnings.simplefilter("always", StudyWarning)
        drawn = plots(opened, results)
    # The series have checks of their own.
    more = [each.message for each in later if isinstance(each.message, StudyWarning)]
    for each in later:
        warnings.warn(each.message, stacklevel=2)
    notices = [*condensed(findings_of(results)), *more]
    fields: dict[str, list[Plot]] = {}
    for plot in drawn:
        if plot.case is not None:
            fields.setdefault(plot.case, []).append(plot)
    name = layout.location.name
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
        films={
            k: [data_url(gif, "gif") for gif in v] for k, v in animations(opened, results).items()
        },
        integrated={
            key: study.value_of(key) is not None for key in ("integration", "drift_integration")
        },
        command=shlex.join(command),
        manifest=layout.manifest,
        version=__version__,
    )
    return write_file(out, page.encode())


def _source(plot: Plot) -> str:
    form, media = ("svg", "svg+xml") if plot.case is None else ("png", "png")
    return data_url(image(plot.figure, form), media)


def _basis_facts(basis: Basis) -> dict[str, str]:
    return {
        "eigenbasis": f"{basis.counts[-1]} functions, from {basis.shapes[1][0]} cells of degree "
        f"{basis.degree}; eigenvalues within about {basis.errors[-1]:.1g}"
    }


def _facts(study: Study) -> dict[str, str]:
    def listed(values: tuple[float, ...]) -> str:
        return ", ".join(map(value_text, values))

    symbols = {"alpha": "α", "hurst": "H", "mu": "μ", "rho": "ρ", "final_time": "T"}
    symbols |= {} if "time_order" in study.parameters else {"time_order": "β"}
    scheme = ", ".join(study.schemes) + (
        f", noise summed on {study.noise_steps} steps" if study.noise_steps else ""
    )
    return {
        "drift f": study.drift if isinstance(study.drift, str) else study.drift.name,
        "initial data": study.given_array.name if study.given_array else str(study.initial),
        "amplitude σ": study.sigma,
        **study.tied,
        **{key: study.value_of(key) for key in _FURTHER if study.value_of(key)},
        **{
            f"{name}: {key}": text
            for name, keys in study.fields.items()
            for key, text in keys.items()
        },
        "domain": f"{study.place}, {study.boundary}",
        **(_basis_facts(study.basis) if study.basis else {}),
        **{
            f"{name} {symbols.get(name, '')}": listed(values)
            for name, values in study.grid.items()
            if name != "scheme"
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
