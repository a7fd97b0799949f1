"""Which numbers of a table are coordinates, and which are values.

    long form      labelled grid      plain grid
    x,y,u          ,0.0,0.5,1.0       1.2,1.3,1.5
    0.0,0.0,1.2    0.0,1.2,1.3,1.5    1.4,1.6,1.9
    0.0,0.5,1.3    1.0,1.4,1.6,1.9

A table that could be read in two ways is refused, with a message that gives both.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

from tfspde.pipeline.study.arrays import counters
from tfspde.pipeline.study.arrays.even_grid import covers
from tfspde.pipeline.study.arrays.gridded import Gridded, Target, check_size
from tfspde.pipeline.study.arrays.text import Table, is_number
from tfspde.spde.arrays import Floats, Integers

# What pandas calls an index: as it is, after `reset_index`, and after it was read back as data.
_INDEX_NAME = re.compile(r"|index|unnamed: [0-9]+")
# The corner of a labelled grid may name the axis of its rows, or both, as in x\y.
_CORNER = re.compile(r"|[xy]|x *[\\/] *y|y *[\\/] *x")
# Coordinates that agree to this share of their size differ only by rounding.
_SAME_POINT = 1e-11
# A domain fills at least this share of its bounding grid. Scattered points fill far less.
_LEAST_FILLED = 0.1
# Fewer rows than this too easily look like points in every corner of the domain by chance.
_TELLING_POINTS = 8


def gridded_from(table: Table, target: Target) -> Gridded:
    if _first_row_is_labels(table):
        table = table.below_first_row()
        if len(target.axes) == 2 and all(map(is_number, table.header[1:])):
            return _labelled_grid(table, target)
        return _by_names(table, table.header, target)
    if not set(target.axes) <= set(table.header) and _comment_is_header(table, target):
        return _by_names(table, table.comment, target)
    return _by_names(table, table.header, target)


def gridded_from_array(array: np.ndarray, target: Target) -> Gridded:
    """An array is a plain grid, unless it has the columns x, y and u of a whole one."""
    dimension = len(target.axes)
    has_columns = target.is_in_space and dimension > 1 and array.shape[1:] == (dimension + 1,)
    if has_columns and array.dtype.kind in "fiu":
        check_size(array.size)
        rows = np.asarray(array, dtype=float)
        if _is_whole_grid(rows[:, :dimension]):
            return _long_form(rows, target)
    return Gridded(array)


def _first_row_is_labels(table: Table) -> bool:
    """Whether it is a header such as ",0,1,2", which was taken for a row since it has numbers."""
    has_header = len(table.header) >= len(table.first_row) and not _is_one_cell(table.header)
    return not has_header and bool(_CORNER.fullmatch(table.first_row[0].lower()))


def _is_one_cell(header: Sequence[str]) -> bool:
    """Whether only its first cell has words, as a title in a spreadsheet does."""
    return not any(header[1:])


def _comment_is_header(table: Table, target: Target) -> bool:
    words = table.comment
    if len(words) != len(table.first_row) or not set(target.axes) <= set(words):
        return False
    return target.field.lower() in words or len(words) == len(target.axes) + 1


def _by_names(table: Table, header: Sequence[str], target: Target) -> Gridded:
    """Take the columns that the names point to. If they point to none, go by the table's shape."""
    names = list(header)
    width = len(table.first_row)
    has_axes = target.is_in_space and set(target.axes) <= set(names)
    if has_axes and len(names) == width - 1 and counters.is_counter(table.numbers([0])[:, 0]):
        names.insert(0, "")  # R leaves its row names out of the header.
    indices = [column for column, name in enumerate(names) if _INDEX_NAME.fullmatch(name)]

    if has_axes and len(names) >= width:
        columns = [_column_named(axis, names, table) for axis in target.axes]
        columns.append(_column_of_values(names, columns + indices, table, target))
        return _long_form(_numbers(table, columns, target), target)
    if has_axes:
        raise ValueError(f"{table.path} has {width} columns, but only {len(names)} names")
    if indices == list(range(len(target.axes))) and len(names) >= width:
        columns = [*indices, _column_of_values(names, indices, table, target)]
        indexed = _long_form(_numbers(table, columns, target), target)
        return _without_counters(indexed, table, target)
    is_title = len(names) != width or _is_one_cell(names)
    if is_title or len(target.axes) == 1:
        return _by_shape(table, target)
    raise ValueError(
        f"{table.path} has the columns {', '.join(names[:8])}. Name them "
        f"{', '.join(target.axes)} and {target.field}; or, if they are a grid of values with a "
        f"row for each {target.axes[0]}, remove the header"
    )


