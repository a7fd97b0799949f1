"""Results as rows with named columns."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.pipeline.findings import Finding, from_json
from tfspde.pipeline.study.model import CASE_KEYS
from tfspde.pipeline.study.names import PAIR_COLUMNS, PARTS, with_parts
from tfspde.pipeline.variables import Results, settings_text

Row = dict[str, Any]

_CONTRACT = (*CASE_KEYS, *PAIR_COLUMNS, "error", "error_se", "rate", "rate_se")
_MORE = ("error_low", "error_high", "rate_low", "rate_high", *with_parts("fitted_rate"))
_PAPER = ("table", "published", "error_at_final_time", "rate_at_final_time")
_ESTIMATE = (*with_parts("mean"), "bias", "weak_rate", "rmse", "tolerance", "too_coarse")
_WHOLE = ("trajectories", "blown_up", "too_coarse")


class Rows(NamedTuple):
    columns: list[str]
    rows: list[Row]


def parameters(results: Results) -> list[str]:
    """The names in the study's [parameters], and the keys of a case that not every study has."""
    known = {*CASE_KEYS, *PAIR_COLUMNS, "level", "pair", "modes", "steps", "table"}
    return [name for name in results.coordinates if name not in known]


def axes(results: Results) -> list[str]:
    return [name for name in results.variables["trajectories"].dimensions if name != "level"]


def observables(results: Results) -> list[str]:
    ending = "_weak_rate_high"
    return [n.removesuffix(ending) for n in results.variables if n.endswith(ending)]


def is_estimate(results: Results) -> bool:
    return "rmse" in results.variables


def findings_of(results: Results) -> list[Finding]:
    return from_json(results.attrs.get("warnings", "[]"))


def fixed_keys(results: Results) -> list[str]:
    """The keys and parameters that all cases share."""
    every = (*CASE_KEYS, *(name for name in parameters(results) if name != "scheme"))
    return [name for name in every if name in results.coordinates and name not in axes(results)]


def weak_pair(results: Results, level: int) -> int | None:
    """The pair whose weak error stands beside a level: the one that ends or that begins there."""
    pair = level if results.attrs.get("against") == "finest" else level - 1
    return pair if 0 <= pair < results.size("pair") else None


def with_warnings(results: Results, found: Rows, *, in_full: bool = False) -> Rows:
    """With the column `warnings`: the codes of a row's case, or a list of codes and messages."""
    if "warnings" in found.columns:
        return found
    findings = findings_of(results)
    for row in found.rows:
        own = [each for each in findings if each.concerns(row)]
        full = [{"code": each.code, "message": each.message} for each in own]
        row["warnings"] = full if in_full else " ".join(dict.fromkeys(each.code for each in own))
    return Rows([*found.columns, "warnings"], found.rows)


def cases(results: Results) -> Iterator[Row]:
    """For each case in order, every variable: a number, or a list by level or pair."""
    names = axes(results)
    arrays = results.coordinates | results.variables
    for index in np.ndindex(*(results.size(name) for name in names)):
        place = dict(zip(names, index, strict=True))
        picked = {
            name: values[tuple(place.get(dimension, slice(None)) for dimension in dimensions)]
            for name, (dimensions, values) in arrays.items()
        }
        yield {k: (v.astype(int) if k in _WHOLE else v).tolist() for k, v in picked.items()}


def _entry(case: Row, name: str, index: int) -> Any:
    value = case.get(name, np.nan)
    return (value or [np.nan])[index] if isinstance(value, list) else value


def rate_rows(results: Results) -> Rows:
    """One row for each case and pair of levels. An ensemble has one a case, with more columns."""
    columns = [
        *_CONTRACT,
        *(_PAPER if "published" in results.variables else ()),
        *parameters(results),
    ]
    columns += [*_MORE, "rate_bound", "trajectories", "blown_up"]
    if not results.size("pair"):
        means = [part for name in observables(results) for part in with_parts(f"{name}_mean")]
        columns += ["modes", "steps", *with_parts("norm"), *means]
    rows = [
        {name: _entry(case, name, pair) for name in columns}
        for case in cases(results)
        for pair in range(max(results.size("pair"), 1))
    ]
    return Rows(columns, rows)


def observable_rows(results: Results) -> Rows:
    """One row for each case, observable and level."""
    first = [*CASE_KEYS, *parameters(results), "observable", "modes", "steps"]
    weak = [stem + part for stem in ("weak_error", "weak_rate") for part in PARTS]
    rows = []
    for case in cases(results):
        for name in observables(results):
            for level in range(results.size("level")):
                row = {key: _entry(case | {"observable": name}, key, level) for key in first}
                row |= {key: case[f"{name}_{key}"][level] for key in with_parts("mean")}
                pair = weak_pair(results, level)
                row |= {k: np.nan if pair is None else case[f"{name}_{k}"][pair] for k in weak}
                rows.append(row | {"trajectories": case["trajectories"]})
    return Rows([*first, *with_parts("mean"), *weak, "trajectories"], rows)


def estimate_rows(results: Results) -> Rows:
    """One row for each case."""
    columns = [*CASE_KEYS, *parameters(results), "observable", *_ESTIMATE]
    rows = [
        {
            name: (case | {"observable": results.attrs["observable"]}).get(name, np.nan)
            for name in columns
        }
        | {f"trajectories_{level}": count for level, count in enumerate(case["trajectories"])}
        | ({} if "unmeasured" in case else {"unmeasured": results.attrs.get("unmeasured", "")})
        for case in cases(results)
    ]
    return Rows(list(rows[0]), rows)


def label(case: Row, names: Sequence[str]) -> str:
    return settings_text({name: case[name] for name in names})


def number(value: float, form: str) -> str:
    """Blank for NaN."""
    return "" if value != value else format(value, form)


def resolution(case: Row, kind: str, level: int) -> str:
    modes, steps = case["modes"][level], case["steps"][level]
    return {"time": f"{steps}", "space": f"{modes}"}.get(kind, f"{modes}/{steps}")


def resolution_name(kind: str) -> str:
    return {"time": "steps", "space": "modes"}.get(kind, "modes/steps")
