"""Instructions that take coefficients to a grid, apply functions there, and project the results.

An axis is transformed a panel at a time. The last one goes to the grid and back at once, so the
whole grid is never in memory, unless a Python function needs it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Integers
from tfspde.spde.assembly.program import Chain, Instruction, Program, padded, region
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import AxisGrid, Orders

Array = tuple[int, Orders]
"""The offset of some coefficients, and the derivative that is taken of their basis."""


@dataclass(frozen=True)
class Layout:
    """Where the coefficients of one field lie.

    With one axis the lanes are 8 trajectories. With more they run along the last axis, and rows
    along the first.
    """

    shape: tuple[int, ...]

    @property
    def batched(self) -> bool:
        return len(self.shape) == 1

    @property
    def panels(self) -> int:
        return 1 if self.batched else math.prod(self.shape[1:-1]) * padded(self.shape[-1]) // ROW

    @property
    def size(self) -> int:
        return padded(self.panels * self.shape[0], 2) * ROW

    @property
    def places(self) -> Integers:
        """Shape (trajectories, *shape)."""
        if self.batched:
            return np.arange(self.shape[0] * ROW).reshape(-1, ROW).T
        whole = np.arange(self.panels * self.shape[0] * ROW)
        return _by_last_axis(whole.reshape(-1, *self.shape[-2::-1], ROW).T)[
            None, ..., : self.shape[-1]
        ]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A number for each mode, in place. Trajectories share theirs."""
        result = np.zeros(self.size // (ROW if self.batched else 1), dtype=values.dtype)
        result[slice(self.shape[0]) if self.batched else self.places[0]] = values
        return result


def _by_last_axis(array: np.ndarray) -> np.ndarray:
    """(lanes, ..., panels) to (..., panels·lanes)."""
    return np.moveaxis(array, 0, -1).reshape(*array.shape[1:-1], -1)


class Projector:
    def __init__(self, program: Program, layout: Layout, grid: AxisGrid) -> None:
        self.program, self.layout, self.grid = program, layout, grid
        self.panel_size = grid.shape[-1] * ROW
        """Of the panels in which the functions are applied."""
        self._chains: dict[tuple[int, int, bool], Chain] = {}
        self._buffers: dict[tuple[str, int, int], int] = {}

    def panel(self, index: int) -> int:
        return self._buffer("panel", 0, index, self.panel_size)

    def in_order(self, values: np.ndarray, fill: object = None) -> np.ndarray:
        """Values on the grid, in the order of its panels. Spare lanes get `fill`, or a copy."""
        values = np.broadcast_to(values, self.grid.shape)
        if self.layout.batched:
            return values.repeat(ROW)
        widths = [(0, 0)] * values.ndim
        widths[-2] = 0, -values.shape[-2] % ROW
        whole = np.pad(values, widths, "edge" if fill is None else "constant")
        return whole.reshape(-1, ROW, values.shape[-1]).swapaxes(1, 2).ravel()

    def instructions(
        self,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        panels: Callable[[int], Sequence[int]],
        apply: Callable[[int], list[Instruction]],
    ) -> list[Instruction]:
        """For a panel at this offset in the whole grid, `panels` says where the inputs and then
        the outputs lie, and `apply` what takes the ones to the others."""
        result: list[Instruction] = []
        shape, points, shift = self.layout.shape, self.grid.shape, 0

        def along(axis: int, sources: list[int], targets: list[int]) -> None:
            nonlocal shift
            last = axis == len(shape) - 1
            count = Layout(shape[axis:]).panels
            rows, stride = shape[axis] * ROW, region(padded(points[axis]) * ROW)
            slots = range(max(len(inputs), len(outputs)))
            if last:
                up, down = panels(shift)[: len(inputs)], panels(shift)[len(inputs) :]
            else:
                up = down = [self._buffer("grid", axis, n, count * stride) for n in slots]
            for (_, orders), source, to in zip(inputs, sources, up, strict=False):
                chain = self._chain(axis, orders[axis], back=False)
                for n in range(count):
                    result.extend(chain(to + n * stride, source + n * rows))
            if last:
                result.extend(apply(shift))
                shift += self.panel_size
            else:
                # The next axis must run down the rows: a transposition, or a plane of a cube.
                turning = axis == len(shape) - 2
                move, step = (machine.TRANSPOSE, ROW**2) if turning else (machine.COPY, ROW)
                lines = [self._buffer("line", axis, n, count * step) for n in slots]
                for at in range(0, points[axis] * ROW, step):
                    for line, source in zip(lines[: len(inputs)], up, strict=False):
                        result.append((move, line, source + at, count, step, stride))
                    along(axis + 1, lines, lines)
                    for line, to in zip(lines[: len(outputs)], down, strict=False):
                        result.append((move, to + at, line, count, stride, step))
            for (_, orders), source, to in zip(outputs, down, targets, strict=False):
                chain = self._chain(axis, orders[axis], back=True)
                for n in range(count):
                    result.extend(chain(to + n * rows, source + n * stride))

        along(0, [at for at, _ in inputs], [at for at, _ in outputs])
        return result

    def _buffer(self, kind: str, axis: int, index: int, size: int) -> int:
        if (kind, axis, index) not in self._buffers:
            self._buffers[kind, axis, index] = self.program.reserve(size)
        return self._buffers[kind, axis, index]

    def _chain(self, axis: int, order: int, *, back: bool) -> Chain:
        if (axis, order, back) not in self._chains:
            factors = (self.grid.analysis if back else self.grid.synthesis)(axis, order)
            # Rows that are about to become lanes are padded with zeros.
            sizes, turned = (self.layout.shape, -1) if back else (self.grid.shape, -2)
            rows = padded(sizes[axis]) if len(sizes) > 1 and axis == len(sizes) + turned else 0
            self._chains[axis, order, back] = Chain(self.program, factors, rows)
        return self._chains[axis, order, back]
