"""Results as small captioned tables, for people: the terminal and the report lay these out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row, number
from tfspde.pipeline.study.names import BIAS_DIRECTIONS, bias_stem
from tfspde.pipeline.study.path_observables import reached_name
from tfspde.pipeline.variables import Results

INTERVAL = "95% interval"


class Block(NamedTuple):
    title: str
    header: list[str]
    cells: list[list[str]]
    notes: list[str]


class _Column(NamedTuple):
    heading: str
    variable: str
    form: str


_RATE_COLUMNS = (
    _Column("error", "error", ".3e"),
    _Column("se", "error_se", ".1e"),
    _Column("rate", "rate", ".3f"),
    _Column("se", "rate_se", ".3f"),
    _Column("published", "published", ".3e"),
    _Column("error at T", "error_at_final_time", ".3e"),
    _Column("rate at T", "rate_at_final_time", ".3f"),
)
_WEAK_COLUMNS = (
    _Column("weak error", "weak_error", ".3e"),
    _Column("se", "weak_error_se", ".1e"),
    _Column("weak rate", "weak_rate", ".3f"),
    _Column("se", "weak_rate_se", ".3f"),
)
_TERM_COLUMNS = (
    _Column("trajectories", "trajectories", "d"),
    _Column("term", "term", ".4e"),
    _Column("variance", "variance", ".2e"),
    _Column("cost (s)", "cost", ".1e"),
)


def heading(results: Results) -> str:
    """What all cases have in common."""
    first = next(rows.cases(results))
    kind = results.attrs["kind"]
    title = "ensemble" if kind == "ensemble" else f"{kind} study"
    if "table" in first:
        title = f"Table {first['table']}: {title}"
    parts = [title, results.attrs["scheme"], rows.label(first, rows.fixed_keys(results))]
    if "axis_modes" in results.attrs:
        parts.append(f"modes {results.attrs['axis_modes']}")
    elif kind == "time":
        parts.append(f"modes={first['modes'][0]}")
    if kind == "space":
        parts.append(f"steps={first['steps'][0]}")
    if "sobolev" in results.attrs:
        parts.append(f"Sobolev norm of order {results.attrs['sobolev']:g}")
    if "norm" in results.attrs:
        parts.append("energy norm")
    if "norm_of" in results.attrs:
        parts.append("of u less the harmonic function with its boundary values")
    if "over_time" in results.attrs:
        parts.append("largest over the snapshots and the end")
    if results.attrs.get("against") == "finest":
        parts.append("errors against the finest level")
    return ", ".join(filter(None, parts))


def blocks(results: Results) -> Iterator[list[Block]]:
    """For each case, its own block and then one for each observable."""
    warnings = rows.findings_of(results)
    unchecked = rows.unchecked_of(results)
    for case in rows.cases(results):
        group = _case_blocks(results, case)
        if codes := dict.fromkeys(each.code for each in warnings if each.concerns(case)):
            group[0].notes.append(f"warnings: {', '.join(codes)}")
        for note in unchecked:
            if note.concerns(case):
                group[-1].notes.append(f"unchecked: {note.message}")
        yield group


def _case_blocks(results: Results, case: Row) -> list[Block]:
    name = rows.label(case, rows.axes(results))
    if rows.is_estimate(results):
        return [_estimate(results, case, name)]
    source = "exact" if _is_exact(results) else f"{case['trajectories']} trajectories"
    title = f"{name} ({source})" if name else source
    if rows.has_failed(results, case):
        return [Block(title, [], [], [f"{case['blown_up']} trajectories blew up: no figures"])]
    if case["blown_up"]:
        note = f"{case['blown_up']} trajectories blew up on or after arriving"
        known = [
            name for name in rows.observables(results) if math.isfinite(case[f"{name}_mean"][-1])
        ]
        return [Block(title, [], [], [note]), *(_observable(results, case, each) for each in known)]
    if results.attrs["kind"] == "ensemble":
        first = _norm(results, case, title)
    else:
        first = _rates(results, case, title)
    return [first, *(_observable(results, case, each) for each in rows.observables(results))]


def _is_exact(results: Results) -> bool:
    return results.attrs.get("method") == "exact"


def _interval(case: Row, name: str, index: int, form: str) -> str:
    low = number(case[f"{name}_low"][index], form)
    high = number(case[f"{name}_high"][index], form)
    return f"{low} to {high}" if low else ""


def _bias_notes(results: Results, case: Row, prefix: str, of_what: str = "") -> list[str]:
    """A line with the biases whose variables start with `prefix`, if any is known."""
    parts = []
    for direction in BIAS_DIRECTIONS:
        name = f"{prefix}{direction}_bias"
        if name in results.variables and not math.isnan(case[name]):
            error = case.get(f"{name}_se", math.nan)
            parts.append(f"{case[name]:+.1e} (se {error:.0e}) from the {direction}")
    return [f"bias{of_what} {', '.join(parts)}"] if parts else []


def _rates(results: Results, case: Row, title: str) -> Block:
    kind = results.attrs["kind"]
    exact = _is_exact(results)
    columns = [column for column in _RATE_COLUMNS if column.variable in case]
    if exact:
        columns = [column for column in columns if column.heading != "se"]
    pairs = range(len(case["error"]))
    with_interval = not exact and "published" not in case and len(pairs) > 1

    header = [rows.resolution_name(kind), *(column.heading for column in columns)]
    if with_interval:
        header.append(INTERVAL)
    cells = []
    for pair in pairs:
        fine = -1 if results.attrs.get("against") == "finest" else pair + 1
        line = [f"{rows.resolution(case, kind, pair)} -> {rows.resolution(case, kind, fine)}"]
        line += [number(case[column.variable][pair], column.form) for column in columns]
        if with_interval:
            line.append(_interval(case, "rate", pair, ".3f"))
        cells.append(line)

    notes = _rate_notes(case, exact)
    if biases := _bias_notes(results, case, "norm_"):
        norm = f"rms of norm on the finest level {case['norm'][-1]:.4e}"
        if not exact and (error := number(case["norm_se"][-1], ".0e")):
            norm += f" (se {error})"
        notes += [norm, *biases]
    return Block(title, header, cells, notes)


def _rate_notes(case: Row, exact: bool) -> list[str]:
    parts = []
    if fitted := number(case["fitted_rate"], ".3f"):
        text = f"fitted rate {fitted}"
        if not exact and not math.isnan(case["fitted_rate_low"]):
            text += f" (95%: {case['fitted_rate_low']:.3f} to {case['fitted_rate_high']:.3f})"
        parts.append(text)
    if bound := number(case["rate_bound"], ".3g"):
        parts.append(f"the paper's lower bound: {bound}")
    return ["; ".join(parts)] if parts else []


def _norm(results: Results, case: Row, title: str) -> Block:
    line = [
        rows.resolution(case, "ensemble", 0),
        number(case["norm"][0], ".5e"),
        number(case["norm_se"][0], ".1e"),
        _interval(case, "norm", 0, ".4e"),
    ]
    header = ["modes/steps", "rms of norm", "se", INTERVAL]
    return Block(title, header, [line], _bias_notes(results, case, "norm_"))


def _observable(results: Results, case: Row, name: str) -> Block:
    kind = results.attrs["kind"]
    header = [rows.resolution_name(kind), "mean", "se"]
    header += [INTERVAL] if kind == "ensemble" else [column.heading for column in _WEAK_COLUMNS]
    cells = []
    for level, mean in enumerate(case[f"{name}_mean"]):
        line = [
            rows.resolution(case, kind, level),
            number(mean, ".5e"),
            number(case[f"{name}_mean_se"][level], ".1e"),
        ]
        pair = rows.weak_pair(results, level)
        if kind == "ensemble":
            line.append(_interval(case, f"{name}_mean", level, ".4e"))
        elif pair is None:
            line += [""] * len(_WEAK_COLUMNS)
        else:
            line += [number(case[f"{name}_{key}"][pair], form) for _, key, form in _WEAK_COLUMNS]
        cells.append(line)
    of_what = "" if kind == "ensemble" else " of the last"
    notes = _bias_notes(results, case, f"{bias_stem(name)}_", of_what)
    if name in rows.first_times(results):
        count = case["trajectories"]
        missing = round((1 - case[f"{reached_name(name)}_mean"][-1]) * count)
        where = "" if kind == "ensemble" else " on the last level"
        notes.append(f"{missing} of {count} trajectories never arrived{where}")
    return Block(f"observable {name}", header, cells, notes)


def _estimate(results: Results, case: Row, title: str) -> Block:
    kind = results.attrs["kind"]
    header = [rows.resolution_name(kind), *(column.heading for column in _TERM_COLUMNS)]
    cells = []
    for level in case["level"]:
        figures = [format(case[column.variable][level], column.form) for column in _TERM_COLUMNS]
        cells.append([rows.resolution(case, kind, level), *figures])

    notes = _estimate_notes(case, results.attrs["observable"])
    if unrefined := results.attrs.get("unmeasured"):
        is_one_count = unrefined in case and "axis_modes" not in results.attrs
        count = case[unrefined][0] if is_one_count else "the"
        notes.append(
            f"that leaves out the bias from {count} {unrefined}, which the levels do not refine"
        )
    notes += _bias_notes(results, case, "", " on solving again:")
    return Block(title, header, cells, notes)


def _estimate_notes(case: Row, observable: str) -> list[str]:
    mean = f"mean of {observable}: {case['mean']:.6g}"
    if math.isnan(case["mean_se"]):
        return [f"{mean}, with no error bar"]
    mean += f", standard error {case['mean_se']:.2g}"
    if math.isinf(case["bias"]):
        return [mean, "the changes still grow, so the bias is not known"]
    bias = f"bias about {case['bias']:.2g} at weak rate {case['weak_rate']:.2f}"
    if case["too_coarse"]:
        bias += ": the finest level is too coarse"
    error = f"root-mean-square error about {case['rmse']:.2g}, tolerance {case['tolerance']:g}"
    return [mean, bias, error]
