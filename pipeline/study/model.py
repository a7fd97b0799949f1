"""The validated study."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.study import boundaries, compatibility, mode_counts, writing
from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.domain import space_of, written_keys
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.formulas import Expression
from tfspde.pipeline.study.keys import CASE_KEYS, KEYS, formula_keys, formula_of
from tfspde.pipeline.study.observables import SUBJECT, ObservableKeys, read_observable
from tfspde.pipeline.study.path_observables import first_times, reached_name
from tfspde.pipeline.study.scope import Scope
from tfspde.pipeline.study.start import EarlierRun
from tfspde.pipeline.variables import settings_text
from tfspde.spde.arrays import Floats
from tfspde.spde.evolution.interface import Evolution, further_parts_of, kind_of
from tfspde.spde.expressions.tree import Node
from tfspde.spde.model.observables import PointValue
from tfspde.spde.model.problem import Level
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.basis import Basis
from tfspde.spde.space.domains.listed import ListedSpace
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.no_space import NoSpace

DEFAULT_CAP = 100_000
"""The most trajectories that a tolerance leads to, unless the study says otherwise."""

Case = dict[str, Any]
"""One value for each key that can sweep and each parameter. It has the scheme only if swept."""


@dataclass(frozen=True)
class Settled:
    """What a store has fixed for good, so that all its trajectories are computed alike."""

    basis: Basis | None = None
    """That of a polygon or a mesh."""
    stream: int | None = None
    adaptive: bool = True
    """Whether the quadrature follows narrow features."""
    start_time: float = 0.0
    earlier_run: EarlierRun | None = None
    """The run whose end is its start. The first of a chain's recorded runs has only the time."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """A validated study. Make one with `load_study`.

    Examples:
        >>> study = tfspde.load_study(study)
    """

    grid: Mapping[str, tuple[Any, ...]]
    """The values of the parameters, and of the keys that can sweep."""
    swept: tuple[str, ...]
    """Those written as lists, in the order written."""
    parameters: tuple[str, ...]
    """Their names in the grid. One called mu, say, is "parameters.mu" beside the key mu."""
    tied: Mapping[str, str]
    """The orders of integration that are given as expressions in time_order."""
    fields: Mapping[str, Mapping[str, Any]]
    """The keys of each field beside u."""
    observable_keys: Mapping[str, ObservableKeys]
    domain: Region | None
    settled: Settled = Settled()

    # The keys that do not sweep; `keys.py` says what each means. Each text is an `Expression`.
    drift: str | GivenFunction
    initial: str | GivenArray | None
    initial_coefficients: GivenArray | None
    lengths: tuple[float, ...]
    """Empty if there is a domain, or no space."""
    origin: tuple[float, ...] | None = None
    boundary: str | boundaries.Conditions
    """The name of a condition, if all walls have that with the value 0."""
    operator: str | None
    initial_spectrum: str | None
    initial_velocity: str | GivenArray | None
    sigma: str | None
    """None if another key stands in its place."""
    multiplier: str | None
    calculus: str | None
    modes: tuple[int, ...]
    """Of each level. If the axes have their own, those along the leading one."""
    axis_modes: tuple[tuple[int, ...], ...] = ()
    """The modes along each axis for each of `modes`, or empty if all axes have as many."""
    steps: tuple[int, ...]
    scheme: str
    """The first, if they are swept."""
    noise_steps: int | None
    stop_one_step_short: bool
    drift_grid: float | None
    trajectories: int
    seed: int
    tolerance: float | None
    max_trajectories: int | None
    stream: int | None
    """As it is written. `noise_stream` is the one in use."""
    snapshots: tuple[float, ...]
    every: int | None
    other_keys: Mapping[str, Any]
    """The values of any keys that have no attribute above."""

    @property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The swept keys and their values.

        Examples:
            >>> study.axes
            {'hurst': (0.4, 0.8)}
        """
        return {name: self.grid[name] for name in self.swept}

    @functools.cached_property
    def cases(self) -> list[Case]:
        """Every combination of the axes' values; the axis written last varies fastest.

        Examples:
            >>> [case["hurst"] for case in study.cases]
            [0.4, 0.8]
        """
        first = {name: values[0] for name, values in self.grid.items()}
        combinations = itertools.product(*self.axes.values())
        return [first | dict(zip(self.swept, values, strict=True)) for values in combinations]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the grid of cases."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def levels(self) -> tuple[Level, ...]:
        """The modes and steps of each level, coarsest first.

        Examples:
            >>> study.levels[0]
            Level(modes=8, steps=8)
        """
        modes, steps = np.broadcast_arrays(self.modes, self.steps)
        return tuple(map(Level, modes.tolist(), steps.tolist()))

    @property
    def kind(self) -> str:
        """What the levels refine: "time", "space", "joint", or nothing in an "ensemble".

        Examples:
            >>> study.kind
            'time'
        """
        refines_time = len(self.steps) > 1
        if len(self.modes) > 1:
            return "joint" if refines_time else "space"
        return "time" if refines_time else "ensemble"

    @property
    def resolutions(self) -> Floats:
        """What rates are taken against, for each level."""
        return np.array(self.modes if self.kind == "space" else self.steps, dtype=float)

    @property
    def has_space(self) -> bool:
        """False for an ordinary SDE."""
        return bool(self.lengths) or self.domain is not None

    @property
    def space(self) -> Box | ListedSpace | NoSpace:
        if not self.has_space:
            return NoSpace()
        if self.domain is None:
            conditions = boundaries.conditions_on_a_box(self.boundary, len(self.lengths))
            return Box(self.lengths, conditions, self.adaptive, self.origin or (), self.axis_modes)
        condition = boundaries.condition_on_a_domain(self.boundary)
        return space_of(self.domain, condition, self.modes[-1], self.basis)

    @property
    def has_boundary_values(self) -> bool:
        texts = [text for key, text in self.expressions() if key == "boundary"]
        return any(not isinstance(text, boundaries.Rate) for text in texts)

    @property
    def place(self) -> str:
        """The domain, in words."""
        if self.domain:
            return self.domain.description
        if not self.has_space:
            return "no space"
        return "box " + " × ".join(f"({low:g}, {high:g})" for low, high in self.space.bounds)

    @property
    def axis_modes_text(self) -> str:
        """Such as "x = [8, 16], y = 4". Empty if all axes have as many modes."""
        table = mode_counts.written_table(self.axis_modes)
        return ", ".join(f"{axis} = {counts}" for axis, counts in table.items())

    @property
    def wave(self) -> bool:
        return self.values_of("time_order") == (2,)

    @functools.cached_property
    def evolution_kinds(self) -> list[type[Evolution]]:
        """The kinds of derivative in time that its orders have."""
        orders = self.values_of("time_order") or (1,)
        return list(dict.fromkeys(map(kind_of, orders)))

    @property
    def further_parts(self) -> tuple[str, ...]:
        """What a stored state has after the fields, such as a velocity."""
        return further_parts_of(self.evolution_kinds)

    @property
    def field_names(self) -> tuple[str, ...]:
        """The parts of a stored state."""
        return "u", *self.fields, *self.further_parts

    @property
    def schemes(self) -> tuple[str, ...]:
        return self.grid.get("scheme", (self.scheme,))

    @property
    def cap(self) -> int:
        """The most trajectories that a tolerance may lead to."""
        return self.max_trajectories or max(DEFAULT_CAP, self.trajectories)

    @property
    def given_array(self) -> GivenArray | None:
        """The initial data of u, if they are an array."""
        return self.initial if isinstance(self.initial, GivenArray) else self.initial_coefficients

    @property
    def given_arrays(self) -> dict[tuple[str, str], GivenArray]:
        """All initial data that are arrays, each under its field and key."""
        return {
            (field, key): value
            for field in ("u", *self.fields)
            for key, value in self.keys_of(field).items()
            if isinstance(value, GivenArray)
        }

    def with_arrays(self, arrays: Mapping[tuple[str, str], GivenArray]) -> "Study":
        """With these in place of some of `given_arrays`."""
        attributes: dict[str, Any] = {}
        fields = {name: dict(keys) for name, keys in self.fields.items()}
        for (field, key), array in arrays.items():
            keys = attributes if field == "u" else fields[field]
            keys[key] = array
        return self.replace(fields=fields, **attributes) if arrays else self

    @property
    def observables(self) -> dict[str, Any]:
        """What each observable is of: its expression, or its point.

        A first time is followed by the observable that says whether it was reached.
        """
        arrivals = first_times(self.observable_keys)
        subjects = {}
        for name, entry in self.observable_keys.items():
            subjects[name] = entry.main_value
            if name in arrivals:
                subjects[reached_name(name)] = entry.main_value
        return subjects

    @property
    def point_fields(self) -> dict[str, str]:
        """The field of each point observable that is not of u."""
        return {
            name: entry.keys["field"]
            for name, entry in self.observable_keys.items()
            if "field" in entry.table()
        }

    @property
    def basis(self) -> Basis | None:
        return self.settled.basis

    @property
    def adaptive(self) -> bool:
        return self.settled.adaptive

    @property
    def start_time(self) -> float:
        """0, unless it goes on from a stored run."""
        return self.settled.start_time

    @property
    def earlier_run(self) -> EarlierRun | None:
        return self.settled.earlier_run

    def times(self, final_time: Any, steps_done: Any, level_steps: int) -> Any:
        """The time after so many of a level's steps. The first two may be arrays."""
        return self.start_time + (final_time - self.start_time) * steps_done / level_steps

    @functools.cached_property
    def noise_stream(self) -> int:
        """Which way a seed becomes noise."""
        return self.stream or self.settled.stream or self.default_stream

    @functools.cached_property
    def default_stream(self) -> int:
        """That of this study if it names none and no store has settled it."""
        given = [key for key in KEYS.values() if key.name != "stream" and self.has(key.name)]
        return compatibility.default_stream(self, given)

    def values_of(self, key: str) -> tuple[Any, ...]:
        """Of a key that can sweep; empty if it is absent. A parameter may have the same name."""
        return () if key in self.parameters else self.grid.get(key, ())

    def value_of(self, key: str) -> Any:
        """Of a key outside [parameters], as it would be written; None if it is absent."""
        if key in self.tied:
            return self.tied[key]
        if self.values_of(key):
            return self.axis_value(key)
        if KEYS[key].section == "domain":
            return written_keys(self.domain).get(key)
        if key == "stream" and self.stream is None:
            # Left out, it would not come back as the store's.
            return None if self.noise_stream == self.default_stream else self.noise_stream
        value: Any = getattr(self, key) if key in _ATTRIBUTES else self.other_keys.get(key)
        if key == "modes" and self.axis_modes:
            return mode_counts.written_table(self.axis_modes)
        if key in ("modes", "steps") and len(value) == 1:
            return value[0]
        if key == "lengths" and not self.has_space:
            return []
        if isinstance(value, tuple):
            return list(value) or None
        return value

    def has(self, key: str) -> bool:
        return self.value_of(key) is not None

    def axis_value(self, name: str) -> Any:
        """Of a name in the grid, as it would be written: a list if it is swept."""
        return list(self.grid[name]) if name in self.swept else self.grid[name][0]

    def keys_of(self, field: str) -> Mapping[str, Any]:
        """The expressions, functions and arrays that a field is given, by their keys."""
        if field != "u":
            return self.fields[field]
        return self._keys_of_u

    @functools.cached_property
    def _keys_of_u(self) -> Mapping[str, Any]:
        return {key.name: self.value_of(key.name) for key in formula_keys() if self.has(key.name)}

    def place_of(self, field: str, key: str) -> str:
        """Of a field's key, as messages name it."""
        return KEYS[key].place if field == "u" else f"fields.{field}.{key}"

    def expressions(self) -> list[tuple[str, str]]:
        """Each text, after the key that holds it."""
        tables = [self.keys_of(field) for field in ("u", *self.fields)]
        tables += [keys.table() for keys in self.observable_keys.values()]
        return [
            (key, expression)
            for table in tables
            for key, value in table.items()
            for expression in boundaries.expressions_in(value)
        ]

    def tree(self, key: str, text: str) -> Node:
        """Of a text that stands, or could stand, at `key`."""
        if isinstance(text, Expression):
            return text.tree
        formula = formula_of(key) if key in KEYS else SUBJECT
        return formula.expression(text, self.scope).tree

    @property
    def scope(self) -> Scope:
        """The names that its expressions can refer to."""
        return Scope(
            dimension=self.space.dimension,
            box=self.domain is None,
            further_fields=tuple(self.fields),
            further_parts=self.further_parts,
            parameters={name: self.grid[name] for name in self.parameters},
            observables=tuple(self.observables),
        )

    def describe(self, case: Case) -> str:
        """The case, as messages name it."""
        shown = self.swept or [name for name in CASE_KEYS if name in case]
        return settings_text({name: case[name] for name in shown})

    def to_dict(self) -> dict[str, Any]:
        """The study as `load_study` takes it.

        Returns:
            A dictionary of sections, with the defaults filled in.

        Examples:
            >>> study.to_dict()["equation"]["boundary"]
            'dirichlet'
        """
        return writing.as_dict(self)

    def to_toml(self) -> str:
        """The study as a file. A function, an array or a mesh appears by its name.

        Returns:
            The text.

        Examples:
            >>> study.to_toml().splitlines()[0]
            '[equation]'
        """
        return writing.as_toml(self)

    def differences(self, other: "Study") -> list[str]:
        """The keys in which `other` differs, other than by how many trajectories it asks for."""
        return writing.differences(self, other)

    def replace(self, **changes: Any) -> "Study":
        """A copy with other attributes, or other parts of `settled`. No rule is checked again."""
        parts = "basis", "adaptive", "start_time", "earlier_run"
        settled = {name: changes.pop(name) for name in parts if name in changes}
        if settled:
            changes["settled"] = dataclasses.replace(self.settled, **settled)
        if self.axis_modes and "modes" in changes and "axis_modes" not in changes:
            shapes = [self.space.shape(modes) for modes in changes["modes"]]
            changes |= mode_counts.attributes_of_shapes(shapes)
        if "observables" in changes or "point_fields" in changes:
            changes["observable_keys"] = self._observable_keys(
                changes.pop("observables", self.observables),
                changes.pop("point_fields", self.point_fields),
            )
        return dataclasses.replace(self, **changes)._with_parsed(changes)

    def _observable_keys(
        self, subjects: Mapping[str, Any], point_fields: Mapping[str, str]
    ) -> dict[str, ObservableKeys]:
        """From the forms that `observables` and `point_fields` have."""
        observable_keys: dict[str, ObservableKeys] = {}
        for name, subject in subjects.items():
            if isinstance(subject, tuple | list):
                keys = {"point": tuple(subject), "field": point_fields.get(name, "u")}
                observable_keys[name] = ObservableKeys(PointValue, keys)
            elif name in self.observables.keys() - self.observable_keys.keys():
                continue  # It comes with its first time.
            elif subject == self.observables.get(name):
                observable_keys[name] = self.observable_keys[name]
            else:
                observable_keys[name] = read_observable({"integral": subject}, self.scope)
        return observable_keys

    def _with_parsed(self, changes: Mapping[str, Any]) -> "Study":
        """With an `Expression` for each plain text among the changed attributes."""

        def parsed(key: str, value: Any) -> Any:
            is_plain_text = isinstance(value, str) and not isinstance(value, Expression)
            return formula_of(key).expression(value, self.scope) if is_plain_text else value

        changed = [key.name for key in formula_keys() if key.name in changes]
        attributes = {key: parsed(key, changes[key]) for key in changed}
        if "fields" in changes:
            attributes["fields"] = {
                field: {key: parsed(key, value) for key, value in keys.items()}
                for field, keys in self.fields.items()
            }
        return dataclasses.replace(self, **attributes) if attributes else self

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "cases"}

    def __repr__(self) -> str:
        cases = math.prod(self.shape)
        return f"<tfspde.Study: {self.kind}, {cases} case(s), {len(self.levels)} level(s)>"


_ATTRIBUTES = {field.name for field in dataclasses.fields(Study)}


def key_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Study` that hold these values of keys."""
    attributes = {key: value for key, value in values.items() if key in _ATTRIBUTES}
    other_keys = {key: value for key, value in values.items() if key not in _ATTRIBUTES}
    return attributes | {"other_keys": other_keys}
