"""Moving the compiled engine's solution to other values, between two steps.

A jump is added to every state that starts from the data. The other states, and the histories, keep
what the past has left in them, so the future depends smoothly on the jump.
"""

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.solvers.level_program import LevelProgram


def jump(
    program: LevelProgram, works: Floats, rows: Integers, states: Floats, afresh: np.ndarray
) -> None:
    """Give the trajectories in these rows of a batch these stored states.

    Those for which `afresh` is true lose their past, as they must if it is not finite.
    """
    equation = program.problem.equation
    groups, lane_of_row = np.divmod(rows, len(program.places))
    for group, lane in zip(groups[afresh], lane_of_row[afresh], strict=True):
        _clear_lane(program, works[group], lane)

    # Indexing a flat array is several times quicker.
    flat = works.reshape(-1, copy=False)
    places = program.places[lane_of_row].reshape(len(rows), -1) + works.shape[1] * groups[:, None]
    new_parts = states.reshape(len(rows), len(program.stored), -1)
    old_parts = [
        sum(np.ravel(factor) * flat[offset:].take(places) for offset, factor in factors.items())
        for factors in program.stored
    ]
    for key, arrays in program.starts:
        first_part = equation.evolution.data_keys.index(key) * len(equation.fields)
        # Data that are no part of a stored state do not jump.
        for part, offset in zip(range(first_part, len(old_parts)), arrays, strict=False):
            # In this order, a state that is the solution itself gets the new values exactly.
            difference = flat[offset:].take(places) - old_parts[part]
            flat[offset:][places] = new_parts[:, part] + difference


def _clear_lane(program: LevelProgram, work: Floats, lane: int) -> None:
    """Zero one trajectory in all that a step hands on.

    A history has two rows of its first term, the same two of its next term, and so on.
    """
    an_array = program.carried[0]
    lane_of_place = np.arange(an_array.stop - an_array.start) % len(program.places)
    in_lane = (lane_of_place == lane).reshape(-1, 1, 2 * ROW)
    for part in program.carried:
        np.copyto(work[part].reshape(len(in_lane), -1, 2 * ROW), 0, where=in_lane)
