"""The levels of a box whose axes have different numbers of modes.

Such a level still goes by one number, its `modes`: the count along the *leading axis*. Of the axes
that the levels refine, or of all if there is one level, that is the first with the most modes.
"""

import math
from collections.abc import Sequence

import numpy as np

Shape = tuple[int, ...]
"""The modes along each axis."""

# An axis grows as if it had at least so many modes. A symmetric solution uses every second mode
# only, and this lets each finer level of the checks add two or more.
_LEAST_TO_GROW_FROM = 5


def leading_axis(shapes: Sequence[Shape]) -> int:
    coarsest = shapes[0]
    finest = shapes[-1]
    axes = range(len(finest))
    refined = [axis for axis in axes if coarsest[axis] < finest[axis]]
    return max(refined or axes, key=finest.__getitem__)


def level_modes(shapes: Sequence[Shape]) -> tuple[int, ...]:
    """The number that each of these levels goes by."""
    axis = leading_axis(shapes)
    return tuple(shape[axis] for shape in shapes)


def shape_for(modes: int, shapes: Sequence[Shape], periodic: Sequence[bool]) -> Shape:
    """The level with any number of `modes`, which holds all those with fewer.

    Beyond the finest of `shapes` every axis grows, even one that they do not refine, so that the
    checks see the bias from all.
    """
    known = level_modes(shapes)
    if modes in known:
        return shapes[known.index(modes)]
    counts = []
    for axis, along_axis in enumerate(zip(*shapes, strict=True)):
        if axis == leading_axis(shapes):
            counts.append(modes)
        elif modes < known[-1]:
            counts.append(math.ceil(np.interp(modes, (0, *known), (0, *along_axis))))
        else:
            counts.append(_grown(along_axis[-1], modes / known[-1], periodic[axis]))
    return tuple(counts)


def _grown(count: int, ratio: float, periodic: bool) -> int:
    grown = count + math.ceil((ratio - 1) * max(count, _LEAST_TO_GROW_FROM))
    # On a circle, an odd count holds each wave's cosine together with its sine.
    return grown + 1 if periodic and grown % 2 == 0 else grown
