"""The labelled arrays that a `Simulation` gives and takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.query.fields import real_numbers
from tfspde.pipeline.study.coordinates import grid_coordinates
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.variables import as_tuples
from tfspde.spde.arrays import Floats
from tfspde.spde.model.solution import fields_on_grid

if TYPE_CHECKING:
    import xarray as xr

# A private method of xarray's Dataset, which a later release may lack.
_QUICK_COPY = "_replace"


class FieldGrid:
    """From the states of an ensemble to its labelled fields on one grid."""

    def __init__(self, study: Study, indices: Sequence[int], axes: Mapping[str, Floats]) -> None:
        import xarray as xr

        problems = [study_case.problem for study_case in study_cases(study)]
        modes = problems[0].modes
        points = list(axes.values())
        self._on_grids = [fields_on_grid(problem.equation, modes, points) for problem in problems]
        self._names = study.field_names
        self._by_case = len(problems), len(indices), *problems[0].state_shape(modes)
        self._shape = (*study.shape, len(indices), *map(len, points))

        blank = (*study.swept, "trajectory", *axes), np.broadcast_to(0.0, self._shape)
        coordinates = as_tuples(grid_coordinates(study))
        coordinates |= {"trajectory": list(indices), **axes, "time": 0.0}
        self._template = xr.Dataset(dict.fromkeys(self._names, blank), coordinates)

    def fields(self, states: Floats, time: float) -> xr.Dataset:
        import xarray as xr

        values = self._values(states, time)
        arrays = {name: values[:, :, n].reshape(self._shape) for n, name in enumerate(self._names)}
        # Every public way to a Dataset copies or builds its indexes, which takes most of a cycle.
        with_variables = getattr(self._template, _QUICK_COPY, None)
        if with_variables is None:
            return self._template.copy(data=arrays).assign_coords(time=time)
        variables = dict(self._template.variables)
        for name, array in (arrays | {"time": np.array(time)}).items():
            variables[name] = xr.Variable(variables[name].dims, array, fastpath=True)
        fields: xr.Dataset = with_variables(variables)
        return fields

    def _values(self, states: Floats, time: float) -> Floats:
        """Shape (cases, trajectories, fields, points)."""
        cases, trajectories, *_ = self._by_case
        by_case = states.reshape(self._by_case)
        values = [
            on_grid.with_blow_ups(of_case, time)
            for on_grid, of_case in zip(self._on_grids, by_case, strict=True)
        ]
        return np.array(values).reshape(cases, trajectories, len(self._names), -1)


def assigned_values(given: Any, template: xr.DataArray) -> Floats:
    """What is assigned to the coefficients, in the shape of this array of them."""
    is_labelled = hasattr(given, "dims") and hasattr(given, "variable")
    numbers = real_numbers(_in_order(given, template) if is_labelled else given)
    if numbers is None:
        raise InputError(
            f"coefficients must be an array of real numbers, which this {type(given).__name__} "
            "is not"
        )
    if numbers.shape == template.shape:
        return numbers
    try:
        return np.broadcast_to(numbers, template.shape)
    except ValueError:
        raise InputError(
            f"coefficients: the shape {numbers.shape} does not fit {dict(template.sizes)}"
        ) from None


def _in_order(given: xr.DataArray, template: xr.DataArray) -> np.ndarray:
    """With the template's dimensions, of which those that it lacks have the length 1."""
    for dimension in given.dims:
        if dimension not in template.dims:
            raise InputError(
                f"coefficients have the dimensions {template.dims}, and no {dimension}; values at "
                "points cannot be assigned"
            )
        # Trajectories go by their place, so that some can be copied over others.
        labels = given.coords.variables.get(dimension)
        if dimension == "trajectory" or labels is None:
            continue
        expected = template.coords.variables[dimension]
        if labels is not expected and not np.array_equal(labels.values, expected.values):
            raise InputError(
                f"coefficients: the labels of {dimension} must be those of the simulation's own, "
                "all of them and in that order; to change a part, assign to coefficients.loc[...]"
            )
    if given.dims == template.dims:
        return given.values
    return given.variable.set_dims(template.dims).values
