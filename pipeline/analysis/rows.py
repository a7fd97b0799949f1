"""Results as rows with named columns."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline.findings import Finding, from_json
from tfspde.pipeline.study.keys import CASE_KEYS
from tfspde.pipeline.study.names import BIASES, PAIR_COLUMNS, bias_names, bias_stem, with_parts
from tfspde.pipeline.variables import Results, settings_text

Row = dict[str, Any]

_FIRST_OF_A_PAIR = (*PAIR_COLUMNS, "error", "error_se", "rate", "rate_se")
_LATER_OF_A_PAIR = ("error_low", "error_high", "rate_low", "rate_high", *with_parts("fitted_rate"))
_OF_THE_PAPER = ("table", "published", "error_at_final_time", "rate_at_final_time")
_OF_AN_ESTIMATE = (*with_parts("mean"), "bias", "weak_rate", "rmse", "tolerance", "too_coarse")
_WHOLE_NUMBERS = ("trajectories", "blown_up", "too_coarse")


class Rows(NamedTuple):
    columns: list[str]
    rows: list[Row]


class FigureRows(NamedTuple):
    """Rows without what the checks say. They may hold more than their columns."""

    columns: list[str]
    rows: list[Row]
    biases: Sequence[str] = BIASES
    """The names of the biases that go with them."""


def parameters(results: Results) -> list[str]:
    """The names in the study's [parameters], and the keys of a case that not every study has."""
    known = {*CASE_KEYS, *PAIR_COLUMNS, "level", "pair", "modes", "steps", "table"}
    return [name for name in results.coordinates if name not in known]


def axes(results: Results) -> list[str]:
    return [name for name in results.variables["trajectories"].dimensions if name != "level"]


def observables(results: Results) -> list[str]:
    ending = "_weak_rate_high"
    return [name.removesuffix(ending) for name in results.variables if name.endswith(ending)]


def first_times(results: Results) -> list[str]:
    """Those among the observables."""
    return results.attrs.get("first_times", "").split()


def has_failed(results: Results, case: Row) -> bool:
    """Whether trajectories blew up, and no first time stands for that."""
    has_arrivals = any(np.isfinite(case[f"{name}_mean"]).all() for name in first_times(results))
    return bool(case["blown_up"]) and not has_arrivals


def is_estimate(results: Results) -> bool:
    return "rmse" in results.variables


def findings_of(results: Results) -> list[Finding]:
    """The warnings."""
    return from_json(results.attrs.get("warnings", "[]"))


def unchecked_of(results: Results) -> list[Finding]:
    return from_json(results.attrs.get("unchecked_findings", "[]"))


def fixed_keys(results: Results) -> list[str]:
    """The keys and parameters that all cases share."""
    numeric = [name for name in parameters(results) if name != "scheme"]
    present = [name for name in (*CASE_KEYS, *numeric) if name in results.coordinates]
    return [name for name in present if name not in axes(results)]


def weak_pair(results: Results, level: int) -> int | None:
    """The pair whose weak error stands beside a level: the one that ends or that begins there."""
    pair = level if results.attrs.get("against") == "finest" else level - 1
    return pair if 0 <= pair < results.size("pair") else None


def cases(results: Results) -> Iterator[Row]:
    """For each case in order, every variable: a number, or a list by level or pair."""
    names = axes(results)
    arrays = results.coordinates | results.variables
    for index in np.ndindex(*(results.size(name) for name in names)):
        place = dict(zip(names, index, strict=True))
        case = {}
        for name, (dimensions, values) in arrays.items():
            picked = values[tuple(place.get(dimension, slice(None)) for dimension in dimensions)]
            case[name] = (picked.astype(int) if name in _WHOLE_NUMBERS else picked).tolist()
        yield case


def table_rows(results: Results, *, of_observables: bool, full_warnings: bool) -> Rows:
    if is_estimate(results):
        figures = _estimate_rows(results)
    elif of_observables:
        figures = _observable_rows(results)
    else:
        figures = rate_rows(results)
    return with_warnings(results, figures, in_full=full_warnings)


