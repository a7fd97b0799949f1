"""From stored states to the solution itself: its values at points, its norms and its distances.

Without boundary values these are sums over the coefficients. With them a state lacks its tail,
which depends on the time: see `lift.py`. Times broadcast against the leading axes of the states.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.model.equation import Equation
from tfspde.spde.model.lift import Lift, Times
from tfspde.spde.space.interface import squared_distance


class FieldsOnPoints:
    """From one level's states and their times to the values of all their parts.

    Args:
        equation: Whose states they are.
        modes: Of the level.
        coordinates: Of the points. They broadcast to the shape of what `on_points` gives.
        on_points: From coefficients to the values of their sum. It serves for noise, and for
            differences of trajectories, which have no tail.
    """

    def __init__(
        self,
        equation: Equation,
        modes: int,
        coordinates: Sequence[Floats],
        on_points: Callable[[Floats], Floats],
    ) -> None:
        self.on_points = on_points
        self._tail = equation.lift.tail(modes, coordinates, on_points) if equation.lift else None
        has_parts = len(equation.stored) > 1
        state_axes = len(equation.space.shape(modes)) + has_parts
        self._first_entry: tuple[Any, ...] = (..., *(0 for _ in range(state_axes)))

    def __call__(self, states: Floats, times: Times) -> Floats:
        return self.with_tail(self.on_points(states), times)

    def with_blow_ups(self, states: Floats, times: Times) -> Floats:
        """The fields of states that may have blown up. Those are +∞ at every point."""
        blown = np.isinf(states[self._first_entry])
        if not blown.any():
            return self(states, times)
        # Infinite coefficients would give NaN, which stands for a point outside the domain.
        finite = states.copy()
        finite[blown] = 0
        fields = self(finite, times)
        fields[blown] = np.inf
        return fields

    def with_tail(self, sums: Floats, times: Times) -> Floats:
        """The fields, from the values that `on_points` gave or from a mean of those."""
        return sums if self._tail is None else sums + self._tail(times)


def fields_on_grid(equation: Equation, modes: int, axes: Sequence[Floats]) -> FieldsOnPoints:
    """On the product of these coordinates along each axis."""
    return FieldsOnPoints(equation, modes, np.ix_(*axes), equation.space.on_grid(modes, axes))


def homogeneous(equation: Equation, modes: int, states: Floats, times: Times) -> Floats:
    """The coefficients of u - w, for which the names of the fields stand in a drift."""
    if equation.lift is None:
        return states
    return states - equation.lift.coefficients(modes, times)


def tail_squares(equation: Equation, modes: int, times: Times) -> Floats:
    """What each part's ‖u‖² has beyond the sum of its squares; shape (*times, parts)."""
    if equation.lift is None:
        return np.zeros((*np.shape(times), len(equation.stored)))
    return equation.lift.tail_squares(modes, equation.lift.amplitudes(times))


class Offset(NamedTuple):
    """What boundary values add to a squared norm. It is then ‖coefficients + shift‖² + tail."""

    shift: Floats | float = 0.0
    tail: float = 0.0

    def of_norms(self, states: Floats) -> Floats:
        """The squared norm of each of some states."""
        flat = self._shifted(states).reshape(len(states), -1)
        return np.vecdot(flat, flat) + self.tail

    def of_distances(self, coarse: Floats, fine: Floats) -> Floats:
        """The squared distance of two levels, for each of some trajectories."""
        return squared_distance(coarse, self._shifted(fine)) + self.tail

    def _shifted(self, states: Floats) -> Floats:
        return states + self.shift if np.ndim(self.shift) else states


NO_OFFSET = Offset()


class ModesAndTime(NamedTuple):
    """Where a state is taken: on which modes, and at which time."""

    modes: int
    time: float


class PartNorm(NamedTuple):
    """How a norm takes one part of a state."""

    homogeneous: bool = False
    """Whether it has a positive power of -Δ or of A, which acts on u - w."""
    has_tail: bool = False
    """Whether it is that of L². Otherwise the tail counts for nothing."""


def norm_offset(
    lift: Lift, parts: Sequence[PartNorm], weights: Floats | float, reading: ModesAndTime
) -> Offset:
    """For states that are multiplied by these weights."""
    shift = -lift.coefficients(*reading) * _by_part(lift, [part.homogeneous for part in parts])
    squares = lift.tail_squares(reading.modes, lift.amplitudes(reading.time))
    return Offset(shift * weights, float(squares @ [part.has_tail for part in parts]))


def distance_offset(
    lift: Lift,
    parts: Sequence[PartNorm],
    weights: Floats | float,
    coarse: ModesAndTime,
    fine: ModesAndTime,
) -> Offset:
    """In the modes that the coarse level lacks, its u has the coefficients of its w."""
    shift = -lift.coefficients(fine.modes, coarse.time)
    shift[lift.space.within(coarse.modes)] = 0
    # The two w differ only if the levels are read at different times.
    change = lift.coefficients(*fine) - lift.coefficients(fine.modes, coarse.time)
    shift -= change * _by_part(lift, [part.homogeneous for part in parts])
    amplitudes = lift.amplitudes(fine.time) - lift.amplitudes(coarse.time)
    squares = lift.tail_squares(fine.modes, amplitudes)
    return Offset(shift * weights, float(squares @ [part.has_tail for part in parts]))


def _by_part(lift: Lift, flags: Sequence[bool]) -> Floats:
    """1 or 0 for each part, to multiply a stored state by."""
    if len(flags) == 1:
        return np.array(float(flags[0]))
    mode_axes = len(lift.space.shape(1))
    return np.array(flags, dtype=float).reshape(-1, *[1] * mode_axes)
