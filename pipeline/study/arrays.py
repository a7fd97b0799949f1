"""Initial data in numbers: an array, a file of one, or the samples of a Python function."""

import dataclasses
import hashlib
import inspect
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study.toml import decoded
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.grammar import plain_text
from tfspde.spde.space.interface import SPACE_NAMES, Bounds

ARRAY_FILES = (".npy", ".csv", ".tsv", ".txt", ".dat")
# The points a side at which a function is sampled, by dimension.
_SAMPLES = (2**15 + 1, 1025, 129)
MAX_ARRAY_VALUES = 2**25


@dataclass(frozen=True)
class GivenArray:
    name: str = field(compare=False)
    digest: str
    values: Floats | None = field(default=None, compare=False, repr=False)
    """None in a study read from a store."""
    spans: Mapping[str, tuple[float, float]] = field(
        default_factory=dict, compare=False, repr=False
    )
    """The ends of the coordinates that it came with."""
    error: float = field(default=0.0, compare=False, repr=False)
    """For the samples of a function, about how far that is from the spline through them."""

    @classmethod
    def of(
        cls, source: Any, folder: Path = Path(), axes: Sequence[str] = (), *, masked: bool = False
    ) -> "GivenArray":
        """From an array, or the path of a file. Raises ValueError.

        A labelled array is put in the order of `axes`. If `masked`, it may hold NaN.
        """
        name = "initial.npy"
        if isinstance(source, str | Path):
            name, path = str(source), folder / Path(source).expanduser()
            as_text = path.suffix.lower() in ARRAY_FILES[1:]
            source = _read_text(path, len(axes)) if as_text else _read_npy(path)
        array = np.asarray(_in_order(source, axes) if hasattr(source, "dims") else source)
        if array.dtype.kind not in "fiub" or not array.size:
            raise ValueError(f"it must hold real numbers, not {array.size} of type {array.dtype}")
        if array.size > MAX_ARRAY_VALUES:
            raise ValueError(f"it has {array.size} values; the limit is {MAX_ARRAY_VALUES}")
        values = np.array(array, dtype="<f8", order="C")
        if not (np.isfinite(values) | (masked & np.isnan(values))).all() or np.isnan(values).all():
            raise ValueError("it holds NaN or infinite values")
        values[np.isnan(values)] = (
            np.nan
        )  # There are many, and the digest must not tell them apart.
        labelled = [x for x in axes if x in getattr(source, "coords", ())]
        spans = {x: (float(source[x].min()), float(source[x].max())) for x in labelled}
        return cls(name, array_digest(values), values, spans)


def array_digest(values: Floats) -> str:
    return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()[:32]


def _in_order(array: Any, axes: Sequence[str]) -> Any:
    array = array.squeeze(
        [name for name in array.dims if name not in axes and array.sizes[name] == 1]
    )
    if set(array.dims) != set(axes):
        raise ValueError(
            f"its dimensions are {', '.join(map(str, array.dims))}, and must be {', '.join(axes)}; "
            "rename or select them"
        )
    for name in (name for name in axes if name in array.coords):
        array = array.sortby(name)
        gaps = np.diff(array[name].values)
        if not np.allclose(gaps, gaps[:1], rtol=1e-4, atol=0):
            raise ValueError(f"its coordinate {name} must be evenly spaced")
    return array.transpose(*axes)


def _read_npy(path: Path) -> Any:
    try:
        # Mapped, so that the size is known before anything is allocated. It never unpickles.
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, EOFError, OverflowError):
        raise ValueError(f"{path} is not a whole .npy file of numbers; use numpy.save") from None


