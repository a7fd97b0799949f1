"""Turning one written value into a number, a count or a choice. Errors name the cure."""

import contextlib
import difflib
import math
import numbers
import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from tfspde.spde.expressions.grammar import parse, plain_text
from tfspde.spde.expressions.tree import ExpressionError


def number(value: Any) -> float:
    """A finite number, which text may give as a constant expression such as "2*pi"."""
    if isinstance(value, str):
        if re.search(r"[0-9] *[,;] *[0-9]", value):
            raise ValueError(
                "a comma is ambiguous; write decimals with a point (0.5), thousands without a "
                "separator (1000) and lists in brackets ([0.5, 0.8])"
            )
        try:
            value = parse(re.sub(r"(?<=[0-9])_(?=[0-9])", "", value), ())
        except ExpressionError as error:
            reason = str(error).partition("; it may use")[0]
            raise ValueError(f"it must be a number, but {reason}") from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError("it must be one number")
    with contextlib.suppress(OverflowError):
        if math.isfinite(result := float(value)):
            return result + 0.0
    raise ValueError("it must be a finite number")


def count(value: Any) -> int:
    written = str(getattr(value, "text", value)).strip()
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,30}", written):
        return int(written)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", written):
        raise ValueError(f"{written} is ambiguous; write a count without a point or separator")
    result = number(value)
    # As np.geomspace gives them.
    if abs(result - round(result)) > 1e-12 * abs(result):
        raise ValueError("it must be a whole number")
    return round(result)


def switch(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("it must be true or false")
    return word in ("true", "yes", "on", "1")


def choice(options: Collection[str]) -> Callable[[Any], str]:
    def choose(value: Any) -> str:
        word = re.sub(r"[\s_]+", "-", plain_text(str(value)[:100]).strip().lower())
        word = {"itô": "ito", "itō": "ito"}.get(word, word)
        if word not in options:
            raise ValueError(f"it must be one of {', '.join(options)}{suggestion(word, options)}")
        return word

    return choose


def suggestion(word: str, options: Collection[str]) -> str:
    close = difflib.get_close_matches(word[:100], list(options), n=1, cutoff=0.65)
    return f"; did you mean {close[0]}?" if close else ""


def plain(value: Any) -> Any:
    """A pandas Series or a labelled array as a list, and an array of one number as that."""
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        return np.asarray(value)[()]
    return value


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or (
        isinstance(value, np.ndarray) and value.ndim > 0
    )


def shown(value: Any) -> str:
    """A value as it would stand in a file, cut short."""
    if is_list(value):
        text = f"[{', '.join(map(shown, value[:20]))}]"
    elif isinstance(value, str):
        text = '"' + repr(value[:80])[1:-1] + '"'
    else:
        text = str(value).lower() if isinstance(value, bool) else str(value)
    return text if len(text) <= 70 else text[:67] + "..."
