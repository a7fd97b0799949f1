"""How an expression in the fields answers to a ripple exp(ik·x) of ever shorter wavelength.

The ripple is put on smooth fields, and the expression is expanded to second order in it:

    first order    the ripple times a polynomial in |k|: the symbol of the linearised expression
    second order   what the ripples at k and -k leave behind together, again a polynomial in |k|

A rough field is a sum of such ripples. The first order says what an expression does to its
roughness, and the second whether their effects have a finite sum. Both belong to the expression
rather than to its spelling: u*dx(u) and dx(u^2/2) both leave nothing behind.

The smooth fields take values of every magnitude, so that no unit is singled out. Coefficients are
arrays that broadcast to the shape (backgrounds, points, directions of k).
"""

import functools
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfspde.spde.analysis.fine_modes import ORDER_DIGITS, Axes, size_of
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    GATE,
    Call,
    ExpressionError,
    Node,
    calls,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import along, partial_derivative
from tfspde.spde.model.walls import condition_of
from tfspde.spde.space.interface import Space

Symbol = Mapping[float, Any]
"""Σ coefficient·|k|^order, by order. A coefficient is NaN where the expression has no value."""

_MAGNITUDES = 0.7 * 10.0 ** np.arange(-18, 19)
_BACKGROUNDS = np.concatenate([[0.0], _MAGNITUDES, -_MAGNITUDES])
_POINTS = 7
# The components of k along the axes that run. They need both signs and several ratios.
_COMPONENTS = (-2.0, -1.0, 1.0, 2.0)
# A sum that is this small beside its terms is zero but for rounding.
_CANCELLED = 1e-9
# Below this, one of two terms that cancel may have underflowed.
_TINY = 1e-200


@dataclass(frozen=True)
class Setting:
    """Where an expression is probed, and with which family of ripples."""

    space: Space
    axes: Axes
    fields: tuple[str, ...]
    final_time: float


@dataclass(frozen=True)
class Response:
    """An expression's expansion in ripples on the fields."""

    value: Any
    """On the smooth fields alone."""
    first: Mapping[str, Symbol] = field(default_factory=dict)
    """By the field that has the ripple."""
    second: Mapping[tuple[str, str], Symbol] = field(default_factory=dict)
    """By the field with the ripple at k, and that with the one at -k."""
    pointwise: frozenset[tuple[str, float]] = frozenset()
    """The fields and orders of derivative that enter a function which is no polynomial."""


@functools.lru_cache(maxsize=256)
def response(node: Node, setting: Setting) -> Response:
    with np.errstate(all="ignore"):
        return _Expansion(setting).of(node)


def has_operators(node: Node) -> bool:
    return any(call.operation in (*DERIVATIVES, FRACTIONAL) for call in calls(node))


def present(coefficient: Any) -> np.ndarray:
    """Where a coefficient is known not to vanish."""
    return np.isfinite(coefficient) & (np.abs(coefficient) > _TINY)


def order_of(symbol: Symbol) -> float:
    """The highest order that is present anywhere, or -∞."""
    orders = [order for order, coefficient in symbol.items() if present(coefficient).any()]
    return max(orders, default=-np.inf)


def is_constant(coefficient: Any) -> bool:
    """Whether it is the same on every background and at every point."""
    values = np.atleast_3d(coefficient)
    reference = values[-1:, :1]
    return bool(np.all(np.abs(values - reference) <= _CANCELLED * np.abs(reference)))


def over_directions(symbol: Symbol) -> Symbol:
    """The sum over the directions of k, in which terms such as that of dx(u)*dy(u) cancel."""
    sums = {}
    for order, coefficient in symbol.items():
        values = np.atleast_3d(coefficient)
        sums[order] = _cleared(values.sum(axis=2), np.abs(values).sum(axis=2))
    return sums


def added(symbols: Iterable[Symbol]) -> Symbol:
    """Their sum, with an exact zero wherever terms cancel."""
    sums: dict[float, Any] = {}
    sizes: dict[float, Any] = {}
    for symbol in symbols:
        for order, coefficient in symbol.items():
            sums[order] = sums.get(order, 0.0) + coefficient
            sizes[order] = sizes.get(order, 0.0) + np.abs(coefficient)
    return {order: _cleared(sums[order], sizes[order]) for order in sums}


def _cleared(total: Any, size: Any) -> Any:
    return np.where(np.abs(total) < _CANCELLED * size, 0.0, total)


def _scaled(symbol: Symbol, factor: Any, more_order: float = 0.0) -> Symbol:
    return {
        round(order + more_order, ORDER_DIGITS): factor * coefficient
        for order, coefficient in symbol.items()
    }


def _paired(at_k: Symbol, at_minus_k: Symbol) -> Symbol:
    """The product of two symbols. That of a real operator at -k is the conjugate."""
    return added(_scaled(at_k, np.conj(factor), order) for order, factor in at_minus_k.items())