def _read_text(path: Path, dimension: int) -> Any:
    """A table of numbers. In one dimension, a line of them, or the columns x and u."""
    import xarray as xr

    header, rows = _cells(path, dimension)
    named = dimension == 1 and "x" in header
    if named and (len(header) != len(rows[0]) or (len(header) != 2 and "u" not in header)):
        raise ValueError(f"{path} has a column x, so it needs a column u, and a name for each")
    columns = list(range(len(rows[0])))
    if named:
        x = header.index("x")
        columns = [x, header.index("u") if "u" in header else 1 - x]
    table = np.empty((len(rows), len(columns)))
    for number, row in enumerate(rows):
        try:
            if len(row) != len(rows[0]):
                raise ValueError(f"it has {len(row)} cells, and the first has {len(rows[0])}")
            table[number] = [float(row[column] or "an empty cell") for column in columns]
        except ValueError as error:
            raise ValueError(
                f"{path} is not a table of numbers: in row {number + 1}, {error}"
            ) from None
    if dimension == 1 and table.shape[1] == 2 and len(table) > 1:
        if not np.isfinite(table).all():
            raise ValueError("it holds NaN or infinite values")
        return xr.DataArray(table[:, 1], {"x": table[:, 0]})
    if dimension > 1 and header:
        raise ValueError(f"{path} has a header; it must hold values alone, with a row for each x")
    return table.squeeze() if dimension == 1 else table


def _cells(path: Path, dimension: int) -> tuple[list[str], list[list[str]]]:
    """Of the last line of words above the numbers, and of each row."""
    try:
        if path.stat().st_size > 8 * MAX_ARRAY_VALUES:
            raise ValueError(f"{path} is too large for text; use numpy.save")
        text = plain_text(decoded(path.read_bytes())).replace('"', "").lower()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    # A spreadsheet's #REF! is no comment.
    lines = [line for line in text.splitlines() if re.search(r"\w", line) and line[:2] != "# "]
    titles = 0
    while titles < len(lines) and not re.search(r"(^|[,;\t]) *([-+.0-9]|nan\b)", lines[titles]):
        titles += 1
    if not (body := "\n".join(lines[titles:])):
        raise ValueError(f"{path} has no numbers")
    header, mark = lines[titles - 1] * bool(titles), next((m for m in ";\t," if m in body), None)
    if mark != "," and "." not in body:
        body = body.replace(",", ".")
    elif (
        dimension == 1
        and not ("." in body or "," in header)
        and body.count(",") == len(lines) - titles > 1
    ):
        raise ValueError(f"in {path} a comma may be a decimal mark; write numbers with a point")
    names, *rows = (
        [cell.strip() for cell in line.split(mark)] for line in [header, *body.splitlines()]
    )
    while all(len(row) > 1 and not row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    return [name for name in names if name], rows


def sampled(
    function: Callable[..., Any], bounds: Bounds, parameters: Collection[str], *, masked: bool
) -> GivenArray:
    """Its error is judged by fourth differences, which a cubic spline cannot follow."""
    given = GivenArray.of(values := _samples(function, bounds, parameters), masked=masked)
    misses = (np.abs(np.diff(values, 4, axis)) / 16 for axis in range(values.ndim))
    error = sum(float(np.nan_to_num(miss).mean()) for miss in misses)
    return dataclasses.replace(given, error=error / (math.sqrt(np.nanmean(values**2)) or 1))


def _samples(function: Callable[..., Any], bounds: Bounds, parameters: Collection[str]) -> Floats:
    """On a fine even grid. Arguments called x, y and z go by name, and any others in that order."""
    if not bounds:
        raise ValueError("a function needs a valid domain")
    axes = [np.linspace(*ends, _SAMPLES[len(bounds) - 1]) for ends in bounds]
    places = dict(zip(SPACE_NAMES, np.meshgrid(*axes, indexing="ij"), strict=False))
    try:
        wanted = [
            p.name for p in inspect.signature(function).parameters.values() if p.default is p.empty
        ]
    except (TypeError, ValueError):
        wanted = []
    if used := set(wanted) & set(parameters):
        raise ValueError(f"a function cannot take the parameter {min(used)}; write an expression")
    try:
        with np.errstate(all="ignore"):
            if wanted and set(wanted) <= set(places) and inspect.isfunction(function):
                found = function(**{name: places[name] for name in wanted})
            else:
                found = function(*places.values())
        return np.broadcast_to(np.asarray(found).astype(float, casting="safe"), places["x"].shape)
    except Exception as error:
        raise ValueError(
            f"it must take NumPy arrays {', '.join(places)}, but {type(error).__name__}: {error}"
        ) from error
