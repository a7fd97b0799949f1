"""The key `boundary`: from what is written to a condition and an expression for each wall.

A study keeps it in one canonical form, so that two spellings are the same study: the name of a
condition if all walls have that with the value 0, and otherwise a `Conditions` table.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tfspde.pipeline.study import values
from tfspde.pipeline.study.formulas import Expression, Formula, no_variables
from tfspde.pipeline.study.scope import Scope, written_name
from tfspde.spde.expressions.tree import Node, evaluate, names
from tfspde.spde.space.boundaries import CONDITIONS
from tfspde.spde.space.boundaries.interface import Boundary, Ends
from tfspde.spde.space.boundaries.robin import Robin
from tfspde.spde.space.interface import SPACE_NAMES

_DIRICHLET = CONDITIONS["dirichlet"]
_ENDS = ("low", "high")
_VALUE = "value"
_ROBIN_EXAMPLE = '{ robin = 2, value = "1" }'
_ONE_BASIS = "c decides the basis, so all cases share it; run a study for each value"
# The least and the most of Robin's rate times the shortest side. With less, a value g makes w so
# large, about g/rate, that u - w loses its digits.
_BIOT_NUMBERS = (1e-9, 1e12)


class Rate(Expression):
    """Robin's c, written in parameters. Each of those has one value, and so c has."""

    number: float


class Conditions(dict[str, Any]):
    """One condition with its value, or a table of them over the axes and their ends."""

    def __str__(self) -> str:
        entries = [f"{key} = {_entry_text(entry)}" for key, entry in self.items()]
        return f"{{ {', '.join(entries)} }}"


class Wall(NamedTuple):
    condition: Boundary
    value: Expression | None = None
    """None for 0."""
    rate: Rate | None = None
    """Robin's c, if it is no plain number. Where it is 0, the condition is Neumann's."""

    @property
    def tree(self) -> Node:
        return 0.0 if self.value is None else self.value.tree


class BoundaryType(Formula):
    """The type of the key. Its expressions are the values."""

    def read(self, written: Any, scope: Scope, field: str = "u") -> str | Conditions:
        """A further field has the conditions of `scope.walls`, also at an end that is left out."""
        left_out = scope.walls if field != "u" else None
        walls = _Reader(self, scope).walls(written, left_out)
        if left_out is not None:
            _require_same_conditions(walls, left_out, scope)
        return _canonical(walls, of_u=field == "u")

    def expression(self, written: Any, scope: Scope) -> Any:
        """A text at this key is the name of a condition."""
        return self.read(written, scope)

    def value(self, written: Any, scope: Scope) -> Expression:
        return super().expression(written, scope)


def walls_of(boundary: str | Mapping[str, Any], dimension: int) -> list[Wall]:
    """From the canonical form: the wall at each end of each axis, the low one first."""
    if not _is_over_axes(boundary):
        return [_wall(boundary)] * (2 * dimension)
    assert isinstance(boundary, Mapping)
    walls = []
    for axis, end in _ends(dimension):
        walls.append(_wall(boundary.get(axis, boundary.get(f"{axis}_{end}", _DIRICHLET.name))))
    return walls


def conditions_on_a_box(boundary: str | Conditions, dimension: int) -> str | tuple[Ends, ...]:
    """What `Box` takes."""
    conditions = [wall.condition for wall in walls_of(boundary, dimension)]
    if len(set(conditions)) == 1 and conditions[0].name in CONDITIONS:
        return conditions[0].name
    return tuple(map(Ends, conditions[::2], conditions[1::2]))


def condition_on_a_domain(boundary: str | Conditions) -> str | Boundary:
    """What a `ListedSpace` takes."""
    condition = _wall(boundary).condition
    return condition.name if condition.name in CONDITIONS else condition


def expressions_in(entry: Any) -> Iterator[Expression]:
    """The value of a key if it is an expression, or all those in its tables and lists."""
    if isinstance(entry, Expression):
        yield entry
    elif isinstance(entry, Mapping):
        yield from expressions_in(list(entry.values()))
    elif isinstance(entry, list):
        for inner in entry:
            yield from expressions_in(inner)


