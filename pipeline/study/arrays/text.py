"""Splitting a text file into the header and the numbers of a table.

NumPy parses the numbers. The text is first put into the one form that its parser takes, by passes
over the whole of it: a loop over lines in Python would take ten times as long.
"""

import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays.gridded import MAX_ARRAY_VALUES
from tfspde.pipeline.study.toml import decoded
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.text import plain_text

_MAX_BYTES = 8 * MAX_ARRAY_VALUES
_LINE_ENDS = ("\r\n", "\r", "\f", "\x85", "\u2028")
# Commas come last, since beside either of the others they are decimal marks.
_SEPARATORS = (";", "\t", ",")

# A line whose first cell, or a later one, starts as a number or a spreadsheet's error does.
_DATA_LINE = re.compile(
    r"""(?:^|[,;\t])[ "]* (?:[-+.0-9] | nan\b | inf\b | \#[A-Z/0]+[!?] | \#N/A)""",
    re.VERBOSE | re.IGNORECASE,
)
# A comment, or a line with no letter or digit. A spreadsheet's #REF! is no comment. A lone "" is
# how pandas writes a missing value, and a lone - how people do.
_IDLE_LINE = re.compile(r'\n(?!""\n| *- *\n)(?:# [^\n]*|[^\w\n]+)(?=\n)')
_QUOTED = re.compile(r'"[^"\n]*"')
_DECIMAL_COMMA = re.compile(r'"[-+]?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?"')
_THOUSANDS = re.compile(r'"[-+]?[1-9][0-9]{0,2},[0-9]{3}"')
_UNIT = re.compile(r" *(?:\(.*\)|\[.*\])$")


@dataclass(frozen=True)
class Table:
    path: Path
    header: tuple[str, ...]
    """The names in the line of words above the numbers, in lower case and without units."""
    comment: tuple[str, ...]
    """The words of the comment above the numbers, where NumPy writes its header."""
    body: str
    """The rows of numbers, each ending in a newline. Skipped lines stay, empty."""
    first_line: int
    """The number in the file of the body's first line."""
    separator: str | None
    """None for any run of spaces."""

    @property
    def first_row(self) -> list[str]:
        """The cells of the first row as they are written, without the empty ones at its end."""
        cells = self._split(self.body[: self.body.index("\n")])
        return _without_empty_end(cells)

    def below_first_row(self) -> "Table":
        """The same table, with its first row taken as its header."""
        rest = self.body[self.body.index("\n") :]
        body = rest.lstrip("\n")
        if not body:
            raise ValueError(f"{self.path} has no numbers below its header")
        return dataclasses.replace(
            self,
            header=tuple(map(_name, self.first_row)),
            body=body,
            first_line=self.first_line + len(rest) - len(body),
        )

    def numbers(self, columns: Sequence[int] | None = None, *, gaps: bool = False) -> Floats:
        """These columns, or all. The others may hold text. With `gaps`, an empty cell is NaN."""
        width = len(self._split(self.body[: self.body.index("\n")]))
        filled = len(self.first_row)
        wanted = list(range(filled)) if columns is None else list(columns)
        if max(wanted) >= width:
            raise ValueError(
                f"{self.path} has {len(self.header)} names in its header, but row "
                f"{self.first_line} has only {width} cells"
            )
        # Other columns are read as their cells' lengths, so that NumPy still counts every row.
        others = sorted(set(range(width)) - set(wanted))
        converters: dict[Any, Callable[[str], float]] = dict.fromkeys(others, _length)
        if gaps:
            converters |= dict.fromkeys(wanted, _number_or_nan)
        try:
            table = np.loadtxt(
                io.BytesIO(self.body.encode("ascii", errors="replace")),
                delimiter=self.separator,
                converters=converters or None,
                comments=None,
                ndmin=2,
            )
        except ValueError:
            raise self._mistake(wanted, gaps) from None
        if columns is None and table[:, others].any():
            # They are not empty below, so it is the first row that lacks values.
            raise self._mistake(range(width), gaps)
        return table if wanted == list(range(width)) else table[:, wanted]

    def _split(self, line: str) -> list[str]:
        return [cell.strip() for cell in line.split(self.separator)]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """The number in the file, and the cells, of each row."""
        for number, line in enumerate(_lines(self.body), start=self.first_line):
            if line != "\n":
                yield number, self._split(line)

    def _mistake(self, columns: Sequence[int], gaps: bool) -> ValueError:
        """An error that names the first row which is not numbers in these columns."""
        start = f"{self.path} is not a table of numbers"
        _, first_cells = next(self._rows())
        for number, cells in self._rows():
            if len(cells) != len(first_cells):
                return ValueError(
                    f"{start}: row {number} has {len(cells)} cells, "
                    f"and the first has {len(first_cells)}"
                )
            for cell in (cells[column] for column in columns):
                if not cell and not gaps:
                    return ValueError(
                        f"{start}: row {number} has an empty cell; "
                        "give it a value, or nan if it lies outside the domain"
                    )
                if cell and not is_number(cell):
                    return ValueError(f"{start}: row {number} has {cell[:40]!r}")
        return ValueError(start)


def is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    # Python takes these, and NumPy's parser does not.
    return cell.isascii() and "_" not in cell