def _numbers(table: Table, columns: Sequence[int], target: Target) -> Floats:
    """Columns of a table with labels, in which an empty cell cannot shift the other values."""
    try:
        return table.numbers(columns)
    except ValueError:
        if not target.masked:
            raise
    return table.numbers(columns, gaps=True)


def _column_named(name: str, names: list[str], table: Table) -> int:
    if names.count(name) > 1:
        raise ValueError(f"{table.path} has {names.count(name)} columns called {name}; keep one")
    return names.index(name)


def _column_of_values(names: list[str], labels: list[int], table: Table, target: Target) -> int:
    """The column with the field's name, or else the only one that holds no labels."""
    others = [column for column in range(len(names)) if column not in labels]
    if target.field.lower() in [names[column] for column in others]:
        return _column_named(target.field.lower(), names, table)
    if len(others) == 1:
        return others[0]
    listed = ", ".join(name for name in names[:8] if name)
    raise ValueError(f"{table.path} has the columns {listed}, and needs a column {target.field}")


def _long_form(rows: Floats, target: Target) -> Gridded:
    """From a row for each point, in any order: its coordinates, and then its value."""
    if not np.isfinite(rows[:, :-1]).all():
        raise ValueError("its coordinates hold NaN or infinite values")
    coordinates = {}
    indices = []
    for column, axis in enumerate(target.axes):
        coordinates[axis], index = _distinct(rows[:, column])
        indices.append(index)
    shape = tuple(len(points) for points in coordinates.values())
    size = math.prod(shape)
    if len(rows) < _LEAST_FILLED * size:
        raise ValueError(
            f"its {len(rows)} points do not form a grid; interpolate them to one, as "
            "scipy.interpolate.griddata does"
        )
    check_size(size)

    def point_at(place: np.integer) -> str:
        index = np.unravel_index(place, shape)
        pairs = zip(coordinates.items(), index, strict=True)
        return ", ".join(f"{axis} = {points[i]:g}" for (axis, points), i in pairs)

    places = np.ravel_multi_index(indices, shape)
    counts = np.bincount(places, minlength=size)
    if counts.max() > 1:
        raise ValueError(f"it has {counts.max()} rows for {point_at(counts.argmax())}; keep one")
    if counts.min() == 0 and not target.masked:
        raise ValueError(
            f"it has no row for {point_at(counts.argmin())}; the points must form a whole grid"
        )
    values = np.full(size, np.nan)
    values[places] = rows[:, -1]
    return Gridded(values.reshape(shape), coordinates)


def _distinct(numbers: Floats) -> tuple[Floats, Integers]:
    """The different numbers in order, and the index among them of each of `numbers`."""
    ordered = np.unique(numbers)
    is_new = np.diff(ordered, prepend=-np.inf) > _SAME_POINT * np.abs(ordered).max()
    points = ordered[is_new]
    return points, np.searchsorted(points, numbers, side="right") - 1


def _labelled_grid(table: Table, target: Target) -> Gridded:
    """From a grid with the labels of its columns above it, and those of its rows beside it."""
    corner, *column_labels = table.header
    if len(table.first_row) > len(table.header):
        raise ValueError(f"{table.path} has more columns than its header has labels")
    numbers = _numbers(table, range(len(table.header)), target)
    values = numbers[:, 1:]
    labels = [numbers[:, 0], np.array([float(label) for label in column_labels])]
    if corner.startswith("y"):
        values = values.T
        labels.reverse()
    labelled = Gridded(values, dict(zip(target.axes, labels, strict=True)))
    return _without_counters(labelled, table, target)


def _without_counters(labelled: Gridded, table: Table, target: Target) -> Gridded:
    """Labels that only count rows or columns give their order, and are no coordinates."""
    values = labelled.values
    coordinates = {}
    for number, (axis, labels) in enumerate(labelled.coordinates.items()):
        if counters.is_counter(np.sort(labels)):
            _refuse_counting_coordinates(np.sort(labels), axis, table, target)
            values = values.take(np.argsort(labels), axis=number)
        elif target.is_in_space:
            coordinates[axis] = labels
        else:
            raise ValueError(f"the labels in {table.path} must count the modes, from 0 or from 1")
    return Gridded(values, coordinates)


def _refuse_counting_coordinates(labels: Floats, axis: str, table: Table, target: Target) -> None:
    """Raise ValueError if labels that count could be coordinates too, and give another field."""
    if not target.bounds:
        return
    low, high = target.bounds[target.axes.index(axis)]
    spans_side = labels[0] == low and labels[-1] == high
    if not spans_side and covers(labels, low, high, axis in target.periodic):
        raise ValueError(
            f"{table.path} has two readings: its labels {labels[0]:g} to {labels[-1]:g} may be "
            f"values of {axis}, or may count points that span {low:g} to {high:g}. Write it with "
            f"the columns {', '.join(target.axes)} and {target.field}, or with no labels"
        )


