"""The linearised equation on fine modes: how fast it damps, turns and couples them.

An order is a power of the wavenumber |k|, so -Δ has the order 2.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tfspde.spde.analysis import fine_modes, ripples
from tfspde.spde.analysis.fine_modes import Axes
from tfspde.spde.analysis.ripples import Setting, Symbol
from tfspde.spde.expressions.tree import Call, Node, names
from tfspde.spde.model.calculus import total
from tfspde.spde.model.drift import Drift, Function
from tfspde.spde.model.equation import Equation, Field
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.structure import has_operator, terms

# Of the largest entry on the diagonal or eigenvalue, a growth that is more than rounding.
_GROWS = 1e-6


@dataclass(frozen=True)
class Skeleton:
    """What theory needs of a problem. It holds no array and no function, so it can key a cache."""

    equation: Equation
    """Without its drifts and initial values."""
    drifts: tuple[Node, ...]
    """Each field's, as one expression. Of a pointwise one, only the fields in it are kept."""
    final_time: float

    @classmethod
    def of(cls, problem: Problem) -> "Skeleton":
        fields = tuple(
            dataclasses.replace(field, drift=Drift(), initial=0.0, initial_velocity=0.0)
            for field in problem.equation.fields
        )
        equation = dataclasses.replace(problem.equation, fields=fields)
        drifts = tuple(
            _essential(field.drift.written, equation.names) for field in problem.equation.fields
        )
        return cls(equation, drifts, problem.final_time)

    @property
    def right_sides(self) -> tuple[Node, ...]:
        """Each field's drift together with its L."""
        pairs = zip(self.drifts, self.equation.fields, strict=True)
        return tuple(
            total([drift, _essential(field.linear.written, self.equation.names)])
            for drift, field in pairs
        )

    def setting(self, axes: Axes) -> Setting:
        return Setting(self.equation.space, axes, self.equation.stored, self.final_time)


@dataclass(frozen=True)
class PrincipalPart:
    """Of one field's equation, on one family of modes."""

    damping: float
    """The order of a mode's decay rate, or 0. It is 2α for A = (-Δ)^α."""
    speed: float
    """The order of its whole rate of change, with transport and dispersion."""
    couplings: Mapping[str, float]
    """The order with which each other field enters the drift."""
    runs_backwards: bool
    """Whether finer modes grow ever faster, whatever the values of the fields."""


def principal_parts(skeleton: Skeleton, axes: Axes) -> dict[str, PrincipalPart]:
    """For each field, from its operator, its L and all terms of its drift."""
    operators = tuple(map(_operator, skeleton.equation.fields))
    if not any(map(has_operator, skeleton.right_sides)):
        # Only a derivative in a drift tells the axes apart, so one family stands for all.
        axes = tuple(range(skeleton.equation.space.dimension))
    return _principal_parts(operators, skeleton.right_sides, skeleton.setting(axes))


@functools.lru_cache(maxsize=256)
def _principal_parts(
    operators: tuple[Node, ...], drifts: tuple[Node, ...], setting: Setting
) -> dict[str, PrincipalPart]:
    # rows[u][v] is the symbol with which v enters the equation of u, and orders[u][v] its order.
    # A wave's velocity is the last of the setting's fields, and has no equation of its own.
    rows = {
        name: _linearised(name, operator, drift, setting)
        for name, operator, drift in zip(setting.fields, operators, drifts, strict=False)
    }
    orders = {}
    for name, row in rows.items():
        orders[name] = {other: ripples.order_of(symbol) for other, symbol in row.items()}
    growing_together = _growing_together(rows, orders)
    parts = {}
    for name, row in rows.items():
        damping, grows = _real_part(row[name])
        couplings = {other: order for other, order in orders[name].items() if other != name}
        # A loop through another field that is as strong may make up for this field's own growth.
        grows_alone = grows and _strongest_loop(name, orders) < 2 * orders[name][name]
        parts[name] = PrincipalPart(
            damping=damping,
            speed=max(damping, _turning_order(row[name])),
            couplings=couplings,
            runs_backwards=grows_alone or name in growing_together,
        )
    return parts


def _strongest_loop(name: str, orders: Mapping[str, Mapping[str, float]]) -> float:
    """The highest order of a way from a field to another one and back, or -∞."""
    strongest = -math.inf
    for other, order in orders[name].items():
        if other != name:
            strongest = max(strongest, order + orders[other].get(name, -math.inf))
    return strongest


