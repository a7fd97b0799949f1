"""Which names a study may give to its parameters, observables and further fields."""

import re
from collections.abc import Collection

from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.mistakes import Mistakes
from tfspde.pipeline.study.names import taken_names
from tfspde.spde.expressions.functions import FUNCTIONS
from tfspde.spde.expressions.tree import CONSTANTS

_NAME = re.compile(r"[A-Za-zα-ωΑ-ΡΣ-Ω][A-Za-z0-9_α-ωΑ-ΡΣ-Ω]{0,39}")
_NAME_RULE = "a name is a Latin or Greek letter, then up to 39 letters, digits and _"


def usable_parameters(
    names: Collection[str], observables: Collection[str], mistakes: Mistakes
) -> list[str]:
    taken = {key.name for key in KEYS.values() if key.since == 1}
    taken |= {
        *FUNCTIONS.keys() - {"erf", "floor"},
        *CONSTANTS,
        *taken_names(list(observables), for_parameter=True),
    }
    return _usable("parameters", names, taken, mistakes)


def usable_observables(names: Collection[str], mistakes: Mistakes) -> list[str]:
    return _usable("observables", names, taken_names([], for_parameter=False), mistakes)


def check_fields(names: Collection[str], parameters: Collection[str], mistakes: Mistakes) -> None:
    taken = {
        *FUNCTIONS.keys() - {"erf", "floor"},
        *CONSTANTS,
        "u",
        "x",
        "y",
        "z",
        "t",
        *map(str.lower, parameters),
    }
    for name in names:
        if not _NAME.fullmatch(name) or not name.isascii():
            # It becomes part of names in NetCDF files.
            mistakes.add(
                f"fields.{name}: a field's name is a Latin letter, then letters, digits and _"
            )
        elif name.lower() in taken:
            mistakes.add(f"fields.{name}: that name is taken; choose another, such as {name}1")
        taken.add(name.lower())


def _usable(table: str, names: Collection[str], taken: set[str], mistakes: Mistakes) -> list[str]:
    usable = []
    for name in names:
        if not _NAME.fullmatch(name):
            mistakes.add(f"{table}.{name[:60]}: {_NAME_RULE}")
        elif name.lower() in taken:
            mistakes.add(f"{table}.{name}: that name is taken; choose another, such as {name}1")
        else:
            usable.append(name)
        taken.add(name.lower())
    return usable
