"""The kinds of value in the `[cluster]` table. A parser's error says what would work."""

import os
import re
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator

from tfspde.cluster.batch.durations import parse_duration


def parse_count(value: object) -> int:
    """A whole number, which may be written as 8.0 or in quotes."""
    if not re.fullmatch(r"\+?0*[1-9]\d{0,5}(\.0*)?", str(value).strip()):
        raise ValueError("give a whole number from 1 to 999999")
    return int(float(str(value)))


def parse_size(value: object) -> int:
    """The bytes in a size with its unit."""
    from dask.utils import parse_bytes

    match = re.fullmatch(r"\d+(\.\d+)?\s*[kmgt]i?b?", str(value).strip(), re.IGNORECASE)
    if match is None or parse_bytes(match[0]) < 1:
        raise ValueError('give a size with its unit, such as "16GB" or "512MiB"')
    return parse_bytes(match[0])


def parse_name(value: object) -> str:
    """A word that can stand in a directive without quotes."""
    text = str(value).strip()
    is_word = isinstance(value, str | int) and not isinstance(value, bool)
    if not is_word or not re.fullmatch(r"[\w@][\w.,:@+/-]*", text, re.ASCII):
        raise ValueError("give a name of letters, digits and _ . , : @ + / -")
    return text


def parse_line(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError("give one line of text")
    return value


def parse_lines(value: object) -> tuple[str, ...]:
    """The lines of a text, or of a list of texts, without the blank ones."""
    texts = [value] if isinstance(value, str) else value
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ValueError("give a list of strings")
    lines = "\n".join(texts).splitlines()
    return tuple(line for line in lines if line.strip())


def parse_folder(value: object) -> Path:
    """An absolute path, since a job starts in a folder of its own."""
    text = parse_line(str(value) if isinstance(value, Path) else value)
    absolute = os.path.abspath(os.path.expanduser(text))
    # The current folder's name goes into the job script too.
    return Path(parse_line(absolute))


Count = Annotated[int, BeforeValidator(parse_count)]
Size = Annotated[int, BeforeValidator(parse_size)]
Name = Annotated[str, BeforeValidator(parse_name)]
Line = Annotated[str, BeforeValidator(parse_line)]
Lines = Annotated[tuple[str, ...], BeforeValidator(parse_lines)]
Seconds = Annotated[float, BeforeValidator(parse_duration)]
Folder = Annotated[Path, BeforeValidator(parse_folder)]
