"""Projections on a `PointGrid`: BLAS takes a batch of trajectories to a piece of it and back.

The rest of a step is the compiled loop's, which takes the batch in groups of 8 lanes, each with a
work array. For BLAS the groups are set side by side:

    work arrays           coefficients           values on one piece of the grid
    (modes, 8) each  ──►  (modes, batch)   ──►   (points, batch)
                                                     │ the functions, times the weights
    (modes, 8) each  ◄──  (modes, batch)   ◄──   (points, batch)
                          summed over the pieces

The values lie in a small program of their own, in which the pointwise loop applies the functions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.assembler import Assembler, PythonFunction, Stage
from tfspde.spde.assembly.expressions import Clock, Code, assemble
from tfspde.spde.assembly.listing import instruction_lines, listing_line
from tfspde.spde.assembly.operands import check_operands
from tfspde.spde.assembly.program import Instruction, Program, table_of
from tfspde.spde.assembly.projection import Array
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import CONSTANT
from tfspde.spde.space.points import Piece, PointGrid, named


class MatrixAssembler(Assembler):
    """The assembler for any domain but a box."""

    grid: PointGrid

    def project_function(self, function: PythonFunction, inputs: Mapping[str, int]) -> int:
        no_derivative = (0,) * len(self.grid.coordinates)
        result = self.array("projected")
        sources = {Array(offset, no_derivative): name for name, offset in inputs.items()}
        scratch = self._scratch(len(inputs), 1)
        targets = [Array(result, no_derivative)]
        self._call_back(_Projection(self.grid, sources, targets, scratch, function))
        return result

    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        scratch = self._scratch(len(inputs), len(outputs))

        def on_grid(part: Node) -> Floats:
            values = evaluate(part, {**self.grid.coordinates, **self._given})
            return np.broadcast_to(values, self.grid.shape).repeat(self.grid.batch)

        code = assemble(
            scratch.program,
            scratch.clock,
            results=list(zip(outputs.values(), scratch.outputs, strict=True)),
            panels=dict(zip(inputs.values(), scratch.inputs, strict=True)),
            on_grid=on_grid,
        )
        check_operands(scratch.program, _for_each_piece(self.grid, code))
        self._call_back(_Projection(self.grid, inputs, list(outputs), scratch, code))

    def _scratch(self, inputs: int, outputs: int) -> "_Scratch":
        program = Program()
        size = max(len(piece.weights) for piece in self.grid.pieces) * self.grid.batch
        return _Scratch(
            program,
            Clock(),
            inputs=[program.reserve(size, "values") for _ in range(inputs)],
            outputs=[program.reserve(size, "results") for _ in range(outputs)],
        )


class _Scratch(NamedTuple):
    """The program that holds the values on one piece, and the offsets of those."""

    program: Program
    clock: Clock
    inputs: list[int]
    outputs: list[int]


def _for_each_piece(grid: PointGrid, code: Code) -> list[Instruction]:
    """For each piece, the instruction that runs `code` on its points."""
    instructions: list[Instruction] = []
    shift = 0
    for piece in grid.pieces:
        size = len(piece.weights) * grid.batch
        instructions.append((machine.POINTWISE, *code, size, shift))
        shift += size
    return instructions


@dataclass(frozen=True)
class _Projection:
    """One way to the grid and back, as a `Callback`."""

    grid: PointGrid
    inputs: Mapping[Array, str]
    outputs: Sequence[Array]
    scratch: _Scratch
    function: Code | PythonFunction
    """What gives the outputs' values from the inputs'."""

    def stage(self) -> Stage:
        return _ProjectionStage(self)

    def lines(self, program: Program) -> list[str]:
        """The instructions are those for the first piece."""
        scratch = self.scratch.program
        lines = []
        for array, offset in zip(self.inputs, self.scratch.inputs, strict=True):
            product = f"to_grid{array.orders} @ {program.region_at(array.offset).name}"
            lines.append(listing_line("BLAS", f"{scratch.region_at(offset).name} ← {product}"))
        if isinstance(self.function, Code):
            lines += instruction_lines(scratch, _for_each_piece(self.grid, self.function)[:1])
        else:
            lines.append(listing_line("Python", "results ← function(values)"))
        for array, offset in zip(self.outputs, self.scratch.outputs, strict=True):
            product = f"from_grid{array.orders} @ {scratch.region_at(offset).name}"
            target = program.region_at(array.offset).name
            lines.append(listing_line("BLAS", f"{target} ← {product}"))
        return lines


class _PieceValues(NamedTuple):
    """A piece, and views of the scratch array for its values, each of the shape (points, batch)."""

    piece: Piece
    inputs: list[Floats]
    outputs: list[Floats]


class _ProjectionStage:
    """A `_Projection` with buffers of its own."""

    def __init__(self, projection: _Projection) -> None:
        grid = projection.grid
        self._projection = projection
        self._modes = grid.count
        self._batch = grid.batch
        self._work = projection.scratch.program.work()
        self._indices = projection.scratch.program.indices()
        self._coefficients = np.zeros((len(projection.inputs), self._modes, self._batch))
        self._sums = np.empty((len(projection.outputs), self._modes, self._batch))
        self._pieces = [self._values_on(piece) for piece in grid.pieces]
        self._tables: list[Integers] = []
        if isinstance(projection.function, Code):
            self._tables = [table_of([row]) for row in _for_each_piece(grid, projection.function)]

    def __call__(self, works: Floats, time: float, alive: np.ndarray) -> None:
        projection = self._projection
        groups = len(works)
        for array, batch in zip(projection.inputs, self._coefficients, strict=True):
            batch.reshape(self._modes, -1, ROW)[:, :groups] = self._in_works(works, array)

        projection.scratch.clock.set(self._work, time)
        self._sums.fill(0)
        with np.errstate(all="ignore"):
            for n, values in enumerate(self._pieces):
                self._to_piece(values)
                if isinstance(projection.function, Code):
                    machine.run_table(self._work, self._indices, self._tables[n])
                else:
                    self._call(projection.function, values, time, np.flatnonzero(alive))
                self._from_piece(values)

        for array, batch in zip(projection.outputs, self._sums, strict=True):
            self._in_works(works, array)[:] = batch.reshape(self._modes, -1, ROW)[:, :groups]

    def _values_on(self, piece: Piece) -> _PieceValues:
        def view(offset: int) -> Floats:
            size = len(piece.weights) * self._batch
            return self._work[offset : offset + size].reshape(-1, self._batch)

        scratch = self._projection.scratch
        return _PieceValues(piece, [*map(view, scratch.inputs)], [*map(view, scratch.outputs)])

    def _in_works(self, works: Floats, array: Array) -> Floats:
        """A view of an array in all the work arrays; shape (modes, groups, lanes)."""
        region = works[:, array.offset : array.offset + self._modes * ROW]
        return region.reshape(-1, self._modes, ROW).swapaxes(0, 1)

    def _to_piece(self, values: _PieceValues) -> None:
        for n, array in enumerate(self._projection.inputs):
            if CONSTANT in array.orders:
                values.inputs[n][:] = self._coefficients[n, 0]
            else:
                values.piece.values(self._coefficients[n], array.orders, values.inputs[n])

    def _from_piece(self, values: _PieceValues) -> None:
        for n, array in enumerate(self._projection.outputs):
            weighted = values.outputs[n]
            weighted *= values.piece.weights[:, None]
            if CONSTANT in array.orders:
                self._sums[n, 0] += weighted.sum(axis=0)
            else:
                self._sums[n] += values.piece.sums(weighted, array.orders)

    def _call(
        self, function: PythonFunction, values: _PieceValues, time: float, lanes: Integers
    ) -> None:
        """Apply a Python function, to the trajectories in these lanes alone."""
        points = values.piece.points
        inputs = zip(self._projection.inputs.values(), values.inputs, strict=True)
        fields = {name: field[:, lanes].ravel() for name, field in inputs}
        coordinates = {name: x.repeat(len(lanes)) for name, x in named(points).items()}
        (result,) = values.outputs
        result.fill(0)
        result[:, lanes] = function(fields | coordinates | {"t": time}).reshape(len(points), -1)
