"""Expressions as formulas for the pointwise loop (`kernels.pointwise`).

Each part of an expression is worked out as seldom as it can be:

    a number                      folded into a neighbouring sum or product
    a part in x, y and z alone    once, by NumPy, as fixed values on the grid
    a part in t alone             once a step, into a register (see `Clock`)
    a part with a field in it     by a formula, once however often it occurs
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.assembly.program import Program
from tfspde.spde.expressions.tree import Call, Node, evaluate, names
from tfspde.spde.kernels.pointwise import BLOCK, GRID, PANEL, REGISTER, Formula, Function

_OPERATORS = {
    "+": Function.ADD,
    "*": Function.MULTIPLY,
    "/": Function.DIVIDE,
    "^": Function.POWER,
}
# These are multiplied out, which is far quicker than a general power.
_WHOLE_POWERS = range(3, 9)


class Clock:
    """The parts of a program's expressions that depend on t alone, and where their values go."""

    def __init__(self) -> None:
        self.offsets: dict[Node, int] = {}
        """The register of each part."""

    def values(self, times: Floats) -> Floats:
        """The parts at these times; shape (times, parts)."""
        result = np.empty((len(times), len(self.offsets)))
        for column, part in enumerate(self.offsets):
            result[:, column] = evaluate(part, {"t": times})
        return result

    def set(self, work: Floats, time: float) -> None:
        """Put the parts' values at this time in their registers."""
        for part, register in self.offsets.items():
            work[..., register : register + BLOCK] = evaluate(part, {"t": time})


class Code(NamedTuple):
    """A list of formulas, as the instruction POINTWISE names it."""

    offset: int
    """Among the indices."""
    length: int


def assemble(
    program: Program,
    clock: Clock,
    results: Sequence[tuple[Node, int]],
    panels: Mapping[str, int],
    on_grid: Callable[[Node], Floats],
) -> Code:
    """Write the formulas that put each expression of `results` in the panel that comes with it.

    `panels` has the offsets of the names that change; only the last result may overwrite one.
    `on_grid` evaluates a part that depends on neither these nor t.
    """
    writer = _FormulaWriter(program, clock, panels, on_grid)
    for expression, panel in results:
        writer.write(expression, panel)
    return Code(program.index(writer.formulas), len(writer.formulas))


def compiled_function(operation: str) -> Function:
    """The pointwise loop's form of an operation of `expressions.tree`."""
    if operation in _OPERATORS:
        return _OPERATORS[operation]
    if operation.upper() not in Function.__members__:
        raise NotImplementedError(
            f"{operation} has no compiled form: add it to Function in spde/kernels/pointwise.py"
        )
    return Function[operation.upper()]


class _Operand(NamedTuple):
    offset: int
    kind: int
    """PANEL, GRID or REGISTER."""


class _Value(NamedTuple):
    """scale·operand + shift, which costs nothing until a formula needs it."""

    operand: _Operand | None
    """None for a number, which is then `shift`."""
    scale: float = 1.0
    shift: float = 0.0

    @classmethod
    def number(cls, value: float) -> "_Value":
        return cls(None, 0.0, value)

    def times(self, factor: float) -> "_Value":
        return _Value(self.operand, self.scale * factor, self.shift * factor)


class _FormulaWriter:
    def __init__(
        self,
        program: Program,
        clock: Clock,
        panels: Mapping[str, int],
        on_grid: Callable[[Node], Floats],
    ) -> None:
        self.formulas: list[Formula] = []
        self._program = program
        self._clock = clock
        self._on_grid = on_grid
        self._changing = {*panels, "t"}
        self._known: dict[Node, _Value] = {}
        for name, offset in panels.items():
            self._known[name] = _Value(_Operand(offset, PANEL))

    def write(self, expression: Node, panel: int) -> None:
        """Add formulas that leave the value of `expression` in `panel`."""
        count_before = len(self.formulas)
        value = self._value(expression)
        if len(self.formulas) == count_before or value != self._last_result():
            value = self._copied(value)

        # The last formula now gives just that value. It can write to the panel at once, and any
        # later use of the value must then look there.
        self.formulas[-1] = self.formulas[-1]._replace(to=panel, to_kind=PANEL)
        for part, known in self._known.items():
            if known.operand == value.operand:
                self._known[part] = known._replace(operand=_Operand(panel, PANEL))

    def _value(self, part: Node) -> _Value:
        """The value of a part. If formulas are needed for it, they are added."""
        if isinstance(part, float):
            return _Value.number(part)
        if part not in self._known:
            self._known[part] = self._new_value(part)
        return self._known[part]

    def _new_value(self, part: Node) -> _Value:
        variables = names(part)
        if variables == {"t"}:
            if part not in self._clock.offsets:
                self._clock.offsets[part] = self._program.reserve(BLOCK, "clock")
            return _Value(_Operand(self._clock.offsets[part], REGISTER))
        if variables.isdisjoint(self._changing):
            return _Value(_Operand(self._program.place(self._on_grid(part), "on_grid"), GRID))
        assert isinstance(part, Call)
        return self._call(part)

    def _call(self, part: Call) -> _Value:
        arguments = [self._value(argument) for argument in part.arguments]
        if len(arguments) == 1:
            argument = self._plain(arguments[0])
            return self._formula(compiled_function(part.operation), argument, argument)

        a, b = arguments
        if part.operation == "+":
            return self._sum(a, b)
        if part.operation == "-":
            return self._sum(a, b.times(-1.0))
        if part.operation == "*":
            return self._product(a, b)
        if part.operation == "^" and part.arguments[1] == 2.0:
            return self._formula(Function.MULTIPLY, a, a)

        function = compiled_function(part.operation)
        if part.operation == "^" and part.arguments[1] in _WHOLE_POWERS:
            function = Function.WHOLE_POWER
        return self._formula(function, self._plain(a), self._plain(b))

    def _sum(self, a: _Value, b: _Value) -> _Value:
        if a.operand is None or b.operand is None or a.operand == b.operand:
            return _Value(a.operand or b.operand, a.scale + b.scale, a.shift + b.shift)
        return self._formula(Function.ADD, a, b)

    def _product(self, a: _Value, b: _Value) -> _Value:
        if a.operand is None:
            return b.times(a.shift)
        if b.operand is None:
            return a.times(b.shift)
        return self._formula(Function.MULTIPLY, a, b)

    def _plain(self, value: _Value) -> _Value:
        """The value with no scale or shift left to apply. Only sums and products apply those."""
        if value.operand is None:
            register = self._program.place(np.full(BLOCK, value.shift), "constant")
            return _Value(_Operand(register, REGISTER))
        if value == _Value(value.operand):
            return value
        return self._copied(value)

    def _copied(self, value: _Value) -> _Value:
        """The value in a register of its own."""
        return self._formula(Function.ADD, value, _Value.number(0.0))

    def _formula(self, function: Function, a: _Value, b: _Value) -> _Value:
        """Add a formula, and give its result."""
        register = self._program.reserve(BLOCK, "register")
        numbers = self._program.place(np.array([a.scale, a.shift, b.scale, b.shift]), "scales")
        operands = *self._operand(a), *self._operand(b)
        self.formulas.append(Formula(function, register, REGISTER, *operands, numbers))
        return self._last_result()

    def _operand(self, value: _Value) -> _Operand:
        """What a formula reads for this value. For a number that is zeros, which it shifts."""
        if value.operand is None:
            return _Operand(self._program.place(np.zeros(BLOCK), "constant"), REGISTER)
        return value.operand

    def _last_result(self) -> _Value:
        last = self.formulas[-1]
        return _Value(_Operand(last.to, last.to_kind))
