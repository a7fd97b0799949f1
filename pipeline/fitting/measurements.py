"""What the readers of data are told, and what they give."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import SPACE_NAMES, Bounds

TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "times", "year", "month", "day")
REPLICATE_NAMES = ("trajectory", "path", "replicate", "member", "realization", "realisation", "run")
MAX_VALUES = 2**27
"""Of all series, times and sensors, with the gaps."""
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


@dataclass(frozen=True)
class Request:
    bounds: Bounds = ()
    """Those of the study's domain. Empty for a series."""
    variable: str | Sequence[str] | None = None
    points: Floats | None = None
    """The sensors' places, if the user gave them apart from the data."""
    time_unit: str = "day"
    date_format: str | None = None

    @property
    def axes(self) -> tuple[str, ...]:
        return SPACE_NAMES[: len(self.bounds)]

    @property
    def variables(self) -> list[str]:
        if self.variable is None:
            return []
        is_several = isinstance(self.variable, list | tuple)
        return [str(name) for name in self.variable] if is_several else [str(self.variable)]


@dataclass(frozen=True)
class Measurements:
    values: Floats
    """Of the shape (replicates, times, sensors)."""
    points: Floats
    """Of the shape (sensors, dimension)."""
    times: Floats | None = None
    """In any order. None if the data have none."""
    time_unit: str = ""
    """That of the times, if they were dates."""
    simulated: bool = False
    """Whether they are labelled as `simulate` labels its fields."""


def plain_name(label: object) -> str:
    """In lower case, and without a unit."""
    return _UNIT.sub("", str(label).strip().lower())


def real_values(given: object, what: str) -> Floats:
    """With NaN for what is masked."""
    refusal = InputError(f"{what} must be real numbers in rows of one length, with NaN in the gaps")
    try:
        array: np.ndarray = np.ma.asarray(given)
        if array.dtype.kind not in "fiuO":
            raise refusal
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        raise refusal from None


def grid_points(axes: Sequence[Floats]) -> Floats:
    """Every combination of the coordinates, with the last varying fastest."""
    if not axes:
        return np.empty((1, 0))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
