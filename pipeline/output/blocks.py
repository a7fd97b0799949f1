"""Results as small captioned tables, for people: the terminal and the report lay these out."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tfspde.pipeline.analysis import rows
from tfspde.pipeline.analysis.rows import Row, number
from tfspde.pipeline.variables import Results


class Block(NamedTuple):
    title: str
    header: list[str]
    cells: list[list[str]]
    notes: list[str]


def heading(results: Results) -> str:
    """What all cases have in common."""
    fixed = rows.fixed_keys(results)
    first, kind = next(rows.cases(results)), results.attrs["kind"]
    parts = [f"Table {first['table']}: " if "table" in first else ""]
    parts[0] += "ensemble" if kind == "ensemble" else f"{kind} study"
    parts += [results.attrs["scheme"], rows.label(first, fixed)]
    if kind in ("time", "space"):
        constant = "modes" if kind == "time" else "steps"
        parts.append(f"{constant}={first[constant][0]}")
    if "sobolev" in results.attrs:
        parts.append(f"Sobolev norm of order {results.attrs['sobolev']:g}")
    if "norm" in results.attrs:
        parts.append("energy norm")
    if results.attrs.get("against") == "finest":
        parts.append("errors against the finest level")
    return ", ".join(filter(None, parts))


def blocks(results: Results) -> Iterator[list[Block]]:
    """For each case, its own block and then one for each observable."""
    findings = rows.findings_of(results)
    for case in rows.cases(results):
        group = _case_blocks(results, case)
        if codes := dict.fromkeys(each.code for each in findings if each.concerns(case)):
            group[0].notes.append(f"warnings: {', '.join(codes)}")
        yield group


def _case_blocks(results: Results, case: Row) -> list[Block]:
    kind, name = results.attrs["kind"], rows.label(case, rows.axes(results))
    if rows.is_estimate(results):
        return [_estimate(case, kind, name, results.attrs)]
    exact = results.attrs.get("method") == "exact"
    source = "exact" if exact else f"{case['trajectories']} trajectories"
    title = f"{name} ({source})" if name else source
    if case["blown_up"]:
        return [Block(title, [], [], [f"{case['blown_up']} trajectories blew up: no figures"])]
    fine = -1 if results.attrs.get("against") == "finest" else None
    own = _norm(case, title) if kind == "ensemble" else _rates(case, kind, title, exact, fine)
    return [own, *(_observable(results, case, each) for each in rows.observables(results))]


def _interval(case: Row, name: str, index: int, form: str) -> str:
    low, high = (number(case[f"{name}_{end}"][index], form) for end in ("low", "high"))
    return f"{low} to {high}" if low else ""


def _rates(case: Row, kind: str, title: str, exact: bool, fine: int | None) -> Block:
    pairs = range(len(case["error"]))
    shown = [("error", "error", ".3e"), ("se", "error_se", ".1e")]
    shown += [("rate", "rate", ".3f"), ("se", "rate_se", ".3f")]
    shown += [("published", "published", ".3e"), ("error at T", "error_at_final_time", ".3e")]
    shown += [("rate at T", "rate_at_final_time", ".3f")]
    shown = [column for column in shown if column[1] in case and not (exact and column[0] == "se")]
    header = [rows.resolution_name(kind), *(heading for heading, _, _ in shown)]
    cells = [
        [
            f"{rows.resolution(case, kind, pair)} -> "
            f"{rows.resolution(case, kind, fine or pair + 1)}",
            *(number(case[key][pair], form) for _, key, form in shown),
        ]
        for pair in pairs
    ]
    if not exact and "published" not in case and len(pairs) > 1:
        header.append("95% interval")
        for pair in pairs:
            cells[pair].append(_interval(case, "rate", pair, ".3f"))
    notes = []
    if fitted := number(case["fitted_rate"], ".3f"):
        low, high = (number(case[f"fitted_rate_{end}"], ".3f") for end in ("low", "high"))
        notes.append(
            f"fitted rate {fitted}" + (f" (95%: {low} to {high})" if low and not exact else "")
        )
    if bound := number(case["rate_bound"], ".3g"):
        notes.append(f"the paper's lower bound: {bound}")
    return Block(title, header, cells, ["; ".join(notes)] if notes else [])


def _norm(case: Row, title: str) -> Block:
    figures = [number(case["norm"][0], ".5e"), number(case["norm_se"][0], ".1e")]
    cells = [rows.resolution(case, "ensemble", 0), *figures, _interval(case, "norm", 0, ".4e")]
    return Block(title, ["modes/steps", "rms of norm", "se", "95% interval"], [cells], [])


def _observable(results: Results, case: Row, name: str) -> Block:
    kind = results.attrs["kind"]
    header, cells = [rows.resolution_name(kind), "mean", "se"], []
    weak = {"weak_error": ".3e", "weak_error_se": ".1e", "weak_rate": ".3f", "weak_rate_se": ".3f"}
    for level, mean in enumerate(case[f"{name}_mean"]):
        se = case[f"{name}_mean_se"][level]
        cells.append([rows.resolution(case, kind, level), number(mean, ".5e"), number(se, ".1e")])
        if kind == "ensemble":
            cells[-1].append(_interval(case, f"{name}_mean", level, ".4e"))
        else:
            pair = rows.weak_pair(results, level)
            cells[-1] += [
                "" if pair is None else number(case[f"{name}_{k}"][pair], f)
                for k, f in weak.items()
            ]
    header += ["95% interval"] if kind == "ensemble" else ["weak error", "se", "weak rate", "se"]
    return Block(f"observable {name}", header, cells, [])


def _estimate(case: Row, kind: str, title: str, attributes: Mapping[str, Any]) -> Block:
    name = attributes["observable"]
    forms = {"trajectories": "d", "term": ".4e", "variance": ".2e", "cost": ".1e"}
    cells = [
        [rows.resolution(case, kind, level), *(format(case[k][level], f) for k, f in forms.items())]
        for level in case["level"]
    ]
    header = [rows.resolution_name(kind), "trajectories", "term", "variance", "cost (s)"]
    notes = [
        f"mean of {name}: {case['mean']:.6g}, standard error {case['mean_se']:.2g}",
        f"bias about {case['bias']:.2g} at weak rate {case['weak_rate']:.2f}"
        + (": the finest level is too coarse" if case["too_coarse"] else ""),
        f"root-mean-square error about {case['rmse']:.2g}, tolerance {case['tolerance']:g}",
    ]
    if math.isinf(case["bias"]):
        notes[1:] = ["the changes still grow, so the bias is not known"]
    if math.isnan(case["mean_se"]):
        notes = [f"mean of {name}: {case['mean']:.6g}, with no error bar"]
    if fixed := attributes.get("unmeasured"):
        notes.append(
            f"not measured: the bias from {case[fixed][0]} {fixed}, which the levels do not refine"
        )
    return Block(title, header, cells, notes)
