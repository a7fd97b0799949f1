"""LaTeX tables that need no package."""

import unicodedata
from collections.abc import Iterator

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row, number
from tfspde.pipeline.output.blocks import blocks, heading
from tfspde.pipeline.variables import Results

_CASES_A_TABLE = 4
_SYMBOLS = {"alpha": r"\alpha", "hurst": "H", "mu": r"\mu", "rho": r"\rho", "final_time": "T"}
_SPECIAL = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "<": "$<$",
    ">": "$>$",
}
# The Greek letters that look like Latin ones have no command.
_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def _text(text: str) -> str:
    def letter(sign: str) -> str:
        if sign.isascii() or sign in _LATIN:
            return _SPECIAL.get(sign, _LATIN.get(sign, sign))
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{name.title() if sign.isupper() else name}}}"

    return "".join(map(letter, text))


def _settings(case: Row, names: list[str]) -> str:
    symbols = [_SYMBOLS.get(name) or rf"\mbox{{{_text(name)}}}" for name in names]
    return ", ".join(
        case[name] if name == "scheme" else f"${symbol}={case[name]:.10g}$"
        for symbol, name in zip(symbols, names, strict=True)
    )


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
    # LaTeX holds only so many floats back.
    return "\n".join(
        table + ("\n\\clearpage" if n % 8 == 0 else "") for n, table in enumerate(tables, 1)
    )


def _rate_tables(results: Results) -> Iterator[str]:
    """The paper's layout: a row for each resolution, an error and a rate for each case."""
    kind, swept, cases = results.attrs["kind"], rows.axes(results), list(rows.cases(results))
    fixed, findings = rows.fixed_keys(results), rows.findings_of(results)
    constant = {"time": f"$N={cases[0]['modes'][0]}$", "space": f"$M={cases[0]['steps'][0]}$"}
    width = max(1, _CASES_A_TABLE // max(len(swept), 1))
    for start in range(0, len(cases), width):
        group = cases[start : start + width]
        header = [{"time": "$M$", "space": "$N$", "joint": "$N/M$"}[kind]]
        header += [cell for case in group for cell in (_settings(case, swept) or "Error", "Rate")]
        body = []
        for pair in range(results.size("pair")):
            lines = [(rows.resolution(group[0], kind, pair), "error", ".3e", "rate")]
            lines += (
                [("s.e.", "error_se", ".1e", "rate_se")]
                if results.attrs.get("method") != "exact"
                else []
            )
            lines += [("published", "published", ".3e", "")] if "published" in group[0] else []
            if "error_at_final_time" in group[0]:
                lines.append(("at $T$", "error_at_final_time", ".3e", "rate_at_final_time"))
            for name, error, form, rate in lines:
                figures = [
                    (number(c[error][pair], form), rate and number(c[rate][pair], ".3f"))
                    for c in group
                ]
                body.append([name, *(cell for both in figures for cell in both)])
        counts = " to ".join(
            map(str, sorted({f(c["trajectories"] for c in group) for f in (min, max)}))
        )
        settings = ", ".join(filter(None, [constant.get(kind), _settings(group[0], fixed)]))
        source = "exact" if results.attrs.get("method") == "exact" else f"{counts} trajectories"
        if "sobolev" in results.attrs:
            source += f", Sobolev norm of order {results.attrs['sobolev']:g}"
        if "norm" in results.attrs:
            source += ", energy norm"
        if results.attrs.get("against") == "finest":
            source += f", against the level {rows.resolution(group[0], kind, -1)}"
        if codes := dict.fromkeys(f.code for f in findings if any(map(f.concerns, group))):
            source += f"; warnings: {', '.join(codes)}"
        yield _table(f"{kind.title()} convergence rates with {settings} ({source})", header, body)


def _block_tables(results: Results) -> Iterator[str]:
    for group in blocks(results):
        for block in group:
            parts = dict.fromkeys([heading(results), group[0].title, block.title, *block.notes])
            body = [[_text(cell) for cell in cells] for cells in block.cells]
            header = [_text(cell) for cell in block.header] or [""]
            yield _table(_text("; ".join(filter(None, parts))), header, body)
