"""Expressions as instructions for the pointwise loop."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.assembly.program import Program
from tfspde.spde.expressions.tree import Call, Node, evaluate, names
from tfspde.spde.kernels.pointwise import BLOCK, GRID, OPERATIONS, PANEL, REGISTER

_Operand = tuple[int, ...]


class _Value(NamedTuple):
    """scale·operand + shift, which costs nothing until an operation needs it."""

    operand: _Operand | None
    scale: float = 1.0
    shift: float = 0.0

    def times(self, factor: float) -> "_Value":
        return _Value(self.operand, self.scale * factor, self.shift * factor)


_ZERO = _Value(None, 0.0)


class Clock:
    """The parts of a program's expressions that depend on t alone, and where their values go."""

    def __init__(self) -> None:
        self.offsets: dict[Node, int] = {}

    def values(self, times: Floats) -> Floats:
        """Shape (times, parts)."""
        result = np.empty((len(times), len(self.offsets)))
        for column, part in enumerate(self.offsets):
            result[:, column] = evaluate(part, {"t": times})
        return result

    def set(self, work: Floats, time: float) -> None:
        for part, at in self.offsets.items():
            work[..., at : at + BLOCK] = evaluate(part, {"t": time})


def assemble(
    program: Program,
    clock: Clock,
    results: Sequence[tuple[Node, int]],
    panels: Mapping[str, int],
    on_grid: Callable[[Node], Floats],
) -> tuple[int, int]:
    """The offset and the number of the instructions that put each expression in its panel.

    `panels` has the offsets of the names that change; only the last result may overwrite one.
    `on_grid` evaluates a part that depends on neither these nor t.
    """
    known: dict[Node, _Value] = {name: _Value((at, PANEL)) for name, at in panels.items()}
    instructions: list[tuple[int, ...]] = []

    def emit(name: str, a: _Value, b: _Value) -> _Value:
        if name not in "+*":
            a, b = plain(a), plain(b)
        result, numbers = (
            (program.reserve(BLOCK), REGISTER),
            program.place(np.array([*a[1:], *b[1:]])),
        )
        instructions.append((OPERATIONS.index(name), *result, *place(a), *place(b), numbers))
        return _Value(result)

    def place(each: _Value) -> _Operand:
        return each.operand or (program.place(np.zeros(BLOCK)), REGISTER)

    def plain(each: _Value) -> _Value:
        if each.operand is None:
            return _Value((program.place(np.full(BLOCK, each.shift)), REGISTER))
        return each if each[1:] == (1, 0) else emit("+", each, _ZERO)

    def applied(part: Call) -> _Value:
        name, last = part.operation, part.arguments[-1]
        a, b = value(part.arguments[0]), value(last)
        if name == "-":
            name, b = "+", b.times(-1.0)
        if name == "+" and (a.operand == b.operand or None in (a.operand, b.operand)):
            return _Value(a.operand or b.operand, a.scale + b.scale, a.shift + b.shift)
        if name == "*" and None in (a.operand, b.operand):
            return b.times(a.shift) if a.operand is None else a.times(b.shift)
        if name == "^" and isinstance(last, float) and last in range(2, 9):
            return emit("*", a, a) if last == 2 else emit("whole power", a, b)
        if len(part.arguments) == 1:
            a = b = plain(a)
        return emit(name, a, b)

    def value(part: Node) -> _Value:
        if isinstance(part, float):
            return _Value(None, 0.0, part)
        if part not in known:
            used = names(part)
            if used == {"t"}:
                known[part] = _Value(
                    (clock.offsets.setdefault(part, program.reserve(BLOCK)), REGISTER)
                )
            elif used.isdisjoint({*panels, "t"}):
                known[part] = _Value((program.place(on_grid(part)), GRID))
            else:
                assert isinstance(part, Call)
                known[part] = applied(part)
        return known[part]

    for node, panel in results:
        before, found = len(instructions), value(node)
        if len(instructions) == before or found != _Value(instructions[-1][1:3]):
            found = emit("+", found, _ZERO)
        # The last instruction writes to the panel instead of its register.
        instructions[-1] = (instructions[-1][0], panel, PANEL, *instructions[-1][3:])
        for part in [part for part, each in known.items() if each.operand == found.operand]:
            known[part] = known[part]._replace(operand=(panel, PANEL))
    return program.index(instructions), len(instructions)