def names_in_rates(boundary: str | Conditions) -> set[str]:
    """The parameters on which the basis depends."""
    rates = [each for each in expressions_in(boundary) if isinstance(each, Rate)]
    return {name for rate in rates for name in names(rate.tree)}


def _ends(dimension: int) -> list[tuple[str, str]]:
    return [(axis, end) for axis in SPACE_NAMES[:dimension] for end in _ENDS]


def _is_over_axes(boundary: Any) -> bool:
    kinds = {*CONDITIONS, Robin.name, _VALUE}
    return isinstance(boundary, Mapping) and kinds.isdisjoint(boundary)


def _wall(entry: str | Mapping[str, Any]) -> Wall:
    """From the canonical form of one condition."""
    if isinstance(entry, str):
        return Wall(CONDITIONS[entry])
    if Robin.name in entry:
        return _robin_wall(entry[Robin.name], entry.get(_VALUE))
    ((name, value),) = entry.items()
    return Wall(CONDITIONS[name], value)


def _robin_wall(rate: float | Rate, value: Expression | None) -> Wall:
    number = rate.number if isinstance(rate, Rate) else rate
    condition = Robin(number) if number else CONDITIONS["neumann"]
    return Wall(condition, value, rate if isinstance(rate, Rate) else None)


def _entry(wall: Wall) -> str | Conditions:
    """The canonical form of one condition."""
    name = wall.condition.name
    if wall.rate or isinstance(wall.condition, Robin):
        entry = Conditions({Robin.name: wall.rate or wall.condition.rate})
        if wall.value is not None:
            entry[_VALUE] = wall.value
        return entry
    return name if wall.value is None else Conditions({name: wall.value})


def _entry_text(entry: Any) -> str:
    if isinstance(entry, str):
        return f'"{entry}"'
    return f"{entry:g}" if isinstance(entry, float) else str(Conditions(entry))


