"""Moving the compiled engine's solution to other values, between two steps.

A jump is added to every state that starts from the data. The other states, and the histories, keep
what the past has left in them, so the future depends smoothly on the jump.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.solvers.level_program import LevelProgram


class _Target(NamedTuple):
    """An array that jumps. It becomes the new values of a part, plus some of the old arrays."""

    offset: int
    part: int
    """Of a stored state."""
    excess: dict[int, Floats]
    """The offsets and the factors of the sum by which it exceeds that part."""


class Jumps:
    """Gives the trajectories of a batch other stored states, in their work arrays."""

    def __init__(self, program: LevelProgram, works: Floats) -> None:
        self._program = program
        self._works = works
        # Indexing a flat array is several times quicker.
        self._flat = works.reshape(-1, copy=False)
        in_a_group = program.places.reshape(len(program.places), -1)
        group_starts = works.shape[1] * np.arange(len(works))
        self._places = np.add.outer(group_starts, in_a_group).reshape(-1, in_a_group.shape[1])
        self._targets = list(_targets(program))

    def forget(self, rows: Integers) -> None:
        """Take their past from these trajectories, as must be done if it is not finite."""
        for row in rows.tolist():
            group, lane = divmod(row, len(self._program.places))
            _clear_lane(self._program, self._works[group], lane)

    def assign(self, rows: Integers, states: Floats) -> None:
        places = self._places.take(rows, axis=0)
        parts = states.reshape(len(rows), len(self._program.stored), -1)
        # All are worked out from the old arrays before any is changed.
        new_arrays = []
        for target in self._targets:
            values = parts[:, target.part]
            for offset, factor in target.excess.items():
                values = values + factor * self._flat[offset:].take(places)
            new_arrays.append(values)
        for target, values in zip(self._targets, new_arrays, strict=True):
            self._flat[target.offset :][places] = values


def _targets(program: LevelProgram) -> Iterator[_Target]:
    """An array's own term cancels from its excess, so that huge old values leave no rounding."""
    equation = program.problem.equation
    for key, arrays in program.starts:
        first_part = equation.evolution.data_keys.index(key) * len(equation.fields)
        # Data that are no part of a stored state do not jump.
        for part, offset in zip(range(first_part, len(program.stored)), arrays, strict=False):
            factors = {term: -np.ravel(factor) for term, factor in program.stored[part].items()}
            factors[offset] = factors.get(offset, np.zeros(1)) + 1
            excess = {term: factor for term, factor in factors.items() if factor.any()}
            yield _Target(offset, part, excess)


def _clear_lane(program: LevelProgram, work: Floats, lane: int) -> None:
    """Zero one trajectory in all that a step hands on.

    A history has two rows of its first term, the same two of its next term, and so on.
    """
    an_array = program.carried[0]
    lane_of_place = np.arange(an_array.stop - an_array.start) % len(program.places)
    in_lane = (lane_of_place == lane).reshape(-1, 1, 2 * ROW)
    for part in program.carried:
        np.copyto(work[part].reshape(len(in_lane), -1, 2 * ROW), 0, where=in_lane)
