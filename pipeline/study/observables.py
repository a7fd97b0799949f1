"""Reading an entry of [observables]. The kinds and their keys are in `spde/model/observables`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.study import values
from tfspde.pipeline.study.formulas import (
    Expression,
    Formula,
    of_observables_and_time,
    of_state_and_space,
)
from tfspde.pipeline.study.scope import Scope
from tfspde.pipeline.variables import value_text
from tfspde.spde.expressions.tree import (
    DERIVATIVES,
    FRACTIONAL,
    INTEGRAL,
    Call,
    ExpressionError,
    bind,
    calls,
    names,
)
from tfspde.spde.model.observables import KINDS, Integral
from tfspde.spde.model.observables.interface import Holds, Observable
from tfspde.spde.model.observables.paths import Signal
from tfspde.spde.model.structure import has_jump

SUBJECT = Formula(of_state_and_space, operators=True)
"""The type of an observable's expression."""
_SIGNAL = Formula(of_observables_and_time)
_HOLD_A_SIGNAL = (Holds.SIGNAL, Holds.CONDITION)

_DEFAULT_FIELD = "u"
# One more than any space has, so that a longer list is refused without being read.
_MAX_COORDINATES = 4
_HOW_TO_REFER = (
    'It is taken of other observables, by their names: with peak = { maximum = "abs(u)" }, '
    'write time_mean = "peak" or first_time = "peak > 2"'
)


@dataclass(frozen=True)
class ObservableKeys:
    """One entry of [observables], read and checked."""

    kind: type[Observable]
    keys: Mapping[str, Any]
    """In the order of the kind's `KEYS`. An expression among them is an `Expression`."""

    @property
    def main_value(self) -> Any:
        """That of the key which chooses the kind."""
        return self.keys[_main_key(self.kind)]

    @property
    def referred_names(self) -> frozenset[str]:
        """Those in its signal, if it has one. What it is taken of is among them."""
        has_signal = self.kind.KEYS[_main_key(self.kind)] in _HOLD_A_SIGNAL
        return names(self.main_value.tree) if has_signal else frozenset()

    def table(self) -> dict[str, Any]:
        """The keys as they would be written."""
        table = {}
        for key, value in self.keys.items():
            is_default = self.kind.KEYS[key] is Holds.FIELD and value == _DEFAULT_FIELD
            if key == _main_key(self.kind) or not is_default:
                table[key] = list(value) if isinstance(value, tuple) else value
        return table

    def in_words(self) -> str:
        return self.kind.in_words({key: _text(value) for key, value in self.keys.items()})

    def in_case(
        self,
        parameters: Mapping[str, Any],
        fields: tuple[str, ...],
        others: Mapping[str, Observable],
        runs_away: bool,
    ) -> Observable:
        """What measures it, for one case's parameters and a state with these fields.

        `others` has the observables that it refers to, and `runs_away` is that of `Signal`.
        """
        bound: dict[str, Any] = {}
        for key, value in self.keys.items():
            bound[key] = bind(value.tree, parameters) if isinstance(value, Expression) else value
            if self.kind.KEYS[key] in _HOLD_A_SIGNAL:
                # With no space a field may stand there too, and is its own integral.
                known = {name: Integral(name, fields) for name in fields} | dict(others)
                used = sorted(names(bound[key]) & known.keys())
                sources = tuple((name, known[name]) for name in used)
                bound[key] = Signal(bound[key], sources, runs_away)
        return self.kind.of(bound, fields)


def read_observable(written: Any, scope: Scope) -> ObservableKeys:
    """From an entry of [observables]. Raises ValueError."""
    if isinstance(written, Mapping):
        table = {str(key).lower(): value for key, value in written.items()}
        for kind in KINDS:
            if _main_key(kind) in table and table.keys() <= kind.KEYS.keys():
                return ObservableKeys(kind, _read_keys(kind, table, scope))
    raise ValueError(f"write {' or '.join(kind.EXAMPLE for kind in KINDS)}")


def _main_key(kind: type[Observable]) -> str:
    return next(iter(kind.KEYS))


def _read_keys(kind: type[Observable], table: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    keys = {}
    for key, holds in kind.KEYS.items():
        if key in table:
            keys[key] = _READERS[holds](table[key], scope)
        elif holds is Holds.FIELD:
            keys[key] = _DEFAULT_FIELD
    return keys


def _read_expression(written: Any, scope: Scope) -> Expression:
    expression = SUBJECT.expression(written, scope)
    if any(each.operation == INTEGRAL for each in calls(expression.tree)):
        raise ValueError('integral(...) may be used only in a drift; write { integral = "u^2" }')
    if not all(_can_be_measured(each, scope) for each in calls(expression.tree)):
        raise ValueError(
            "of the operators, an observable takes laplacian(u) and fractional(u, s) on a "
            "field itself; the integral of |grad u|² is that of -u*laplacian(u)"
        )
    return expression


def _can_be_measured(call: Call, scope: Scope) -> bool:
    if call.operation != FRACTIONAL:
        return call.operation not in DERIVATIVES
    argument, power = call.arguments
    is_constant = names(power).isdisjoint(of_state_and_space(scope))
    return argument in scope.stored_fields and is_constant


def _read_signal(written: Any, scope: Scope) -> Expression:
    try:
        expression = _SIGNAL.expression(written, scope)
    except ExpressionError as error:
        raise ValueError(f"{error}. {_HOW_TO_REFER}") from None
    if names(expression.tree) <= {*scope.parameters, "t"} - {*scope.observables}:
        raise ValueError(f"it names no observable. {_HOW_TO_REFER}")
    return expression


def _read_condition(written: Any, scope: Scope) -> Expression:
    condition = _read_signal(written, scope)
    if not has_jump(condition.tree, names(condition.tree)):
        raise ValueError(f'it must be a condition, such as "{condition} > 2"')
    return condition


def _read_point(written: Any, scope: Scope) -> tuple[float, ...]:
    written = values.plain(written)
    coordinates = written if values.is_list(written) else [written]
    point = tuple(values.number(each) for each in coordinates[:_MAX_COORDINATES])
    scope.require_inside(point)
    return point


def _read_field(written: Any, scope: Scope) -> str:
    if written not in scope.stored_fields:
        raise ValueError(f"the fields are {', '.join(scope.stored_fields)}")
    return str(written)


def _read_number(written: Any, scope: Scope) -> float:
    return values.number(values.plain(written))


_READERS = {
    Holds.EXPRESSION: _read_expression,
    Holds.POINT: _read_point,
    Holds.FIELD: _read_field,
    Holds.NUMBER: _read_number,
    Holds.SIGNAL: _read_signal,
    Holds.CONDITION: _read_condition,
}


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    numbers = value if isinstance(value, tuple) else (value,)
    return ", ".join(map(value_text, numbers))
