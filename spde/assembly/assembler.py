"""From sums of arrays and pointwise functions to a program that computes them.

A time step is written in two kinds of operation on arrays of coefficients:

- a `Sum`, with a factor for each mode. It costs nothing until it is `stored` or `assign`ed;
- a projection: `on_grid` names the values of an array, and `project` takes an expression in such
  names back to coefficients.

Where Python has a part in the step, the instructions are cut into several tables:

    table ─► callback ─► table ─► callback ─► last table
    └────────── `Routine.prelude` ─────────┘
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.expressions import Clock, assemble
from tfspde.spde.assembly.layout import Layout, WideLayout
from tfspde.spde.assembly.listing import instruction_lines, region_lines
from tfspde.spde.assembly.operands import check_operands
from tfspde.spde.assembly.phases import Phase, phases_of, unmarked
from tfspde.spde.assembly.products import block_product
from tfspde.spde.assembly.program import Instruction, Program, table_of
from tfspde.spde.assembly.projection import Array
from tfspde.spde.expressions.tree import Call, Node, evaluate, names
from tfspde.spde.kernels import machine
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.space.interface import Grid, Orders

Sum = Mapping[int, Any]
"""The offsets of arrays, each with its factor: a number, or one for each mode."""

Stage = Callable[[Floats, float, np.ndarray], None]
"""Python's part in a step. It takes the work array of each group of lanes, as the rows of one
array, the time, and for each trajectory whether it is still finite."""

PythonFunction = Callable[[Mapping[str, Any]], Any]
"""A pointwise function, of a mapping with the fields' values, the coordinates and t."""


class Callback(Protocol):
    """Something that Python does between two tables."""

    def stage(self) -> Stage:
        """A function that does it, with buffers of its own if it needs any."""

    def lines(self, program: Program) -> list[str]:
        """What it does to the regions of `program`, for a listing."""


class Routine(NamedTuple):
    """A finished program. It holds no work array, so threads may share it."""

    program: Program
    indices: Integers
    clock: Clock
    callbacks: list[tuple[Integers, Callback]]
    """Each with the table that comes before it."""
    table: Integers
    """The last one, and without callbacks the only one."""
    phases: list[list[Phase]]
    """For each table in turn, the parts of it that threads may share."""

    def prelude(self) -> Stage:
        """A function that runs all but the last table."""
        stages = [(table, callback.stage()) for table, callback in self.callbacks]

        def run(works: Floats, time: float, alive: np.ndarray) -> None:
            self.clock.set(works, time)
            for table, stage in stages:
                if len(table):
                    for work in works:
                        machine.run_table(work, self.indices, table)
                stage(works, time, alive)

        return run

    def listing(self) -> str:
        """The regions and the instructions, as text."""
        lines = [*region_lines(self.program), ""]
        for table, callback in self.callbacks:
            lines += instruction_lines(self.program, map(tuple, table.tolist()))
            lines += callback.lines(self.program)
        lines += instruction_lines(self.program, map(tuple, self.table.tolist()))
        return "\n".join(lines)