def _by_shape(table: Table, target: Target) -> Gridded:
    """A table whose columns have no names that tell what they are."""
    numbers = table.numbers()
    is_title = numbers.shape[1] > 1 and _is_one_cell(table.header)
    if is_title or len(table.header) != numbers.shape[1]:
        numbers = counters.without_counting_header(table, numbers)
    if not target.is_in_space:
        return Gridded(numbers.squeeze() if len(target.axes) == 1 else numbers)
    if len(target.axes) == 1:
        return _on_a_line(numbers, table, target)
    if numbers.shape[1] == len(target.axes) + 1 and _starts_with_points(numbers, target):
        _refuse_other_order(table, target)
        try:
            return _long_form(numbers, target)
        except ValueError as error:
            if len(target.axes) > 2:
                raise
            raise ValueError(
                f"{table.path} has two readings. As the columns x, y and {target.field}, {error}. "
                "If it is a grid with three points along y, save it with numpy.save"
            ) from None
    if len(target.axes) > 2:
        raise ValueError(f"in three dimensions a table needs the columns x, y, z, {target.field}")
    counters.refuse_counting_column(table, numbers)
    _refuse_framing_coordinates(numbers, table, target)
    return Gridded(numbers)


def _refuse_other_order(table: Table, target: Target) -> None:
    """Raise ValueError if the words above unnamed columns hint that they are not x, y, z."""
    words = " ".join(table.header + table.comment).split()
    mentioned = tuple(dict.fromkeys(word for word in words if word in target.axes))
    if mentioned and mentioned != target.axes:
        raise ValueError(
            f"{table.path} has two readings: the text above its numbers mentions "
            f"{', '.join(mentioned)}, and unnamed columns would be {', '.join(target.axes)}. "
            "Give it a header with one name for each column"
        )


def _on_a_line(numbers: Floats, table: Table, target: Target) -> Gridded:
    """From one row or column of values, or from two: the points, and the values there."""
    if 1 in numbers.shape:
        return Gridded(numbers.ravel())
    if numbers.shape[1] == 2:
        rows = numbers
    elif len(numbers) == 2:
        rows = numbers.T
    else:
        raise ValueError(
            f"{table.path} has {numbers.shape[1]} columns, and the domain one side; "
            f"add a header that names the columns x and {target.field}"
        )
    line = _long_form(rows, target)
    points = line.coordinates["x"]
    may_be_index = bool(target.bounds) and counters.is_counter(points)
    if may_be_index and not covers(points, *target.bounds[0], "x" in target.periodic):
        low, high = target.bounds[0]
        raise ValueError(
            f"{table.path} has two readings: the numbers {points[0]:g} to {points[-1]:g} may be an "
            f"index, or x. If they are an index, remove them; x must span {low:g} to {high:g}"
        )
    return line


def _starts_with_points(numbers: Floats, target: Target) -> bool:
    """Whether the first columns look like coordinates rather than values.

    They do if they form a whole grid, or if they are points in every corner of the domain.
    """
    dimension = len(target.axes)
    points = numbers[:, :dimension]
    if dimension > 2:
        return True  # There is no other layout.
    if _is_whole_grid(points):
        return True
    if not target.bounds or len(points) < _TELLING_POINTS:
        return False
    low, high = np.transpose(target.bounds)
    is_inside = ((low <= points) & (points <= high)).all()
    corners = np.unique(points > (low + high) / 2, axis=0)
    return bool(is_inside) and len(corners) == 2**dimension


def _is_whole_grid(points: Floats) -> bool:
    """Whether the rows are all the points of a grid, each once."""
    if not points.size or not np.isfinite(points).all():
        return False
    counts = [len(_distinct(column)[0]) for column in points.T]
    return min(counts) > 1 and math.prod(counts) == len(points) == len(np.unique(points, axis=0))


def _refuse_framing_coordinates(numbers: Floats, table: Table, target: Target) -> None:
    """Raise ValueError if the first column and row may be x and y, with a number as corner."""
    if not target.bounds or min(numbers.shape) < 3:
        return
    frame = (numbers[1:, 0], numbers[0, 1:])
    for points, (low, high) in zip(frame, target.bounds, strict=True):
        if not (np.diff(points) > 0).all() or not np.allclose(points[[0, -1]], (low, high)):
            return
    raise ValueError(
        f"{table.path} has two readings: its first column and row may be x and y, or values. "
        "If they are x and y, leave the corner empty. If they are values, use numpy.save"
    )
