"""A store in a few lines, for a terminal or a notebook."""

import html
from collections.abc import Iterable

from tfspde.pipeline.execution.selection import Selection
from tfspde.pipeline.study.values import shown

_HTML_ROW = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'


def facts_of(selection: Selection, warning_codes: Iterable[str]) -> dict[str, str]:
    """The text of each line, by its heading."""
    study = selection.study
    space = [str(study.boundary), study.place] if study.has_space else [study.place]
    facts = {
        "store": str(selection.layout.location),
        "study": ", ".join([study.kind, *study.schemes, *space]),
        "drift": study.drift if isinstance(study.drift, str) else study.drift.name,
    }
    if study.has("linear"):
        facts["linear"] = study.value_of("linear")
    for name, options in study.grid.items():
        facts[name] = shown(options if name in study.swept else options[0])
    if study.has_space:
        facts["modes"] = study.axis_modes_text or shown(study.modes)
    facts["steps"] = shown(study.steps)

    fewest = min(selection.targets)
    most = max(selection.targets)
    counts = f"{most}" if fewest == most else f"{fewest} to {most}"
    facts["trajectories"] = f"{counts} a case when complete"

    if study.snapshots:
        facts["snapshots"] = shown(study.snapshots)
    if len(study.field_names) > 1:
        facts["fields"] = ", ".join(study.field_names)
    if study.observables:
        facts["observables"] = ", ".join(study.observables)
        if study.every:
            facts["observables"] += f", every {study.every} step(s)"
    distinct_codes = list(dict.fromkeys(warning_codes))
    if distinct_codes:
        facts["warnings"] = ", ".join(distinct_codes)
    return facts


def as_text(facts: dict[str, str]) -> str:
    width = max(map(len, facts))
    lines = [f"  {heading:<{width}}  {text}" for heading, text in facts.items()]
    return "\n".join(["<tfspde.Store>", *lines])


def as_html(facts: dict[str, str]) -> str:
    rows = [
        _HTML_ROW.format(html.escape(heading), html.escape(text)) for heading, text in facts.items()
    ]
    return f"<table><caption>tfspde.Store</caption>{''.join(rows)}</table>"
