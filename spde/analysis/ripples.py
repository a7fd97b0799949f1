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
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tfspde.spde.analysis.fine_modes import ORDER_DIGITS, Axes, size_of
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    GATE,
    INTEGRAL,
    Call,
    ExpressionError,
    Node,
    evaluate,
    names,
)
from tfspde.spde.model.calculus import along, partial_derivative
from tfspde.spde.model.structure import has_operator
from tfspde.spde.model.walls import has_constant_mode
from tfspde.spde.space.interface import Space

Symbol = Mapping[float, Any]
"""Σ coefficient·|k|^order, by order. A coefficient is NaN where the expression has no value."""
Pair = tuple[str, str]
"""The field with the ripple at k, and that with the one at -k."""

# The values of the smooth fields. The factor keeps them off the round numbers of users' formulas.
_MAGNITUDES = 0.7 * 10.0 ** np.arange(-18, 19)
_BACKGROUNDS = np.concatenate([[0.0], _MAGNITUDES, -_MAGNITUDES])
# A coefficient that depends on the place is probed at so many.
_POINTS = 7
# The components of k along the axes that run. They need both signs and several ratios.
_COMPONENTS = (-2.0, -1.0, 1.0, 2.0)
# A sum that is this small beside its terms is zero but for rounding.
_CANCELLED = 1e-9
# Below this, one of two terms that cancel may have underflowed.
_TINY = 1e-200
_THE_RIPPLE_ITSELF: Symbol = {0.0: 1.0}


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
    second: Mapping[Pair, Symbol] = field(default_factory=dict)
    pointwise: frozenset[tuple[str, float]] = frozenset()
    """The fields and orders of derivative that enter a function which is no polynomial."""


@functools.lru_cache(maxsize=256)
def response(node: Node, setting: Setting) -> Response:
    with np.errstate(all="ignore"):
        return _Expansion(setting).of(node)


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


def constant_part(symbol: Symbol) -> Symbol:
    return {order: factor for order, factor in symbol.items() if is_constant(factor)}


def _varying_part(symbol: Symbol) -> Symbol:
    return {order: factor for order, factor in symbol.items() if not is_constant(factor)}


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
    """A sum, with 0 where it is only the rounding of terms whose magnitudes add up to `size`."""
    return np.where(np.abs(total) < _CANCELLED * size, 0.0, total)


def _scaled(symbol: Symbol, factor: Any, more_order: float = 0.0) -> Symbol:
    """The symbol times factor·|k|^more_order."""
    return {
        round(order + more_order, ORDER_DIGITS): factor * coefficient
        for order, coefficient in symbol.items()
    }


def _paired(at_k: Symbol, at_minus_k: Symbol) -> Symbol:
    """The product of two symbols. That of a real operator at -k is the conjugate."""
    return added(_scaled(at_k, np.conj(factor), order) for order, factor in at_minus_k.items())


def _directions(axes: Axes, dimension: int) -> Floats:
    """Unit vectors k that have components along these axes only; shape (count, dimension)."""
    components = [_COMPONENTS if axis in axes else (0.0,) for axis in range(dimension)]
    vectors = np.array(list(itertools.product(*components)))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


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
        self.directions = _directions(setting.axes, space.dimension)

    def of(self, node: Node) -> Response:
        match node:
            case str(name) if name in self.setting.fields:
                return Response(self.variables[name], first={name: _THE_RIPPLE_ITSELF})
            case Call("^", (Call("abs", (inner,)), float(power))) if power % 2 == 0:
                return self.of(Call("^", (inner, power)))
            case Call(operation, (inner,)) if operation in DERIVATIVES:
                return self._derivative(inner, DERIVATIVES.index(operation))
            case Call(operation, (inner, float(power))) if operation == FRACTIONAL:
                return self._power_of_laplacian(inner, power)
            case Call(operation, (inner,)) if operation == INTEGRAL:
                return self._integral(inner)
            case Call():
                return self._function(node)
        return Response(evaluate(node, self.variables))

    def _derivative(self, node: Node, axis: int) -> Response:
        if names(node).isdisjoint(self.setting.fields) and not has_operator(node):
            try:
                return Response(evaluate(along(node, axis, ()), self.variables))
            except ExpressionError:
                return Response(np.nan)  # A jump has no slope.
        factor = 1j * self.directions[:, axis].reshape(1, 1, -1)
        return self._operator(self.of(node), factor, order=1.0, drops_constants=True)

    def _integral(self, node: Node) -> Response:
        """A ripple averages out of it. Whether it has a limit is a question of its own."""
        volume = math.prod(high - low for low, high in self.setting.space.bounds)
        return Response(volume * np.atleast_3d(self.of(node).value).mean(axis=1, keepdims=True))

    def _power_of_laplacian(self, node: Node, power: float) -> Response:
        if power == 0:
            return self.of(node)
        drops_constants = has_constant_mode(self.setting.space)
        return self._operator(self.of(node), 1.0, 2 * power, drops_constants=drops_constants)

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
            kept = _varying_part(symbol) if drops_constants else symbol
            second[pair] = _scaled(kept, on_smooth)
        return Response(inner.value * on_smooth, first, second, inner.pointwise)

    def _function(self, call: Call) -> Response:
        """By the chain rule, for any operation that acts point by point."""
        arguments = {f"argument {n}": self.of(each) for n, each in enumerate(call.arguments)}
        values = {name: argument.value for name, argument in arguments.items()}
        function = Call(call.operation, tuple(arguments))
        rippled = {name: argument for name, argument in arguments.items() if argument.first}
        return Response(
            value=evaluate(function, values),
            first=_summed(_first_order_terms(function, rippled, values)),
            second=_summed(_second_order_terms(function, rippled, values)),
            pointwise=_needed_pointwise(call, list(arguments.values())),
        )


def _first_order_terms(
    function: Call, rippled: Mapping[str, Response], values: Mapping[str, Any]
) -> Iterator[tuple[str, Symbol]]:
    """∂f/∂a·a' for each rippled argument a, whose first order is a'. Each after its field."""
    for name, argument in rippled.items():
        slope = evaluate(partial_derivative(function, name), values)
        for field_name, symbol in argument.first.items():
            yield field_name, _scaled(symbol, slope)


def _second_order_terms(
    function: Call, rippled: Mapping[str, Response], values: Mapping[str, Any]
) -> Iterator[tuple[Pair, Symbol]]:
    """∂f/∂a·a″ and ∂²f/∂a∂b·a'(k) b'(-k), for rippled arguments a and b. Each after its fields."""
    for name, argument in rippled.items():
        slope = partial_derivative(function, name)
        for pair, symbol in argument.second.items():
            yield pair, _scaled(symbol, evaluate(slope, values))
        for other_name, other in rippled.items():
            curvature = partial_derivative(slope, other_name)
            if curvature == 0:
                continue
            for at_k, at_minus_k in itertools.product(argument.first, other.first):
                product = _paired(argument.first[at_k], other.first[at_minus_k])
                yield (at_k, at_minus_k), _scaled(product, evaluate(curvature, values))


def _summed(terms: Iterable[tuple[Any, Symbol]]) -> dict[Any, Symbol]:
    """For each key, the sum of the symbols that come with it."""
    by_key: dict[Any, list[Symbol]] = {}
    for key, symbol in terms:
        by_key.setdefault(key, []).append(symbol)
    return {key: added(symbols) for key, symbols in by_key.items()}


def _needed_pointwise(call: Call, arguments: list[Response]) -> frozenset[tuple[str, float]]:
    """`Response.pointwise` of an operation, from the responses of its arguments."""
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
