"""Which names a study may give to its parameters, observables and further fields.

No key and no function takes a name: a key stands in a section of its own, and a function has its
brackets. The lists here are closed, so that a study that is valid stays valid.
"""

import re
from collections.abc import Collection, Mapping

from tfspde.pipeline.study.compatibility import results_before_format_3
from tfspde.pipeline.study.keys import CASE_KEYS
from tfspde.pipeline.study.mistakes import Mistakes
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.names import PAIR_COLUMNS, with_parts
from tfspde.spde.space.box import INDEX_NAMES, Box

_NAME = re.compile(r"[A-Za-zα-ωΑ-ΡΣ-Ω][A-Za-z0-9_α-ωΑ-ΡΣ-Ω]{0,39}")
_NAME_RULE = "a name is a Latin or Greek letter, then up to 39 letters, digits and _"

_IN_EXPRESSIONS = {
    "u": "the solution",
    "x": "a coordinate",
    "y": "a coordinate",
    "z": "a coordinate",
    "t": "the time",
    "e": "Euler's number",
    "pi": "π",
}
_IN_SPECTRA = {"eigenvalue": "the mode's eigenvalue", "rho": "noise.rho"}
_IN_A_LEVEL = ("trajectory", "time", "final_state", "snapshot", "blow_up_time")
_OF_LEVELS = ("level", "modes", "steps", "pair", *PAIR_COLUMNS)
_OF_OBSERVABLES = ("observable", *with_parts("weak_error"), *with_parts("weak_rate"))
_OF_THE_PAPER = ("table", "published", "error_at_final_time", "rate_at_final_time")
_OTHERS = ("scheme", "shell", "input")
# More than a study can have.
_NUMBERED_GROUPS = 32


def usable_parameters(
    names: Collection[str],
    observables: Collection[str],
    indices: Collection[str],
    mistakes: Mistakes,
) -> list[str]:
    """Case matters in these names. `indices` are the wavenumbers that the study's modes have."""
    meanings = _IN_EXPRESSIONS | _IN_SPECTRA | dict.fromkeys(indices, "a wavenumber of the mode")
    in_results = _names_in_results(observables)
    usable = []
    for name in names:
        if not _NAME.fullmatch(name):
            mistakes.add(f"parameters.{name[:60]}: {_NAME_RULE}")
        elif name in meanings:
            mistakes.add(_taken("parameters", name, f"in expressions it is {meanings[name]}"))
        elif name in observables:
            mistakes.add(_taken("parameters", name, "an observable has it"))
        elif name in in_results:
            reason = "a parameter is a column of the results, and they have one of that name"
            mistakes.add(_taken("parameters", name, reason))
        else:
            usable.append(name)
    return usable


def usable_observables(names: Collection[str], mistakes: Mistakes) -> list[str]:
    """Each is a folder beside a level's states, and some file systems ignore case."""
    folders = {name: name for name in (*_IN_A_LEVEL, *INDEX_NAMES, *CASE_KEYS)}
    usable = []
    for name in names:
        if not _NAME.fullmatch(name):
            mistakes.add(f"observables.{name[:60]}: {_NAME_RULE}", refusing="observables")
        elif name.lower() in folders:
            reason = f"a store has a folder {folders[name.lower()]} for something else"
            if name not in folders.values():
                reason += ", and some file systems ignore case"
            mistakes.add(_taken("observables", name, reason), refusing="observables")
        else:
            usable.append(name)
            folders[name.lower()] = name
    return usable


def check_implied(implied: Mapping[str, str], names: Collection[str], mistakes: Mistakes) -> None:
    """`implied` has, for each first time, the name of the observable that comes with it."""
    for first_time, reached in implied.items():
        for name in names:
            if name.lower() == reached.lower():
                reason = f"the first time {first_time} brings an observable {reached}"
                mistakes.add(_taken("observables", name, reason), refusing="observables")


def check_fields(names: Collection[str], parameters: Collection[str], mistakes: Mistakes) -> None:
    """Fields may not differ by case alone, since their names go into those of files."""
    meanings = dict(_IN_EXPRESSIONS)
    for name in names:
        if not _NAME.fullmatch(name) or not name.isascii():
            # It becomes part of names in NetCDF files.
            mistakes.add(
                f"fields.{name}: a field's name is a Latin letter, then letters, digits and _"
            )
        elif name in parameters:
            mistakes.add(_taken("fields", name, "a parameter has it"))
        elif name.lower() in meanings:
            reason = f"in expressions it is {meanings[name.lower()]}"
            mistakes.add(_taken("fields", name, reason))
        meanings.setdefault(name.lower(), f"the field {name}")


def coordinate_folders(study: Study) -> dict[str, str]:
    """The parameters whose coordinate a store keeps under another name, and that name.

    Some file systems ignore case, so of `d` and `D` the second is kept as `_D`.
    """
    indices = INDEX_NAMES[: study.space.dimension] if isinstance(study.space, Box) else ()
    others = _names_in_results(study.observables)
    others.update(CASE_KEYS, indices, study.observables)
    taken = {name.lower() for name in others}
    folders = {}
    # In reverse, small letters come first, and so keep their names.
    for name in sorted(study.parameters, reverse=True):
        folder = name
        while folder.lower() in taken:
            folder = f"{folder}_" if folder.startswith("_") else f"_{folder}"
        taken.add(folder.lower())
        if folder != name:
            folders[name] = folder
    return folders


def _names_in_results(observables: Collection[str]) -> set[str]:
    """Of the variables, dimensions and columns of the results, and the groups of a store."""
    names = {*_IN_A_LEVEL, *_OF_LEVELS, *_OF_OBSERVABLES, *_OF_THE_PAPER, *_OTHERS}
    names |= results_before_format_3(observables, multilevel=False)
    names |= results_before_format_3(observables, multilevel=True)
    for number in range(_NUMBERED_GROUPS):
        names |= {f"level_{number}", f"term_{number}"}
    return names


def _taken(table: str, name: str, reason: str) -> str:
    return f"{table}.{name}: that name is taken, as {reason}; choose another, such as {name}1"
