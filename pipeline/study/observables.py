"""Reading an entry of [observables]. The kinds and their keys are in `spde/model/observables`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.study import values
from tfspde.pipeline.study.formulas import Expression, Formula, of_state_and_space
from tfspde.pipeline.study.scope import Scope
from tfspde.pipeline.variables import value_text
from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Call, bind, calls, names
from tfspde.spde.model.observables import KINDS
from tfspde.spde.model.observables.interface import Holds, Observable

SUBJECT = Formula(of_state_and_space, operators=True)
"""The type of an observable's expression."""

_DEFAULT_FIELD = "u"
# One more than any space has, so that a longer list is refused without being read.
_MAX_COORDINATES = 4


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

    def in_case(self, parameters: Mapping[str, Any], fields: tuple[str, ...]) -> Observable:
        """What measures it, for one case's parameters and a state with these fields."""
        bound = {
            key: bind(value.tree, parameters) if isinstance(value, Expression) else value
            for key, value in self.keys.items()
        }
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
}


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    numbers = value if isinstance(value, tuple) else (value,)
    return ", ".join(map(value_text, numbers))
