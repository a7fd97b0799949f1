"""From a file or a dictionary to a `Study`, listing every mistake at once."""

import itertools
import json
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ...spde.expression import CONSTANTS, FUNCTIONS, ExpressionError, names, parse
from ..errors import InputError, mistakes_in
from ..names import taken_names
from . import rules, values
from .external import GivenArray, GivenFunction
from .model import CASE_KEYS, SECTION_OF, Study, variables
from .schema import MOST_CASES, MOST_NAMES, NAMED_TABLES, gather, proper_key, validate
from .toml import parse_toml, read_toml

StudySource = Study | str | os.PathLike[str] | Mapping[str, Any]
_REQUIRED = {"alpha": 0.5, "final_time": 0.5, "hurst": 0.8, "mu": 1.0, "modes": 32, "steps": 64}
_NAME = re.compile(r"[A-Za-zα-ωΑ-ΡΣ-Ω][A-Za-z0-9_α-ωΑ-ΡΣ-Ω]{0,39}")


def load_study(source: StudySource, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and validate a study: a TOML file's path, or a dictionary of the same shape.

    `overrides` replaces keys, as in `{"noise.hurst": 0.3}`; None removes one. From Python, `drift`
    may be a vectorised function of u, and `initial` an array. Raises `InputError`.
    """
    label, folder = "the study", Path()
    mistakes: list[str] = []
    if isinstance(source, Study):
        if not overrides:
            return source
        document: Mapping[str, Any] = source.to_dict()
    elif isinstance(source, Mapping):
        document = source
    elif isinstance(source, str | os.PathLike):
        label, folder = os.fspath(source), Path(source).parent
        document, mistakes = read_toml(Path(source))
    else:
        raise InputError(f"a study is a path or a dictionary, not {type(source).__name__}")
    unread = " ".join(mistakes).lower()
    written = gather(document, mistakes)
    for dotted, value in (overrides or {}).items():
        section, _, key = dotted.rpartition(".")
        for name in gather(
            {section or SECTION_OF.get(proper_key(key), "parameters"): {key: 0}}, mistakes
        ):
            # A misspelt override must not quietly become a new parameter.
            if name.startswith("parameters.") and not section and name not in written:
                mistakes.append(f"{key} is not a key{values.suggestion(key, SECTION_OF)}")
            else:
                written[name] = value
    written = {key: value for key, value in written.items() if value is not None}
    fields = _fields(written, folder, mistakes, unread)
    mistakes.extend(rules.broken(fields))
    if mistakes:
        raise mistakes_in(label, mistakes)
    return Study(**fields)


def parse_settings(option: str, settings: list[str]) -> dict[str, Any]:
    """The values of a command-line option that takes texts such as "hurst=0.3"."""
    found: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        document, mistakes = parse_toml(f"{json.dumps(key.rpartition('.')[2])} = {text}")
        if not equals or mistakes or len(document) != 1:
            raise InputError(f"{option} {setting}: write KEY=VALUE, as in noise.hurst=0.3")
        if key in found and option == "--where":
            raise InputError(f"{option} names {key} twice; give a list, as in '{key}=[1, 2]'")
        found[key] = next(iter(document.values()))
    return found


def _fields(
    written: dict[str, Any], folder: Path, mistakes: list[str], unread: str
) -> dict[str, Any]:
    """The fields of the study that are valid in themselves."""
    fields = validate({key: value for key, value in written.items() if "." not in key}, mistakes)
    named = {table: _named(table, written, mistakes) for table in NAMED_TABLES}
    parameters = dict(_parameters(named["parameters"], mistakes))
    known = (tuple(named["parameters"]), len(fields.get("lengths", (1, 1, 1))))

    for key in ("drift", "initial", "initial_coefficients", "sigma"):
        value = fields.pop(key)
        try:
            fields[key] = _content(key, value, folder, parameters, *known)
        except ValueError as error:
            shown = f" = {values.shown(value)}" if isinstance(value, str) else ""
            mistakes.append(f"{SECTION_OF[key]}.{key}{shown}: {error}")
    if not fields.get("initial", True) and not fields.get("initial_coefficients"):
        fields["initial"] = "0"
    fields["observables"] = dict(_observables(named["observables"], mistakes, *known))

    required = dict(_REQUIRED)
    if "sigma" in fields and "rho" in names(parse(fields["sigma"], _all("sigma", *known))):
        required["rho"] = 0.75
    elif "rho" not in written:
        fields["rho"] = (0.0,)
    for key, example in required.items():
        if key not in written and f"'{key}" not in unread:
            mistakes.append(f"{SECTION_OF[key]}.{key} is missing; add, say, {key} = {example}")
    grid = {key: fields.pop(key, None) for key in CASE_KEYS} | parameters
    fields["grid"] = {key: value for key, value in grid.items() if value}
    listed = [key.removeprefix("parameters.") for key in written if values.is_list(written[key])]
    fields["swept"] = tuple(dict.fromkeys(key for key in listed if key in fields["grid"]))
    both = all(values.is_list(written.get(key)) and fields.get(key) for key in ("modes", "steps"))
    if both and len(fields["modes"]) != len(fields["steps"]):
        mistakes.append(
            f"discretization.modes has {len(fields['modes'])} levels and steps has "
            f"{len(fields['steps'])}; give equal numbers, or one of them without brackets"
        )
    if (cases := math.prod(map(len, fields["grid"].values()))) > MOST_CASES:
        mistakes.append(f"the grid has {cases} cases; the limit is {MOST_CASES}")
    return fields


def _all(key: str, parameters: tuple[str, ...], dimension: int) -> tuple[str, ...]:
    return (*variables(key, dimension), *parameters)


def _content(
    key: str,
    value: Any,
    folder: Path,
    parameters: Mapping[str, tuple[float, ...]],
    known: tuple[str, ...],
    dimension: int,
) -> Any:
    """An expression's text, a `GivenArray` or a `GivenFunction`."""
    if value is None or isinstance(value, GivenArray if "initial" in key else ()):
        return value
    if key == "drift" and isinstance(value, GivenFunction):
        if value.function is None:
            return value
        value = value.function
    if key == "drift" and callable(value):
        first = {name: options[0] for name, options in parameters.items()}
        return GivenFunction.of(value, variables(key, dimension), first)
    is_file = isinstance(value, Path) or str(value).strip().lower().endswith(".npy")
    if key == "initial_coefficients" or (key == "initial" and (is_file or values.is_list(value))):
        return GivenArray.of(value.strip() if isinstance(value, str) else value, folder)
    return _expression(value, _all(key, known, dimension))


def _expression(value: Any, known: tuple[str, ...]) -> str:
    if isinstance(value, numbers.Real):
        value = repr(values.number(value))
    if not isinstance(value, str):
        raise ExpressionError("it must be one expression, in quotes; sweep it with [parameters]")
    parse(value, known)
    return " ".join(value.split())


def _named(table: str, written: Mapping[str, Any], mistakes: list[str]) -> dict[str, Any]:
    """The entries of a table of names, without those whose name cannot be used."""
    entries = {k.partition(".")[2]: v for k, v in written.items() if k.startswith(f"{table}.")}
    if len(entries) > MOST_NAMES:
        mistakes.append(f"[{table}] has {len(entries)} entries; the limit is {MOST_NAMES}")
        return dict(itertools.islice(entries.items(), MOST_NAMES))
    observables = [key.partition(".")[2] for key in written if key.startswith("observables.")]
    # Lower case throughout: the names become files, and some file systems ignore case.
    if table == "parameters":
        taken = {
            *SECTION_OF,
            *FUNCTIONS,
            *CONSTANTS,
            *taken_names(observables[:MOST_NAMES], for_parameter=True),
        }
    else:
        taken = taken_names([], for_parameter=False)
    usable = {}
    for name, value in entries.items():
        if not _NAME.fullmatch(name):
            mistakes.append(
                f"{table}.{name[:60]}: a name is a Latin or Greek letter, then up to 39 letters, "
                "digits and _"
            )
        elif name.lower() in taken:
            mistakes.append(f"{table}.{name}: that name is taken; choose another, such as {name}1")
        else:
            usable[name] = value
        taken.add(name.lower())
    return usable


def _parameters(
    entries: Mapping[str, Any], mistakes: list[str]
) -> Iterator[tuple[str, tuple[float, ...]]]:
    for name, value in entries.items():
        try:
            if values.is_list(value) and not 1 <= len(value) <= MOST_CASES:
                raise ValueError(f"it has {len(value)} entries; it takes 1 to {MOST_CASES}")
            yield name, tuple(map(values.number, value if values.is_list(value) else [value]))
        except ValueError as error:
            mistakes.append(f"parameters.{name} = {values.shown(value)}: {error}")


def _observables(
    entries: Mapping[str, Any], mistakes: list[str], parameters: tuple[str, ...], dimension: int
) -> Iterator[tuple[str, str | tuple[float, ...]]]:
    for name, value in entries.items():
        table = {str(k).lower(): v for k, v in value.items()} if isinstance(value, Mapping) else {}
        try:
            if table.keys() == {"integral"}:
                yield name, _expression(table["integral"], _all("integral", parameters, dimension))
            elif table.keys() == {"point"}:
                point = table["point"] if values.is_list(table["point"]) else [table["point"]]
                yield name, tuple(map(values.number, point[:4]))
            else:
                raise ValueError('write { integral = "u^2" } or { point = [0.5, 0.5] }')
        except ValueError as error:
            mistakes.append(f"observables.{name} = {values.shown(value)}: {error}")
