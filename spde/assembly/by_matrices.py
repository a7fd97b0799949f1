"""Projections on a `PointGrid`: BLAS takes a batch of trajectories to a piece of it and back.

The rest of a step is the compiled loop's, which takes the batch in groups of 8.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.assembler import Assembler, Stage
from tfspde.spde.assembly.expressions import Clock, assemble
from tfspde.spde.assembly.program import Program, table_of
from tfspde.spde.assembly.projection import Array
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.points import PointGrid, named


@dataclass(frozen=True)
class _Projection:
    grid: PointGrid
    inputs: Mapping[Array, str]
    outputs: Sequence[Array]
    program: Program
    """Of the panels for one piece, which are those of the inputs and then of the outputs."""
    panels: Sequence[int]
    clock: Clock
    code: tuple[int, int] | Callable[[Mapping[str, Any]], Any]
    """Instructions for the pointwise loop, or a Python function."""

    def stage(self) -> Stage:
        scratch, indices, count = self.program.work(), self.program.indices(), self.grid.count
        width = self.grid.batch
        batch = np.zeros((len(self.inputs), count, width // ROW, ROW))
        sums = np.empty((len(self.outputs), count, width))
        pieces, shift = [], 0
        for piece in self.grid.pieces:
            size = len(piece.weights) * width
            panels = [scratch[at : at + size].reshape(-1, width) for at in self.panels]
            code = [] if callable(self.code) else [(machine.POINTWISE, *self.code, size, shift)]
            pieces.append((piece, panels, table_of(code)))
            shift += size

        def run(works: Floats, time: float, alive: np.ndarray) -> None:
            def by_group(at: int) -> Floats:
                return works[:, at : at + count * ROW].reshape(-1, count, ROW).swapaxes(0, 1)

            for own, (at, _) in zip(batch, self.inputs, strict=True):
                own[:, : len(works)] = by_group(at)
            self.clock.set(scratch, time)
            sums.fill(0)
            with np.errstate(all="ignore"):
                for piece, panels, table in pieces:
                    for own, (_, orders), panel in zip(batch, self.inputs, panels, strict=False):
                        piece.values(own.reshape(count, width), orders, panel)
                    if callable(self.code):
                        self._call(panels, piece.points, time, np.flatnonzero(alive))
                    else:
                        machine.run_table(scratch, indices, table)
                    results = panels[len(self.inputs) :]
                    for own, (_, orders), panel in zip(sums, self.outputs, results, strict=True):
                        panel *= piece.weights[:, None]
                        own += piece.sums(panel, orders)
            for own, (at, _) in zip(sums, self.outputs, strict=True):
                by_group(at)[:] = own.reshape(count, -1, ROW)[:, : len(works)]

        return run

    def _call(self, panels: list[Floats], points: Floats, time: float, lanes: Integers) -> None:
        assert callable(self.code)
        fields = zip(self.inputs.values(), panels, strict=False)
        values = {name: panel[:, lanes].ravel() for name, panel in fields}
        places = {name: x.repeat(len(lanes)) for name, x in named(points).items()}
        panels[-1].fill(0)
        panels[-1][:, lanes] = self.code(values | places | {"t": time}).reshape(len(points), -1)


class MatrixAssembler(Assembler):
    grid: PointGrid

    def project_function(self, function: Callable[..., Any], inputs: Mapping[str, int]) -> int:
        plain, to = (0,) * len(self.grid.coordinates), self.array()
        program, panels = self._panels(len(inputs) + 1)
        named_inputs = {(at, plain): name for name, at in inputs.items()}
        self._call_back(
            _Projection(self.grid, named_inputs, [(to, plain)], program, panels, Clock(), function)
        )
        return to

    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        (program, panels), clock = self._panels(len(inputs) + len(outputs)), Clock()

        def on_grid(part: Node) -> Floats:
            values = evaluate(part, {**self.grid.coordinates, **self._given})
            return np.broadcast_to(values, self.grid.shape).repeat(self.grid.batch)

        results = list(zip(outputs.values(), panels[len(inputs) :], strict=True))
        sources = dict(zip(inputs.values(), panels, strict=False))
        code = assemble(program, clock, results, sources, on_grid)
        self._call_back(_Projection(self.grid, inputs, list(outputs), program, panels, clock, code))

    def _panels(self, count: int) -> tuple[Program, list[int]]:
        program, points = Program(), max(len(piece.weights) for piece in self.grid.pieces)
        return program, [program.reserve(points * self.grid.batch) for _ in range(count)]