def _canonical(walls: list[Wall], *, of_u: bool) -> str | Conditions:
    """An end that is left out has the value 0, and Dirichlet's condition or else u's."""
    meanings = [(wall.condition, wall.tree, wall.rate and wall.rate.tree) for wall in walls]
    if len(set(meanings)) == 1:
        return _entry(walls[0])
    table = Conditions()
    for number, (axis, end) in enumerate(_ends(len(walls) // 2)):
        low = number - number % 2
        key = axis if meanings[low] == meanings[low + 1] else f"{axis}_{end}"
        wall = walls[number]
        if wall.tree != 0 or (of_u and wall.condition != _DIRICHLET):
            table.setdefault(key, _entry(wall))
    return table


def _require_same_conditions(walls: list[Wall], wanted: tuple[Boundary, ...], scope: Scope) -> None:
    for wall, condition, (axis, end) in zip(walls, wanted, _ends(len(walls) // 2), strict=True):
        if wall.condition != condition:
            place = f" at {axis}_{end}" if scope.box else ""
            raise ValueError(
                f"all fields share one basis, so{place} it must be of u's kind, "
                f"{_entry_text(_entry(Wall(condition)))}; only its value may differ"
            )


class _Reader:
    """Reads what a user has written. Its methods raise ValueError."""

    def __init__(self, key_type: BoundaryType, scope: Scope) -> None:
        self._type = key_type
        self._scope = scope
        # With no space there is no wall, but the key is still read, for a rule to refuse.
        self._ends = _ends(max(scope.dimension, 1))

    def walls(self, written: Any, left_out: tuple[Boundary, ...] | None) -> list[Wall]:
        written = _with_plain_keys(written)
        if not _is_over_axes(written):
            return [self._condition(written)] * len(self._ends)
        if not self._scope.box:
            raise ValueError(
                'a [domain] takes one condition for all its walls, such as { dirichlet = "x" }; '
                "only its value may vary along them"
            )
        self._check_keys(written)
        walls = []
        for number, (axis, end) in enumerate(self._ends):
            key = axis if axis in written else f"{axis}_{end}"
            if key not in written:
                walls.append(Wall(left_out[number] if left_out else _DIRICHLET))
                continue
            try:
                walls.append(self._condition(_with_plain_keys(written[key])))
            except ValueError as error:
                raise ValueError(f"at {key}, {error}") from None
            if walls[-1].condition.periodic and key != axis:
                raise ValueError(f'one end alone cannot be periodic; write {axis} = "periodic"')
        return walls

    def _check_keys(self, table: Mapping[str, Any]) -> None:
        axes = list(dict.fromkeys(axis for axis, _ in self._ends))
        known = [*axes, *(f"{axis}_{end}" for axis, end in self._ends)]
        for key in table:
            if key not in known:
                hint = values.suggestion(key, [*known, *CONDITIONS, Robin.name])
                raise ValueError(f"{key[:60]} is no wall of this box: {', '.join(known)}{hint}")
            axis, _, end = key.partition("_")
            if end and axis in table:
                raise ValueError(f"{axis} stands for both its ends; give either {axis} or {key}")

    def _condition(self, written: Any) -> Wall:
        if isinstance(written, Mapping):
            return self._with_value(written)
        if str(written).strip().lower() == Robin.name:
            raise ValueError(f"it needs the c of ∂u/∂n + c·u = g, as in {_ROBIN_EXAMPLE}")
        try:
            return Wall(CONDITIONS[values.choice(CONDITIONS)(written)])
        except ValueError as error:
            raise ValueError(f'{error} (a value is given as in {{ dirichlet = "1" }})') from None

    def _with_value(self, table: Mapping[str, Any]) -> Wall:
        walls = [name for name, condition in CONDITIONS.items() if not condition.periodic]
        if table.keys() - {_VALUE} == {Robin.name}:
            return _robin_wall(self._rate(table[Robin.name]), self._value(table.get(_VALUE, 0)))
        if len(table) == 1 and table.keys() <= set(walls):
            ((name, value),) = table.items()
            return Wall(CONDITIONS[name], self._value(value))
        forms = [f'{{ {name} = "g" }}' for name in walls]
        raise ValueError(
            f'a condition is {", ".join(forms)} or {{ robin = c, value = "g" }}, and a table over '
            "the walls has only x, x_low, x_high and their like"
        )

    def _value(self, written: Any) -> Expression | None:
        expression = self._type.value(written, self._scope)
        return None if expression.tree == 0 else expression

    def _rate(self, written: Any) -> float | Rate:
        written = values.plain(written)
        try:
            rate = self._number_or_rate(written)
            self._check_size(rate.number if isinstance(rate, Rate) else rate)
        except ValueError as error:
            raise ValueError(f"robin = {values.shown(written)}: {error}") from None
        return rate

    def _number_or_rate(self, written: Any) -> float | Rate:
        if values.is_list(written):
            raise ValueError(f"it must be one number. {_ONE_BASIS}")
        if not isinstance(written, str):
            return values.number(written)
        with contextlib.suppress(ValueError):
            return values.number(written)

        expression = Formula(no_variables).expression(written, self._scope)
        numbers = {}
        for name in sorted(names(expression.tree)):
            numbers[name], *others = self._scope.parameters[name]
            if others:
                raise ValueError(f"{written_name(name)} is swept. {_ONE_BASIS}")
        rate = Rate(expression)
        rate.tree = expression.tree
        rate.number = values.number(float(evaluate(expression.tree, numbers)))
        return rate

    def _check_size(self, rate: float) -> None:
        if rate == 0 or not self._scope.bounds:
            return
        side = min(high - low for low, high in self._scope.bounds)
        least, most = (number / side for number in _BIOT_NUMBERS)
        if not least <= rate <= most:
            raise ValueError(
                f"on a domain of this size it must be 0, or between {least:.3g} and {most:.3g}"
            )


def _with_plain_keys(written: Any) -> Any:
    """A table with its keys in lower case, and _ for spaces and dashes."""
    if not isinstance(written, Mapping):
        return written
    table = {}
    for spelling, entry in written.items():
        key = "_".join(str(spelling).lower().replace("-", " ").split())
        if key in table:
            raise ValueError(f"{key[:60]} is given twice; keep one")
        table[key] = entry
    return table
