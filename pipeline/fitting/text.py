"""A text file of measurements, as a table with numbers wherever a column has them.

Unlike a table of initial data, it may have dates, names of sensors, and marks for missing values.
"""

import collections
import csv
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.measurements import TIME_NAMES, plain_name
from tfspde.pipeline.study.toml import decoded
from tfspde.spde.arrays import Floats

# Commas come late, since beside another separator they are decimal marks.
_SEPARATORS = (";", "\t", "|", ",", " ")
_SAMPLED_ROWS = 200
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", "-", "--", "?", "."}
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "’": "'"} | dict.fromkeys("\ufeff\u200b\x1a")
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_VALUE = re.compile(rf"[-+(]?[.,]?\d|[-+]?inf(inity)?$|({_MONTH})[a-z]*[ .-]+\d", re.IGNORECASE)
_CLOCK = re.compile(r"\d+:\d\d")
_GROUP_MARK = re.compile(r"(?<=\d)[ '](?=\d{3}(\D|$))")
_WITH_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_WITH_POINT = re.compile(r"[-+]?(\d*|\d{1,3}(,\d{3})+)\.\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_value(self) -> bool:
        return any(map(_VALUE.match, self.cells))


def read_table(path: Path) -> pd.DataFrame:
    """Columns with no name in the file are named by their numbers."""
    try:
        text = decoded(path.read_bytes()).translate(_TYPESET)
    except UnicodeError:
        raise InputError(f"{path} is not a text file, or is cut short; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save the data as CSV, NetCDF or .npy")
    text = unicodedata.normalize("NFKC", text)
    lines = re.sub(r"\r+\n", "\n", text).rstrip().splitlines()
    separator = _separator_of(lines)
    rows = _rows(lines, separator, path)
    comments = [row for row in rows if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]

    first, last = _extent(rows, path)
    body = rows[first:last]
    width = collections.Counter(len(row.cells) for row in body if row.filled).most_common(1)[0][0]
    above = rows[:first] or [_uncommented(row) for row in comments if row.line < body[0].line]
    names = _header(above, width)
    width = max(width, len(names))
    if width > 1:
        # In a single column, an empty line is how a spreadsheet saves an empty cell.
        body = [row for row in body if row.filled and row.cells[: len(names)] != (names or None)]
    columns = _columns(body, width, path)
    return _typed(columns, names, [row.line for row in body], separator, path)


def _is_comment(row: _Row) -> bool:
    first = row.cells[0] if row.cells else ""
    return first.startswith(("#", "%", "//")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|#$", first)


def _uncommented(row: _Row) -> _Row:
    first = row.cells[0].lstrip("#%/ ")
    return row._replace(cells=[first, *row.cells[1:]] if first else row.cells[1:])


def _separator_of(lines: list[str]) -> str | None:
    """None for a single column."""
    filled = [line.strip(" ") for line in lines if line.strip() and not line.startswith("#")]
    sample = [re.sub(r'"[^"]*"', "q", line) for line in filled[-_SAMPLED_ROWS:]]
    for separator in _SEPARATORS:
        if sum(separator in line for line in sample) <= len(sample) / 2:
            continue
        # Under one name, 0,5 is one number.
        cells = [line for line in sample[1:] if line.lower() not in _MISSING]
        is_one_column = all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", c) for c in cells)
        has_one_name = separator not in filled[0] and not _VALUE.match(filled[0])
        return None if is_one_column and has_one_name else separator
    return None


def _rows(lines: list[str], separator: str | None, path: Path) -> list[_Row]:
    if separator == " ":
        lines = [re.sub(r"^# +", "#", line.strip()) for line in lines]
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True)
    try:
        return [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _extent(rows: list[_Row], path: Path) -> tuple[int, int]:
    """Of the rows of data. Titles and names stand above them, and notes below."""
    with_values = [n for n, row in enumerate(rows) if row.has_value]
    if not with_values:
        raise InputError(f"{path} has no numbers")
    sample = [rows[n].cells for n in with_values[-_SAMPLED_ROWS:]]
    value_counts = collections.Counter(
        column for cells in sample for column, cell in enumerate(cells) if _VALUE.match(cell)
    )
    of_values = {column for column, count in value_counts.items() if count > len(sample) / 4}
    first_is_whole = value_counts[0] >= len(sample) - 1

    def is_data(row: _Row) -> bool:
        cells = [cell for column, cell in enumerate(row.cells) if column in of_values]
        # pandas leaves the name of its index empty, above numbered columns.
        if not cells or (first_is_whole and len(row.cells) > 1 and not row.cells[0]):
            return False
        return all(_VALUE.match(cell) or cell.lower() in _MISSING for cell in cells)

    # A row of dashes is one of units, unless it is a single column's missing value.
    starts = (
        n for n, row in enumerate(rows) if is_data(row) and (row.has_value or len(row.cells) == 1)
    )
    first = next(starts, len(rows))
    first = _with_faulty_rows(rows, first)
    last = with_values[-1] + 1
    if first >= last:
        raise InputError(f"{path} has no row that is all numbers and dates")
    while last < len(rows) and is_data(rows[last]):
        last += 1
    return first, last


def _with_faulty_rows(rows: list[_Row], first: int) -> int:
    """Rows with a value that stand right below a whole line of names are data, with a fault."""
    start = first
    while start > 0 and rows[start - 1].has_value:
        start -= 1
    is_below_names = 0 < start < first and rows[start - 1].filled >= max(rows[start].filled, 2)
    names_time = start < first and plain_name(rows[first - 1].cells[0]) in TIME_NAMES
    return start if is_below_names and not names_time else first


def _header(above: list[_Row], width: int) -> list[str]:
    """Of the lines that have about a name for each column, one that names the time, or the last."""
    candidates = [row for row in above if row.filled > width // 2 - 1 and row.filled]
    candidates = [row for row in candidates if len(row.cells) >= width - 1]
    named = [row for row in candidates if any(plain_name(cell) for cell in row.cells)]
    with_time = [row for row in named if set(map(plain_name, row.cells)) & set(TIME_NAMES)]
    if not named:
        return []
    names = max(reversed(with_time or named), key=lambda row: row.filled).cells
    # R leaves out the name of the rows' own column.
    return names if len(names) >= width else ["", *names]


def _columns(body: list[_Row], width: int, path: Path) -> list[tuple[str, ...]]:
    for row in body:
        if any(row.cells[width:]):
            raise InputError(
                f"{path}, line {row.line}, has {len(row.cells)} cells, and the others have {width}"
            )
        row.cells.extend([""] * (width - len(row.cells)))
    return list(zip(*(row.cells for row in body), strict=False))[:width]


def _typed(
    columns: list[tuple[str, ...]],
    names: list[str],
    lines: list[int],
    separator: str | None,
    path: Path,
) -> pd.DataFrame:
    mark = _decimal_mark(columns, separator, path)
    typed: list[Floats | list[str]] = []
    labels: list[str] = []
    for number, cells in enumerate(columns):
        name = names[number] if number < len(names) else ""
        if not any(cells):
            continue
        values = _numbers(cells, mark, lines, path)
        follows_a_date = bool(typed) and isinstance(typed[-1], list) and typed[-1][0][:1].isdigit()
        if values is None and follows_a_date and all(map(_CLOCK.match, cells)):
            typed[-1] = [f"{day} {clock}" for day, clock in zip(typed[-1], cells, strict=True)]
            continue
        typed.append(list(cells) if values is None else values)
        labels.append(name or f"column {number + 1}")
    table = pd.DataFrame(dict(enumerate(typed)))
    return table.set_axis(labels, axis=1)


def _decimal_mark(columns: list[tuple[str, ...]], separator: str | None, path: Path) -> str:
    with_commas = [cell for cells in columns for cell in cells if "," in cell]
    with_commas = [_GROUP_MARK.sub("", cell) for cell in with_commas]
    with_commas = [cell for cell in with_commas if _WITH_COMMA.fullmatch(cell)]
    if not with_commas:
        return "."
    if separator == ";" or any(not _THOUSANDS.fullmatch(c) or "." in c for c in with_commas):
        return ","
    for cells in columns:
        for cell in cells:
            if _WITH_POINT.fullmatch(cell) and ("," in cell or not _THOUSANDS.fullmatch(cell)):
                return "."
    raise InputError(
        f"in {path} the comma of {with_commas[0]} may mark decimals or thousands; write numbers "
        "with a decimal point, and no other mark"
    )


def _numbers(cells: tuple[str, ...], mark: str, lines: list[int], path: Path) -> Floats | None:
    """None for a column of dates or names. One of numbers may have nothing else but gaps."""
    values = np.full(len(cells), np.nan)
    unread = []
    for row, cell in enumerate(cells):
        if cell.lower() in _MISSING:
            continue
        try:
            values[row] = _number(cell, mark)
        except ValueError:
            unread.append(row)
    if len(unread) > np.count_nonzero(~np.isnan(values)):
        return None
    if unread:
        raise InputError(
            f"{path}, line {lines[unread[0]]}: {cells[unread[0]][:40]!r} is not a number; "
            "leave a missing value empty, or write NaN"
        )
    return values


def _number(cell: str, mark: str) -> float:
    if " " in cell or "'" in cell:
        cell = _GROUP_MARK.sub("", cell)
    if mark == ",":
        if _WITH_COMMA.fullmatch(cell) or _THOUSANDS.fullmatch(cell):
            cell = cell.replace(".", "").replace(",", ".")
    elif "," in cell and (_WITH_POINT.fullmatch(cell) or _THOUSANDS.fullmatch(cell)):
        cell = cell.replace(",", "")
    if "_" in cell:
        raise ValueError(cell)
    return float(cell)