@functools.lru_cache(maxsize=256)
def backward_fields(skeleton: Skeleton) -> list[str]:
    """The fields that make the equation ill posed."""
    families = fine_modes.families(skeleton.equation.space)
    by_family = [principal_parts(skeleton, axes) for axes in families]
    return [
        name
        for name in skeleton.equation.names
        if any(parts[name].runs_backwards for parts in by_family)
    ]


def _essential(written: Node | Function, fields: tuple[str, ...]) -> Node:
    """The drift, or if it is pointwise, the sum of the fields in it.

    A pointwise drift has the order 0 whatever its form, so all such cases can share the work.
    """
    if callable(written):
        return 0.0  # Which fields a Python function uses cannot be seen.
    if has_operator(written):
        return written
    used: set[str] = set()
    for term, factor in terms(written).items():
        if factor != 0:
            used |= names(term)
    return total(name for name in fields if name in used)


def _operator(field: Field) -> Node:
    """The symbol of A."""
    if field.operator is not None:
        return field.operator
    power = Call("^", ("eigenvalue", float(field.alpha)))
    return Call("*", (float(field.diffusivity), power))


def _linearised(name: str, operator: Node, drift: Node, setting: Setting) -> dict[str, Symbol]:
    """The symbol with which each field enters -A u + f, where u is the field `name`."""
    row = dict(ripples.response(drift, setting).first)
    decay = fine_modes.operator_powers(setting.space, operator)
    growth = {order: -coefficient for order, coefficient in decay.items()}
    row[name] = ripples.added([row.get(name, {}), growth])
    return row


def _real_part(symbol: Symbol) -> tuple[float, bool]:
    """The highest order that damps anywhere, and whether some place has growth for certain."""
    damping = 0.0
    # For each background, point and direction, the highest order that is present there decides.
    undecided = np.ones((1, 1, 1), dtype=bool)
    growing = ~undecided
    positive_orders = [order for order in symbol if order > 0]
    for order in sorted(positive_orders, reverse=True):
        rate = np.real(symbol[order])
        leads = undecided & ripples.present(rate)
        if (leads & (rate < 0)).any():
            damping = max(damping, order)
        growing = growing | (leads & (rate > 0))
        undecided = undecided & ~leads
    return damping, _somewhere_always(growing)


def _somewhere_always(holds: np.ndarray) -> bool:
    """Whether there is a point and a direction at which it holds on every background."""
    return bool(holds.all(axis=0).any())


def _turning_order(symbol: Symbol) -> float:
    """The highest order of transport or dispersion that is there on every background."""
    orders = [
        order
        for order, coefficient in symbol.items()
        if np.iscomplexobj(coefficient) and _somewhere_always(ripples.present(coefficient.imag))
    ]
    return max(orders, default=0.0)


def _growing_together(
    rows: Mapping[str, Mapping[str, Symbol]], orders: Mapping[str, Mapping[str, float]]
) -> list[str]:
    """The fields coupled at the highest order, if that order's matrix has a growing mode."""
    top = max(order for row in orders.values() for order in row.values())
    coupled = [
        name
        for name, row in orders.items()
        if any(order == top for other, order in row.items() if other != name)
    ]
    if top <= 0 or not coupled:
        return []
    matrices = _matrices(rows, top)
    rates = np.linalg.eigvals(matrices)
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)
    sizes = np.maximum(np.abs(rates), np.abs(diagonals)).max(axis=-1)
    growing = rates.real.max(axis=-1) > _GROWS * sizes
    return coupled if _somewhere_always(growing) else []


def _matrices(rows: Mapping[str, Mapping[str, Symbol]], order: float) -> np.ndarray:
    """The coefficients of one order; shape (backgrounds, points, directions, fields, fields)."""
    entries = []
    for row in rows.values():
        for name in rows:
            symbol = row.get(name, {})
            entries.append(np.atleast_3d(symbol.get(order, 0.0)))
    stacked = np.stack(np.broadcast_arrays(*entries), axis=-1)
    known = np.where(np.isfinite(stacked), stacked, 0)
    return known.reshape(*known.shape[:3], len(rows), len(rows))
