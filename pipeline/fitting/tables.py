"""Measurements in a pandas table, which has a row for each time or for each single value."""

import re
from typing import Any

import numpy as np
import pandas as pd

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.clock import as_numbers, lattice_of
from tfspde.pipeline.fitting.measurements import (
    MAX_VALUES,
    REPLICATE_NAMES,
    TIME_NAMES,
    Measurements,
    Request,
    plain_name,
)
from tfspde.spde.arrays import Floats

_PARTS_OF_A_DATE = ("year", "month", "day", "hour", "minute", "second")
_ROW_NUMBERS = re.compile(r"index|column 1|unnamed: 0|#")
_UNNAMED_INDEX = "index"
_DATE_LIKE = re.compile(r"\d.*[-/.: ].*\d|\d{4}Q\d|[A-Za-z]{3,9}[ .-]+\d{2}")


def from_pandas(given: pd.Series | pd.DataFrame, request: Request) -> Measurements:
    table = _with_index_as_columns(given)
    time_labels, table = _without_time(table, request)
    times, unit = (None, "") if time_labels is None else as_numbers(time_labels, request)
    by_name = {plain_name(label): label for label in table.columns}
    of_place = [by_name[axis] for axis in request.axes if axis in by_name]
    if of_place and len(of_place) < len(request.axes):
        raise InputError(f"the data need a column for each of {', '.join(request.axes)}")
    of_replicate = [by_name[name] for name in REPLICATE_NAMES if name in by_name][:1]
    if len(table.columns) == 1 or times is None:
        of_replicate = []
    values = _value_columns(table.drop(columns=of_place + of_replicate), request, bool(of_place))
    numbers = values.to_numpy(float, na_value=np.nan)

    if of_place or of_replicate:
        if times is None:
            raise InputError("the data have a row for each place, so they need a column of time")
        places = table[of_place].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        replicates = table[of_replicate].astype(str).to_numpy().ravel()
        times, numbers, points = _from_single_values(times, places, replicates, numbers)
        if request.axes and not of_place:
            points = _points_of(values, request)
        return Measurements(numbers, points, times, unit)
    if not request.axes:
        return Measurements(numbers.T[:, :, None], np.empty((1, 0)), times, unit)
    return Measurements(numbers[None], _points_of(values, request), times, unit)


def _with_index_as_columns(given: pd.Series | pd.DataFrame) -> pd.DataFrame:
    table = given.to_frame() if isinstance(given, pd.Series) else given
    if table.empty:
        raise InputError("the data are empty")
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"the data have two columns called {name}; rename one")
    table = table.set_axis(table.columns.to_flat_index(), axis=1)
    has_time = any(
        plain_name(label) in TIME_NAMES or table[label].dtype.kind in "mM"
        for label in table.columns
    )
    names = [name or _UNNAMED_INDEX for name in table.index.names]
    is_row_numbers = has_time and names == [_UNNAMED_INDEX] and table.index.dtype.kind in "iu"
    if is_row_numbers or any(name in table.columns for name in names):
        return table.reset_index(drop=True)
    if names == [_UNNAMED_INDEX] and isinstance(table.index, pd.RangeIndex):
        is_default = table.index.start == 0 and table.index.step == 1
        if is_default:
            return table
    if len(names) == 1 and plain_name(names[0]) not in REPLICATE_NAMES and not has_time:
        return table.rename_axis("time").reset_index()
    return table.reset_index()


def _without_time(table: pd.DataFrame, request: Request) -> tuple[Any, pd.DataFrame]:
    """The labels of the times, or None, and the other columns."""
    first = table.columns[0]
    if len(table.columns) > 1 and _ROW_NUMBERS.fullmatch(plain_name(first)):
        numbers = table[first].to_numpy()
        counts_rows = numbers[0] in (0, 1) and np.array_equal(numbers, numbers[0] + table.index)
        if counts_rows:
            table = table.drop(columns=[first])

    labels = [label for label in table.columns if str(label) not in request.variables]
    by_name = {plain_name(label): label for label in labels}
    dated = [label for label in labels if _holds_dates(table[label])]
    dated.sort(key=lambda label: plain_name(label) not in TIME_NAMES)
    parts = [by_name[name] for name in _PARTS_OF_A_DATE if name in by_name]
    if dated:
        return table[dated[0]], table.drop(columns=[*dict.fromkeys(dated + parts)])
    if "year" in by_name and "month" in by_name:
        return _dates_from_parts(table[parts]), table.drop(columns=parts)

    named = [by_name[name] for name in TIME_NAMES if name in by_name]
    if not named and len(table.columns) > 1 and _could_be_time(table.iloc[:, 0]):
        named = [label for label in labels if label == table.columns[0]]
    if not named or len(table.columns) == 1:
        return None, table
    return _with_packed_dates(table[named[0]], request), table.drop(columns=named[:1])


def _holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    return column.dtype.kind == "O" and bool(_DATE_LIKE.match(str(column.iloc[0])))


