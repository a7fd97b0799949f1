"""Reading each entry of a study by itself. `rules.py` then checks how they fit together.

An entry that cannot be read is reported, and a harmless value stands in for it. So there is always
a whole `Study` for the rules to look at. It reaches no one else unless it is free of mistakes.
"""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from tfspde.pipeline.study import (
    boundaries,
    compatibility,
    evolution,
    mode_counts,
    no_space,
    reserved,
    values,
)
from tfspde.pipeline.study.domain import read_region
from tfspde.pipeline.study.formulas import Expression, Formula
from tfspde.pipeline.study.keys import COLOUR_KEYS, KEYS, MAX_CASES, Key, formula_keys, formula_of
from tfspde.pipeline.study.mistakes import Mistakes
from tfspde.pipeline.study.model import Study, key_attributes
from tfspde.pipeline.study.observables import ObservableKeys, read_observable
from tfspde.pipeline.study.path_observables import implied_names
from tfspde.pipeline.study.schema import Place, Written
from tfspde.pipeline.study.scope import Scope, parameter_label, written_name
from tfspde.pipeline.study.value_types import Number, Several
from tfspde.spde.evolution.interface import further_parts_of, kind_of, kinds
from tfspde.spde.expressions.tree import names
from tfspde.spde.space.box import Box
from tfspde.spde.space.domains.region import Region
from tfspde.spde.space.no_space import NoSpace

MAX_NAMES = 32
"""Of parameters, and of observables."""
MAX_FIELDS = 8
_MAX_DIMENSION = 3
# In lengths of the side. Coordinates there still tell apart a billionth of it.
_FARTHEST_ORIGIN = 1e6
_STAND_IN = (1.0,)
"""For the values of a parameter that cannot be read."""

Axes = dict[str, tuple[Any, ...]]


def read_study(written: Written, folder: Path, mistakes: Mistakes) -> Study:
    """`folder` is what the paths of files are relative to."""
    tied = evolution.tied_keys(written)
    axes = _read_axes(written, tied, mistakes)
    settings = _read_settings(written, mistakes)
    domain = _read_domain(written, folder, mistakes)
    if written.table("domain"):
        settings["lengths"] = ()
    settings |= _fitted_to_the_box(written, settings, mistakes)

    observable_entries = _named_entries("observables", written, mistakes)
    scope = _scope(written, axes, settings, domain, folder, mistakes)
    implied = implied_names(observable_entries)
    scope = dataclasses.replace(scope, observables=(*observable_entries, *implied.values()))
    reserved.check_implied(implied, observable_entries, mistakes)
    parameters = _read_parameters(written, list(scope.observables), scope, mistakes)
    reserved.check_fields(written.field_names, list(map(written_name, parameters)), mistakes)
    if not scope.dimension and len(settings["modes"]) == 1:
        settings["modes"] = (1,)
    # An expression that uses a refused name has no mistake of its own.
    stand_ins = {parameter_label(name): _STAND_IN for name in written.table("parameters")}
    scope = dataclasses.replace(scope, parameters=stand_ins | parameters)

    settings["boundary"], scope = _read_boundary(written, scope, mistakes)
    settings |= _read_formulas(written, scope, mistakes)
    fields = _read_fields(written, scope, mistakes)
    observables = _read_observables(observable_entries, scope, mistakes)

    tables = [settings, *fields.values()]
    is_random = any(table.get("initial_spectrum") for table in tables)
    if not (written.table("noise") or is_random or written.has("trajectories")):
        settings["trajectories"] = 1  # They would all be the same.
    needless = _needless_axes(written, tables)
    axes = needless | axes
    _report_missing(written, needless, scope, mistakes)
    _check_what_is_written(written, parameters, mistakes)
    if domain and written.has("lengths"):
        mistakes.add("[domain] stands in place of equation.lengths; keep one")

    schemes = axes.pop("scheme", None) or (evolution.default_scheme(axes, tied),)
    settings["scheme"] = schemes[0]
    if values.is_list(values.plain(written.value("scheme"))):
        axes["scheme"] = schemes
    grid = compatibility.in_stored_order(axes) | parameters

    return Study(
        grid=grid,
        swept=_swept(written, grid),
        parameters=tuple(parameters),
        tied=tied,
        fields=fields,
        observable_keys=observables,
        domain=domain,
        **key_attributes(settings),
    )


