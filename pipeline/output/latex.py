"""LaTeX tables that need no package."""

import unicodedata
from collections.abc import Iterator

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row, number
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.output.blocks import blocks, heading
from tfspde.pipeline.variables import Results

_CASES_A_TABLE = 4
# LaTeX holds only so many floats back.
_TABLES_A_PAGE = 8
_RESOLUTIONS = {"time": "$M$", "space": "$N$", "joint": "$N/M$"}
_SYMBOLS = {"alpha": r"\alpha", "hurst": "H", "mu": r"\mu", "rho": r"\rho", "final_time": "T"}
_SPECIAL = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": "$<$",
    ">": "$>$",
    '"': "''",
    "²": "$^2$",
}
# The Greek letters that look like Latin ones have no command.
_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def _text(text: str) -> str:
    """As LaTeX that shows this very text."""
    return "".join(map(_letter, text))


def _letter(sign: str) -> str:
    if sign in _SPECIAL:
        return _SPECIAL[sign]
    if sign.isascii() or sign in _LATIN:
        return _LATIN.get(sign, sign)
    name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
    command = name.title() if sign.isupper() else name
    return rf"\ensuremath{{\{command}}}"


def _settings(case: Row, names: list[str]) -> str:
    parts = []
    for name in names:
        if isinstance(case[name], str):
            parts.append(case[name])
        else:
            symbol = _SYMBOLS.get(name) or rf"\mbox{{{_text(name)}}}"
            parts.append(f"${symbol}={case[name]:.10g}$")
    return ", ".join(parts)


def _table(caption: str, header: list[str], body: list[list[str]]) -> str:
    lines = [r"\begin{table}[htbp]", r"\centering\footnotesize", rf"\caption{{{caption}}}"]
    lines += [
        r"\setlength{\tabcolsep}{3pt}",
        rf"\begin{{tabular}}{{{' '.join('c' * len(header))}}}",
    ]
    lines += [r"\hline", " & ".join(header) + r" \\", r"\hline"]
    lines += [" & ".join(cells) + r" \\" for cells in body]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}"])


def latex_tables(results: Results, *, observables: bool) -> str:
    if observables or rows.is_estimate(results) or results.attrs["kind"] == "ensemble":
        tables = list(_block_tables(results))
    else:
        tables = list(_rate_tables(results))
    for index in range(_TABLES_A_PAGE - 1, len(tables), _TABLES_A_PAGE):
        tables[index] += "\n\\clearpage"
    return "\n".join(tables)


def _rate_tables(results: Results) -> Iterator[str]:
    """The paper's layout: a row for each resolution, an error and a rate for each case."""
    swept = rows.axes(results)
    cases = list(rows.cases(results))
    width = max(1, _CASES_A_TABLE // max(len(swept), 1))
    for start in range(0, len(cases), width):
        group = cases[start : start + width]
        header = [_RESOLUTIONS[results.attrs["kind"]]]
        for case in group:
            header += [_settings(case, swept) or "Error", "Rate"]
        body = [
            line for pair in range(results.size("pair")) for line in _lines(results, group, pair)
        ]
        yield _table(_caption(results, group), header, body)


def _lines(results: Results, group: list[Row], pair: int) -> Iterator[list[str]]:
    """Those of one pair of levels: its errors and rates, and what goes beneath them."""

    def line(title: str, error: str, form: str, rate: str | None) -> list[str]:
        cells = [title]
        for case in group:
            cells.append(number(case[error][pair], form))
            cells.append(number(case[rate][pair], ".3f") if rate else "")
        return cells

    yield line(rows.resolution(group[0], results.attrs["kind"], pair), "error", ".3e", "rate")
    if results.attrs.get("method") != "exact":
        yield line("s.e.", "error_se", ".1e", "rate_se")
    if "published" in results.variables:
        yield line("published", "published", ".3e", None)
    if "error_at_final_time" in results.variables:
        yield line("at $T$", "error_at_final_time", ".3e", "rate_at_final_time")


def _caption(results: Results, group: list[Row]) -> str:
    kind = results.attrs["kind"]
    first = group[0]
    constant = {"time": f"$N={first['modes'][0]}$", "space": f"$M={first['steps'][0]}$"}
    if "axis_modes" in results.attrs:
        modes = f"modes ${results.attrs['axis_modes']}$"
        constant = {"space": f"{modes}, {constant['space']}"} if kind == "space" else {kind: modes}
    settings = [constant.get(kind), _settings(first, rows.fixed_keys(results))]

    counts = [case["trajectories"] for case in group]
    source = " to ".join(map(str, sorted({min(counts), max(counts)}))) + " trajectories"
    if results.attrs.get("method") == "exact":
        source = "exact"
    if "sobolev" in results.attrs:
        source += f", Sobolev norm of order {results.attrs['sobolev']:g}"
    if "norm" in results.attrs:
        source += ", energy norm"
    if "norm_of" in results.attrs:
        source += ", of $u$ less the harmonic function with its boundary values"
    if "over_time" in results.attrs:
        source += ", largest over the snapshots and the end"
    if results.attrs.get("against") == "finest":
        source += f", against the level {rows.resolution(first, kind, -1)}"

    def of_the_group(findings: list[Finding]) -> list[Finding]:
        return [finding for finding in findings if any(map(finding.concerns, group))]

    if codes := dict.fromkeys(each.code for each in of_the_group(rows.findings_of(results))):
        source += f"; warnings: {', '.join(codes)}"
    for note in dict.fromkeys(each.message for each in of_the_group(rows.unchecked_of(results))):
        source += f"; unchecked: {_text(note)}"
    return f"{kind.title()} convergence rates with {', '.join(filter(None, settings))} ({source})"


def _block_tables(results: Results) -> Iterator[str]:
    for group in blocks(results):
        for block in group:
            parts = dict.fromkeys([heading(results), group[0].title, block.title, *block.notes])
            body = [[_text(cell) for cell in cells] for cells in block.cells]
            header = [_text(cell) for cell in block.header] or [""]
            yield _table(_text("; ".join(filter(None, parts))), header, body)
