"""Lengths of time, as people and as queues write them."""

import datetime
import math
import re

_UNITS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["m", "min", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86400),
}
_TERM = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"


def parse_duration(value: object) -> float:
    """Seconds in "90s", "1h 30min", "HH:MM:SS", "D-HH:MM:SS" or a TOML time."""
    text = str(value).strip().lower()
    seconds = 0.0
    if isinstance(value, datetime.time):
        seconds = 3600 * value.hour + 60 * value.minute + value.second
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)", text):
        seconds = _weighted(match, 86400, 3600, 60, 1)
    elif re.fullmatch(f"(?:{_TERM})+", text):
        terms = re.findall(_TERM, text)
        if all(unit in _UNITS for _, unit in terms):
            seconds = sum(float(number) * _UNITS[unit] for number, unit in terms)
    if not 0 < seconds < math.inf:
        raise ValueError('give a length of time such as "02:00:00", "90min" or "45s"')
    return seconds


def parse_walltime(value: object, kind: str | None) -> float:
    """Like `parse_duration`, but also the short forms, which mean what they mean to that queue."""
    text = str(value).strip()
    seconds = 0
    if match := re.fullmatch(r"(\d+)", text):
        seconds = _weighted(match, 60 if kind in ("slurm", "lsf") else 1)
    elif match := re.fullmatch(r"(\d+):([0-5]?\d)", text):
        seconds = _weighted(match, 3600, 60) if kind == "lsf" else _weighted(match, 60, 1)
    elif match := re.fullmatch(r"(\d+)-(\d+)(?::([0-5]?\d))?", text):
        seconds = _weighted(match, 86400, 3600, 60)
    return seconds or parse_duration(value)


def format_walltime(seconds: float, kind: str) -> str:
    if kind == "lsf":
        hours, minutes = divmod(math.ceil(seconds / 60), 60)
        return f"{hours:02}:{minutes:02}"
    minutes, rest = divmod(math.ceil(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest:02}"


def _weighted(match: re.Match[str], *weights: int) -> int:
    return sum(int(part or 0) * w for part, w in zip(match.groups(), weights, strict=True))
