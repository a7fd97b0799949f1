"""The equation's terms as a scheme sees them, written into a program as the scheme asks for them.

A `Combination` here has the offsets of arrays in the program's work array for its keys.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats, Integers
from tfspde.spde.assembly.assembler import Assembler, Sum
from tfspde.spde.assembly.by_axes import AxisAssembler
from tfspde.spde.assembly.by_matrices import MatrixAssembler
from tfspde.spde.assembly.by_values import ValueAssembler
from tfspde.spde.evolution.history import geometric_terms
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    INTEGRAL,
    Call,
    Node,
    bind,
    evaluate,
    names,
)
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.model.calculus import one_more, product, total
from tfspde.spde.model.drift import Drift, Function, Term
from tfspde.spde.model.equation import STRATONOVICH, noise_name, offset_name
from tfspde.spde.model.lifted_expressions import Harmonic, harmonic_of
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.model.structure import is_call
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.schemes.interface import UNCHANGED, Combination, History
from tfspde.spde.solvers.offsets import correlated_offset
from tfspde.spde.solvers.wall_terms import traced_sum
from tfspde.spde.space.interface import CONSTANT, Grid, Orders, powers
from tfspde.spde.space.no_space import OnePoint
from tfspde.spde.space.points import PointGrid


class _Recorded(NamedTuple):
    """What a step has put into a history, whose weights are Σ size·ratio^age."""

    past: Combination
    value: Combination
    sizes: Floats
    ratios: Floats


class TracedStep:
    """A `Step` of one level, which writes instructions in place of computing.

    Attributes:
        level_modes: The index that picks this level's modes out of the finest level's.
        drawn: The offset of the step's noise for sigma = 1, one driven field after the other.
    """

    def __init__(self, problem: Problem, level: Level, grid: Grid | None = None) -> None:
        space = problem.space
        self.problem = problem
        self.equation = problem.equation
        self.evolution = problem.equation.evolution
        self.level_modes = space.within(level.modes)
        self.tau = problem.final_time / level.steps
        self.noise_tau = problem.final_time / (problem.noise_steps or level.steps)
        self.decay_rates = problem.decay_rates[self.level_modes]

        self.assembler = _assembler(space.shape(level.modes), grid or problem.grid(level.modes))
        noise_size = len(self.equation.driven) * self.assembler.layout.size
        self.drawn = self.assembler.program.reserve(noise_size, "noise")

        self._level = level
        self._steps = level.steps
        self._eigenvalues = space.eigenvalues(level.modes)
        self._underived = self.equation.underived
        self._arrays: dict[tuple[Combination, Node, float], int] = {}
        self._recorded: list[_Recorded] = []

    def state(self) -> Combination:
        """New arrays, one for each field."""
        return Combination([{self.assembler.array(name): 1.0} for name in self.equation.names])

    def history(self, order: float) -> History:
        past = self.state()
        sizes, ratios = geometric_terms(order, self._steps)

        def record(value: Combination) -> None:
            self._recorded.append(_Recorded(past, value, self.tau**order * sizes, ratios))

        return History(past, record)

    def assign(self, states: Sequence[Combination], updated: Sequence[Combination]) -> list[slice]:
        """End the step. Gives the parts of the work array that the next step takes over."""
        # What the histories record is set together with the states, as it reads the old ones.
        sources = [self.state() for _ in self._recorded]
        values = [recorded.value for recorded in self._recorded]
        sums: dict[int, Sum] = {}
        for target, value in zip([*sources, *states], [*values, *updated], strict=True):
            sums.update(zip(offsets(target), value.parts, strict=True))
        self.assembler.assign(sums)

        size = self.assembler.layout.size
        carried = []
        for vector in (*states, *(recorded.past for recorded in self._recorded)):
            carried += [slice(offset, offset + size) for offset in offsets(vector)]
        for source, (past, _, sizes, ratios) in zip(sources, self._recorded, strict=True):
            for past_offset, source_offset in zip(offsets(past), offsets(source), strict=True):
                carried.append(self.assembler.remember(past_offset, source_offset, sizes, ratios))
        return carried

    def drift(self, u: Combination, elapsed: float = 0.0, through: str = UNCHANGED) -> Combination:
        outer = parse(through, "ru")
        varying = [
            self._without_forcing(
                field.drift.through(outer, self.equation.whole(field.name)), u, elapsed
            )
            for field in self.equation.fields
        ]
        forcing = [
            {self.assembler.ones: coefficients} if coefficients.any() else {}
            for coefficients in self.problem.forcing[self.level_modes]
        ]
        return Combination(varying) + Combination(forcing)

    def noise(
        self, u: Combination, gain: float | Floats = 1.0, elapsed: float = 0.0
    ) -> Combination:
        assembler = self.assembler
        equation = self.equation
        amplitudes = gain * self.problem.sigma[self.level_modes]
        parts: list[Sum] = [{} for _ in equation.fields]
        for position, n in enumerate(equation.driven):
            parts[n] = {self.drawn + position * assembler.layout.size: amplitudes[n]}
        if equation.additive:
            return Combination(parts)

        # Any field's term may use any field's η, so all of those are named first.
        bodies = {n: equation.multiplied(equation.fields[n]) for n in equation.driven}
        on_grid: dict[str, Node] = {}
        for n, body in bodies.items():
            name = equation.names[n]
            eta = assembler.stored(parts[n])
            on_grid[noise_name(name)] = assembler.on_grid((eta, self._underived))
            for m in equation.driven:
                offset = offset_name(name, equation.names[m])
                if offset in names(body):
                    on_grid[offset] = assembler.given(self._offset_on_grid(n, m, amplitudes))
        for n, body in bodies.items():
            if not equation.fields[n].additive:
                integrand = bind(self._on_grid(body, u, elapsed, self._underived), on_grid)
                parts[n] = {assembler.project(integrand, self._underived): 1.0}
        return Combination(parts)

    def _offset_on_grid(self, field: int, other: int, amplitudes: Floats) -> Floats:
        """What the calculus takes off the product of two fields' η, at each point."""
        grid = self.assembler.grid
        if self.equation.has_independent_modes(self.equation.fields[field]):
            return grid.variance(self._offset(field, amplitudes[field]))
        return correlated_offset(self.problem, self._level, grid, (field, other), amplitudes)

    def as_drawn(self) -> Combination:
        """The step's paths with no amplitude, if every field has some."""
        size = self.assembler.layout.size
        return Combination([{self.drawn + n * size: 1.0} for n in self.equation.driven])

    def _offset(self, field: int, amplitudes: Floats) -> Floats:
        """Each mode's part in what the calculus takes off η².

        Itô's integral takes off the mean square. Stratonovich's then adds the quadratic variation,
        which is the larger of the two where the step damps a mode.
        """
        variation = self.equation.noise.quadratic_variation * self.tau
        offset = amplitudes**2 * variation
        if self.problem.scheme.convolved:
            offset *= mean_decay(2 * self.decay_rates[field] * self.tau)
        if self.equation.calculus == STRATONOVICH:
            offset -= self.problem.sigma[self.level_modes][field] ** 2 * variation
        return offset

    def _without_forcing(self, drift: Drift, u: Combination, elapsed: float) -> Sum:
        """The projection of a drift's linear terms and its rest."""
        result = Combination([{}])
        for term in drift.linear:
            result += self._symbol(term)[None] * Combination([self._linear(term, u, elapsed)])
        for term in drift.rest:
            result += self._symbol(term)[None] * Combination([self._projected(term, u, elapsed)])
        return result.parts[0]

    def _linear(self, term: Term, u: Combination, elapsed: float) -> Sum:
        """The coefficients of a body that is a field, or a field's w."""
        harmonic = harmonic_of(term.body)
        if harmonic is None:
            return u.parts[self.equation.names.index(str(term.body))]
        assert isinstance(term.body, Call)
        time = self._on_grid(term.body.arguments[-1], u, elapsed, self._underived)
        coefficients = harmonic.lift.terms.coefficients(self._level.modes)
        return traced_sum(self.assembler, harmonic.lift.factors(harmonic.part), coefficients, time)

    def _harmonic_on_grid(self, harmonic: Harmonic, places: Sequence[Node], time: Node) -> Node:
        """Term by term, so that a step only has to work out their factors."""
        coordinates = self.assembler.grid.coordinates
        shapes = harmonic.shapes([evaluate(place, coordinates) for place in places])
        return total(
            product(bind(factor, {"t": time}), self.assembler.given(shapes[number]))
            for number, factor in harmonic.lift.factors(harmonic.part).items()
        )

    def _projected(self, term: Term, u: Combination, elapsed: float) -> Sum:
        """The projection of ∂^orders body."""
        if callable(term.body):
            inputs = {name: self._array(name, u, elapsed) for name in self.equation.names}
            function = functools.partial(_called_later, term.body, elapsed)
            return {self.assembler.project_function(function, inputs): 1.0}
        body = self._on_grid(term.body, u, elapsed, self._underived)
        # Each derivative that is taken by parts changes the sign.
        return {self.assembler.project(body, term.orders): (-1.0) ** sum(term.orders)}

    def _symbol(self, term: Term) -> Floats:
        """The term's factor·Π (-Δ)^power for each mode. A power other than 0 drops a constant."""
        symbol = np.full(self._eigenvalues.shape, term.factor)
        for power in term.powers:
            if power != 0:
                symbol *= powers(self._eigenvalues, power)
        return symbol

    def _on_grid(self, node: Node, u: Combination, elapsed: float, orders: Orders) -> Node:
        """∂^orders node, with the assembler's names for fields, their derivatives and powers."""
        if node in self.equation.names or is_call(node, FRACTIONAL):
            return self.assembler.on_grid((self._array(node, u, elapsed), orders))
        if node == "t" and elapsed:
            return Call("+", ("t", elapsed))
        if not isinstance(node, Call):
            return node
        if node.operation == INTEGRAL:
            return self._integral(node, u, elapsed)
        if node.operation in DERIVATIVES:
            axis = DERIVATIVES.index(node.operation)
            return self._on_grid(node.arguments[0], u, elapsed, one_more(orders, axis))
        arguments = [self._on_grid(argument, u, elapsed, orders) for argument in node.arguments]
        if harmonic := harmonic_of(node):
            return self._harmonic_on_grid(harmonic, arguments[:-1], arguments[-1])
        return Call(node.operation, tuple(arguments))

    def _integral(self, integral: Call, u: Combination, elapsed: float) -> str:
        """The assembler's name for an integral's value on the grid. It is worked out once."""
        key = u, integral, elapsed
        constant = (CONSTANT,) * len(self._underived)
        if key not in self._arrays:
            body = self._on_grid(integral.arguments[0], u, elapsed, self._underived)
            self._arrays[key] = self.assembler.stored({self.assembler.project(body, constant): 1.0})
        return self.assembler.on_grid((self._arrays[key], constant))

    def _array(self, node: Node, u: Combination, elapsed: float) -> int:
        """The offset of the coefficients of a field or a fractional power, which are made once."""
        key = u, node, elapsed
        if key not in self._arrays:
            terms = self._without_forcing(self.equation.nested(node), u, elapsed)
            self._arrays[key] = self.assembler.stored(terms)
        return self._arrays[key]