def with_warnings(results: Results, figures: FigureRows, *, in_full: bool = False) -> Rows:
    """With the columns of the checks, which stand last so that the others keep their places.

    The column `warnings` has the codes of a row's case, or `in_full` its codes and messages.
    """
    # A parameter with the name of one of these columns keeps it.
    of_the_checks = ["warnings", *figures.biases, "unchecked"]
    added = [name for name in of_the_checks if name not in figures.columns]
    warnings = findings_of(results)
    unchecked = unchecked_of(results)
    rows = []
    for row in figures.rows:
        checks = {
            "warnings": _warnings_cell(warnings, row, in_full),
            "unchecked": "; ".join(note.message for note in unchecked if note.concerns(row)),
        }
        known = checks | row
        rows.append({name: known.get(name, np.nan) for name in [*figures.columns, *added]})
    return Rows([*figures.columns, *added], rows)


def _warnings_cell(warnings: list[Finding], row: Row, in_full: bool) -> Any:
    of_row = [finding for finding in warnings if finding.concerns(row)]
    if in_full:
        return [{"code": finding.code, "message": finding.message} for finding in of_row]
    return " ".join(dict.fromkeys(finding.code for finding in of_row))


def _at(case: Row, index: int) -> Row:
    """The case with one entry of each list, for a level or for a pair; NaN if there is none."""
    row = dict(case)
    for name, value in case.items():
        if isinstance(value, list):
            row[name] = value[index] if index < len(value) else np.nan
    return row


def rate_rows(results: Results) -> FigureRows:
    """One row for each case and pair of levels. An ensemble has one a case, with more columns."""
    columns = [*CASE_KEYS, *_FIRST_OF_A_PAIR]
    if "published" in results.variables:
        columns += _OF_THE_PAPER
    columns += [*parameters(results), *_LATER_OF_A_PAIR, "rate_bound", "trajectories", "blown_up"]
    if not results.size("pair"):
        columns += ["modes", "steps", *with_parts("norm")]
        for name in observables(results):
            columns += with_parts(f"{name}_mean")
    pairs = range(results.size("pair") or 1)
    rows = [_at(case, pair) for case in cases(results) for pair in pairs]
    with_means = [] if results.size("pair") else observables(results)
    return FigureRows(columns, rows, bias_names(with_means))


def _observable_rows(results: Results) -> FigureRows:
    """One row for each case, observable and level."""
    weak = [*with_parts("weak_error"), *with_parts("weak_rate")]
    columns = [*CASE_KEYS, *parameters(results), "observable", "modes", "steps"]
    columns += [*with_parts("mean"), *weak, "trajectories"]
    levels = range(results.size("level"))
    rows = []
    for case in cases(results):
        for name in observables(results):
            for level in levels:
                row = {key: case[f"{name}_{key}"][level] for key in with_parts("mean")}
                if (pair := weak_pair(results, level)) is not None:
                    row |= {key: case[f"{name}_{key}"][pair] for key in weak}
                if level == levels[-1]:
                    row |= {key: case.get(f"{bias_stem(name)}_{key}", np.nan) for key in BIASES}
                rows.append(row | _at(case, level) | {"observable": name})
    return FigureRows(columns, rows)


def _estimate_rows(results: Results) -> FigureRows:
    """One row for each case."""
    counts = [f"trajectories_{level}" for level in range(results.size("level"))]
    columns = [*CASE_KEYS, *parameters(results), "observable", *_OF_AN_ESTIMATE, *counts]
    if "unmeasured" not in columns:
        columns.append("unmeasured")
    rows = []
    for case in cases(results):
        row = {"unmeasured": results.attrs.get("unmeasured", "")} | case
        row["observable"] = results.attrs["observable"]
        rows.append(row | dict(zip(counts, case["trajectories"], strict=True)))
    return FigureRows(columns, rows)


def label(case: Row, names: Sequence[str]) -> str:
    return settings_text({name: case[name] for name in names})


def number(value: float, form: str) -> str:
    """Blank for NaN."""
    return "" if np.isnan(value) else format(value, form)


def resolution(case: Row, kind: str, level: int) -> str:
    modes = case["modes"][level]
    steps = case["steps"][level]
    if kind == "time":
        return f"{steps}"
    if kind == "space":
        return f"{modes}"
    return f"{modes}/{steps}"


def resolution_name(kind: str) -> str:
    return {"time": "steps", "space": "modes"}.get(kind, "modes/steps")
