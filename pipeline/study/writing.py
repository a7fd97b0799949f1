"""A study as a document again: for a file, for a store, and for comparing two studies."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.compatibility import accepts_stream
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.formulas import Expression
from tfspde.pipeline.study.keys import KEYS, sections
from tfspde.pipeline.study.scope import written_name
from tfspde.spde.space.domains.given_mesh import GivenMesh

if TYPE_CHECKING:
    from collections.abc import Callable

    from tfspde.pipeline.study.model import Study


def as_dict(study: Study) -> dict[str, Any]:
    return _converted(_document(study), _plain_text)


def as_toml(study: Study) -> str:
    import tomli_w

    text = tomli_w.dumps(_converted(as_dict(study), _by_name), indent=1)
    # tomli-w gives each entry of a list its own line.
    text = re.sub(r",\n *\]", "]", text)
    text = re.sub(r"\[\n +", "[", text)
    return re.sub(r",\n +", ", ", text)


def differences(stored: Study, given: Study) -> list[str]:
    """A line for each key whose meaning differs. Two spellings of one expression do not."""
    there = _identity(stored)
    here = _identity(given)
    lines = []
    for place in there | here:
        if _meaning(stored, place, there) != _meaning(given, place, here):
            lines.append(f"{place}: {_shown(place, there)} there, {_shown(place, here)} here")
    # A stream that is left out follows from the other keys, so it is no difference of its own.
    is_explained = bool(lines) and given.stream is None
    if not is_explained and not accepts_stream(given, stored.noise_stream):
        lines.append(f"sampling.stream: {stored.noise_stream} there, {given.noise_stream} here")
    return lines


def _document(study: Study) -> dict[str, dict[str, Any]]:
    """The sections that have entries, with the axes in the order of the cases."""
    document = {
        section: {key: study.value_of(key) for key in keys if study.has(key)}
        for section, keys in sections().items()
    }
    document["parameters"] = {
        written_name(label): study.axis_value(label) for label in study.parameters
    }
    document["fields"] = {name: dict(keys) for name, keys in study.fields.items()}
    document["observables"] = {name: keys.table() for name, keys in study.observable_keys.items()}

    axes_by_section: dict[str, list[str]] = {}
    for name in study.swept:
        section = "parameters" if name in study.parameters else KEYS[name].section
        axes_by_section.setdefault(section, []).append(written_name(name))
    for section, axes in axes_by_section.items():
        document[section] = _reordered(document[section], axes)
    document = _reordered(document, list(axes_by_section))
    return {section: table for section, table in document.items() if table}


def _reordered(table: Mapping[str, Any], moving: Sequence[str]) -> dict[str, Any]:
    """The entries named in `moving` trade places, to stand in that order. The others stay."""
    in_turn = iter(moving)
    order = [next(in_turn) if name in moving else name for name in table]
    return {name: table[name] for name in order}


def _converted(value: Any, convert: Callable[[Any], Any]) -> Any:
    """`convert` applied to every value in nested tables and lists."""
    if isinstance(value, list):
        return [_converted(entry, convert) for entry in value]
    if isinstance(value, dict):
        return {key: _converted(entry, convert) for key, entry in value.items()}
    return convert(value)


def _plain_text(value: Any) -> Any:
    return str(value) if isinstance(value, Expression) else value


def _by_name(value: Any) -> Any:
    return value.name if isinstance(value, GivenArray | GivenFunction | GivenMesh) else value


def _as_tree(value: Any) -> Any:
    return value.tree if isinstance(value, Expression) else value


def _identity(study: Study) -> dict[str, Any]:
    """The entries that say which study it is, each under its section and name."""
    left_out = {key.place for key in KEYS.values() if key.extent} | {"sampling.stream"}
    return {
        f"{section}.{name}": value
        for section, table in _document(study).items()
        for name, value in table.items()
        if f"{section}.{name}" not in left_out
    }


def _meaning(study: Study, place: str, identity: Mapping[str, Any]) -> Any:
    meaning = _converted(identity.get(place), _as_tree)
    section, _, name = place.partition(".")
    if section == "fields" and name in study.fields:
        # The order of the fields decides which noise each gets.
        return list(study.fields).index(name), meaning
    return meaning


def _shown(place: str, identity: Mapping[str, Any]) -> str:
    return repr(identity[place]) if place in identity else "absent"
