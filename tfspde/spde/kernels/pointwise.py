"""A drift's expression as a list of vector instructions, and the loop that runs them.

The loop is compiled once and serves every expression, so no code is generated from a study.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Integers
from ..expression import OPERATIONS, Call, Node, evaluate, names
from .simd import LANES, constant, kernel, load, magnitude, multiply_add, nearest, store, total

_BLOCK = 256
_NAMES = ("+", "-", "*", "/", "whole power", "sin", "cos")
_NAMES += tuple(name for name in OPERATIONS if name not in _NAMES)  # type: ignore[assignment]
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _WHOLE_POWER, _SIN, _COS = range(7)
_TAN, _ASIN, _ACOS, _ATAN = map(_NAMES.index, ("tan", "asin", "acos", "atan"))
_SINH, _COSH, _TANH, _EXP, _LOG = map(_NAMES.index, ("sinh", "cosh", "tanh", "exp", "log"))
_SQRT, _ABS, _SIGN, _MIN, _MAX = map(_NAMES.index, ("sqrt", "abs", "sign", "min", "max"))

# An operand is a whole grid, one block of intermediate values, or one number in every lane.
_GRID, _REGISTER, _NUMBER = range(3)
_Operand = tuple[int, int]

# π in three parts, the first two so short that their multiples up to 2^20 are exact.
_PI_HIGH = math.floor(math.pi * 2**28) / 2**28
_PI_MIDDLE = math.pi - _PI_HIGH
_PI_LOW = math.sin(math.pi)
_SINE_SERIES = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, 0, -1))


class Program(NamedTuple):
    instructions: Integers
    """Rows of (operation, then offset and kind of the result and of two operands)."""
    clock: int
    """Offset of the numbers that depend on t alone."""
    by_step: Floats
    """Their values; shape (steps, numbers)."""


def assemble(
    node: Node,
    values: int,
    coordinates: Mapping[str, Floats],
    times: Floats,
    place: Callable[[Floats], int],
) -> Program:
    """Instructions that replace u, at offset `values`, by the expression's value.

    `place` copies an array into the work array and gives its offset.
    """
    timed = list(dict.fromkeys(_parts_in_time(node)))
    clock = place(np.zeros(LANES * len(timed)))
    registers: dict[int, int] = {}
    fields: dict[Node, int] = {}
    instructions: list[tuple[int, ...]] = []

    def operand(part: Node, depth: int) -> _Operand:
        if part == "u":
            return values, _GRID
        if isinstance(part, float):
            return place(np.full(LANES, part)), _NUMBER
        if part in timed:
            return clock + LANES * timed.index(part), _NUMBER
        if not names(part) & {"u", "t"}:
            if part not in fields:
                fields[part] = place(evaluate(part, coordinates))
            return fields[part], _GRID
        if depth not in registers:
            registers[depth] = place(np.zeros(_BLOCK))
        return emit(part, depth, (registers[depth], _REGISTER))

    def emit(part: Node, depth: int, result: _Operand) -> _Operand:
        if not isinstance(part, Call) or part in timed:
            part = Call("*", (1.0, part))
        name, last = part.operation, part.arguments[-1]
        if name == "^" and isinstance(last, float) and last in range(2, 9):
            name = "whole power"
        operands = [operand(each, depth + n) for n, each in enumerate(part.arguments)]
        instructions.append((_NAMES.index(name), *result, *operands[0], *operands[-1]))
        return result

    emit(node, 0, (values, _GRID))
    by_step = np.empty((len(times), len(timed)))
    for column, part in enumerate(timed):
        by_step[:, column] = evaluate(part, {"t": times})
    return Program(np.array(instructions), clock, by_step)


def _parts_in_time(node: Node) -> list[Node]:
    if names(node) == {"t"}:
        return [node]
    arguments = node.arguments if isinstance(node, Call) else ()
    return [part for argument in arguments for part in _parts_in_time(argument)]


@kernel
def run_program(work: Floats, program: Program, step: int, size: int) -> None:
    code = program.instructions
    for number in range(program.by_step.shape[1]):
        store(work, program.clock + LANES * number, constant(program.by_step[step, number]))
    for start in range(0, size, _BLOCK):
        for n in range(len(code)):
            to = code[n, 1] + start * (code[n, 2] == _GRID)
            a = code[n, 3] + start * (code[n, 4] == _GRID)
            b = code[n, 5] + start * (code[n, 6] == _GRID)
            # A mask of 0 makes every index read the one number.
            a_mask, b_mask = -int(code[n, 4] != _NUMBER), -int(code[n, 6] != _NUMBER)
            _instruction(work, code[n, 0], to, a, a_mask, b, b_mask, min(_BLOCK, size - start))


@kernel
def _instruction(
    work: Floats, operation: int, to: int, a: int, a_mask: int, b: int, b_mask: int, size: int
) -> None:
    if operation <= _DIVIDE:
        for i in range(0, size, 4):
            x, y = load(work, a + (i & a_mask)), load(work, b + (i & b_mask))
            if operation == _ADD:
                store(work, to + i, x + y)
            elif operation == _SUBTRACT:
                store(work, to + i, x - y)
            elif operation == _MULTIPLY:
                store(work, to + i, x * y)
            else:
                store(work, to + i, x / y)
    elif operation == _WHOLE_POWER:
        _whole_power(work, to, a, int(work[b]), size)
    elif operation <= _COS and _sum_of_squares(work, a, size) < 1e12:
        shift = 0.5 * (operation == _COS)
        for i in range(0, size, 4):
            store(work, to + i, _reduced(load(work, a + i), shift))
        for i in range(0, size, 4):
            store(work, to + i, _sine(load(work, to + i)))
    else:
        for i in range(size):
            work[to + i] = _scalar(operation, work[a + (i & a_mask)], work[b + (i & b_mask)])


@kernel
def _whole_power(work: Floats, to: int, a: int, power: int, size: int) -> None:
    for i in range(0, size, 4):
        x = load(work, a + i)
        square = x * x
        result = square * x if power & 1 else square
        if power >= 4:
            for _ in range(power // 2 - 1):
                result = result * square
        store(work, to + i, result)


@kernel
def _sum_of_squares(work: Floats, a: int, size: int) -> float:
    even = odd = constant(0.0)
    for i in range(0, size, 8):
        x, y = load(work, a + i), load(work, a + i + 4)
        even, odd = multiply_add(x, x, even), multiply_add(y, y, odd)
    return total(even + odd)


@kernel
def _reduced(x: Any, shift: float) -> Any:
    """The r between -π/2 and π/2 with sin(r) = sin(x + shift·π), for |x| < 1e6."""
    turns = nearest(multiply_add(x, constant(1 / math.pi), constant(shift)))
    back = constant(shift) - turns
    r = multiply_add(back, constant(_PI_HIGH), x)
    r = multiply_add(back, constant(_PI_MIDDLE), r)
    r = multiply_add(back, constant(_PI_LOW), r)
    odd = magnitude(multiply_add(nearest(turns * constant(0.5)), constant(-2.0), turns))
    return r * multiply_add(odd, constant(-2.0), constant(1.0))


@kernel
def _sine(r: Any) -> Any:
    """Taylor's series, good to rounding up to π/2, as two chains that can run side by side."""
    square = r * r
    fourth, odd, even = square * square, constant(_SINE_SERIES[0]), constant(_SINE_SERIES[1])
    for n in range(2, len(_SINE_SERIES), 2):
        odd = multiply_add(odd, fourth, constant(_SINE_SERIES[n]))
        even = multiply_add(even, fourth, constant(_SINE_SERIES[n + 1]))
    return multiply_add(multiply_add(odd, square, even), square * r, r)


@kernel
def _scalar(operation: int, x: float, y: float) -> float:
    if operation == _EXP:
        return np.exp(x)
    if operation == _TANH:
        return np.tanh(x)
    if operation == _ABS:
        return abs(x)
    if operation == _SQRT:
        return np.sqrt(x)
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
    return np.power(x, y)
