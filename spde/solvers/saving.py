"""The form in which stepping is saved: plain arrays under names, which hold no code."""

from collections.abc import Mapping

import numpy as np

Saved = dict[str, np.ndarray]
"""The names of a part's arrays begin with the name of the part and a dot."""


class MisfitError(ValueError):
    """What was saved does not fit what it is to be put back into."""


def under(part: str, saved: Mapping[str, np.ndarray]) -> Saved:
    """The arrays of a part, as the whole holds them."""
    return {f"{part}.{name}": array for name, array in saved.items()}


def part_of(saved: Mapping[str, np.ndarray], part: str) -> Saved:
    """Undoes `under`."""
    prefix = f"{part}."
    return {
        name.removeprefix(prefix): array for name, array in saved.items() if name.startswith(prefix)
    }


def put_back(saved: Mapping[str, np.ndarray], arrays: Mapping[str, np.ndarray]) -> None:
    """Fill each of `arrays` with what was saved under its name."""
    for name, array in arrays.items():
        if name not in saved or saved[name].shape != array.shape:
            raise MisfitError(f"no array {name} of the shape {array.shape} was saved")
        array[...] = saved[name]
