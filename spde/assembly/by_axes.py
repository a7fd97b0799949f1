"""Projections on a product of lines, which stay inside the compiled loop."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.assembler import Assembler, PythonFunction, Stage
from tfspde.spde.assembly.expressions import assemble
from tfspde.spde.assembly.listing import listing_line
from tfspde.spde.assembly.program import Program
from tfspde.spde.assembly.projection import Array, PanelWork, Projector
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import AxisGrid


class AxisAssembler(Assembler):
    """The assembler for a box."""

    def __init__(self, shape: tuple[int, ...], grid: AxisGrid) -> None:
        super().__init__(shape, grid)
        self._projector = Projector(self.program, self.layout, grid)

    def project_function(self, function: PythonFunction, inputs: Mapping[str, int]) -> int:
        """Python needs the whole grid at once, so the round trip is cut in two around it."""
        projector = self._projector
        no_derivative = (0,) * len(self.grid.shape)

        is_point = projector.in_order(np.ones((), bool), zero_spare_lanes=True)
        points = np.flatnonzero(is_point)
        points = points.reshape(-1, ROW).T if self.layout.batched else points[None]
        coordinates = {
            name: projector.in_order(values)[points[0]]
            for name, values in self.grid.coordinates.items()
        }
        arguments = {name: self.program.reserve(is_point.size, f"{name}_values") for name in inputs}
        values = self.program.reserve(is_point.size, "function_values")

        def keep_arguments(shift: int) -> PanelWork:
            return PanelWork([offset + shift for offset in arguments.values()], [], [])

        def take_values(shift: int) -> PanelWork:
            return PanelWork([], [], [values + shift])

        sources = [Array(offset, no_derivative) for offset in inputs.values()]
        self._instructions += projector.round_trip(sources, [], keep_arguments)
        self._call_back(_FunctionOnGrid(function, arguments, values, points, coordinates))
        result = self.array("projected")
        self._instructions += projector.round_trip([], [Array(result, no_derivative)], take_values)
        return result

    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        projector = self._projector
        sources = [projector.panel(slot) for slot in range(len(inputs))]
        # The last result takes the place of the first input, which keeps less in the cache.
        first_free = max(len(inputs), 1)
        results = [projector.panel(first_free + n) for n in range(len(outputs) - 1)]
        results.append(projector.panel(0))

        def on_grid(part: Node) -> Floats:
            return projector.in_order(evaluate(part, {**self.grid.coordinates, **self._given}))

        code = assemble(
            self.program,
            self._clock,
            results=list(zip(outputs.values(), results, strict=True)),
            panels=dict(zip(inputs.values(), sources, strict=True)),
            on_grid=on_grid,
        )

        def at_panel(shift: int) -> PanelWork:
            apply = machine.POINTWISE, *code, projector.panel_size, shift
            return PanelWork(sources, [apply], results)

        self._instructions += projector.round_trip(list(inputs), list(outputs), at_panel)


@dataclass(frozen=True)
class _FunctionOnGrid:
    """A Python function on the whole grid, between two tables."""

    function: PythonFunction
    arguments: Mapping[str, int]
    """The offset of each field's values."""
    result: int
    points: Integers
    """Shape (trajectories, points): where the values lie, from those offsets."""
    coordinates: Mapping[str, Floats]

    def stage(self) -> Stage:
        return self._run

    def lines(self, program: Program) -> list[str]:
        arguments = ", ".join(program.region_at(at).name for at in self.arguments.values())
        result = program.region_at(self.result).name
        return [listing_line("Python", f"{result} ← function({arguments})")]

    def _run(self, works: Floats, time: float, alive: np.ndarray) -> None:
        width = len(self.points)
        for group, work in enumerate(works):
            lanes = np.flatnonzero(alive[group * width : (group + 1) * width])
            if len(lanes):
                self._run_lanes(work, time, lanes)

    def _run_lanes(self, work: Floats, time: float, lanes: Integers) -> None:
        points = self.points[lanes].ravel()
        fields = {name: work[offset:].take(points) for name, offset in self.arguments.items()}
        coordinates = {name: np.tile(x, len(lanes)) for name, x in self.coordinates.items()}
        with np.errstate(all="ignore"):
            work[self.result :][points] = self.function(fields | coordinates | {"t": time})