def _read_axes(written: Written, tied: Mapping[str, str], mistakes: Mistakes) -> Axes:
    """The values of each key that can sweep and is given or has a default."""
    axes = {}
    for key in KEYS.values():
        value = _written_or_default(written, key)
        if key.sweeps and callable(key.type) and value is not None and key.name not in tied:
            with mistakes.reading(key.place, value, refusing=key.name):
                axes[key.name] = Several(key.type, most=MAX_CASES)(value)
    return axes


def _read_settings(written: Written, mistakes: Mistakes) -> dict[str, Any]:
    """The value of each key that holds neither an axis nor an expression. None if it is absent."""
    settings = {}
    for key in KEYS.values():
        if key.sweeps or not callable(key.type):
            continue
        stand_in = key.example if key.default is None else key.default
        settings[key.name] = None if stand_in is None else key.type(stand_in)
        value = values.plain(written.value(key.name))
        if value is not None:
            with mistakes.reading(key.place, value, refusing=key.name):
                settings[key.name] = key.type(value)
    return settings


def _fitted_to_the_box(
    written: Written, settings: Mapping[str, Any], mistakes: Mistakes
) -> dict[str, Any]:
    """The settings that have an entry for each side of a box."""
    lengths = settings["lengths"]
    fitted: dict[str, Any] = {"origin": None}
    by_axis = isinstance(settings["modes"], Mapping)
    if by_axis:
        fitted["modes"] = (1,)
    if not mistakes.spare("lengths"):
        return fitted

    if settings["origin"]:
        with mistakes.reading("equation.origin", written.value("origin"), refusing="origin"):
            fitted["origin"] = _checked_origin(settings["origin"], lengths)
    if by_axis:
        with mistakes.reading("discretization.modes", written.value("modes"), refusing="modes"):
            if not lengths:
                raise ValueError("only a box has modes for each axis; give one count")
            fitted |= mode_counts.attributes_of(settings["modes"], len(lengths))
    return fitted


def _checked_origin(
    origin: tuple[float, ...], lengths: tuple[float, ...]
) -> tuple[float, ...] | None:
    """None for 0, which is the same study as with no origin."""
    if not lengths:
        raise ValueError("only a box has one; leave the key out")
    if len(origin) != len(lengths):
        raise ValueError(f"the box has {len(lengths)} side(s), so it takes as many coordinates")
    if any(abs(low) > _FARTHEST_ORIGIN * side for low, side in zip(origin, lengths, strict=True)):
        raise ValueError(
            f"it is over {_FARTHEST_ORIGIN:g} sides away, where rounding blurs the coordinates; "
            "measure them from a nearer point"
        )
    return origin if any(origin) else None


def _written_or_default(written: Written, key: Key) -> Any:
    if not written.has(key.name):
        return key.default
    value = written.value(key.name)
    # An array of initial data keeps its labels.
    return value if isinstance(key.type, Formula) else values.plain(value)


def _read_domain(written: Written, folder: Path, mistakes: Mistakes) -> Region | None:
    keys = {key: values.plain(value) for key, value in written.table("domain").items()}
    return read_region(keys, folder, mistakes.messages)