class _Expansion:
    """Expands expressions from their leaves up. A derivative keeps its leading order only."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        space = setting.space
        self.size = size_of(space)
        # Fixed irregular numbers, which keep different things from being equal by chance.
        self.generator = np.random.default_rng(0)
        self.variables: dict[str, Floats] = {}
        for name, points in space.sample_points(_POINTS).items():
            self.variables[name] = points.reshape(1, -1, 1)
        times = np.linspace(0, setting.final_time, len(_BACKGROUNDS))
        self.variables["t"] = times.reshape(-1, 1, 1)
        for name in setting.fields:
            self.variables[name] = self.generator.permutation(_BACKGROUNDS).reshape(-1, 1, 1)
        choices = [_COMPONENTS if a in setting.axes else (0.0,) for a in range(space.dimension)]
        vectors = np.array(list(itertools.product(*choices)))
        self.directions = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def of(self, node: Node) -> Response:
        match node:
            case str(name) if name in self.setting.fields:
                return Response(self.variables[name], {name: {0.0: 1.0}})
            case Call("^", (Call("abs", (inner,)), float(power))) if power % 2 == 0:
                return self.of(Call("^", (inner, power)))
            case Call(operation, (inner,)) if operation in DERIVATIVES:
                return self._derivative(inner, DERIVATIVES.index(operation))
            case Call(operation, (inner, float(power))) if operation == FRACTIONAL:
                return self._power_of_laplacian(inner, power)
            case Call():
                return self._function(node)
        return Response(evaluate(node, self.variables))

    def _derivative(self, node: Node, axis: int) -> Response:
        if names(node).isdisjoint(self.setting.fields) and not has_operators(node):
            try:
                return Response(evaluate(along(node, axis, ()), self.variables))
            except ExpressionError:
                return Response(np.nan)  # A jump has no slope.
        factor = 1j * self.directions[:, axis].reshape(1, 1, -1)
        return self._operator(self.of(node), factor, order=1.0, drops_constants=True)

    def _power_of_laplacian(self, node: Node, power: float) -> Response:
        if power == 0:
            return self.of(node)
        has_constant_mode = condition_of(self.setting.space).admits_constants
        return self._operator(self.of(node), 1.0, 2 * power, drops_constants=has_constant_mode)

    def _operator(
        self, inner: Response, factor: Any, order: float, *, drops_constants: bool
    ) -> Response:
        """An operator with the symbol factor·|k|^order.

        What it makes of a smooth function is not known, so that gets either sign.
        """
        on_smooth = self.generator.normal(size=(len(_BACKGROUNDS), 1, 1)) / self.size**order
        first = {name: _scaled(symbol, factor, order) for name, symbol in inner.first.items()}
        second = {}
        for pair, symbol in inner.second.items():
            kept = {n: c for n, c in symbol.items() if not (drops_constants and is_constant(c))}
            second[pair] = _scaled(kept, on_smooth)
        return Response(inner.value * on_smooth, first, second, inner.pointwise)

    def _function(self, call: Call) -> Response:
        """By the chain rule, for any operation that acts point by point."""
        arguments = {f"argument {n}": self.of(each) for n, each in enumerate(call.arguments)}
        values = {name: argument.value for name, argument in arguments.items()}
        moving = {name: argument for name, argument in arguments.items() if argument.first}
        function = Call(call.operation, tuple(arguments))
        first: dict[str, list[Symbol]] = {}
        second: dict[tuple[str, str], list[Symbol]] = {}
        for name, argument in moving.items():
            slope = partial_derivative(function, name)
            slope_value = evaluate(slope, values)
            for rippled, symbol in argument.first.items():
                first.setdefault(rippled, []).append(_scaled(symbol, slope_value))
            for pair, symbol in argument.second.items():
                second.setdefault(pair, []).append(_scaled(symbol, slope_value))
            for other_name, other in moving.items():
                curvature = partial_derivative(slope, other_name)
                if curvature == 0:
                    continue
                for pair in itertools.product(argument.first, other.first):
                    product = _paired(argument.first[pair[0]], other.first[pair[1]])
                    term = _scaled(product, evaluate(curvature, values))
                    second.setdefault(pair, []).append(term)
        return Response(
            evaluate(function, values),
            {name: added(symbols) for name, symbols in first.items()},
            {pair: added(symbols) for pair, symbols in second.items()},
            _needed_pointwise(call, list(arguments.values())),
        )


def _needed_pointwise(call: Call, arguments: list[Response]) -> frozenset[tuple[str, float]]:
    needed = {entry for argument in arguments for entry in argument.pointwise}
    for position in _not_polynomial_in(call):
        for name, symbol in arguments[position].first.items():
            needed.add((name, order_of(symbol)))
    return frozenset(needed)


def _not_polynomial_in(call: Call) -> Iterable[int]:
    """The positions of the arguments in which an operation is no polynomial."""
    match call:
        case Call("+" | "-" | "*"):
            return ()
        case Call("^", (_, float(power))) if power >= 0 and power.is_integer():
            return ()
        case Call("/"):
            return (1,)
        case Call(operation) if operation == GATE:
            return (0,)
    return range(len(call.arguments))
