"""Times as people write them, and the lattice on which they lie."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.fitting.measurements import Request, real_values
from tfspde.spde.arrays import Floats, Integers

_DAY = 86400.0
_MONTH = 365.25 / 12 * _DAY
SECONDS = {
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": _MONTH,
    "year": 12 * _MONTH,
}
# Dates whose days of the month differ by no more are monthly, as ends or middles of months are.
_DAYS_OFF_A_MONTH = 3
# A time may be this share of a step off the lattice, from rounding or a clock's jitter.
_JITTER = 0.05
# The step is looked for among these fractions of the shortest interval.
_DIVISORS = (1, 2, 3, 4)
# Uneven times are moved to a lattice with so many steps in the shortest interval, or at most so
# many in all. A value that then follows the last within half as many steps is left out.
_STEPS_IN_SHORTEST = 16
_MAX_UNEVEN_STEPS = 2**18
_MAX_STEPS = 2**26


class Lattice(NamedTuple):
    step: float
    places: Integers
    """The number of each time on it."""
    kept: np.ndarray
    """Whether each time is used."""
    is_even: bool


def as_numbers(labels: Any, request: Request) -> tuple[Floats, str]:
    """Times, and their unit if they were dates or durations. Dates count from the first."""
    unit = str(request.time_unit).lower().removesuffix("s")
    if unit not in SECONDS:
        raise InputError(f"time_unit = {request.time_unit!r} must be one of {', '.join(SECONDS)}")
    if np.ndim(labels) != 1:
        raise InputError("times must be a list with one entry for each time of the data")
    index = pd.Index(labels).infer_objects()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.hasnans:
        raise InputError(f"entry {int(index.isna().argmax()) + 1} of the data has no time")
    if index.dtype.kind in "fiu" and not request.date_format:
        return real_values(index.to_numpy(float), "times"), ""
    if index.dtype.kind not in "mM":
        index = _dates_in(index, request.date_format)
    return _seconds(index) / SECONDS[unit], unit


def lattice_of(times: Floats) -> Lattice:
    """For times that rise strictly."""
    intervals = np.diff(times)
    span = times[-1] - times[0]
    shortest = float(np.median(intervals[intervals < 1.25 * intervals.min()]))
    for divisor in _DIVISORS:
        multiples = np.rint(intervals * divisor / shortest)
        if multiples.sum() > _MAX_STEPS:
            break
        places = np.concatenate([[0], np.cumsum(multiples)]).astype(int)
        step = span / places[-1]
        offsets = (times - times[0]) / step - places
        if np.ptp(offsets) < 2 * _JITTER:
            return Lattice(float(step), places, np.ones(len(times), bool), True)

    steps = min(round(span / intervals.min() * _STEPS_IN_SHORTEST), _MAX_UNEVEN_STEPS)
    places = np.rint((times - times[0]) / span * steps).astype(int)
    kept = np.concatenate([[True], np.diff(places) >= _STEPS_IN_SHORTEST / 2])
    return Lattice(float(span / steps), places, kept, False)


def _seconds(index: Any) -> Floats:
    if index.dtype.kind == "m":
        return np.asarray(index / pd.Timedelta(seconds=1), float)
    # Months differ in length, but monthly values are meant to be evenly spaced.
    months = np.asarray(12 * index.year + index.month)
    is_monthly = np.ptp(index.day) <= _DAYS_OFF_A_MONTH and len(set(months)) == index.nunique()
    if is_monthly:
        return (months - months.min()) * _MONTH
    return np.asarray((index - index.min()) / pd.Timedelta(seconds=1), float)


def _dates_in(index: Any, date_format: str | None) -> Any:
    if hasattr(index[0], "calendar"):
        return _of_a_model_calendar(list(index))
    texts = index.astype(str).str.strip()
    if date_format:
        dates = _parsed(texts, date_format)
        _refuse_unread(texts, dates, f"does not have the date_format {date_format!r}")
        return dates
    if texts.str.fullmatch(r"\d+:\d\d(:\d\d(\.\d+)?)?").all():
        return pd.to_timedelta(texts.where(texts.str.count(":") == 2, texts + ":00"))
    if texts.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.PeriodIndex(texts, freq="Q").to_timestamp()

    readings = {form: _parsed(texts, form) for form in _possible_formats(texts)}
    whole = {form: dates for form, dates in readings.items() if not dates.hasnans}
    if not whole:
        nearest = min(readings.values(), key=lambda dates: dates.isna().sum())
        _refuse_unread(texts, nearest, "is no number, and no date like the others")
    (form, dates), *others = whole.items()
    for other_form, other_dates in others:
        if not dates.equals(other_dates):
            example = texts[int((dates != other_dates).argmax())]
            raise InputError(
                f"the date {example!r} can be read in two ways; give date_format (--date-format) "
                f"as {form!r} or {other_form!r}"
            )
    return dates


def _possible_formats(texts: Any) -> list[str]:
    first = texts[0]
    if first[:4].isdigit() and "-" in first:
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        guesses = [guess_datetime_format(first, dayfirst=order) for order in (False, True)]
    forms = [form for form in guesses if form and not form.startswith(("%Y/%d", "%Y.%d", "%Y%d"))]
    # pandas does not guess these. No one writes the month first between points.
    forms += ["%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%b-%y", "%m/%Y", "%b %Y"]
    forms += [f"{day} %H:%M" for day in ("%m/%d/%y", "%d/%m/%y", "%d.%m.%y")]
    if first[:1].isdigit():
        forms += [form.replace("%d/%m", "%m/%d") for form in forms]
    return [form for form in dict.fromkeys(forms) if not form.startswith("%m.%d")]


def _parsed(texts: Any, form: str) -> Any:
    try:
        return pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except ValueError as error:
        raise InputError(f"date_format = {form!r}: {error}") from None


def _refuse_unread(texts: Any, dates: Any, reason: str) -> None:
    if dates.hasnans:
        entry = int(dates.isna().argmax())
        raise InputError(
            f"the time {texts[entry]!r}, in entry {entry + 1} of the data, {reason}; write dates "
            "as 2024-01-31, or give their date_format (--date-format), such as '%d/%m/%Y'"
        )


def _of_a_model_calendar(dates: Sequence[Any]) -> Any:
    """Climate models have calendars without leap days, whose dates come as objects of cftime."""
    months = np.array([12 * date.year + date.month for date in dates])
    if len(set(months)) == len(dates) and np.ptp([date.day for date in dates]) <= _DAYS_OFF_A_MONTH:
        return pd.Index(((months - months.min()) * _MONTH).astype("timedelta64[s]"))
    first = min(dates)
    seconds = np.array([(date - first).total_seconds() for date in dates])
    return pd.Index(seconds.astype("timedelta64[s]"))
