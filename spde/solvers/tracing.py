"""The equation's terms as a scheme sees them, written into a program as the scheme asks."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.assembly.assembler import Assembler, Sum
from tfspde.spde.assembly.by_axes import AxisAssembler
from tfspde.spde.assembly.by_matrices import MatrixAssembler
from tfspde.spde.evolution.history import geometric_terms
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Call, Node, bind, names
from tfspde.spde.kernels.machine import run_table
from tfspde.spde.kernels.simd import ROW
from tfspde.spde.model.drift import Drift, Function
from tfspde.spde.model.equation import STRATONOVICH, noise_name, offset_name
from tfspde.spde.model.problem import Level, Problem
from tfspde.spde.noise.covariance import mean_decay
from tfspde.spde.schemes.interface import Combination, History
from tfspde.spde.space.interface import Grid, Orders, powers
from tfspde.spde.space.points import PointGrid


def _assembler(shape: tuple[int, ...], grid: Any) -> Assembler:
    return (MatrixAssembler if isinstance(grid, PointGrid) else AxisAssembler)(shape, grid)


class TracedStep:
    """A `Step` of one level."""

    def __init__(self, problem: Problem, level: Level, grid: Grid | None = None) -> None:
        space = problem.space
        self.problem, self.equation, self.own = problem, problem.equation, space.within(level.modes)
        self.tau = problem.final_time / level.steps
        self.noise_tau = problem.final_time / (problem.noise_steps or level.steps)
        self.decay_rates = problem.decay_rates[self.own]
        self.assembler = _assembler(space.shape(level.modes), grid or problem.grid(level.modes))
        size, driven = self.assembler.layout.size, self.equation.driven
        self.drawn = self.assembler.program.reserve(len(driven) * size)
        """The offset of the step's noise, one driven field after the other."""
        self._eigenvalues = space.eigenvalues(level.modes)
        self._plain = (0,) * space.dimension
        self._stored: dict[tuple[Combination, Node, float], int] = {}
        self.evolution, self._steps = self.equation.evolution, level.steps
        self._histories: list[tuple[Combination, Combination, Floats, Floats]] = []

    def state(self) -> Combination:
        """New arrays, one for each field."""
        return Combination([{self.assembler.array(): 1.0} for _ in self.equation.fields])

    def history(self, order: float) -> History:
        past, (sizes, ratios) = self.state(), geometric_terms(order, self._steps)
        terms = self.tau**order * sizes, ratios
        return History(past, lambda value: self._histories.append((past, value, *terms)))

    def assign(self, states: Sequence[Combination], updated: Sequence[Combination]) -> list[slice]:
        """End the step. Gives the parts of the work array that the next step takes over."""
        sources = [self.state() for _ in self._histories]
        pairs = zip([*sources, *states], [*(h[1] for h in self._histories), *updated], strict=True)
        self.assembler.assign(
            {at: part for to, new in pairs for at, part in zip(offsets(to), new.parts, strict=True)}
        )
        arrays = [*states, *(past for past, *_ in self._histories)]
        kept = [slice(at, at + self.assembler.layout.size) for v in arrays for at in offsets(v)]
        for source, (past, _, sizes, ratios) in zip(sources, self._histories, strict=True):
            for to, at in zip(offsets(past), offsets(source), strict=True):
                kept.append(self.assembler.remember(to, at, sizes, ratios))
        return kept

    def drift(self, u: Combination, elapsed: float = 0.0, through: str = "r") -> Combination:
        drifts = [f.drift.through(parse(through, "ru"), f.name) for f in self.equation.fields]
        found = Combination([self._sum(drift, u, elapsed) for drift in drifts])
        forcing = self.problem.forcing[self.own]
        return found + Combination([{self.assembler.ones: g} if g.any() else {} for g in forcing])

    def noise(
        self, u: Combination, gain: float | Floats = 1.0, elapsed: float = 0.0
    ) -> Combination:
        assembler, equation = self.assembler, self.equation
        amplitudes = gain * self.problem.sigma[self.own]
        parts: list[Sum] = [{} for _ in equation.fields]
        for place, n in enumerate(equation.driven):
            parts[n] = {self.drawn + place * assembler.layout.size: amplitudes[n]}
        if equation.additive:
            return Combination(parts)
        known: dict[str, Node] = {}
        bodies = {n: equation.multiplied(equation.fields[n]) for n in equation.driven}
        for n, body in bodies.items():
            name = equation.names[n]
            known[noise_name(name)] = assembler.on_grid((assembler.stored(parts[n]), self._plain))
            if offset_name(name) in names(body):
                offset = self._offset(n, amplitudes[n])
                known[offset_name(name)] = assembler.given(assembler.grid.variance(offset))
        for n, body in bodies.items():
            if not isinstance(equation.fields[n].multiplier, float):
                on_grid = bind(self._on_grid(body, u, elapsed), known)
                parts[n] = {assembler.project(on_grid, self._plain): 1.0}
        return Combination(parts)

    def _offset(self, field: int, amplitudes: Floats) -> Floats:
        """Itô's integral takes the mean square off the square of each mode's noise.

        Stratonovich's adds the quadratic variation, which is more where the step damps a mode.
        """
        damping = 2 * self.decay_rates[field] * self.tau * self.problem.scheme.convolved
        offset = amplitudes**2 * self.tau * mean_decay(damping)
        if self.equation.calculus == STRATONOVICH:
            offset -= self.problem.sigma[self.own][field] ** 2 * self.tau
        return offset

    def _sum(self, drift: Drift, u: Combination, elapsed: float) -> Sum:
        """Without the forcing."""
        found = Combination([{}])
        for term in drift.linear + drift.rest:
            part: Sum
            if term in drift.linear:
                part = u.parts[self.equation.names.index(str(term.body))]
            elif callable(term.body):
                inputs = {name: self._array(name, u, elapsed) for name in self.equation.names}
                function = functools.partial(_later, term.body, elapsed)
                part = {self.assembler.project_function(function, inputs): 1.0}
            else:
                body = self._on_grid(term.body, u, elapsed)
                part = {self.assembler.project(body, term.orders): (-1.0) ** sum(term.orders)}
            found += self._symbol(term.factor, term.powers)[None] * Combination([part])
        return found.parts[0]

    def _symbol(self, factor: float, exponents: tuple[float, ...]) -> Floats:
        """Of factor·Π (-Δ)^power. A negative power drops the constant mode."""
        result = np.full(self._eigenvalues.shape, factor)
        for power in filter(None, exponents):
            result *= powers(self._eigenvalues, power)
        return result

    def _on_grid(self, node: Node, u: Combination, elapsed: float, orders: Orders = ()) -> Node:
        """`node` with the assembler's names for the fields, their derivatives and their powers."""
        orders = orders or self._plain
        if isinstance(node, Call) and node.operation in DERIVATIVES:
            more = tuple(
                n + (d == node.operation) for n, d in zip(orders, DERIVATIVES, strict=False)
            )
            return self._on_grid(node.arguments[0], u, elapsed, more)
        if node in self.equation.names or (isinstance(node, Call) and node.operation == FRACTIONAL):
            return self.assembler.on_grid((self._array(node, u, elapsed), orders))
        if isinstance(node, Call):
            return Call(node.operation, tuple(self._on_grid(a, u, elapsed) for a in node.arguments))
        return Call("+", ("t", elapsed)) if node == "t" and elapsed else node

    def _array(self, node: Node, u: Combination, elapsed: float) -> int:
        if (u, node, elapsed) not in self._stored:
            terms = self._sum(self.equation.nested(node), u, elapsed)
            self._stored[u, node, elapsed] = self.assembler.stored(terms)
        return self._stored[u, node, elapsed]


