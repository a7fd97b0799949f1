"""How far the final states of two levels are apart, trajectory by trajectory."""

import numpy as np
import xarray as xr

from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.query.reader import Reader
from tfspde.pipeline.store.chunks import FINAL_STATE
from tfspde.pipeline.study.coordinates import state_axes
from tfspde.pipeline.study.model import Study
from tfspde.spde.arrays import Floats


def difference(reader: Reader, first: int, second: int) -> xr.DataArray:
    """The second level's coefficients minus the first's.

    In a mode that a level lacks it has 0, or the coefficient of the w of its boundary values.
    """
    gaps = _stored_difference(reader, first, second)
    if not reader.study.has_boundary_values:
        return gaps
    shifts, _ = _offsets(reader, first, second, None)
    return gaps + shifts


def _stored_difference(reader: Reader, first: int, second: int) -> xr.DataArray:
    first_states = reader.lazy(first, FINAL_STATE)
    second_states = reader.lazy(second, FINAL_STATE)
    with_more_modes = first_states if reader.modes(first) >= reader.modes(second) else second_states
    first_states, second_states = xr.align(
        first_states, second_states, join="outer", fill_value=0.0
    )
    return (second_states - first_states).assign_coords(with_more_modes.coords).rename("difference")


def distance(reader: Reader, first: int, second: int, norm: Norm) -> xr.DataArray:
    """The norm of the difference between two levels."""
    coefficients = _stored_difference(reader, first, second)
    weights = _weights(reader.study, max(reader.modes(first), reader.modes(second)), norm)
    if weights is not None:
        coefficients = coefficients * weights
    tails: Floats | float = 0.0
    if reader.study.has_boundary_values:
        shifts, tails = _offsets(reader, first, second, norm)
        coefficients = coefficients + shifts
    mode_axes = tuple(state_axes(reader.study, 1))
    squared_norm = (coefficients**2).sum(mode_axes, skipna=False) + tails
    return (squared_norm**0.5).rename("distance")


def _offsets(reader: Reader, first: int, second: int, norm: Norm | None) -> tuple[Floats, Floats]:
    """Each case's `Offset`, with an axis for the trajectories. With no norm, it is unweighted."""
    study = reader.study
    coarse, fine = sorted(map(reader.level_index, (first, second)))
    sign = 1 if fine == reader.level_index(second) else -1
    state_shape = tuple(len(labels) for labels in state_axes(study, reader.modes(fine)).values())
    shifts = np.zeros((len(study.cases), *state_shape))
    tails = np.zeros(len(study.cases))
    for case in range(len(study.cases)):
        offset = (norm or L2).offset(study, case, fine, coarse, weighted=norm is not None)
        shifts[case] = sign * offset.shift
        tails[case] = offset.tail
    any_trajectory = 1
    shape = (*study.shape, any_trajectory)
    return shifts.reshape(*shape, *state_shape), tails.reshape(shape)


def _weights(study: Study, modes: int, norm: Norm) -> Floats | None:
    """The factors of the coefficients in a norm, or None if all are 1."""
    if not norm.energy:
        return norm.weights(study, modes)
    # The energy depends on the operator, and so on the case.
    by_case = np.array([norm.weights(study, modes, case) for case in range(len(study.cases))])
    any_trajectory = 1
    return by_case.reshape(*study.shape, any_trajectory, *by_case.shape[1:])
