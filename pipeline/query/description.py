"""A store in a few lines, for a terminal or a notebook."""

import html
from collections.abc import Iterable

from tfspde.pipeline.execution.selection import Selection
from tfspde.pipeline.study.values import shown


def facts(selection: Selection, codes: Iterable[str]) -> dict[str, str]:
    study, targets = selection.study, selection.targets
    counts = " to ".join(map(str, sorted({min(targets), max(targets)})))
    found = {
        "store": str(selection.layout.location),
        "study": f"{study.kind}, {', '.join(study.schemes)}, {study.boundary}, {study.place}",
        "drift": study.drift if isinstance(study.drift, str) else study.drift.name,
        **{name: shown(v if name in study.swept else v[0]) for name, v in study.grid.items()},
        "modes": shown(study.modes),
        "steps": shown(study.steps),
        "trajectories": f"{counts} a case when complete",
        "snapshots": shown(study.snapshots) if study.snapshots else "",
        "fields": ", ".join(study.field_names) * (len(study.field_names) > 1),
        "observables": ", ".join(study.observables)
        + f", every {study.every} step(s)" * bool(study.every),
        "warnings": ", ".join(dict.fromkeys(codes)),
    }
    return {name: text for name, text in found.items() if text}


def as_text(found: dict[str, str]) -> str:
    width = max(map(len, found))
    return "\n".join(["<tfspde.Store>", *(f"  {k:<{width}}  {v}" for k, v in found.items())])


def as_html(found: dict[str, str]) -> str:
    cell = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
    rows = [cell.format(html.escape(k), html.escape(v)) for k, v in found.items()]
    return f"<table><caption>tfspde.Store</caption>{''.join(rows)}</table>"
