"""Sines and cosines of whole vectors. The C library would take the numbers one by one."""

import math
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.kernels.cache import inlined, inner, on_demand
from tfspde.spde.kernels.simd import (
    ROW,
    constant_row,
    load_row,
    magnitude,
    multiply_add,
    nearest,
    store,
    total,
)

# π in three parts, the first two so short that their multiples up to 2^20 are exact.
_PI_HIGH = math.floor(math.pi * 2**28) / 2**28
_PI_MIDDLE = math.pi - _PI_HIGH
_PI_LOW = math.sin(math.pi)
# Larger angles have too many multiples of π for that, and go to the C library.
_LARGEST_ANGLE = 1e6
# The coefficients of r^21, r^19, ..., r^3 in the sine's series.
_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, 0, -1))


@on_demand
def sines(work: Floats, to: int, source: int, size: int, shift: float) -> None:
    """Put sin(x + shift·π) at `to`, for `size` angles x. `shift` is 0, or 1/2 for cosines."""
    squared_turns = _squared_half_turns(work, source, size)

    # That sum bounds every angle, and 4 is safely more than π.
    if squared_turns < (_LARGEST_ANGLE / 4) ** 2:
        if squared_turns or shift:
            for i in range(0, size, ROW):
                store(work, to + i, _reduced(load_row(work, source + i), shift))
            source = to
        for i in range(0, size, ROW):
            store(work, to + i, _small_sine(load_row(work, source + i)))
        return

    # The small angles must still get the very same values, as they may be other trajectories'.
    for i in range(size):
        x = work[source + i]
        if abs(x) < _LARGEST_ANGLE:
            work[to + i] = total(_small_sine(_reduced(constant_row(x), shift))) / ROW
        elif shift:
            work[to + i] = np.cos(x)
        else:
            work[to + i] = np.sin(x)


@inner
def _squared_half_turns(work: Floats, source: int, size: int) -> float:
    """The sum of the squares of the angles' nearest multiples of π. NaN if any angle is."""
    sums = constant_row(0.0)
    for i in range(0, size, ROW):
        half_turns = nearest(load_row(work, source + i) * constant_row(1 / math.pi))
        sums = multiply_add(half_turns, half_turns, sums)
    return total(sums)


@inlined
def _reduced(x: Any, shift: float) -> Any:
    """The r between -π/2 and π/2 with sin(r) = sin(x + shift·π), for |x| < 1e6."""
    half_turns = nearest(multiply_add(x, constant_row(1 / math.pi), constant_row(shift)))
    back = constant_row(shift) - half_turns
    r = multiply_add(back, constant_row(_PI_HIGH), x)
    r = multiply_add(back, constant_row(_PI_MIDDLE), r)
    r = multiply_add(back, constant_row(_PI_LOW), r)

    # Each half turn changes the sign.
    whole_turns = nearest(half_turns * constant_row(0.5))
    odd = magnitude(multiply_add(whole_turns, constant_row(-2.0), half_turns))
    sign = multiply_add(odd, constant_row(-2.0), constant_row(1.0))
    return r * sign


@inlined
def _small_sine(r: Any) -> Any:
    """Taylor's series, good to rounding up to π/2.

    Horner's rule takes every second term, in two chains that the processor runs side by side.
    """
    square = r * r
    fourth = square * square
    higher = constant_row(_SERIES[0])
    lower = constant_row(_SERIES[1])
    for n in range(2, len(_SERIES), 2):
        higher = multiply_add(higher, fourth, constant_row(_SERIES[n]))
        lower = multiply_add(lower, fourth, constant_row(_SERIES[n + 1]))
    return multiply_add(multiply_add(higher, square, lower), square * r, r)
