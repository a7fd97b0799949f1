"""The names of the arrays in an exported file."""

import unicodedata
from collections.abc import Collection


def case_ending(number: int, cases: int) -> str:
    """What the name of an array ends in to tell its case: nothing if there is only one."""
    return f"_case{number}" if cases > 1 else ""


def ascii_names(names: Collection[str]) -> dict[str, str]:
    """For each name a different one with its Greek letters spelt out, as NetCDF 3 has none.

    A name that needs no spelling keeps its own. So beside beta, β becomes beta_2.
    """
    spelt = {name: name for name in names if name.isascii()}
    for name in names:
        if name in spelt:
            continue
        stem = "".join(map(_spelt, name))
        candidate = stem
        number = 1
        while candidate in spelt.values():
            number += 1
            candidate = f"{stem}_{number}"
        spelt[name] = candidate
    return spelt


def _spelt(letter: str) -> str:
    if letter.isascii():
        return letter
    # Unicode's names are such as GREEK SMALL LETTER BETA. It has its own spelling of lambda.
    word = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return word if letter.isupper() else word.lower()