def read_table(path: Path, dimension: int) -> Table:
    return table_in(_text_of(path), path, dimension)


def table_in(text: str, path: Path, dimension: int) -> Table:
    """The table in a text whose every line ends in a newline. `path` names it in messages."""
    preamble = list(itertools.takewhile(_is_above_numbers, _lines(text)))
    start = sum(map(len, preamble))
    worded = [line for line in preamble if re.search(r"\w", line)]
    comments = [line for line in worded if line.startswith("# ")]
    titles = [line for line in worded if not line.startswith("# ")]
    header_line = _line_of_names(titles)
    if start == len(text):
        raise ValueError(f"{path} has no numbers")
    body = _IDLE_LINE.sub("\n", text[start:])
    del text  # It is as large as the file, and so is each copy below.

    body = _unquoted(body, path)
    separator = next((mark for mark in _SEPARATORS if mark in body), None)
    if separator != "," and "." not in body:
        body = body.replace(",", ".")
    table = Table(
        path=path,
        header=(),
        comment=tuple(_without_empty_end(_names(_line_of_names(comments), None))),
        body=body,
        first_line=len(preamble) + 1,
        separator=separator,
    )
    if dimension == 1 and "," not in header_line and _may_be_decimal_commas(table):
        raise ValueError(f"in {path} a comma may be a decimal mark; write numbers with a point")
    # An empty name counts where there are numbers below it.
    names = _names(header_line, separator)
    named = _without_empty_end(names)
    count = max(len(named), len(table.first_row)) if named else 0
    return dataclasses.replace(table, header=tuple(names[:count]))


def _lines(text: str) -> Iterator[str]:
    """The lines with their ends, one at a time, since a table may have millions."""
    return (match[0] for match in re.finditer(".*\n", text))


def _is_above_numbers(line: str) -> bool:
    """Whether a line is a title, a header, a comment or blank."""
    if line.startswith("# "):
        return True
    is_missing_value = line.strip() in ('""', "-")
    is_row = _DATA_LINE.search(line) and re.search(r"\w", line)
    return not is_row and not is_missing_value


def _line_of_names(lines: list[str]) -> str:
    """The last line that names a column x, as a line of units may follow it; or else the last."""
    with_x = [line for line in lines if "x" in _names(line, None)]
    candidates = with_x or lines
    return candidates[-1] if candidates else ""


def _text_of(path: Path) -> str:
    """A file's text, with keyboard signs, and a newline at the end of every line."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for text; use numpy.save")
    try:
        text = decoded(path.read_bytes()).removeprefix("\ufeff")
    except UnicodeError:
        raise ValueError(f"{path} is not a text file, or is cut short; save it as UTF-8") from None
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    if not text.isascii():
        text = re.sub(r"[^\x00-\x7f]+", lambda match: _typed(match[0]), text)
    return text if text.endswith("\n") else text + "\n"


def _typed(signs: str) -> str:
    """Typeset signs, such as a long minus, in their keyboard form."""
    try:
        return plain_text(signs)
    except ValueError:
        return signs  # Harmless in a title, and reported in a cell.


def _unquoted(body: str, path: Path) -> str:
    """The rows without quotes, and without any separator that quotes protected."""
    if '"' not in body:
        return body
    decimals = _DECIMAL_COMMA.findall(body)
    if decimals and all(_THOUSANDS.fullmatch(cell) for cell in decimals):
        raise ValueError(
            f"in {path} the comma of {decimals[0]} may mark decimals or thousands; "
            "write numbers with a point"
        )

    def unquoted(match: re.Match[str]) -> str:
        cell = match[0][1:-1]
        if _DECIMAL_COMMA.fullmatch(match[0]):
            return cell.replace(",", ".")
        is_note = re.search(r"[^-+.0-9eE,;\s]", cell)
        return re.sub(r"[,;\s]", "_", cell.strip()) if is_note else cell

    # A line that is only "" must not become a blank one, which would shift the values below it.
    body = re.sub(r'(?m)^""$', "nan", body)
    return _QUOTED.sub(unquoted, body)


def _may_be_decimal_commas(table: Table) -> bool:
    """Whether two columns of whole numbers could be one column of numbers such as 0,5."""
    if table.separator != "," or "." in table.body:
        return False
    rows = [row for row in table.body.splitlines() if row]
    is_one_column = all(row.count(",") <= 1 and not row.endswith(",") for row in rows)
    return len(rows) > 1 and is_one_column


def _names(line: str, separator: str | None) -> list[str]:
    """The names of the columns. A header may be separated otherwise than the numbers are."""
    line = line.strip("\n").lstrip("#%").replace('"', "")
    marks = [mark for mark in (separator, *_SEPARATORS) if mark and mark in line]
    # Spaces separate names too, but not a name from its unit.
    cells = line.split(marks[0]) if marks else re.split(r"\s+(?![(\[])", line.strip())
    return [_name(cell) for cell in cells]


def _name(cell: str) -> str:
    return _UNIT.sub("", cell.strip().lower())


def _without_empty_end(cells: list[str]) -> list[str]:
    kept = itertools.dropwhile(lambda cell: not cell, reversed(cells))
    return list(kept)[::-1]


def _length(cell: str) -> float:
    return len(cell.strip())


def _number_or_nan(cell: str) -> float:
    return float(cell) if cell.strip() else np.nan