def _scope(
    written: Written,
    axes: Axes,
    settings: Mapping[str, Any],
    domain: Region | None,
    folder: Path,
    mistakes: Mistakes,
) -> Scope:
    """What expressions may refer to, but for the parameters."""
    is_box = not written.table("domain")
    region: Box | Region | NoSpace | None = domain
    if is_box and mistakes.spare("lengths", "origin"):
        region = NoSpace()
        if settings["lengths"]:
            region = Box(settings["lengths"], origin=settings["origin"] or ())
    possible_kinds = kinds()
    if mistakes.spare("time_order"):
        possible_kinds = [kind_of(order) for order in axes.get("time_order", ())]
    return Scope(
        # Where the space is not known, no coordinate is held against an expression.
        dimension=region.dimension if region else _MAX_DIMENSION,
        box=is_box,
        further_fields=tuple(written.field_names),
        further_parts=further_parts_of(possible_kinds),
        region=region,
        folder=folder,
    )


def _named_entries(table: str, written: Written, mistakes: Mistakes) -> dict[str, Any]:
    entries = written.table(table)
    if len(entries) > MAX_NAMES:
        mistakes.add(f"[{table}] has {len(entries)} entries; the limit is {MAX_NAMES}")
    return dict(itertools.islice(entries.items(), MAX_NAMES))


def _read_parameters(
    written: Written, observables: list[str], scope: Scope, mistakes: Mistakes
) -> Axes:
    """The values of each, under its label."""
    entries = _named_entries("parameters", written, mistakes)
    parameters: Axes = {}
    indices = scope.indices if scope.region else ()
    for name in reserved.usable_parameters(entries, observables, indices, mistakes):
        label = parameter_label(name)
        value = values.plain(entries[name])
        parameters[label] = _STAND_IN
        with mistakes.reading(f"parameters.{name}", value, refusing="parameters"):
            parameters[label] = Several(Number(), most=MAX_CASES)(value)
    return parameters


def _read_boundary(written: Written, scope: Scope, mistakes: Mistakes) -> tuple[Any, Scope]:
    """That of u, and the scope with its conditions, which the other keys may need."""
    key = KEYS["boundary"]
    value = _written_or_default(written, key)
    boundary = _read_formula(Place(key.section, key.name), value, scope, mistakes)
    if boundary is None:
        return key.default, scope
    walls = boundaries.walls_of(boundary, max(scope.dimension, 1))
    return boundary, dataclasses.replace(scope, walls=tuple(wall.condition for wall in walls))


def _read_formulas(written: Written, scope: Scope, mistakes: Mistakes) -> dict[str, Any]:
    """The expressions, functions and arrays of u. None for one that is absent."""
    formulas = {}
    for key in formula_keys():
        if key.name == "boundary":
            continue
        value = _written_or_default(written, key)
        if key.name == "sigma" and not scope.dimension and not written.has("sigma"):
            value = no_space.SIGMA
        if key.name == "sigma" and not written.table("noise"):
            value = "0"
        if key.name == "sigma" and any(map(written.has, COLOUR_KEYS)):
            value = written.value("sigma")
        formulas[key.name] = _read_formula(Place(key.section, key.name), value, scope, mistakes)
    if formulas["multiplier"] is not None and formulas["multiplier"].tree == 1:
        formulas["multiplier"] = None
    if not written.has("initial") and not written.has("initial_coefficients"):
        formulas["initial"] = formula_of("initial").expression("0", scope)
    return formulas


def _read_fields(written: Written, scope: Scope, mistakes: Mistakes) -> dict[str, dict[str, Any]]:
    count = len(written.field_names) + 1
    if count > MAX_FIELDS:
        mistakes.add(f"there are {count} fields with u; the limit is {MAX_FIELDS}")
    fields: dict[str, dict[str, Any]] = {}
    for name in written.field_names:
        table = f"fields.{name}"
        fields[name] = {}
        for key, value in written.table(table).items():
            formula = _read_formula(Place(table, key), value, scope, mistakes, field=name)
            if formula is not None:
                fields[name][key] = formula
    return fields


def _read_formula(
    place: Place, value: Any, scope: Scope, mistakes: Mistakes, field: str = "u"
) -> Any:
    """None if it is absent or has a mistake."""
    if value is not None:
        text = value if isinstance(value, str) else None
        with mistakes.reading(f"{place.table}.{place.name}", text, refusing=place.name):
            return formula_of(place.name).read(value, scope, field)
    return None


