"""Results as text: for the terminal, CSV, JSON or LaTeX."""

from __future__ import annotations

import csv
import io
import json
import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.output.blocks import INTERVAL, Block, blocks, heading
from tfspde.pipeline.output.fits import fit_text, is_fit
from tfspde.pipeline.output.latex import latex_tables
from tfspde.pipeline.variables import Results

if TYPE_CHECKING:
    import xarray as xr

FORMATS = ("table", "csv", "json", "latex")
WIDTH = 80


def format_table(
    results: xr.Dataset | Mapping[int, xr.Dataset],
    format: str = "table",
    *,
    observables: bool = False,
) -> str:
    """Results as the command line prints them.

    Args:
        results: Those of `run`, `exact`, `paper`, `estimate`, `Store.rates` or a fit.
        format: "table", "csv", "json" or "latex".
        observables: Whether the rows are those of the observables' means and weak rates.

    Returns:
        The text.

    Examples:
        >>> tfspde.format_table(tfspde.exact(study), "csv")[:14]
        'alpha,hurst,mu'
    """
    if is_fit(results):
        return fit_text(results, format)
    datasets: list[Any] = [results] if hasattr(results, "data_vars") else list(results.values())
    return table_text([Results.of(dataset) for dataset in datasets], format, observables)


def table_text(datasets: list[Results], format: str, observables: bool) -> str:
    if format not in FORMATS:
        raise InputError(f"format = {format!r} must be one of {', '.join(FORMATS)}")
    if format == "table":
        return "\n\n".join("\n".join(_terminal(dataset)) for dataset in datasets)
    if format == "latex":
        return "\n".join(latex_tables(dataset, observables=observables) for dataset in datasets)
    tables = [
        rows.table_rows(each, of_observables=observables, full_warnings=format == "json")
        for each in datasets
    ]
    records = [row for table in tables for row in table.rows]
    if format == "json":
        # JSON has no infinity either. The column blown_up tells the two apart.
        return json.dumps([_blanked(row, math.isfinite) for row in records], indent=1)
    text = io.StringIO()
    writer = csv.DictWriter(text, tables[0].columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(_blanked(row, lambda value: not math.isnan(value)) for row in records)
    return text.getvalue().rstrip("\n")


def _blanked(row: rows.Row, is_kept: Callable[[float], bool]) -> rows.Row:
    """With None in place of the numbers that are not kept."""
    return {
        name: None if isinstance(value, float) and not is_kept(value) else value
        for name, value in row.items()
    }


def _terminal(results: Results) -> Iterator[str]:
    yield from textwrap.wrap(heading(results), WIDTH)
    for group in blocks(results):
        yield ""
        for block in group:
            yield from textwrap.wrap(block.title, WIDTH)
            yield from _aligned(block)
            for note in block.notes:
                yield from textwrap.wrap(note, WIDTH, initial_indent="  ", subsequent_indent="  ")


def _aligned(block: Block) -> Iterable[str]:
    lines = [block.header, *block.cells] if block.header else []
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    # Only the last column, an interval that the standard error implies, can pass the margin.
    if sum(widths) + 2 * len(widths) > WIDTH and block.header[-1] == INTERVAL:
        widths.pop()
    gap = "  " if sum(widths) + 2 * len(widths) <= WIDTH else " "
    return [(gap + gap.join(map(str.rjust, cells, widths))).rstrip() for cells in lines]
