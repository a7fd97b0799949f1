"""From a file or a dictionary to a `Study`, listing every mistake at once."""

import itertools
import json
import math
import numbers
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tfspde.pipeline.errors import InputError, mistakes_in
from tfspde.pipeline.study import evolution, rules, values
from tfspde.pipeline.study.arrays import ARRAY_FILES, GivenArray, sampled
from tfspde.pipeline.study.domain import DOMAIN_KEYS, domain_rules, read_region
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.model import (
    CASE_KEYS,
    EXPRESSION_KEYS,
    LATER_KEYS,
    OPTIONAL_AXES,
    SECTION_OF,
    Study,
    parsed,
    variables,
)
from tfspde.pipeline.study.names import taken_names
from tfspde.pipeline.study.schema import (
    MAX_CASES,
    MAX_FIELDS,
    MAX_NAMES,
    NAMED_TABLES,
    gather,
    proper_key,
    validate,
)
from tfspde.pipeline.study.toml import parse_toml, read_toml
from tfspde.spde.evolution import VELOCITY
from tfspde.spde.expressions.tree import CONSTANTS, FUNCTIONS, ExpressionError, Node, names
from tfspde.spde.space.box import INDEX_NAMES
from tfspde.spde.space.interface import SPACE_NAMES, Bounds

StudySource = Study | str | os.PathLike[str] | Mapping[str, Any]
_REQUIRED = {"alpha": 0.5, "final_time": 0.5, "hurst": 0.8, "mu": 1.0, "modes": 32, "steps": 64}
_NAME = re.compile(r"[A-Za-zα-ωΑ-ΡΣ-Ω][A-Za-z0-9_α-ωΑ-ΡΣ-Ω]{0,39}")
_NAME_RULE = "a name is a Latin or Greek letter, then up to 39 letters, digits and _"