def _could_be_time(column: pd.Series) -> bool:
    """Whether it is numbers that run one way on a lattice, which measurements do not."""
    if column.dtype.kind not in "fiu" or len(column) < 3:
        return False
    numbers = column.to_numpy(float, na_value=np.nan)
    steps = np.diff(numbers)
    return bool((steps > 0).all() or (steps < 0).all()) and lattice_of(np.sort(numbers)).is_even


def _dates_from_parts(parts: pd.DataFrame) -> Any:
    parts = parts.rename(columns=plain_name)
    try:
        return pd.to_datetime(parts if "day" in parts else parts.assign(day=1))
    except ValueError:
        raise InputError(
            f"the columns {', '.join(parts)} must be numbers that give dates"
        ) from None


def _with_packed_dates(column: pd.Series, request: Request) -> Any:
    """20240131 and 202401 are dates, if all the numbers are such, and not all in one month."""
    if column.dtype.kind not in "fiu" or column.hasnans or (column % 1 != 0).any():
        return column
    texts = column.astype(int).astype(str)
    if request.date_format:
        return texts
    for form, digits in (("%Y%m%d%H%M", 12), ("%Y%m%d%H", 10), ("%Y%m%d", 8), ("%Y%m", 6)):
        if (texts.str.len() == digits).all():
            dates = pd.to_datetime(texts, format=form, errors="coerce")
            if not dates.hasnans:
                return dates
    return column


def _value_columns(table: pd.DataFrame, request: Request, is_long: bool) -> pd.DataFrame:
    """Several are taken only if they are asked for, are sensors, or are named alike."""
    table = table.infer_objects()
    numeric = [label for label in table.columns if table[label].dtype.kind in "fiu"]
    listed = ", ".join(map(str, numeric[:10]))
    if not numeric:
        raise InputError("the data have no column of numbers beside their times and places")
    chosen = []
    for name in request.variables:
        matches = [label for label in numeric if str(label) == name]
        matches += [label for label in numeric if plain_name(label) == plain_name(name)]
        if not matches:
            raise InputError(f"variable = {name!r} is no column of numbers; there are {listed}")
        chosen.append(matches[0])
    chosen = chosen or [label for label in numeric if plain_name(label) == "u"] or numeric

    stems = {re.sub(r"[\d.]+$", "", str(label)) for label in chosen}
    are_series = bool(request.variables) or (len(stems) == 1 and stems != {"column "})
    are_sensors = bool(request.axes)
    if len(chosen) > 1 and (is_long or not (are_series or are_sensors)):
        raise InputError(
            f"the data have the columns {listed}; name the one to fit as variable (--variable)"
            + ("" if is_long else ", or several if they are independent series of one process")
        )
    return table[chosen]


def _points_of(values: pd.DataFrame, request: Request) -> Floats:
    """Of a table with a column for each sensor."""
    if request.points is not None:
        return request.points
    try:
        points = np.array([_place_in(label) for label in values.columns], float)
    except (TypeError, ValueError):
        points = np.empty((0, 0))
    is_numbered = np.array_equal(points.ravel(), np.arange(len(values.columns)))
    if points.shape[1:] != (len(request.axes),) or is_numbered:
        raise InputError(
            f"the data do not say where their sensors are; give points (--point), or a row for "
            f"each value with the columns time, {', '.join(request.axes)} and u"
        )
    return points


def _place_in(label: Any) -> list[float]:
    if isinstance(label, tuple):
        return [float(coordinate) for coordinate in label]
    return [float(str(label).removeprefix("x=").replace(",", "."))]


def _from_single_values(
    times: Floats, places: Floats, replicates: np.ndarray, numbers: Floats
) -> tuple[Floats, Floats, Floats]:
    """The distinct times, the values on (replicates, times, sensors), and the distinct places."""
    if numbers.shape[1] > 1:
        raise InputError("the data have several columns of values; name one as variable")
    if np.isnan(places).any():
        row = int(np.isnan(places).any(axis=1).argmax()) + 1
        raise InputError(f"entry {row} of the data has no number for its place")
    nothing = np.zeros(len(times), int)
    distinct_times, time = np.unique(times, return_inverse=True)
    points = np.empty((1, 0))
    sensor = nothing
    if places.shape[1]:
        points, sensor = np.unique(places, axis=0, return_inverse=True)
    replicate = np.unique(replicates, return_inverse=True)[1] if len(replicates) else nothing

    shape = (int(replicate.max()) + 1, len(distinct_times), len(points))
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(
            f"the data have {shape[1]} times and {shape[2]} places, too many for one table; "
            "sensors must stay in place, and share their times"
        )
    cells = np.ravel_multi_index((replicate, time, sensor), shape)
    repeats = pd.Index(cells).duplicated()
    if repeats.any():
        raise InputError(
            f"entry {int(repeats.argmax()) + 1} of the data has the time and the place of an "
            "earlier one; keep one, or tell series apart by a column called trajectory"
        )
    values = np.full(shape, np.nan)
    values.flat[cells] = numbers[:, 0]
    return distinct_times, values, points