def _later(function: Function, elapsed: float, values: dict[str, Any]) -> Any:
    return function(values | {"t": values["t"] + elapsed})


class DriftOnGrid:
    """The projected drift of one level as a function of numbers, for checks."""

    def __init__(self, problem: Problem, level: Level, grid: Grid | None = None) -> None:
        if isinstance(grid := grid or problem.grid(level.modes), PointGrid):
            grid = dataclasses.replace(grid, batch=ROW)
        step = TracedStep(problem, level, grid)
        u, f, layout = step.state(), step.state(), step.assembler.layout
        step.assign([f], [step.drift(u)])
        self._routine = step.assembler.finish()
        self._prelude, self._works = self._routine.prelude(), self._routine.program.works(1)
        self._u, self._f = (np.add.outer(offsets(v), layout.places).swapaxes(0, 1) for v in (u, f))

    def __call__(self, states: Floats, time: float) -> Floats:
        """For states of the shape (trajectories, fields, modes, ...)."""
        result, routine, (work,) = np.empty_like(states), self._routine, self._works
        for start in range(0, len(states), len(self._u)):
            part = states[start : start + len(self._u)]
            work[self._u[: len(part)]] = part
            self._prelude(self._works, time, np.ones(len(part), bool))
            run_table(work, routine.indices, routine.table)
            result[start : start + len(part)] = work[self._f[: len(part)]]
        return result


def offsets(state: Combination) -> list[int]:
    """Of the arrays of a `TracedStep.state`."""
    return [next(iter(part)) for part in state.parts]