def load_study(source: StudySource, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and validate a study. `InputError` lists every mistake.

    Args:
        source: A TOML file's path, a dictionary of the same shape, or a `Study`. From Python,
            `drift` may be a function, and `initial` an array or a function.
        overrides: Keys to replace, as in {"noise.hurst": 0.3}. None removes one.

    Returns:
        The `Study`.

    Examples:
        >>> tfspde.load_study(study, {"steps": 64}).kind
        'ensemble'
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
        home = "parameters" if f"parameters.{key}" in written else SECTION_OF.get(proper_key(key))
        for name in gather({section or home or "parameters": {key: 0}}, mistakes):
            # A misspelt override must not quietly become a new parameter.
            if name.startswith("parameters.") and not section and name not in written:
                mistakes.append(f"{key} is not a key{values.suggestion(key, SECTION_OF)}")
            else:
                written[name] = "" if name.endswith(".") else value
    if written.get("seed", 0) is None:
        mistakes.append(
            "sampling.seed = None: a study must be repeatable, so give a whole number, or leave "
            "the key out for 0"
        )
    written = {
        key: value if key in ("initial", "initial_coefficients") else values.plain(value)
        for key, value in written.items()
        if value is not None
    }
    fields = _fields(written, folder, mistakes, unread)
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


class _Scope(NamedTuple):
    """The names that a study's expressions may use."""

    parameters: tuple[str, ...]
    dimension: int
    fields: tuple[str, ...]
    box: bool
    wave: bool
    bounds: Bounds

    def of(self, key: str) -> tuple[str, ...]:
        fields = *self.fields, *[VELOCITY] * (self.wave and key == "integral")
        return *variables(key, self.dimension, fields, box=self.box), *self.parameters

    def axes(self, key: str) -> tuple[str, ...]:
        """Of an array of values, or of coefficients."""
        if key == "initial":
            return SPACE_NAMES[: self.dimension]
        return INDEX_NAMES[: self.dimension] if self.box else ("mode",)


def _fields(
    written: dict[str, Any], folder: Path, mistakes: list[str], unread: str
) -> dict[str, Any]:
    """The attributes of the study that are valid in themselves."""
    plain = {key: value for key, value in written.items() if "." not in key}
    tied = evolution.tied_keys(plain)
    fields = validate({k: plain[k] for k in plain if k not in (*DOMAIN_KEYS, *tied)}, mistakes)
    region = fields["domain"] = read_region(plain, folder, mistakes)
    if not (box := plain.keys().isdisjoint(DOMAIN_KEYS)):
        fields["lengths"] = ()
    dimension = region.dimension if region else len(fields.get("lengths", ())) or 3
    named = {table: _named(table, written, mistakes) for table in NAMED_TABLES}
    parameters = dict(_parameters(named["parameters"], mistakes))
    further = _further_fields(written, named["parameters"], mistakes)
    scope = _Scope(
        tuple(named["parameters"]),
        dimension,
        tuple(further),
        box,
        2 in (fields.get("time_order") or ()),
        rules.bounds_of(fields),
    )
    trees: dict[str, Node] = {}

    def content(place: str, key: str, value: Any) -> Iterator[tuple[str, Any]]:
        try:
            found = (
                _expression(value, key, scope)
                if place.startswith("fields.")
                else _content(key, value, folder, parameters, scope)
            )
        except ValueError as error:
            shown = f" = {values.shown(value)}" if isinstance(value, str) else ""
            mistakes.append(f"{place}.{key}{shown}: {error}")
            return
        if isinstance(found, str):
            trees[f"{place}.{key}"] = parsed(key, found, scope.of(key))
        yield key, found

    for key in (*EXPRESSION_KEYS, "initial_coefficients"):
        fields |= content(SECTION_OF[key], key, fields.pop(key))
    fields["fields"] = {
        name: dict(pair for entry in keys.items() for pair in content(f"fields.{name}", *entry))
        for name, keys in further.items()
    }
    if trees.get("noise.multiplier") == 1:
        fields["multiplier"] = None
    if not fields.get("initial", True) and not fields.get("initial_coefficients"):
        fields["initial"] = "0"
    fields["observables"], fields["point_fields"] = _observables(
        named["observables"], mistakes, scope
    )

    required = dict(_REQUIRED)
    if "operator" in written:
        del required["alpha"]
    if any("rho" in names(tree) for tree in trees.values()):
        required["rho"] = 0.75
    elif "rho" not in written:
        fields["rho"] = (0.0,)
    for key, example in required.items():
        if key not in written and f"'{key}" not in unread:
            mistakes.append(f"{SECTION_OF[key]}.{key} is missing; add, say, {key} = {example}")
    for key in (key for key in OPTIONAL_AXES if key in written and key in parameters):
        mistakes.append(f"parameters.{key} has the name of {SECTION_OF[key]}.{key}; rename it")
    fields["tied"], fields["parameters"] = tied, tuple(parameters)
    schemes = evolution.schemes_for(fields, written, trees, mistakes)
    grid = {key: fields.pop(key, None) for key in (*CASE_KEYS, *OPTIONAL_AXES)}
    fields["scheme"], grid["scheme"] = schemes[0], values.is_list(written.get("scheme")) and schemes
    fields["grid"] = {key: value for key, value in grid.items() if value} | parameters
    listed = [key.removeprefix("parameters.") for key in written if values.is_list(written[key])]
    fields["swept"] = tuple(dict.fromkeys(key for key in listed if key in fields["grid"]))
    both = all(values.is_list(written.get(key)) and fields.get(key) for key in ("modes", "steps"))
    if both and len(fields["modes"]) != len(fields["steps"]):
        mistakes.append(
            f"discretization.modes has {len(fields['modes'])} levels and steps has "
            f"{len(fields['steps'])}; give equal numbers, or one of them without brackets"
        )
    if (cases := math.prod(map(len, fields["grid"].values()))) > MAX_CASES:
        mistakes.append(f"the grid has {cases} cases; the limit is {MAX_CASES}")
    mistakes.extend(rules.broken(fields))
    mistakes.extend(domain_rules(fields, written))
    mistakes.extend(rules.ill_posed(fields, trees))
    return fields


def _further_fields(
    written: Mapping[str, Any], parameters: Collection[str], mistakes: list[str]
) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for dotted, value in written.items():
        if dotted.startswith("fields."):
            _, name, key = dotted.split(".")
            found.setdefault(name, {}).update({key: value} if key else {})
    if len(found) >= MAX_FIELDS:
        mistakes.append(f"there are {len(found) + 1} fields with u; the limit is {MAX_FIELDS}")
    taken = {*FUNCTIONS, *CONSTANTS, *variables("drift", 3), *map(str.lower, parameters)}
    for name in found:
        if not _NAME.fullmatch(name) or not name.isascii():
            # It becomes part of names in NetCDF files.
            mistakes.append(
                f"fields.{name}: a field's name is a Latin letter, then letters, digits and _"
            )
        elif name.lower() in taken:
            mistakes.append(f"fields.{name}: that name is taken; choose another, such as {name}1")
        taken.add(name.lower())
    return found


def _content(
    key: str, value: Any, folder: Path, parameters: Mapping[str, tuple[float, ...]], scope: _Scope
) -> Any:
    """An expression's text, a `GivenArray` or a `GivenFunction`."""
    if value is None or (
        isinstance(value, GivenArray) and key in ("initial", "initial_coefficients")
    ):
        return value
    if key == "drift" and isinstance(value, GivenFunction):
        if value.function is None:
            return value
        value = value.function
    if key == "drift" and callable(value):
        first = {name: options[0] for name, options in parameters.items()}
        return GivenFunction.of(value, variables(key, scope.dimension, scope.fields), first)
    if key == "initial" and callable(value):
        return sampled(value, scope.bounds, scope.parameters, masked=not scope.box)
    if hasattr(value, "__array__") and not hasattr(value, "dims"):
        value = values.plain(value)
    is_array = values.is_list(value) or hasattr(value, "dims")
    is_file = isinstance(value, Path) or (
        isinstance(value, str) and value.strip().lower().endswith(ARRAY_FILES)
    )
    if key == "initial_coefficients" or (key == "initial" and (is_file or is_array)):
        source = value.strip() if isinstance(value, str) else value
        return GivenArray.of(
            source, folder, scope.axes(key), masked=key == "initial" and not scope.box
        )
    return _expression(value, key, scope)


def _expression(value: Any, key: str, scope: _Scope) -> str:
    if isinstance(value, numbers.Real):
        value = repr(values.number(value))
    if not isinstance(value, str):
        raise ExpressionError("it must be one expression, in quotes; sweep it with [parameters]")
    parsed(key, value, scope.of(key))
    return " ".join(value.split())


def _named(table: str, written: Mapping[str, Any], mistakes: list[str]) -> dict[str, Any]:
    """The entries of a table of names, without those whose name cannot be used."""
    entries = {k.partition(".")[2]: v for k, v in written.items() if k.startswith(f"{table}.")}
    if len(entries) > MAX_NAMES:
        mistakes.append(f"[{table}] has {len(entries)} entries; the limit is {MAX_NAMES}")
        return dict(itertools.islice(entries.items(), MAX_NAMES))
    observables = [key.partition(".")[2] for key in written if key.startswith("observables.")]
    # Lower case throughout: the names become files, and some file systems ignore case.
    if table == "parameters":
        taken = {
            *SECTION_OF.keys() - {*LATER_KEYS, "every", "stream"},
            *FUNCTIONS,
            *CONSTANTS,
            *taken_names(observables[:MAX_NAMES], for_parameter=True),
        }
    else:
        taken = taken_names([], for_parameter=False)
    usable = {}
    for name, value in entries.items():
        if not _NAME.fullmatch(name):
            mistakes.append(f"{table}.{name[:60]}: {_NAME_RULE}")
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
            if values.is_list(value) and not 1 <= len(value) <= MAX_CASES:
                raise ValueError(f"it has {len(value)} entries; it takes 1 to {MAX_CASES}")
            yield name, tuple(map(values.number, value if values.is_list(value) else [value]))
        except ValueError as error:
            mistakes.append(f"parameters.{name} = {values.shown(value)}: {error}")


def _observables(
    entries: Mapping[str, Any], mistakes: list[str], scope: _Scope
) -> tuple[dict[str, str | tuple[float, ...]], dict[str, str]]:
    """Each one's integrand or point, and the fields of the points that are not of u."""
    found: dict[str, str | tuple[float, ...]] = {}
    fields: dict[str, str] = {}
    for name, value in entries.items():
        table = {str(k).lower(): v for k, v in value.items()} if isinstance(value, Mapping) else {}
        try:
            if table.keys() == {"integral"}:
                text = _expression(table["integral"], "integral", scope)
                rules.check_integrand(
                    parsed("integral", text, scope.of("integral")), scope.parameters
                )
                found[name] = text
            elif table.keys() - {"field"} == {"point"}:
                given = values.plain(table["point"])
                point = given if values.is_list(given) else [given]
                found[name] = tuple(map(values.number, point[:4]))
                known = "u", *scope.fields, *[VELOCITY] * scope.wave
                if (field := table.get("field", "u")) not in known:
                    raise ValueError(f"the fields are {', '.join(known)}")
                fields |= {name: field} if field != "u" else {}
            else:
                raise ValueError('write { integral = "u^2" } or { point = [0.5, 0.5] }')
        except ValueError as error:
            mistakes.append(f"observables.{name} = {values.shown(value)}: {error}")
    return found, fields
