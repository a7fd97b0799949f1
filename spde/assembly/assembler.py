"""From sums of arrays and pointwise functions to a program that computes them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.expressions import Clock
from tfspde.spde.assembly.program import Instruction, Program, table_of
from tfspde.spde.assembly.projection import Array, Layout
from tfspde.spde.expressions.tree import Node, names
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import Grid, Orders

Sum = Mapping[int, Any]
"""The offsets of arrays, each with its coefficient: a number, or one for each mode."""


Stage = Callable[[Floats, float, np.ndarray], None]
"""Python's part in a step. It takes the work array of each group of lanes, as the rows of one
array, the time, and for each trajectory whether it is still finite."""


class Callback(Protocol):
    def stage(self) -> Stage:
        """With buffers of its own, if it needs any."""


class Routine(NamedTuple):
    """A finished program. It holds no work array, so threads may share it."""

    program: Program
    indices: Integers
    clock: Clock
    callbacks: list[tuple[Integers, Callback]]
    """Each with the table that comes before it."""
    table: Integers
    """The last one, and without callbacks the only one."""

    def prelude(self) -> Stage:
        """A function that runs all but the last table."""
        stages = [(table, callback.stage()) for table, callback in self.callbacks]

        def run(works: Floats, time: float, alive: np.ndarray) -> None:
            self.clock.set(works, time)
            for table, stage in stages:
                for work in works if len(table) else ():
                    machine.run_table(work, self.indices, table)
                stage(works, time, alive)

        return run


class Assembler(ABC):
    """Projections wait until one of their results is needed, so that they share transforms."""

    def __init__(self, shape: tuple[int, ...], grid: Grid) -> None:
        self.program, self.layout, self.grid = Program(), Layout(shape), grid
        self.norms, self._no_norms = self.program.reserve(ROW), self.program.reserve(ROW)
        self._clock = Clock()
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

    def remember(self, to: int, source: int, sizes: Floats, ratios: Floats) -> slice:
        """Keep Σ size·ratio^age over the values that `source` has had. Gives where, to clear it."""
        states = self.program.reserve(count := len(sizes) * self.layout.size)
        numbers = self.program.place(np.column_stack([ratios, sizes]))
        arguments = states, numbers, len(sizes), self.layout.size
        self._instructions.append((machine.REMEMBER, to, source, *arguments))
        return slice(states, states + count)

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

    @abstractmethod
    def project_function(self, function: Callable[..., Any], inputs: Mapping[str, int]) -> int:
        """The same for a Python function of the named arrays, the coordinates and t."""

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

    def _call_back(self, callback: Callback) -> None:
        self._callbacks.append((table_of(self._instructions), callback))
        self._instructions = []

    def _flush(self) -> None:
        if self._waiting:
            waiting, self._waiting = self._waiting, {}
            used = frozenset().union(*map(names, waiting.values()))
            self._project_all(
                {a: name for a, name in self._inputs.items() if name in used}, waiting
            )

    @abstractmethod
    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        """Take the inputs to the grid, evaluate the outputs there, and project them."""
