"""The loop that evaluates an expression on a panel, from a list of vector instructions.

It is compiled once and serves every expression, so no code is generated from a study.
"""

import math
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner
from tfspde.spde.kernels.simd import (
    constant,
    entry,
    load,
    magnitude,
    multiply_add,
    nearest,
    spread,
    square_root,
    store,
    total,
)

BLOCK = 256
"""The length of a register."""
OPERATIONS = (
    *("+", "*", "/", "whole power", "sqrt", "abs", "sin", "cos", "tan", "asin", "acos"),
    *("atan", "sinh", "cosh", "tanh", "exp", "log", "sign", "min", "max", "finite"),
    *("erf", "floor", "gate", "^"),
)
_ADD, _MULTIPLY, _DIVIDE, _WHOLE_POWER, _SQRT, _ABS, _SIN, _COS, _TAN = range(9)
_ASIN, _ACOS, _ATAN, _SINH, _COSH, _TANH, _EXP, _LOG, _SIGN, _MIN, _MAX, _FINITE = range(9, 21)
_ERF, _FLOOR, _GATE = range(21, 24)

PANEL, GRID, REGISTER = range(3)
"""An operand: the panel at hand, its part of a whole grid, or one block."""

# π in three parts, the first two so short that their multiples up to 2^20 are exact.
_PI_HIGH = math.floor(math.pi * 2**28) / 2**28
_PI_MIDDLE = math.pi - _PI_HIGH
_PI_LOW = math.sin(math.pi)
_SINE_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, 0, -1))
_LARGEST_ANGLE = 1e6


@inner
def pointwise(work: Floats, indices: Integers, at: int, count: int, size: int, shift: int) -> None:
    """An instruction is its operation, the offset and kind of the result and of two operands, and
    the offset of four numbers. A sum or a product takes p·a + q and r·b + s for its operands."""
    for start in range(0, size, BLOCK):
        for own in range(at, at + 8 * count, 8):
            to = _address(indices, own + 1, start, shift)
            a, b = (
                _address(indices, own + 3, start, shift),
                _address(indices, own + 5, start, shift),
            )
            length = min(BLOCK, size - start)
            _instruction(work, entry(indices, own), to, a, b, entry(indices, own + 7), length)


@inlined
def _address(indices: Integers, at: int, start: int, shift: int) -> int:
    kind = entry(indices, at + 1)
    return entry(indices, at) + start * (kind <= GRID) + shift * (kind == GRID)


@inlined
def _instruction(
    work: Floats, operation: int, to: int, a: int, b: int, numbers: int, size: int
) -> None:
    p, q = spread(work, numbers), spread(work, numbers + 1)
    r, s = spread(work, numbers + 2), spread(work, numbers + 3)
    if operation == _ADD:
        for i in range(0, size, 8):
            for half in range(2):
                j = i + 4 * half
                store(
                    work,
                    to + j,
                    multiply_add(load(work, a + j), p, multiply_add(load(work, b + j), r, q + s)),
                )
    elif operation == _MULTIPLY:
        for i in range(0, size, 8):
            for half in range(2):
                j = i + 4 * half
                store(
                    work,
                    to + j,
                    multiply_add(load(work, a + j), p, q) * multiply_add(load(work, b + j), r, s),
                )
    elif operation == _DIVIDE:
        for i in range(0, size, 4):
            store(work, to + i, load(work, a + i) / load(work, b + i))
    elif operation == _WHOLE_POWER:
        _whole_power(work, to, a, int(work[b]), size)
    elif operation <= _ABS:
        for i in range(0, size, 4):
            x = load(work, a + i)
            store(work, to + i, square_root(x) if operation == _SQRT else magnitude(x))
    elif operation <= _COS:
        _sines(work, operation, to, a, size)
    else:
        for i in range(size):
            work[to + i] = _scalar(operation, work[a + i], work[b + i])