class DriftOnGrid:
    """The compiled, projected drift of one level, as a function of states and the time."""

    def __init__(self, problem: Problem, level: Level, grid: Grid | None = None) -> None:
        grid = grid or problem.grid(level.modes)
        if isinstance(grid, PointGrid):
            # Few states are asked for, so one group of lanes is a batch.
            grid = dataclasses.replace(grid, batch=ROW)
        step = TracedStep(problem, level, grid)
        u = step.state()
        drift = step.state()
        step.assign([drift], [step.drift(u)])
        self._routine = step.assembler.finish()
        self._prelude = self._routine.prelude()
        self._works = self._routine.program.works(1)

        def places(vector: Combination) -> Integers:
            """In the work array, with the shape (lanes, fields, modes, ...)."""
            return np.add.outer(offsets(vector), step.assembler.layout.places).swapaxes(0, 1)

        self._state_places = places(u)
        self._drift_places = places(drift)

    def __call__(self, states: Floats, time: float) -> Floats:
        """For states of the shape (trajectories, fields, modes, ...)."""
        result = np.empty_like(states)
        (work,) = self._works
        lanes = len(self._state_places)
        for start in range(0, len(states), lanes):
            rows = slice(start, start + lanes)
            count = len(states[rows])
            work[self._state_places[:count]] = states[rows]
            self._prelude(self._works, time, np.ones(count, bool))
            run_table(work, self._routine.indices, self._routine.table)
            result[rows] = work[self._drift_places[:count]]
        return result


def offsets(state: Combination) -> list[int]:
    """The offset of each field's array in a vector that `TracedStep.state` has made."""
    return [next(iter(part)) for part in state.parts]


def _assembler(shape: tuple[int, ...], grid: Any) -> Assembler:
    if isinstance(grid, PointGrid):
        return MatrixAssembler(shape, grid)
    if isinstance(grid, OnePoint):
        return ValueAssembler(shape, grid)
    return AxisAssembler(shape, grid)


def _called_later(function: Function, elapsed: float, values: Mapping[str, Any]) -> Any:
    return function({**values, "t": values["t"] + elapsed})