class Assembler(ABC):
    """Writes one program. A subclass knows the way to its kind of grid and back.

    Projections wait until one of their results is needed, so that they share transforms.
    """

    def __init__(self, shape: tuple[int, ...], grid: Grid) -> None:
        self.program = Program()
        self.layout = Layout(shape)
        self.grid = grid
        self.norms = self.program.reserve(ROW, "norms")
        """The row in which `assign` sums each lane's squares, to tell a blow-up."""
        self.assigned: list[int] = []
        """The offsets of the arrays whose squares those are."""
        # Every sum adds up its squares. Those that are not wanted go here.
        self._discarded = self.program.reserve(ROW, "discarded")
        self._clock = Clock()
        self._instructions: list[Instruction] = []
        self._callbacks: list[tuple[list[Instruction], Callback]] = []
        self._inputs: dict[Array, str] = {}
        self._given: dict[str, Floats] = {}
        self._waiting: dict[Array, Node] = {}

    def array(self, name: str = "array") -> int:
        """The offset of a new array of coefficients, which begin as zeros."""
        return self.program.reserve(self.layout.size, name)

    @functools.cached_property
    def ones(self) -> int:
        """The offset of an array of ones, through which a `Sum` gets a constant term."""
        return self.program.place(np.ones(self.layout.size), "ones")

    def in_time(self, terms: Sequence[tuple[Node, Floats]]) -> int:
        """The offset of an array that holds Σ factor·coefficients, for factors in t."""
        fixed = {}
        expression: Node = 0.0
        for number, (factor, coefficients) in enumerate(terms):
            name = f"fixed {number}"
            fixed[name] = np.zeros(self.layout.size)
            fixed[name][self.layout.places] = coefficients
            expression = Call("+", (expression, Call("*", (factor, name))))
        result = self.array("in_time")
        on_grid = functools.partial(evaluate, values=fixed)
        code = assemble(self.program, self._clock, [(expression, result)], {}, on_grid)
        self._instructions.append((machine.POINTWISE, *code, self.layout.size, 0))
        return result

    def stored(self, terms: Sum) -> int:
        """The offset of an array that holds the sum."""
        if len(terms) == 1:
            ((source, factor),) = terms.items()
            if np.all(factor == 1):
                self._make_ready(terms)
                return source
        result = self.array("sum")
        self._combine(result, terms, self._discarded)
        return result

    def product(self, entries: Floats, modes: Integers, terms: Sum) -> int:
        """The offset of the sum times a matrix of blocks, as `block_product` takes it."""
        product = block_product(self.program, self.layout, entries, modes, self.stored(terms))
        self._instructions += product.instructions
        if product.callback:
            self._call_back(product.callback)
        return product.result

    def assign(self, targets: Mapping[int, Sum]) -> None:
        """Set these arrays all at once, and add their squares to `norms`."""
        self._project_waiting()
        self.assigned += targets
        sums = list(targets.values())
        postponed = {}
        for n, (target, terms) in enumerate(targets.items()):
            # While a later sum needs the old value, the new one must wait elsewhere.
            if any(target in later for later in sums[n + 1 :]):
                postponed[target] = self.array("next")
            self._combine(postponed.get(target, target), terms, self.norms)
        rows = self.layout.size // ROW
        for target, source in postponed.items():
            self._instructions.append((machine.COPY, target, source, rows, ROW, ROW))

    def remember(self, to: int, source: int, sizes: Floats, ratios: Floats) -> slice:
        """Keep in `to` the sum of Σ size·ratio^age times each value that `source` has had.

        Gives the part of the work array that holds this past, and must be cleared for a new start.
        """
        terms = len(sizes)
        size = self.layout.size
        states = self.program.reserve(terms * size, "history")
        numbers = self.program.place(np.column_stack([ratios, sizes]), "history_terms")
        self._instructions.append((machine.REMEMBER, to, source, states, numbers, terms, size))
        return slice(states, states + terms * size)

    def on_grid(self, array: tuple[int, Orders]) -> str:
        """A name, to use in `project`, for the values of this derivative of some coefficients."""
        return self._inputs.setdefault(Array(*array), f"input {len(self._inputs)}")

    def given(self, values: Floats) -> str:
        """A name, to use in `project`, for fixed values on the grid."""
        name = f"given {len(self._given)}"
        self._given[name] = values
        return name

    def project(self, body: Node, orders: Orders) -> int:
        """The offset of the integrals of `body` against these derivatives of the basis."""
        result = self.array("projected")
        self._waiting[Array(result, orders)] = body
        return result

    @abstractmethod
    def project_function(self, function: PythonFunction, inputs: Mapping[str, int]) -> int:
        """The offset of the projection of a Python function of the arrays with these names."""

    def finish(self) -> Routine:
        """The program, once each of its operands has been checked against its region."""
        marked = [*(before for before, _ in self._callbacks), self._instructions]
        check_operands(self.program, unmarked(each for part in marked for each in part))
        return Routine(
            program=self.program,
            indices=self.program.indices(),
            clock=self._clock,
            callbacks=[(table_of(unmarked(before)), then) for before, then in self._callbacks],
            table=table_of(unmarked(self._instructions)),
            phases=[phases_of(part) for part in marked],
        )

    def _make_ready(self, terms: Sum) -> None:
        """If any of the arrays is a projection that still waits, carry out all that wait."""
        if any(array.offset in terms for array in self._waiting):
            self._project_waiting()

    def _combine(self, to: int, terms: Sum, norms: int) -> None:
        self._make_ready(terms)
        pairs = []
        for source, factor in terms.items():
            if np.any(factor):
                factors = self.layout.spread(np.asarray(factor, dtype=float))
                pairs.append((self.program.place(factors, "factors"), source))
        at = self.program.index(pairs)
        size = self.layout.size
        shared = machine.ALIKE if isinstance(self.layout, WideLayout) else int(self.layout.batched)
        self._instructions.append((machine.COMBINE, to, at, len(pairs), size, shared, norms))

    def _call_back(self, callback: Callback) -> None:
        """End the table with the instructions so far, and let `callback` follow it."""
        self._callbacks.append((self._instructions, callback))
        self._instructions = []

    def _project_waiting(self) -> None:
        if not self._waiting:
            return
        outputs = self._waiting
        self._waiting = {}
        used = frozenset().union(*map(names, outputs.values()))
        inputs = {array: name for array, name in self._inputs.items() if name in used}
        self._project_all(inputs, outputs)

    @abstractmethod
    def _project_all(self, inputs: Mapping[Array, str], outputs: Mapping[Array, Node]) -> None:
        """Take the inputs to the grid, evaluate the outputs there, and project them."""
