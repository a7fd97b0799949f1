"""Stored states, which have an axis of fields only if there are several."""

from tfspde.spde.arrays import Floats

SECONDS_A_COEFFICIENT = 1e-9
"""What a sum over a state's coefficients takes."""


def by_field(states: Floats, fields: tuple[str, ...]) -> dict[str, Floats]:
    """Each field's coefficients, from stored states whose first axis is the trajectory."""
    if len(fields) == 1:
        return {fields[0]: states}
    return {name: states[:, number] for number, name in enumerate(fields)}
