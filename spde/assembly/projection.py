"""Instructions that take coefficients to a box's grid, apply functions, and project the results.

A transform runs down the rows of panels (see `layout`), so the axes take turns to be the rows. In
two dimensions, with modes (i, j) and points (x, y):

      coefficients            partial values             one slice             values
      rows i, lanes j   ──►   rows x, lanes j     ──►    rows j, lanes x  ──►  rows y, lanes x
                    to_grid(0)            8 rows, transposed        to_grid(1)      │ the
                                                                                    ▼ functions
      rows i, lanes j   ◄──   rows x, lanes j     ◄──    rows j, lanes x  ◄──  rows y, lanes x
                   from_grid(0)                                    from_grid(1)

A slice goes to the grid and back before the next is begun. So the whole grid is never in memory,
unless a Python function needs it. In three dimensions the first slices are planes, one x each, and
each is treated as above. In one dimension there is just to_grid(0) and from_grid(0).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tfspde.spde.assembly.chain import Chain
from tfspde.spde.assembly.layout import Layout
from tfspde.spde.assembly.phases import JOIN, TASK
from tfspde.spde.assembly.program import Instruction, Program, padded, staggered
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.fourier import NOTHING_AHEAD
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import AxisGrid, Orders


class Array(NamedTuple):
    """Some coefficients, and the derivative that is taken of their basis."""

    offset: int
    orders: Orders


class PanelWork(NamedTuple):
    """What happens at one panel of the grid."""

    inputs: Sequence[int]
    """Where the values of each input are put."""
    instructions: Sequence[Instruction]
    outputs: Sequence[int]
    """Where those leave the values of each output."""


class Projector:
    """Writes the round trips of one program. They share their matrices and their buffers."""

    def __init__(self, program: Program, layout: Layout, grid: AxisGrid) -> None:
        self.program = program
        self.layout = layout
        self.grid = grid
        self.panel_size = grid.shape[-1] * ROW
        """The size of the panels in which the functions are applied."""
        self._chains: dict[tuple[int, int, bool], Chain] = {}
        self._buffers: dict[tuple[str, int, int], int] = {}

    def panel(self, slot: int) -> int:
        """The offset of a panel for values on the grid. Each `slot` has its own."""
        return self._buffer("values", 0, slot, self.panel_size)

    def in_order(self, values: np.ndarray, *, zero_spare_lanes: bool = False) -> np.ndarray:
        """Values on the grid, in the order of its panels. Spare lanes repeat the last, or are 0."""
        values = np.broadcast_to(values, self.grid.shape)
        if self.layout.batched:
            return values.repeat(ROW)
        # The lanes run along the last axis but one, and the rows along the last.
        padding = [(0, 0)] * values.ndim
        padding[-2] = 0, -values.shape[-2] % ROW
        filled = np.pad(values, padding, "constant" if zero_spare_lanes else "edge")
        return filled.reshape(-1, ROW, values.shape[-1]).swapaxes(1, 2).ravel()

    def round_trip(
        self,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        at_panel: Callable[[int], PanelWork],
    ) -> list[Instruction]:
        """Take `inputs` to the grid, do the work at each panel, and project onto `outputs`.

        `at_panel` is given the panel's offset in the whole grid, as `in_order` lays that out.
        """
        trip = _RoundTrip(self, inputs, outputs, at_panel)
        trip.along(0, [array.offset for array in inputs], [array.offset for array in outputs])
        return trip.instructions

    def buffers(self, name: str, axis: int, count: int, size: int) -> list[int]:
        """The offsets of `count` buffers for this purpose and this axis."""
        return [self._buffer(name, axis, slot, size) for slot in range(count)]

    def chain(self, axis: int, order: int, *, back: bool) -> Chain:
        """The transform along one axis for this derivative: to the grid, or `back` from it."""
        key = axis, order, back
        if key not in self._chains:
            # Rows that are about to become lanes are padded with zeros.
            last = len(self.layout.shape) - 1
            if back:
                factors = self.grid.analysis(axis, order)
                rows = padded(self.layout.shape[axis]) if 0 < axis == last else 0
            else:
                factors = self.grid.synthesis(axis, order)
                rows = padded(self.grid.shape[axis]) if axis == last - 1 else 0
            name = "from_grid" if back else "to_grid"
            self._chains[key] = Chain(self.program, factors, rows, name)
        return self._chains[key]

    def _buffer(self, name: str, axis: int, slot: int, size: int) -> int:
        key = name, axis, slot
        if key not in self._buffers:
            self._buffers[key] = self.program.reserve(size, name)
        return self._buffers[key]


class _RoundTrip:
    """One way to the grid and back, while its instructions are being written."""

    def __init__(
        self,
        projector: Projector,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        at_panel: Callable[[int], PanelWork],
    ) -> None:
        self.instructions: list[Instruction] = []
        self._projector = projector
        self._modes = projector.layout.shape
        self._points = projector.grid.shape
        self._inputs = inputs
        self._outputs = outputs
        self._at_panel = at_panel
        self._grid_offset = 0

    def along(self, axis: int, sources: Sequence[int], targets: Sequence[int]) -> None:
        """From `sources` to `targets`, which are coefficients along this and the later axes."""
        if axis == len(self._modes) - 1:
            work = self._at_panel(self._grid_offset)
            self._grid_offset += self._projector.panel_size
            self._to_grid(axis, sources, work.inputs)
            self.instructions += work.instructions
            self._from_grid(axis, work.outputs, targets)
        else:
            partial = self._buffers("partial", axis, self._panels(axis) * self._stride(axis))
            self._to_grid(axis, sources, partial)
            self._slice_by_slice(axis, partial)
            self._from_grid(axis, partial, targets)

    def _to_grid(self, axis: int, coefficients: Sequence[int], values: Sequence[int]) -> None:
        for slot, array in enumerate(self._inputs):
            chain = self._projector.chain(axis, array.orders[axis], back=False)
            for among_coefficients, among_values in self._panel_offsets(axis):
                source = coefficients[slot] + among_coefficients
                ahead = self._ahead(axis, values[slot], among_values)
                self._mark(axis, TASK)
                self.instructions += chain(values[slot] + among_values, source, ahead)
        self._mark(axis, JOIN)

    def _from_grid(self, axis: int, values: Sequence[int], coefficients: Sequence[int]) -> None:
        for slot, array in enumerate(self._outputs):
            chain = self._projector.chain(axis, array.orders[axis], back=True)
            for among_coefficients, among_values in self._panel_offsets(axis):
                target = coefficients[slot] + among_coefficients
                ahead = self._ahead(axis, values[slot], among_values)
                self._mark(axis, TASK)
                self.instructions += chain(target, values[slot] + among_values, ahead)
        self._mark(axis, JOIN)

    def _slice_by_slice(self, axis: int, partial: Sequence[int]) -> None:
        """Gather a slice from all panels, take it along the later axes, and put it back."""
        if axis == len(self._modes) - 2:
            # The next axis runs along the lanes, so tiles of 8 points are turned.
            move = machine.TRANSPOSE
            tile = ROW * ROW
        else:
            # The next axis runs from panel to panel, so each gives the row of one point.
            move = machine.COPY
            tile = ROW
        panels = self._panels(axis)
        stride = self._stride(axis)
        slices = self._buffers("slice", axis, panels * tile)

        for start in range(0, self._points[axis] * ROW, tile):
            self._mark(axis, TASK)
            for slot in range(len(self._inputs)):
                gather = move, slices[slot], partial[slot] + start, panels, tile, stride
                self.instructions.append(gather)
            self.along(axis + 1, slices, slices)
            for slot in range(len(self._outputs)):
                put_back = move, partial[slot] + start, slices[slot], panels, stride, tile
                self.instructions.append(put_back)
        self._mark(axis, JOIN)

    def _ahead(self, axis: int, values: int, among_values: int) -> int:
        """The offset of the next panel of values, if that is worth fetching beforehand.

        Those of the first axis outgrow the cache. The processor cannot foresee their rows by
        itself, since a transform takes those out of order.
        """
        if axis > 0:
            return NOTHING_AHEAD
        stride = self._stride(axis)
        following = among_values + stride
        return values + following if following < self._panels(axis) * stride else NOTHING_AHEAD

    def _mark(self, axis: int, mark: Instruction) -> None:
        """Threads share out the panels and the slices of the first axis."""
        if axis == 0:
            self.instructions.append(mark)

    def _buffers(self, name: str, axis: int, size: int) -> list[int]:
        """One for each input. The outputs take the same ones, and more if need be."""
        count = max(len(self._inputs), len(self._outputs))
        return self._projector.buffers(name, axis, count, size)

    def _panels(self, axis: int) -> int:
        """How many panels have their rows along this axis."""
        return Layout(self._modes[axis:]).panels

    def _stride(self, axis: int) -> int:
        """How far apart those panels lie when they hold values along this axis."""
        return staggered(padded(self._points[axis]) * ROW)

    def _panel_offsets(self, axis: int) -> list[tuple[int, int]]:
        """Where each of those panels begins among the coefficients, and among the values."""
        length = self._modes[axis] * ROW
        stride = self._stride(axis)
        return [(n * length, n * stride) for n in range(self._panels(axis))]
