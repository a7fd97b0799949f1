"""Where a drift or a multiplier has no value on a state, or has one only thanks to a guard."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    INTEGRAL,
    OPERATORS,
    Call,
    Node,
    calls,
    evaluate,
    names,
)
from tfspde.spde.model.drift import Function
from tfspde.spde.model.equation import Equation
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.solution import homogeneous
from tfspde.spde.space.interface import SPACE_NAMES, Space, modes_a_side, powers

# An even grid has a few points for each mode, within limits that keep a share accurate and cheap.
_POINTS_A_MODE = 3
_FEWEST_POINTS = 200
_MOST_POINTS = 2**14
# A dip below zero by less than this share of the largest value is a ripple of the basis.
_RIPPLE = 1e-3


@dataclass(frozen=True)
class Undefined:
    """An expression that has no value at some point."""

    field: str
    key: str
    """Either "drift" or "multiplier"."""
    call: Call | None
    """The operation that fails, with its arguments in numbers. None in a Python function."""
    point: Mapping[str, float]
    """The coordinates of the point, and the value of each field there."""


@dataclass(frozen=True)
class Clipped:
    """An expression in which a guard hides negative values from a root, power or logarithm."""

    field: str
    key: str
    share: float
    """Of the domain, averaged over the states."""


class _CannotSample(Exception):
    """A power of -Δ acts on more than a field, so its values take a projection."""


class _StateOnGrid:
    """The values of expressions for one state, on a product of axes."""

    def __init__(
        self, equation: Equation, modes: int, state: Floats, time: float, axes: Sequence[Floats]
    ) -> None:
        space = equation.space
        state = homogeneous(equation, modes, state, time)
        parts = state.reshape(len(equation.stored), *space.shape(modes))
        self._axes = axes
        self._wholes = {name: equation.whole(name) for name in equation.names}
        self._eigenvalues = space.eigenvalues(modes)
        self._on_grid = space.on_grid(modes, axes)
        self._coefficients = dict(zip(equation.names, parts, strict=False))
        self.arrays = dict(zip(SPACE_NAMES, np.meshgrid(*axes, indexing="ij"), strict=False))
        for name, coefficients in self._coefficients.items():
            self.arrays[name] = self._on_grid(coefficients)
        self.variables = {**self.arrays, "t": time}
        self.inside = np.isfinite(self.arrays["u"])

    def values(self, node: Node) -> Floats:
        """Derivatives are differences between the points, which is enough to tell a sign."""
        match node:
            case Call(operation, (str(field), float(power))) if operation == FRACTIONAL:
                if field not in self._coefficients:
                    raise _CannotSample
                return self._on_grid(self._coefficients[field] * powers(self._eigenvalues, power))
            case Call(operation, _) if operation == FRACTIONAL:
                raise _CannotSample
            case Call(operation, (inner,)) if operation in DERIVATIVES:
                axis = DERIVATIVES.index(operation)
                slopes = np.gradient(self.values(inner), self._axes[axis], axis=axis)
                # Beside a curved wall a difference reaches outside the domain.
                return np.nan_to_num(slopes)
            case Call(operation, (inner,)) if operation == INTEGRAL:
                cells = functools.reduce(np.multiply.outer, map(np.gradient, self._axes))
                return np.full(cells.shape, (cells * self.values(inner))[self.inside].sum())
            case Call(operation, arguments):
                inputs = {str(n): self.values(each) for n, each in enumerate(arguments)}
                return evaluate(Call(operation, tuple(inputs)), inputs)
        return np.broadcast_to(evaluate(node, self.variables), self.inside.shape)

    def point(self, index: tuple[int, ...]) -> dict[str, float]:
        wholes = {name: self.values(whole) for name, whole in self._wholes.items()}
        return {name: float(array[index]) for name, array in (self.arrays | wholes).items()}


def find_undefined(problem: Problem, modes: int, state: Floats, time: float) -> Undefined | None:
    """The first expression that has no value on a finite state. An overflow does not count."""
    sampled = _StateOnGrid(problem.equation, modes, state, time, _solver_axes(problem, modes))
    for field, key, body in _bodies(problem.equation):
        if callable(body):
            failing = np.argwhere(np.isnan(body(sampled.variables)) & sampled.inside)
            if len(failing):
                return Undefined(field, key, None, sampled.point(tuple(failing[0])))
            continue
        try:
            failure = _failing_call(body, sampled, sampled.inside)
        except _CannotSample:
            continue
        if failure:
            call, index = failure
            return Undefined(field, key, call, sampled.point(index))
    return None


def find_clipped(problem: Problem, modes: int, states: Floats, time: float) -> list[Clipped]:
    """For each expression with a root, power or logarithm, where its bare argument is negative."""
    equation = problem.equation
    arguments = [
        (field, key, _unguarded(call.arguments[0]))
        for field, key, call in _calls_on_fields(equation)
        if _needs_positive(call)
    ]
    if not arguments or not len(states):
        return []
    axes = _even_axes(equation.space, modes)
    samples = [_StateOnGrid(equation, modes, state, time, axes) for state in states]
    shares: dict[tuple[str, str], float] = {}
    for field, key, argument in arguments:
        try:
            values = np.concatenate([each.values(argument)[each.inside] for each in samples])
        except _CannotSample:
            continue
        values = values[np.isfinite(values)]
        if values.size:
            share = float(np.mean(values < -_RIPPLE * np.abs(values).max()))
            shares[field, key] = max(share, shares.get((field, key), 0.0))
    return [Clipped(field, key, share) for (field, key), share in shares.items()]


def partial_keys(equation: Equation) -> list[tuple[str, str]]:
    """The field and key of each expression that has no value for some values of the fields."""
    keys = [
        (field, key)
        for field, key, call in _calls_on_fields(equation)
        if _needs_positive(call) or call.operation in ("asin", "acos")
    ]
    return list(dict.fromkeys(keys))


def is_defined_everywhere(equation: Equation) -> bool:
    """Whether its terms are known to have a value on any state, short of an overflow."""
    has_python = any(callable(body) for _, _, body in _bodies(equation))
    return not has_python and not partial_keys(equation)


def _calls_on_fields(equation: Equation) -> Iterator[tuple[str, str, Call]]:
    """Each operation whose first argument depends on a field, after the field and key it is in."""
    for field, key, body in _bodies(equation):
        if callable(body):
            continue
        for call in calls(body):
            if not names(call.arguments[0]).isdisjoint(equation.names):
                yield field, key, call


def _bodies(equation: Equation) -> Iterator[tuple[str, str, Node | Function]]:
    """What a step evaluates point by point, each after its field and key."""
    for number, field in enumerate(equation.fields):
        for term in field.drift.rest:
            yield field.name, "drift", term.body
        if number in equation.driven:
            yield field.name, "multiplier", field.multiplier


def _failing_call(
    node: Node, sampled: _StateOnGrid, among: np.ndarray
) -> tuple[Call, tuple[int, ...]] | None:
    """The innermost operation that leaves `node` with no value at one of the points `among`."""
    if not isinstance(node, Call):
        return None
    if node.operation == INTEGRAL:
        return _failing_call(node.arguments[0], sampled, sampled.inside)
    if node.operation in OPERATORS:
        return _failing_call(node.arguments[0], sampled, among)
    failing = among & ~np.isfinite(sampled.values(node))
    if not failing.any():
        return None
    for argument in node.arguments:
        if failure := _failing_call(argument, sampled, failing):
            return failure
    index = tuple(np.argwhere(failing)[0])
    inputs = tuple(float(sampled.values(argument)[index]) for argument in node.arguments)
    call = Call(node.operation, inputs)
    at_a_pole = 0 in inputs
    if np.isfinite(inputs).all() and (at_a_pole or np.isnan(evaluate(call, {}))):
        return call, index
    return None


def _needs_positive(call: Call) -> bool:
    if call.operation == "^":
        power = call.arguments[1]
        return not (isinstance(power, float) and power.is_integer())
    return call.operation in ("sqrt", "log")


def _unguarded(node: Node, *, in_a_sum: bool = False) -> Node:
    """`node` with a in place of max(a, number) and abs(a). In 1 + abs(a) that is no guard."""
    match node:
        case Call("max", (Call("sign"), _)):
            return node  # This is how a comparison is stored.
        case Call("max", (inner, float())) | Call("max", (float(), inner)):
            return _unguarded(inner, in_a_sum=in_a_sum)
        case Call("abs", (inner,)) if not in_a_sum:
            return inner
        case Call("*" | "/" | "+" | "min" as operation, arguments):
            in_a_sum = in_a_sum or operation == "+"
            return Call(operation, tuple(_unguarded(a, in_a_sum=in_a_sum) for a in arguments))
    return node


def _even_axes(space: Space, modes: int) -> list[Floats]:
    """The centres of equal cells, so that a share of the points is a share of the domain."""
    if not space.dimension:
        return []
    fewest = round(_FEWEST_POINTS ** (1 / space.dimension))
    most = round(_MOST_POINTS ** (1 / space.dimension))
    axes: list[Floats] = []
    for side_modes, (low, high) in zip(modes_a_side(space, modes), space.bounds, strict=True):
        count = min(max(_POINTS_A_MODE * side_modes, fewest), most)
        centres = (np.arange(count) + 0.5) / count
        axes.append(low + centres * (high - low))
    return axes


def _solver_axes(problem: Problem, modes: int) -> list[Floats]:
    """The very points at which a step evaluates its terms, where those are a product of axes."""
    if problem.space.along_axes:
        axes = [np.unique(points) for points in problem.grid(modes).coordinates.values()]
        if all(len(axis) > 1 for axis in axes):
            return axes
    return _even_axes(problem.space, modes)
