"""Projections on a product of lines, which stay inside the compiled loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.assembler import Assembler, Stage
from tfspde.spde.assembly.expressions import assemble
from tfspde.spde.assembly.projection import Array, Projector
from tfspde.spde.expressions.tree import Node, evaluate
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import AxisGrid


@dataclass(frozen=True)
class _Function:
    """A Python function on the whole grid, between two tables."""

    function: Callable[[Mapping[str, Any]], Any]
    inputs: Mapping[str, int]
    result: int
    points: Integers
    """Shape (trajectories, points): where the values lie, from those offsets."""
    coordinates: Mapping[str, Floats]

    def stage(self) -> Stage:
        return self

    def __call__(self, works: Floats, time: float, alive: np.ndarray) -> None:
        (work,), lanes = works, np.flatnonzero(alive)
        points = self.points[lanes].ravel()
        values = {name: work[at:].take(points) for name, at in self.inputs.items()}
        places = {name: np.tile(x, len(lanes)) for name, x in self.coordinates.items()}
        with np.errstate(all="ignore"):
            work[self.result :][points] = self.function(values | places | {"t": time})


class AxisAssembler(Assembler):
    def __init__(self, shape: tuple[int, ...], grid: AxisGrid) -> None:
        super().__init__(shape, grid)
        self._projector = Projector(self.program, self.layout, grid)

    def project_function(self, function: Callable[..., Any], inputs: Mapping[str, int]) -> int:
        projector, plain = self._projector, (0,) * len(self.grid.shape)
        real = projector.in_order(np.ones((), bool), fill=False)
        wholes = [self.program.reserve(real.size) for _ in range(len(inputs) + 1)]
        points = np.flatnonzero(real)
        points = points.reshape(-1, ROW).T if self.layout.batched else points[None]
        places = {k: projector.in_order(x)[points[0]] for k, x in self.grid.coordinates.items()}
        self._instructions += projector.instructions(
            [(at, plain) for at in inputs.values()],
            [],
            lambda at: [w + at for w in wholes],
            lambda _: [],
        )
        callback = _Function(
            function, dict(zip(inputs, wholes, strict=False)), wholes[-1], points, places
        )
        self._call_back(callback)
        self._instructions = projector.instructions(
            [], [(to := self.array(), plain)], lambda at: [wholes[-1] + at], lambda _: []
        )
        return to

    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        projector = self._projector
        sources = [projector.panel(n) for n in range(len(inputs))]
        # The last result takes the place of the first input, which keeps less in the cache.
        results = [projector.panel(max(len(inputs), 1) + n) for n in range(len(outputs) - 1)]
        results.append(projector.panel(0))

        def on_grid(part: Node) -> Floats:
            return projector.in_order(evaluate(part, {**self.grid.coordinates, **self._given}))

        code = assemble(
            self.program,
            self._clock,
            list(zip(outputs.values(), results, strict=True)),
            dict(zip(inputs.values(), sources, strict=True)),
            on_grid,
        )
        self._instructions += projector.instructions(
            list(inputs),
            list(outputs),
            lambda _: [*sources, *results],
            lambda shift: [(machine.POINTWISE, *code, projector.panel_size, shift)],
        )
