"""Splitting the text of an expression into tokens, however it was typed or pasted."""

import re
import unicodedata

from tfspde.spde.expressions.tree import ExpressionError

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "÷": "/", "∕": "/", "π": " pi "}
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
_MODULE_PREFIX = re.compile(r"\b(?:np|numpy|math|scipy\.special|special)\.(?=[A-Za-z])")
_TOKEN = re.compile(
    r"""
      (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+]?[0-9]+)?  # a number
    | [^\W\d]\w*                                         # a name
    | \*\* | [<>=!]=                                     # a sign of two characters
    | \S
    """,
    re.VERBOSE,
)


def plain_text(text: str) -> str:
    """`text` with typeset signs, as pasted from a PDF, in their keyboard form."""
    # Powers come first, since normalising would turn u² into u2, and ˆ into a space.
    text = text.replace("ˆ", "^")
    text = _SUPERSCRIPT.sub(lambda power: f"^({power[0]})", text)
    if any(unicodedata.decomposition(sign).startswith("<fraction>") for sign in text):
        raise ExpressionError("write a fraction as (1/2) or 0.5")
    return unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)


def tokens_of(text: str) -> list[str]:
    """Numbers, names and signs. A pasted `np.` before a name is dropped."""
    return _TOKEN.findall(_MODULE_PREFIX.sub("", plain_text(text)))
