"""An array that a study was given, and the digest by which a store knows it."""

import dataclasses
import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tfspde.pipeline.study.arrays.binary import read_netcdf, read_npy
from tfspde.pipeline.study.arrays.even_grid import on_even_grid
from tfspde.pipeline.study.arrays.gridded import Gridded, Target, check_size
from tfspde.pipeline.study.arrays.labelled import from_memory
from tfspde.pipeline.study.arrays.layouts import gridded_from
from tfspde.pipeline.study.arrays.text import read_table
from tfspde.spde.arrays import Floats
from tfspde.spde.space.interface import Bounds

_TABLE_FILES = (".csv", ".tsv", ".txt", ".dat")
_NETCDF_FILES = (".nc", ".nc4")
_COMPRESSED_FILES = (".gz", ".bz2", ".xz", ".zip")
_UNREAD_FILES = (".xlsx", ".xls", ".ods", ".npz", ".mat", ".h5", ".parquet")
ARRAY_FILES = (".npy", *_TABLE_FILES, *_NETCDF_FILES, *_COMPRESSED_FILES, *_UNREAD_FILES)
"""The endings that tell a file's name from an expression."""


@dataclass(frozen=True)
class GivenArray:
    """Coefficients, or values on an even grid that includes both ends of every side."""

    name: str = dataclasses.field(compare=False)
    digest: str
    values: Floats | None = dataclasses.field(default=None, compare=False, repr=False)
    """None in a study read from a store."""
    spans: Mapping[str, tuple[float, float]] = dataclasses.field(
        default_factory=dict, compare=False, repr=False
    )
    """The ends of the grid, along the axes that came with coordinates."""
    error: float = dataclasses.field(default=0.0, compare=False, repr=False)
    """About how far the spline through the values is from what was given, relative to its norm."""

    @classmethod
    def of(
        cls,
        source: Any,
        folder: Path = Path(),
        axes: Sequence[str] = (),
        *,
        masked: bool = False,
        bounds: Bounds = (),
        periodic: Collection[str] = (),
        field: str = "u",
    ) -> "GivenArray":
        """From an array of NumPy, pandas or xarray, or a file's path. Raises ValueError.

        Args:
            source: The array, or a path that is relative to `folder`.
            axes: The names of the axes, in the order that the result has.
            masked: Whether it may hold NaN, for points outside a domain.
            bounds: The ends of each side, for values. Left out for coefficients.
            periodic: The names of the periodic axes.
            field: The column or variable to take, where a file has several.
        """
        target = Target(tuple(axes), field, bounds, frozenset(periodic), masked)
        name = "initial.npy"
        if isinstance(source, str | Path):
            name = str(source)
            gridded = _read_file(folder / Path(source).expanduser(), target)
        else:
            gridded = from_memory(source, target)

        checked = Gridded(_real_numbers(gridded.values, masked), gridded.coordinates)
        moved, error = on_even_grid(checked, target)
        values = np.asarray(moved, dtype="<f8", order="C")
        # NaN has many bit patterns, and the digest must not tell them apart.
        values[np.isnan(values)] = np.nan
        return cls(name, array_digest(values), values, _spans(gridded, target), error)


def array_digest(values: Floats) -> str:
    return hashlib.sha256(str(values.shape).encode() + values.tobytes()).hexdigest()[:32]


def _read_file(path: Path, target: Target) -> Gridded:
    ending = path.suffix.lower()
    if ending in _COMPRESSED_FILES:
        raise ValueError("it is compressed; unpack it first")
    if ending in _UNREAD_FILES:
        raise ValueError(f"files of the kind {ending} are not read; save it as .csv, .npy or .nc")
    try:
        if ending in _TABLE_FILES:
            return gridded_from(read_table(path, len(target.axes)), target)
        if ending in _NETCDF_FILES:
            return read_netcdf(path, target)
        return read_npy(path, target)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def _real_numbers(array: np.ndarray, masked: bool) -> Floats:
    """A copy in float64, if it is fit to be initial data."""
    if array.dtype.kind not in "fiub" or not array.size:
        raise ValueError(f"it must hold real numbers, not {array.size} of type {array.dtype}")
    check_size(array.size)
    values = np.array(array, dtype=float)
    is_missing = np.isnan(values)
    too_many_missing = is_missing.all() if masked else is_missing.any()
    if too_many_missing or np.isinf(values).any():
        raise ValueError("it holds NaN or infinite values")
    return values


def _spans(gridded: Gridded, target: Target) -> dict[str, tuple[float, float]]:
    spans = {}
    for axis, points in gridded.coordinates.items():
        if target.bounds:
            spans[axis] = target.bounds[target.axes.index(axis)]
        else:
            spans[axis] = (float(points.min()), float(points.max()))
    return spans
