"""Turning one written value into a number, a count or a choice. Errors name the cure."""

import difflib
import math
import numbers
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.text import plain_text
from tfspde.spde.expressions.tree import ExpressionError

_YES = ("true", "yes", "on", "1")
_NO = ("false", "no", "off", "0")
# np.geomspace gives whole numbers only to within this share.
_ROUNDING = 1e-12
_MAX_SHOWN = 70


def number(value: Any) -> float:
    """A finite number, which text may give as a constant expression such as "2*pi"."""
    if isinstance(value, str):
        value = _constant(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("it must be one number")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError("it must be a finite number")
    return result + 0.0  # Which turns -0.0 into 0.0.


def _constant(text: str) -> Any:
    if re.search(r"[0-9] *[,;] *[0-9]", text):
        raise ValueError(
            "a comma is ambiguous; write decimals with a point (0.5), thousands without a "
            "separator (1000) and lists in brackets ([0.5, 0.8])"
        )
    without_separators = re.sub(r"(?<=[0-9])_(?=[0-9])", "", text)
    try:
        return parse(without_separators, ())
    except ExpressionError as error:
        reason = str(error).partition("; it may use")[0]
        raise ValueError(f"it must be a number, but {reason}") from None


def count(value: Any) -> int:
    """A whole number. Digits alone are read exactly, as a float could not hold every seed."""
    spelling = str(getattr(value, "text", value)).strip()
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", spelling):
        return int(spelling)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", spelling):
        raise ValueError(f"{spelling} is ambiguous; write a count without a point or separator")
    result = number(value)
    if abs(result - round(result)) > _ROUNDING * abs(result):
        raise ValueError("it must be a whole number")
    return round(result)


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in (*_YES, *_NO):
        raise ValueError("it must be true or false")
    return word in _YES


def choice(options: Collection[str]) -> Callable[[Any], str]:
    """Reads one of these words, in any case and with any kind of dash or space."""

    def choose(value: Any) -> str:
        word = plain_text(str(value)[:100]).strip().lower()
        word = re.sub(r"[\s_]+", "-", word)
        word = {"itô": "ito", "itō": "ito"}.get(word, word)
        if word not in options:
            raise ValueError(f"it must be one of {', '.join(options)}{suggestion(word, options)}")
        return word

    return choose


def closest(word: str, options: Collection[str]) -> str | None:
    """The option that `word` may be a misspelling of."""
    close = difflib.get_close_matches(word[:100], list(options), n=1, cutoff=0.65)
    return close[0] if close else None


def suggestion(word: str, options: Collection[str]) -> str:
    """The end of a message that names the closest option; empty if none is close."""
    meant = closest(word, options)
    return f"; did you mean {meant}?" if meant else ""


def plain(value: Any) -> Any:
    """A pandas Series or a labelled array as a list, and an array of one number as that."""
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return np.asarray(value)[()]
    return value


def is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range)


def shown(value: Any) -> str:
    """A value as it would stand in a file, cut short."""
    if is_list(value):
        text = f"[{', '.join(map(shown, value[:20]))}]"
    elif isinstance(value, str):
        text = '"' + repr(value[:80])[1:-1] + '"'
    elif isinstance(value, bool):
        text = str(value).lower()
    else:
        text = str(value)
    return text if len(text) <= _MAX_SHOWN else text[: _MAX_SHOWN - 3] + "..."
