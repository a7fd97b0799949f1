"""The names of the arrays in an exported file."""

import unicodedata


def case_ending(number: int, cases: int) -> str:
    """What the name of an array ends in to tell its case: nothing if there is only one."""
    return f"_case{number}" if cases > 1 else ""


def in_ascii(name: str) -> str:
    """A name with its Greek letters spelt out, since NetCDF 3 has no others."""
    return "".join(map(_spelt, name))


def _spelt(letter: str) -> str:
    if letter.isascii():
        return letter
    # Such as GREEK SMALL LETTER BETA.
    word = unicodedata.name(letter).split()[-1]
    return word if letter.isupper() else word.lower()
