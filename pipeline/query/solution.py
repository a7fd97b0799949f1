"""The solution in space, from its stored coefficients: at a point, on a grid, and by mode."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.query.fields import Points, real_numbers
from tfspde.pipeline.query.reader import Reader, Times, When
from tfspde.pipeline.study import values
from tfspde.pipeline.study.model import Study
from tfspde.spde.arrays import Floats


def point_values(reader: Reader, point: Sequence[float], level: int, time: Times) -> xr.DataArray:
    """Every trajectory's value at one point, lazily."""
    space = reader.study.space
    coordinates = _checked_point(reader.study, point)
    when = reader.when(time)
    states = reader.lazy(level, when.array)
    if when.place:
        states = states.isel(time=when.place[0])
    basis = space.at_point(reader.modes(level), coordinates)
    mode_axes = tuple(space.coordinates(1))
    sums = (states * basis).sum(mode_axes, skipna=False).rename("u")
    if not reader.study.has_boundary_values:
        return sums

    def on_point(coefficients: Floats) -> Floats:
        return np.tensordot(coefficients, basis, basis.ndim)

    zeros = [np.zeros(()) for _ in reader.study.cases]
    tails = reader.with_tails(zeros, level, when, list(map(np.array, coordinates)), on_point)
    return sums + reader.labelled("u", tails, reader.leading_axes(when)).variable


def field(reader: Reader, trajectory: int, level: int, points: Points, time: Times) -> xr.DataArray:
    """One trajectory on a grid."""
    when = reader.when(time)
    axes, on_grid = _grid(reader, level, points, when)
    cases = [on_grid(state) for state in reader.states_of(trajectory, level, when)]
    cases = reader.with_tails(cases, level, when, np.ix_(*axes.values()), on_grid)
    return reader.labelled("u", cases, reader.leading_axes(when) | axes)


def statistics(reader: Reader, level: int, points: Points, time: Times) -> xr.Dataset:
    """The mean, the variance and the mean's standard error on a grid."""
    when = reader.when(time)
    axes, on_grid = _grid(reader, level, points, when)
    grid_size = math.prod(len(axis) for axis in axes.values())
    moments = reader.moments(level, when, on_grid, grid_size)
    means = [case.mean for case in moments]
    by_name = {
        "mean": reader.with_tails(means, level, when, np.ix_(*axes.values()), on_grid),
        "variance": [case.covariance for case in moments],
        "mean_se": [np.sqrt(case.covariance / case.count) for case in moments],
    }
    all_axes = reader.leading_axes(when) | axes
    return xr.Dataset(
        {name: reader.labelled(name, cases, all_axes, moments) for name, cases in by_name.items()}
    )


def spectrum(reader: Reader, level: int, time: Times) -> xr.DataArray:
    """The mean square of each coefficient, with the mode's eigenvalue as a coordinate."""
    when = reader.when(time)
    space = reader.study.space
    modes = reader.modes(level)
    moments = reader.moments(level, when, np.square, math.prod(space.shape(modes)))
    mode_axes = space.coordinates(modes)
    means = [case.mean for case in moments]
    energy = reader.labelled("energy", means, reader.leading_axes(when) | mode_axes, moments)
    return energy.assign_coords(eigenvalue=(tuple(mode_axes), space.eigenvalues(modes)))


def _checked_point(study: Study, point: Sequence[float]) -> tuple[float, ...]:
    dimension = study.space.dimension
    coordinates = real_numbers(point)
    if coordinates is None or coordinates.size != dimension:
        raise InputError(
            f"point = {values.shown(values.plain(point))} must be one point, with {dimension} "
            "coordinate(s); for several, ask for each in turn, or use field with points"
        )
    row = coordinates.reshape(1, dimension)
    if not np.isfinite(row).all() or not study.space.contains(row)[0]:
        raise InputError(f"{row[0].tolist()} is not a point of the {study.place}")
    return tuple(row[0].tolist())


def _grid(
    reader: Reader, level: int, points: Points, when: When
) -> tuple[dict[str, Floats], Callable[[Floats], Floats]]:
    """A grid's coordinates, and the function from a level's coefficients to the values on it."""
    axes = reader.space_axes(level, points, when.count_of_times)
    return axes, reader.study.space.on_grid(reader.modes(level), list(axes.values()))
