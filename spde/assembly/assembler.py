"""From sums of arrays and pointwise functions to a program that computes them."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.expressions import Clock, assemble
from tfspde.spde.assembly.program import Instruction, Program, table_of
from tfspde.spde.assembly.projection import Array, Layout, Projector
from tfspde.spde.expression import Node, evaluate, names
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import Grid, Orders

Sum = Mapping[int, Any]
"""The offsets of arrays, each with its coefficient: a number, or one for each mode."""


@dataclass(frozen=True)
class Callback:
    """A Python function on the whole grid, between two tables."""

    function: Callable[[Mapping[str, Any]], Any]
    inputs: Mapping[str, int]
    result: int
    points: Integers
    """Shape (trajectories, points): where the values lie, from those offsets."""
    coordinates: Mapping[str, Floats]

    def __call__(self, work: Floats, time: float, lanes: Integers) -> None:
        points = self.points[lanes].ravel()
        values = {name: work[at:].take(points) for name, at in self.inputs.items()}
        places = {name: np.tile(x, len(lanes)) for name, x in self.coordinates.items()}
        with np.errstate(all="ignore"):
            work[self.result :][points] = self.function(values | places | {"t": time})


class Routine(NamedTuple):
    """A finished program. It holds no work array, so threads may share it."""

    program: Program
    indices: Integers
    clock: Clock
    callbacks: list[tuple[Integers, Callback]]
    """Each with the table that comes before it."""
    table: Integers
    """The last one, and without callbacks the only one."""

    def call_back(self, work: Floats, time: float, lanes: Integers) -> None:
        """Run all but the last table."""
        self.clock.set(work, time)
        for table, callback in self.callbacks:
            machine.run_table(work, self.indices, table)
            callback(work, time, lanes)


class Assembler:
    """Projections wait until one of their results is needed, so that they share transforms."""

    def __init__(self, shape: tuple[int, ...], grid: Grid) -> None:
        self.program, self.layout, self.grid = Program(), Layout(shape), grid
        self.norms, self._no_norms = self.program.reserve(ROW), self.program.reserve(ROW)
        self._clock, self._projector = Clock(), Projector(self.program, self.layout, grid)
        self._instructions: list[Instruction] = []
        self._callbacks: list[tuple[Integers, Callback]] = []
        self._inputs: dict[Array, str] = {}
        self._given: dict[str, Floats] = {}
        self._waiting: dict[Array, Node] = {}

    def array(self) -> int:
        return self.program.reserve(self.layout.size)

    @functools.cached_property
    def ones(self) -> int:
        return self.program.place(np.ones(self.layout.size))

    def stored(self, terms: Sum) -> int:
        """The offset of an array that holds the sum."""
        if len(terms) == 1 and np.all(next(iter(terms.values())) == 1):
            self._need(terms)
            return next(iter(terms))
        self._combine(to := self.array(), terms, self._no_norms)
        return to

    def assign(self, targets: Mapping[int, Sum]) -> None:
        """Set these arrays all at once, and add their squares to `norms`."""
        self._flush()
        later = {}
        for n, (to, terms) in enumerate(targets.items()):
            if any(to in other for other in list(targets.values())[n + 1 :]):
                later[to] = self.array()
            self._combine(later.get(to, to), terms, self.norms)
        for to, source in later.items():
            self._instructions.append((machine.COPY, to, source, self.layout.size // ROW, ROW, ROW))

    def on_grid(self, array: Array) -> str:
        """A name for the values of these coefficients, to use in `project`."""
        return self._inputs.setdefault(array, f"input {len(self._inputs)}")

    def given(self, values: Floats) -> str:
        """A name for fixed values on the grid."""
        self._given[name := f"given {len(self._given)}"] = values
        return name

    def project(self, body: Node, orders: Orders) -> int:
        """The offset of the integrals of `body` against these derivatives of the basis."""
        self._waiting[to := self.array(), orders] = body
        return to

    def project_function(self, function: Callable[..., Any], inputs: Mapping[str, int]) -> int:
        """The same for a Python function of the named arrays, the coordinates and t."""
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
        callback = Callback(
            function, dict(zip(inputs, wholes, strict=False)), wholes[-1], points, places
        )
        self._callbacks.append((table_of(self._instructions), callback))
        self._instructions = projector.instructions(
            [], [(to := self.array(), plain)], lambda at: [wholes[-1] + at], lambda _: []
        )
        return to

    def finish(self) -> Routine:
        table = table_of(self._instructions)
        return Routine(self.program, self.program.indices(), self._clock, self._callbacks, table)

    def _need(self, terms: Sum) -> None:
        if any(to in terms for to, _ in self._waiting):
            self._flush()

    def _combine(self, to: int, terms: Sum, norms: int) -> None:
        self._need(terms)
        layout = self.layout
        pairs = [
            (self.program.place(layout.spread(np.asarray(factor, dtype=float))), source)
            for source, factor in terms.items()
            if np.any(factor)
        ]
        arguments = self.program.index(pairs), len(pairs), layout.size, int(layout.batched), norms
        self._instructions.append((machine.COMBINE, to, *arguments))

    def _flush(self) -> None:
        if not self._waiting:
            return
        projector, waiting, self._waiting = self._projector, self._waiting, {}
        used = frozenset().union(*map(names, waiting.values()))
        inputs = {array: name for array, name in self._inputs.items() if name in used}
        sources = [projector.panel(n) for n in range(len(inputs))]
        # The last result takes the place of the first input, which keeps less in the cache.
        results = [projector.panel(max(len(inputs), 1) + n) for n in range(len(waiting) - 1)]
        results.append(projector.panel(0))

        def on_grid(part: Node) -> Floats:
            return projector.in_order(evaluate(part, {**self.grid.coordinates, **self._given}))

        code = assemble(
            self.program,
            self._clock,
            list(zip(waiting.values(), results, strict=True)),
            dict(zip(inputs.values(), sources, strict=True)),
            on_grid,
        )
        self._instructions += projector.instructions(
            list(inputs),
            list(waiting),
            lambda _: [*sources, *results],
            lambda shift: [(machine.POINTWISE, *code, projector.panel_size, shift)],
        )
