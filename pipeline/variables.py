"""Labelled arrays. The command line prints from these, since importing xarray takes a second."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray as xr


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray


@dataclass(frozen=True)
class Results:
    variables: dict[str, Variable]
    coordinates: dict[str, Variable]
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> Results:
        def plain(arrays: Mapping[Any, Any]) -> dict[str, Variable]:
            return {name: Variable(array.dims, array.values) for name, array in arrays.items()}

        return cls(plain(dataset.data_vars), plain(dataset.coords), dataset.attrs)

    def to_xarray(self) -> xr.Dataset:
        import xarray as xr

        return xr.Dataset(as_tuples(self.variables), as_tuples(self.coordinates), dict(self.attrs))

    def size(self, dimension: str) -> int:
        return len(self.coordinates[dimension].values)


def as_tuples(variables: Mapping[str, Variable]) -> dict[str, Any]:
    """In the form that xarray's constructors take."""
    return {name: tuple(variable) for name, variable in variables.items()}


def value_text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def settings_text(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value_text(value)}" for name, value in settings.items())
