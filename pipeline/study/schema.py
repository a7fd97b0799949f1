"""Matching the sections and keys of a document, however they are spelt, to the table of keys."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tfspde.pipeline.study.keys import KEYS, field_keys, sections
from tfspde.pipeline.study.mistakes import Mistakes
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.scope import parameter_label
from tfspde.pipeline.study.values import closest, suggestion

NAMED_TABLES = ("parameters", "observables")
"""The sections whose keys are names of the user's choice."""
# A document with so many mistakes is no study, and reading on would only take time.
_MAX_MISTAKES = 100
# Messages cut a name off here.
_SHOWN = 60


class Place(NamedTuple):
    table: str
    """A section, or "fields.NAME"."""
    name: str


@dataclass
class Written:
    """A document's values, not yet checked, under their proper names and in the order written."""

    entries: dict[Place, Any] = field(default_factory=dict)
    field_names: list[str] = field(default_factory=list)
    """Of the further fields, which may have no entries."""

    def table(self, title: str) -> dict[str, Any]:
        """The entries of one table. None stands for an entry that is left out."""
        return {
            name: value
            for (table, name), value in self.entries.items()
            if table == title and value is not None
        }

    def value(self, key: str) -> Any:
        """Of a key of the table; None if it is left out."""
        return self.entries.get(Place(KEYS[key].section, key))

    def has(self, key: str) -> bool:
        return self.value(key) is not None

    def add_field(self, name: str) -> None:
        if name not in self.field_names:
            self.field_names.append(name)


def gather(document: Mapping[str, Any], mistakes: Mistakes) -> Written:
    written = Written()
    for title, table in document.items():
        if isinstance(table, Mapping):
            _gather_table(str(title), table, written, mistakes)
        else:
            shown_title = str(title)[:_SHOWN]
            mistakes.add(_outside_a_section(shown_title), refusing=proper_key(shown_title))
        if len(mistakes.messages) > _MAX_MISTAKES:
            break
    return written


def override(written: Written, dotted: str, value: Any, mistakes: Mistakes) -> None:
    """Replace one entry, named as in "noise.hurst" or "hurst". A bare name is first a parameter."""
    title, _, name = dotted.rpartition(".")
    if not title:
        is_parameter = Place("parameters", _name(name)) in written.entries
        if is_parameter and parameter_label(name) != name:
            mistakes.add(f"{name} is ambiguous; write {KEYS[name].place} or parameters.{name}")
            return
        if is_parameter:
            title = "parameters"
        elif proper_key(name) in KEYS:
            title = KEYS[proper_key(name)].section
        else:
            # A misspelt override must not quietly become a new parameter.
            mistakes.add(f"{name} is not a key{suggestion(name, KEYS)}")
            return
    named = gather({title: {name: "any value"}}, mistakes)
    for place in named.entries:
        written.entries[place] = value
    for field_name in named.field_names:
        written.add_field(field_name)


def axis_named(study: Study, dotted: str) -> str:
    """The name in a study's grid that is meant by "mu", "noise.mu", "parameters.mu" or "H".

    A bare name is first that of a column. What is not in the grid comes back in plain form.
    """
    section, _, name = dotted.rpartition(".")
    if section == "parameters":
        return parameter_label(name)
    if not section and name in study.grid:
        return name
    key = proper_key(name)
    return name if key not in study.grid and name in study.grid else key


def proper_key(spelling: Any) -> str:
    """The name of the key that is spelt so. If there is none, the spelling in plain form."""
    word = _plain(spelling)
    if word in KEYS:
        return word
    for key in KEYS.values():
        if word in key.aliases or word == key.name.replace("_", ""):
            return key.name
    return word


def _gather_table(
    title: str, table: Mapping[str, Any], written: Written, mistakes: Mistakes
) -> None:
    section = _plain(title).replace("discretisation", "discretization")
    field_name = ""
    if section.startswith("fields."):
        section = "fields"
        field_name = title.partition(".")[2]
    if section not in _titles():
        meant = closest(section, _titles())
        hint = f"did you mean {meant}?" if meant else f"they are {', '.join(_titles())}"
        mistakes.add(f"[{title[:_SHOWN]}] is not a section; {hint}")
        if not meant:
            return
        # It is read as what was meant, or else its entries would be missed as well.
        section = meant
    if section == "fields":
        _gather_fields({field_name: table} if field_name else table, written, mistakes)
    else:
        _gather_section(section, table, written, mistakes)


def _gather_section(
    section: str, table: Mapping[str, Any], written: Written, mistakes: Mistakes
) -> None:
    own_keys = [key.name for key in KEYS.values() if key.section == section]
    for spelling, value in table.items():
        name = _name(spelling) if section in NAMED_TABLES else proper_key(spelling)
        if section not in NAMED_TABLES and name not in own_keys:
            meant = _meant_key(name, section)
            reason = _unknown_key(name, meant, section)
            mistakes.add(f"{section}.{str(spelling)[:_SHOWN]} {reason}", refusing=meant)
        elif Place(section, name) in written.entries:
            mistakes.add(f"{section}.{spelling} repeats {name}; keep one")
        elif value is not None or name == "seed":
            # A seed of None is kept so that it can be refused: NumPy takes it for "any seed".
            written.entries[Place(section, name)] = value


def _gather_fields(fields: Mapping[str, Any], written: Written, mistakes: Mistakes) -> None:
    for spelling, table in fields.items():
        name = _name(str(spelling)[:_SHOWN])
        if not isinstance(table, Mapping) or "." in name:
            mistakes.add(f"fields.{name}: give each field a section of its own, as in [fields.v]")
            continue
        written.add_field(name)
        for key_spelling, value in table.items():
            key = proper_key(key_spelling)
            if key in field_keys():
                written.entries[Place(f"fields.{name}", key)] = value
                continue
            hint = suggestion(key, field_keys()) or f"; a field takes {', '.join(field_keys())}"
            mistakes.add(f"fields.{name}.{str(key_spelling)[:_SHOWN]} is not a key{hint}")


def _name(spelling: Any) -> str:
    """A name of the user's choice, in which case matters."""
    return unicodedata.normalize("NFKC", str(spelling)).strip()


def _plain(spelling: Any) -> str:
    """A word in lower case, with _ for spaces and dashes."""
    return re.sub(r"[\s\-–−]+", "_", _name(str(spelling)[:100]).lower())


def _titles() -> list[str]:
    of_keys = dict.fromkeys([key.section for key in KEYS.values()])
    return [*of_keys, *NAMED_TABLES, "fields"]


def _meant_key(word: str, section: str) -> str | None:
    """The key that a word most likely stands for, where it is no key of this section."""
    if word in KEYS:
        return word
    for key in KEYS.values():
        if word in key.mistaken_for:
            return key.name
    return closest(word, sections()[section]) or closest(word, KEYS)


def _unknown_key(word: str, meant: str | None, section: str) -> str:
    if word in KEYS:
        return f"belongs under [{KEYS[word].section}]"
    if meant:
        return f"is not a key; did you mean {meant}?"
    return (
        f"is not a key; [{section}] takes {', '.join(sections()[section])}, and a constant of "
        "your own goes under [parameters]"
    )


def _outside_a_section(title: str) -> str:
    word = proper_key(title)
    if word in KEYS:
        return f"{title} belongs under [{KEYS[word].section}]"
    return f"{title} stands outside a section{suggestion(word, [*KEYS, *_titles()])}"
