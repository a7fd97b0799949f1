"""How far the final states of two levels are apart, trajectory by trajectory."""

import numpy as np
import xarray as xr

from tfspde.pipeline.analysis.norms import Norm
from tfspde.pipeline.query.reader import Reader
from tfspde.pipeline.store.chunks import FINAL_STATE
from tfspde.pipeline.study.coordinates import state_axes
from tfspde.pipeline.study.model import Study
from tfspde.spde.arrays import Floats


def difference(reader: Reader, first: int, second: int) -> xr.DataArray:
    """The second level's coefficients minus the first's. A mode that a level lacks is 0 there."""
    first_states = reader.lazy(first, FINAL_STATE)
    second_states = reader.lazy(second, FINAL_STATE)
    with_more_modes = first_states if reader.modes(first) >= reader.modes(second) else second_states
    first_states, second_states = xr.align(
        first_states, second_states, join="outer", fill_value=0.0
    )
    return (second_states - first_states).assign_coords(with_more_modes.coords).rename("difference")


def distance(reader: Reader, first: int, second: int, norm: Norm) -> xr.DataArray:
    """The norm of the difference between two levels."""
    coefficients = difference(reader, first, second)
    weights = _weights(reader.study, max(reader.modes(first), reader.modes(second)), norm)
    if weights is not None:
        coefficients = coefficients * weights
    mode_axes = tuple(state_axes(reader.study, 1))
    squared_norm = (coefficients**2).sum(mode_axes, skipna=False)
    return (squared_norm**0.5).rename("distance")


def _weights(study: Study, modes: int, norm: Norm) -> Floats | None:
    """The factors of the coefficients in a norm, or None if all are 1."""
    if not norm.energy:
        return norm.weights(study, modes)
    # The energy depends on the operator, and so on the case.
    by_case = np.array([norm.weights(study, modes, case) for case in range(len(study.cases))])
    any_trajectory = 1
    return by_case.reshape(*study.shape, any_trajectory, *by_case.shape[1:])