def _read_observables(
    entries: Mapping[str, Any], scope: Scope, mistakes: Mistakes
) -> dict[str, ObservableKeys]:
    observables = {}
    for name in reserved.usable_observables(entries, mistakes):
        with mistakes.reading(f"observables.{name}", entries[name], refusing="observables"):
            observables[name] = read_observable(entries[name], scope)
    return observables


def _needless_axes(written: Written, tables: Sequence[Mapping[str, Any]]) -> Axes:
    """Values for the keys that every case has, and that nothing in these fields' tables uses."""
    axes: Axes = {}
    if not any(map(_uses_rho, tables)):
        axes["rho"] = (0.0,)
    has_noise = any(table["sigma"].tree != 0 for table in tables if table.get("sigma"))
    has_noise |= written.has("space_hurst")
    has_noise |= any(table.get(key) for table in tables for key in COLOUR_KEYS)
    if not (has_noise or written.has("hurst") or written.has("mu")):
        # Brownian motion, since that is the cheapest law to carry along unused.
        axes |= {"hurst": (0.5,), "mu": (0.0,)}
    return axes


def _uses_rho(table: Mapping[str, Any]) -> bool:
    """Whether a spectrum among these keys of a field uses noise.rho."""
    for key, value in table.items():
        is_spectrum = isinstance(value, Expression) and formula_of(key).is_spectral
        if is_spectrum and "rho" in names(value.tree):
            return True
    return False


def _report_missing(
    written: Written, needless: Collection[str], scope: Scope, mistakes: Mistakes
) -> None:
    """A key with an example is required, unless the study has no use for it."""
    if written.has("operator") or not mistakes.spare("operator"):
        needless = {*needless, "alpha"}
    if not scope.dimension:
        needless = {*needless, *no_space.NEEDLESS_KEYS}
    for key in KEYS.values():
        is_required = key.example is not None and key.name not in needless
        if is_required and not written.has(key.name) and mistakes.spare(key.name):
            message = f"{key.place} is missing; add, say, {key.name} = {key.example}"
            mistakes.add(message, refusing=key.name)


def _check_what_is_written(written: Written, parameters: Axes, mistakes: Mistakes) -> None:
    """The rules that a `Study` could not be asked, as it has left out what breaks them."""
    if written.entries.get(Place("sampling", "seed"), 0) is None:
        mistakes.add(
            "sampling.seed = None: a study must be repeatable, so give a whole number, or leave "
            "the key out for 0"
        )
    for name in parameters:
        if name in KEYS and KEYS[name].sweeps and written.has(name):
            mistakes.add(f"parameters.{name} has the name of {KEYS[name].place}; rename it", name)
    modes = values.plain(written.value("modes"))
    if isinstance(modes, Mapping):
        modes = next(filter(_has_levels, map(values.plain, modes.values())), None)
    steps = values.plain(written.value("steps"))
    both_are_lists = values.is_list(modes) and values.is_list(steps)
    if both_are_lists and mistakes.spare("modes", "steps") and len(modes) != len(steps):
        mistakes.add(
            f"discretization.modes has {len(modes)} levels and steps has {len(steps)}; give equal "
            "numbers, or one of them without brackets"
        )


def _has_levels(counts: Any) -> bool:
    return values.is_list(counts) and len(counts) > 1


def _swept(written: Written, grid: Axes) -> tuple[str, ...]:
    """The names in the grid that are written as lists, in the order written."""
    swept = []
    for (table, name), value in written.entries.items():
        is_key = name in KEYS and table == KEYS[name].section
        can_sweep = table == "parameters" or (is_key and KEYS[name].sweeps)
        label = parameter_label(name) if table == "parameters" else name
        if can_sweep and label in grid and values.is_list(values.plain(value)):
            swept.append(label)
    return tuple(swept)
