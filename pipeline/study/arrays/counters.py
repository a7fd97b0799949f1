"""Telling the labels 0, 1, 2, ... that pandas gives rows and columns from values.

Unless it is told not to, pandas writes them as a header and as a first column. A table that has
both shows it by its empty corner. One that has either alone looks like a plain table of values,
and only the spelling of its numbers and the shape of its field can tell.
"""

import re

import numpy as np

from tfspde.pipeline.study.arrays.text import Table
from tfspde.spde.arrays import Floats

# Fewer labels than this are too easily values by chance.
_TELLING_COUNT = 3
# The rows through which a cubic is continued to the first one.
_STENCIL_ROWS = 4
# On a smooth field, that misses by far less than the step between two rows. If the first row is
# labels, or the rows are shifted by one, it misses by about that step or more.
_SMOOTH_MISS = 0.25

# Cells such as 1, and such as 1.0. A writer of floats uses one spelling or the other.
_BARE_WHOLE_NUMBER = re.compile(r"[\s,;]-?[0-9]++(?![\w.])")
_POINTED_WHOLE_NUMBER = re.compile(r"\.0(?!\w)")


def is_counter(numbers: Floats) -> bool:
    """Whether they count from 0, as in pandas, or from 1, as in R and spreadsheets."""
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def without_counting_header(table: Table, numbers: Floats) -> Floats:
    """The numbers of a table, without a first row that is surely pandas's header.

    Raises ValueError if that row may as well be values.
    """
    width = numbers.shape[1]
    is_all_needed = numbers[1:].size < 2  # A field has two ends.
    if is_all_needed or table.first_row != [str(label) for label in range(width)]:
        return numbers
    end_of_row = table.body.index("\n")
    is_wide = width >= _TELLING_COUNT

    if "." not in table.body:
        if not is_wide or not _jumps_at_first_row(numbers):
            return numbers
    elif _BARE_WHOLE_NUMBER.search(table.body, end_of_row):
        return numbers  # pandas writes every float with a point or an exponent.
    elif _continues_to_first_row(numbers):
        if not _POINTED_WHOLE_NUMBER.search(table.body, end_of_row):
            return numbers
    elif is_wide and (len(numbers) == 2 or _jumps_at_first_row(numbers)):
        return numbers[1:]

    row = ", ".join(table.first_row[:3])
    raise ValueError(
        f"{table.path} has two readings: its first row, which starts {row}, may be the header that "
        "pandas writes, or values. If it is a header, remove it, or use to_csv(header=False, "
        "index=False). If it is values, write its 0 as 0.0"
    )


def refuse_counting_column(table: Table, numbers: Floats) -> None:
    """Raise ValueError if the first column of a table of values may be an index."""
    is_written_as_label = table.first_row[0] in ("0", "1")
    if not is_written_as_label or len(numbers) < _TELLING_COUNT:
        return
    if is_counter(numbers[:, 0]) and _jumps_at_first_row(numbers.T):
        first = table.first_row[0]
        raise ValueError(
            f"{table.path} has two readings: its first column counts the rows, so it may be an "
            "index, or values. If it is an index, remove it, or keep pandas's header too. "
            f"If it is values, write its {first} as {first}.0"
        )


def _continues_to_first_row(numbers: Floats) -> bool:
    """Whether the first row lies where a smooth field through the next few would."""
    rows = numbers[: _STENCIL_ROWS + 1]
    miss = np.abs(np.diff(rows, len(rows) - 1, axis=0)).max()
    first_step = np.abs(rows[1] - rows[0]).max()
    return bool(miss <= _SMOOTH_MISS * first_step)


def _jumps_at_first_row(numbers: Floats) -> bool:
    """Whether the step from the first row to the second is over twice any later one."""
    steps = np.nan_to_num(np.abs(np.diff(numbers, axis=0))).max(axis=1)
    return len(steps) > 1 and bool(steps[0] > 2 * steps[1:].max())
