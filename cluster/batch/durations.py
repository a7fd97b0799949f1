"""Lengths of time, as people and as queues write them."""

import datetime
import math
import re
from collections.abc import Mapping

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_UNITS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "minute", "minutes"], MINUTE),
    **dict.fromkeys(["h", "hour", "hours"], HOUR),
    **dict.fromkeys(["d", "day", "days"], DAY),
}
# A number and its unit, such as 1.5h.
_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"

# Forms of a clock's time, with the seconds that each of their numbers counts.
_FULL_FORM = {r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)": (DAY, HOUR, MINUTE, 1)}
_ONE_NUMBER = r"(\d+)"
_TWO_NUMBERS = r"(\d+):([0-5]?\d)"
_SHORT_FORMS: dict[str, tuple[int, ...]] = {
    _ONE_NUMBER: (1,),
    _TWO_NUMBERS: (MINUTE, 1),
    r"(\d+)-(\d+)(?::([0-5]?\d))?": (DAY, HOUR, MINUTE),
}
# The queues that read some of those short forms otherwise.
_SHORT_FORMS_BY_KIND: dict[str | None, dict[str, tuple[int, ...]]] = {
    "slurm": _SHORT_FORMS | {_ONE_NUMBER: (MINUTE,)},
    "lsf": _SHORT_FORMS | {_ONE_NUMBER: (MINUTE,), _TWO_NUMBERS: (HOUR, MINUTE)},
}


def parse_duration(value: object) -> float:
    """The seconds in "90s", "1h 30min", "HH:MM:SS", "D-HH:MM:SS" or a TOML time."""
    seconds: float
    if isinstance(value, datetime.time):
        seconds = HOUR * value.hour + MINUTE * value.minute + value.second
    else:
        text = str(value).strip().lower()
        seconds = _clock_seconds(text, _FULL_FORM) or _seconds_in_terms(text)
    if not 0 < seconds < math.inf:
        raise ValueError('give a length of time such as "02:00:00", "90min" or "45s"')
    return seconds


def parse_walltime(value: object, kind: str | None) -> float:
    """The seconds in a duration, or in a short form such as "01:30", as this queue reads it."""
    forms = _SHORT_FORMS_BY_KIND.get(kind, _SHORT_FORMS)
    return _clock_seconds(str(value).strip(), forms) or parse_duration(value)


def format_walltime(seconds: float, kind: str) -> str:
    """A time limit as this queue takes it, rounded up."""
    if kind == "lsf":
        hours, minutes = divmod(math.ceil(seconds / MINUTE), HOUR // MINUTE)
        return f"{hours:02}:{minutes:02}"
    hours, rest = divmod(math.ceil(seconds), HOUR)
    minutes, rest = divmod(rest, MINUTE)
    return f"{hours:02}:{minutes:02}:{rest:02}"


def _clock_seconds(text: str, forms: Mapping[str, tuple[int, ...]]) -> int:
    """The seconds in a text that has one of these forms, or else 0."""
    for pattern, units in forms.items():
        match = re.fullmatch(pattern, text)
        if match:
            numbers = map(int, match.groups(default="0"))
            return sum(number * unit for number, unit in zip(numbers, units, strict=True))
    return 0


def _seconds_in_terms(text: str) -> float:
    """The seconds in a text such as "1h 30min", or else 0."""
    if not re.fullmatch(f"(?:{_TERM})+", text):
        return 0
    terms = re.findall(_TERM, text)
    if not all(unit in _UNITS for _, unit in terms):
        return 0
    return sum(float(number) * _UNITS[unit] for number, unit in terms)
