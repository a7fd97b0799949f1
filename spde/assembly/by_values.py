"""The assembler for an equation with no space, whose coefficients are the values themselves."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.assembly.assembler import Assembler, PythonFunction, Stage
from tfspde.spde.assembly.expressions import assemble
from tfspde.spde.assembly.layout import WideLayout
from tfspde.spde.assembly.listing import listing_line
from tfspde.spde.assembly.program import Program
from tfspde.spde.assembly.projection import Array
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.kernels import machine
from tfspde.spde.space.no_space import OnePoint


class ValueAssembler(Assembler):
    """Functions are applied to the arrays where they lie, with no transform."""

    def __init__(self, shape: tuple[int, ...], grid: OnePoint) -> None:
        super().__init__(shape, grid)
        self.layout = WideLayout(shape, grid.lanes)

    def project_function(self, function: PythonFunction, inputs: Mapping[str, int]) -> int:
        result = self.array("function_values")
        self._call_back(_FunctionOfValues(function, inputs, result, len(self.layout.places)))
        return result

    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        lanes = len(self.layout.places)

        def in_every_lane(part: Node) -> Floats:
            return evaluate(part, self._given) * np.ones(lanes)

        code = assemble(
            self.program,
            self._clock,
            results=[(body, array.offset) for array, body in outputs.items()],
            panels={name: array.offset for array, name in inputs.items()},
            on_grid=in_every_lane,
        )
        self._instructions.append((machine.POINTWISE, *code, lanes, 0))


@dataclass(frozen=True)
class _FunctionOfValues:
    """A Python function of the fields, between two tables."""

    function: PythonFunction
    arguments: Mapping[str, int]
    """The offset of each field's array."""
    result: int
    lanes: int

    def stage(self) -> Stage:
        return self._run

    def lines(self, program: Program) -> list[str]:
        arguments = ", ".join(program.region_at(at).name for at in self.arguments.values())
        result = program.region_at(self.result).name
        return [listing_line("Python", f"{result} ← function({arguments})")]

    def _run(self, works: Floats, time: float, alive: np.ndarray) -> None:
        groups, lanes = np.divmod(np.flatnonzero(alive), self.lanes)
        fields = {name: works[groups, offset + lanes] for name, offset in self.arguments.items()}
        with np.errstate(all="ignore"):
            works[groups, self.result + lanes] = self.function(fields | {"t": time})