@inner
def _sines(work: Floats, operation: int, to: int, a: int, size: int) -> None:
    shift, turns = 0.5 * (operation == _COS), _squared_turns(work, a, size)
    if turns < (_LARGEST_ANGLE / 4) ** 2:
        if turns or shift:
            for i in range(0, size, 4):
                store(work, to + i, _reduced(load(work, a + i), shift))
            a = to
        for i in range(0, size, 4):
            store(work, to + i, _sine(load(work, a + i)))
        return
    # The small angles must still get the very same values, as they may be other trajectories'.
    for i in range(size):
        x = work[a + i]
        small = total(_sine(_reduced(constant(x), shift))) / 4
        work[to + i] = small if abs(x) < _LARGEST_ANGLE else _scalar(operation, x, x)


@inner
def _whole_power(work: Floats, to: int, a: int, power: int, size: int) -> None:
    for i in range(0, size, 4):
        x = load(work, a + i)
        square = x * x
        result = square * x if power & 1 else square
        if power >= 4:
            for _ in range(power // 2 - 1):
                result = result * square
        store(work, to + i, result)


@inner
def _squared_turns(work: Floats, a: int, size: int) -> float:
    """The sum of the squares of the angles' whole multiples of π."""
    even = odd = constant(0.0)
    for i in range(0, size, 8):
        x = nearest(load(work, a + i) * constant(1 / math.pi))
        y = nearest(load(work, a + i + 4) * constant(1 / math.pi))
        even, odd = multiply_add(x, x, even), multiply_add(y, y, odd)
    return total(even + odd)


@inlined
def _reduced(x: Any, shift: float) -> Any:
    """The r between -π/2 and π/2 with sin(r) = sin(x + shift·π), for |x| < 1e6."""
    turns = nearest(multiply_add(x, constant(1 / math.pi), constant(shift)))
    back = constant(shift) - turns
    r = multiply_add(back, constant(_PI_HIGH), x)
    r = multiply_add(back, constant(_PI_MIDDLE), r)
    r = multiply_add(back, constant(_PI_LOW), r)
    odd = magnitude(multiply_add(nearest(turns * constant(0.5)), constant(-2.0), turns))
    return r * multiply_add(odd, constant(-2.0), constant(1.0))


@inlined
def _sine(r: Any) -> Any:
    """Taylor's series, good to rounding up to π/2, as two chains that can run side by side."""
    square = r * r
    fourth, odd, even = square * square, constant(_SINE_SERIES[0]), constant(_SINE_SERIES[1])
    for n in range(2, len(_SINE_SERIES), 2):
        odd = multiply_add(odd, fourth, constant(_SINE_SERIES[n]))
        even = multiply_add(even, fourth, constant(_SINE_SERIES[n + 1]))
    return multiply_add(multiply_add(odd, square, even), square * r, r)


@inner
def _scalar(operation: int, x: float, y: float) -> float:
    if operation == _EXP:
        return np.exp(x)
    if operation == _TANH:
        return np.tanh(x)
    if operation == _FINITE:
        return x if np.isfinite(x) else 0.0
    if operation == _SIN:
        return np.sin(x)
    if operation == _COS:
        return np.cos(x)
    if operation == _TAN:
        return np.tan(x)
    if operation == _ASIN:
        return np.arcsin(x)
    if operation == _ACOS:
        return np.arccos(x)
    if operation == _ATAN:
        return np.arctan(x)
    if operation == _SINH:
        return np.sinh(x)
    if operation == _COSH:
        return np.cosh(x)
    if operation == _LOG:
        return np.log(x)
    if operation == _SIGN:
        return np.sign(x)
    if operation == _MIN:
        return np.minimum(x, y)
    if operation == _MAX:
        return np.maximum(x, y)
    if operation == _ERF:
        return math.erf(x)
    if operation == _FLOOR:
        return np.floor(x)
    if operation == _GATE:
        return 0.0 if x == 0 else x * y
    return np.power(x, y)
