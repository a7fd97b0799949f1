"""The loop that evaluates an expression at the points of a panel.

It is compiled once and serves every expression, so no code is generated from a study. An
expression is a list of *formulas*, each of which applies one `Function`. For u - u^3:

    r  ← whole_power(u, 3)
    to ← (1·u + 0) + (-1·r + 0)

The whole list is run on `BLOCK` numbers before the next are begun. So results along the way stay
in *registers* of that length, in the processor's first cache, and choosing the function costs
little beside applying it.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.kernels.cache import inlined, inner, on_demand
from tfspde.spde.kernels.simd import (
    ROW,
    entry,
    load_row,
    magnitude,
    multiply_add,
    spread_row,
    square_root,
    store,
)
from tfspde.spde.kernels.sines import sines

BLOCK = 256
"""The length of a register."""


class Function(IntEnum):
    """What a formula can apply.

    A function of the grammar is found here by its name in capitals. A new one needs a member
    here, and a branch in `_one_by_one`.
    """

    ADD = 0
    MULTIPLY = 1
    DIVIDE = 2
    WHOLE_POWER = 3
    SQRT = 4
    ABS = 5
    SIN = 6
    COS = 7
    TAN = 8
    ASIN = 9
    ACOS = 10
    ATAN = 11
    SINH = 12
    COSH = 13
    TANH = 14
    EXP = 15
    LOG = 16
    SIGN = 17
    MIN = 18
    MAX = 19
    FINITE = 20
    ERF = 21
    FLOOR = 22
    GATE = 23
    POWER = 24


# The kinds of operand. They differ in where the next block of numbers lies.
PANEL = 0
"""The panel at hand, whose blocks follow each other."""
GRID = 1
"""Fixed values on the whole grid, of which the panel at hand is a part."""
REGISTER = 2
"""One block, which is used again and again."""


class Formula(NamedTuple):
    """to ← function(a, b), as it stands among the indices. A function of one argument ignores b."""

    function: int
    to: int
    to_kind: int
    a: int
    a_kind: int
    b: int
    b_kind: int
    numbers: int
    """The offset of p, q, r and s. A sum or a product takes p·a + q and r·b + s for a and b."""


FORMULA_LENGTH = len(Formula._fields)


@on_demand
def pointwise(work: Floats, indices: Integers, at: int, count: int, size: int, shift: int) -> None:
    """Run the `count` formulas from `at` on `size` numbers, which lie at `shift` in the grid."""
    for start in range(0, size, BLOCK):
        length = min(BLOCK, size - start)
        for formula in range(at, at + FORMULA_LENGTH * count, FORMULA_LENGTH):
            function = entry(indices, formula)
            to = _block_offset(indices, formula + 1, start, shift)
            a = _block_offset(indices, formula + 3, start, shift)
            b = _block_offset(indices, formula + 5, start, shift)
            numbers = entry(indices, formula + 7)
            _apply(work, function, to, a, b, numbers, length)


@inlined
def _block_offset(indices: Integers, operand: int, start: int, shift: int) -> int:
    """Where the operand that stands here in `indices` has the numbers from `start` on."""
    offset = entry(indices, operand)
    kind = entry(indices, operand + 1)
    if kind != REGISTER:
        offset += start
    if kind == GRID:
        offset += shift
    return offset


@inlined
def _apply(work: Floats, function: int, to: int, a: int, b: int, numbers: int, size: int) -> None:
    """One formula on one block. The common functions go by vectors."""
    p = spread_row(work, numbers)
    q = spread_row(work, numbers + 1)
    r = spread_row(work, numbers + 2)
    s = spread_row(work, numbers + 3)
    if function == Function.ADD:
        for i in range(0, size, ROW):
            rest = multiply_add(load_row(work, b + i), r, q + s)
            store(work, to + i, multiply_add(load_row(work, a + i), p, rest))
    elif function == Function.MULTIPLY:
        for i in range(0, size, ROW):
            left = multiply_add(load_row(work, a + i), p, q)
            right = multiply_add(load_row(work, b + i), r, s)
            store(work, to + i, left * right)
    elif function == Function.DIVIDE:
        for i in range(0, size, ROW):
            store(work, to + i, load_row(work, a + i) / load_row(work, b + i))
    elif function == Function.WHOLE_POWER:
        power = int(work[b])
        # Given as constants, the common powers get loops without branches.
        if power == 2:
            _whole_power(work, to, a, 2, size)
        elif power == 3:
            _whole_power(work, to, a, 3, size)
        else:
            _whole_power(work, to, a, power, size)
    elif function == Function.SQRT:
        for i in range(0, size, ROW):
            store(work, to + i, square_root(load_row(work, a + i)))
    elif function == Function.ABS:
        for i in range(0, size, ROW):
            store(work, to + i, magnitude(load_row(work, a + i)))
    elif function == Function.SIN:
        sines(work, to, a, size, 0.0)
    elif function == Function.COS:
        sines(work, to, a, size, 0.5)
    else:
        _apply_one_by_one(work, function, to, a, b, size)


@on_demand
def _apply_one_by_one(work: Floats, function: int, to: int, a: int, b: int, size: int) -> None:
    for i in range(size):
        work[to + i] = _one_by_one(function, work[a + i], work[b + i])


@inlined
def _whole_power(work: Floats, to: int, a: int, power: int, size: int) -> None:
    """a^power by multiplication, for a power of at least 2."""
    for i in range(0, size, ROW):
        x = load_row(work, a + i)
        square = x * x
        result = square * x if power & 1 else square
        for _ in range(power // 2 - 1):
            result = result * square
        store(work, to + i, result)


@inner
def _one_by_one(function: int, x: float, y: float) -> float:
    """A function that has no form for vectors. NaN if it has none here either."""
    if function == Function.EXP:
        return np.exp(x)
    if function == Function.TANH:
        return np.tanh(x)
    if function == Function.FINITE:
        return x if np.isfinite(x) else 0.0
    if function == Function.TAN:
        return np.tan(x)
    if function == Function.ASIN:
        return np.arcsin(x)
    if function == Function.ACOS:
        return np.arccos(x)
    if function == Function.ATAN:
        return np.arctan(x)
    if function == Function.SINH:
        return np.sinh(x)
    if function == Function.COSH:
        return np.cosh(x)
    if function == Function.LOG:
        return np.log(x)
    if function == Function.SIGN:
        return np.sign(x)
    if function == Function.MIN:
        return np.minimum(x, y)
    if function == Function.MAX:
        return np.maximum(x, y)
    if function == Function.ERF:
        return math.erf(x)
    if function == Function.FLOOR:
        return np.floor(x)
    if function == Function.GATE:
        return 0.0 if x == 0 else x * y
    if function == Function.POWER:
        return np.power(x, y)
    return np.nan
