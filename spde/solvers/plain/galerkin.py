"""The Galerkin projection of an equation's terms, from their expressions as they are written."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.parities import EVEN, ODD
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    INTEGRAL,
    Call,
    Node,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import by_chain_rule, one_more
from tfspde.spde.model.equation import Equation, Field
from tfspde.spde.model.lifted_expressions import is_plain_harmonic
from tfspde.spde.model.structure import terms
from tfspde.spde.model.walls import is_dirichlet
from tfspde.spde.schemes.interface import UNCHANGED
from tfspde.spde.solvers.plain.rules import BoxRule, Rule, generous_rule
from tfspde.spde.space.interface import Orders, powers


class State(NamedTuple):
    """What an expression is evaluated at."""

    coefficients: Mapping[str, Floats]
    """Of each field."""
    time: float


class Galerkin:
    """Takes expressions in the fields of one level to their coefficients, ∫ expression·φ_i."""

    def __init__(self, equation: Equation, modes: int, rule: Rule | None = None) -> None:
        self.equation = equation
        self.eigenvalues = equation.space.eigenvalues(modes)
        self.rule = rule or generous_rule(equation.space, modes, equation.functions_of_place)
        self.underived = equation.underived
        self._by_chain_rule = functools.cache(lambda node: by_chain_rule(node, equation.names))
        self._walls: list[Rule] = []
        if isinstance(self.rule, BoxRule):
            self._walls = [self.rule.walls(axis) for axis in range(equation.space.dimension)]

    def state(self, u: Floats, time: float) -> State:
        """From coefficients of the shape (fields, modes, ...)."""
        return State(dict(zip(self.equation.names, u, strict=True)), time)

    def drift(self, u: Floats, time: float, through: str = UNCHANGED) -> Floats:
        """f(u) for all fields, with its nonlinear part r put through an expression in r and u."""
        state = self.state(u, time)
        return np.array([self._drift_of(field, state, through) for field in self.equation.fields])

    def _drift_of(self, field: Field, state: State, through: str) -> Floats:
        written = field.drift.written
        result = np.zeros_like(self.eigenvalues)
        nonlinear: Any = 0.0
        if callable(written):
            nonlinear = written(self._flat_variables(state)) * np.ones(self.rule.weights.size)
            nonlinear = nonlinear.reshape(self.rule.weights.shape)
        elif through == UNCHANGED:
            return self.project(written, state, self.underived)
        else:
            for term, factor in terms(written).items():
                is_linear = term in self.equation.names or is_plain_harmonic(term)
                if is_linear or self._of_place(term):
                    result += factor * self.project(term, state, self.underived)
                else:
                    nonlinear = nonlinear + factor * self.values(term, state)
        variables = {"r": nonlinear, "u": self.values(self.equation.whole(field.name), state)}
        changed = evaluate(parse(through, "ru"), variables)
        return result + self.rule.integrals(changed, self.underived)

    def project(self, node: Node, state: State, orders: Orders) -> Floats:
        """∫ node·∂^orders φ_i for each mode."""
        result = np.zeros_like(self.eigenvalues)
        for term, factor in terms(node).items():
            if factor:
                result += factor * self._project_term(term, state, orders)
        return result

    def _project_term(self, term: Node, state: State, orders: Orders) -> Floats:
        """A derivative around the whole term is a weak one, by Green's formula:

            ∫ ∂w ψ = ∮ w ψ n - ∫ w ∂ψ

        So w may jump, and finite elements need no second derivative.
        """
        if not self._is_weak_derivative(term, orders):
            return self.rule.integrals(self.values(term, state), orders)
        assert isinstance(term, Call)
        (inner,) = term.arguments
        axis = DERIVATIVES.index(term.operation)
        inside = self.project(inner, state, one_more(orders, axis))
        if self._no_wall_term(axis, orders[axis]):
            return -inside
        walls = self._walls[axis]
        return walls.integrals(self.values(inner, state, walls), orders) - inside

    def _is_weak_derivative(self, term: Node, orders: Orders) -> bool:
        if not isinstance(term, Call) or term.operation not in DERIVATIVES:
            return False
        if self._of_place(term):
            return False
        if self._walls:
            return True
        # Off a box there is no rule for the wall, and the basis has first derivatives only.
        return is_dirichlet(self.equation.space) and not any(orders)

    def _no_wall_term(self, axis: int, order: int) -> bool:
        """Whether there is no wall, or this derivative of the basis across it is zero there."""
        ends = self.equation.space.ends[axis]
        if ends.periodic:
            return True
        # A sine is zero on its wall, and so are its even derivatives. For a cosine it is the odd.
        return ends.parity == (ODD if order % 2 == 0 else EVEN)

    def values(self, node: Node, state: State, rule: Rule | None = None) -> Any:
        """An expression at the points of a rule, by default those inside the domain."""
        return self._values(self._by_chain_rule(node), state, rule or self.rule, self.underived)

    def _values(self, node: Node, state: State, rule: Rule, orders: Orders) -> Any:
        """∂^orders node, where only fields and fractional powers are differentiated."""
        match node:
            case str() if node in state.coefficients:
                return rule.values(state.coefficients[node], orders)
            case Call(operation, (inner,)) if operation in DERIVATIVES:
                axis = DERIVATIVES.index(operation)
                return self._values(inner, state, rule, one_more(orders, axis))
            case Call(operation, (inner, float(power))) if operation == FRACTIONAL:
                coefficients = self.project(inner, state, self.underived)
                if power != 0:
                    coefficients = coefficients * powers(self.eigenvalues, power)
                return rule.values(coefficients, orders)
            case Call(operation, (inner,)) if operation == INTEGRAL:
                return np.sum(self.rule.weights * self.values(inner, state))
            case Call(operation, arguments):
                by_name = {
                    f"argument {number}": self._values(argument, state, rule, orders)
                    for number, argument in enumerate(arguments)
                }
                return evaluate(Call(operation, tuple(by_name)), by_name)
        return evaluate(node, {**rule.coordinates, "t": state.time})

    def _flat_variables(self, state: State) -> dict[str, Any]:
        """What a Python function is called with: t, and the others as arrays with one axis."""
        variables: dict[str, Any] = {"t": state.time}
        for name in (*self.equation.names, *self.rule.coordinates):
            values = np.broadcast_to(self.values(name, state), self.rule.weights.shape)
            variables[name] = values.flatten()
        return variables

    def _of_place(self, node: Node) -> bool:
        return names(node).isdisjoint({*self.equation.names, "t"})
