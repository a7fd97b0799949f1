"""How the observables of a study refer to each other, and the rules for those of a path."""

from __future__ import annotations

import graphlib
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from tfspde.spde.model.observables.paths import FirstTime

if TYPE_CHECKING:
    from tfspde.pipeline.study.model import Study
    from tfspde.pipeline.study.observables import ObservableKeys


def reached_name(first_time: str) -> str:
    """Of the observable that says whether a path arrived."""
    return f"{first_time}_reached"


def implied_names(entries: Mapping[str, Any]) -> dict[str, str]:
    """For each first time in a table that is not read yet, the observable that comes with it."""
    return {name: reached_name(name) for name, entry in entries.items() if _is_first_time(entry)}


def _is_first_time(entry: Any) -> bool:
    return isinstance(entry, Mapping) and any(str(key).lower() == "first_time" for key in entry)


def first_times(entries: Mapping[str, ObservableKeys]) -> list[str]:
    """Their names."""
    return [name for name, keys in entries.items() if keys.kind is FirstTime]


def arrival_names(entries: Mapping[str, ObservableKeys]) -> list[str]:
    """Of the observables that outlast a blow-up: each first time, and whether it was reached."""
    return [each for name in first_times(entries) for each in (name, reached_name(name))]


def in_working_order(entries: Mapping[str, ObservableKeys]) -> list[str]:
    """Their names, each after those that it refers to. Raises `graphlib.CycleError`."""
    needs = {reached_name(name): {name} for name in first_times(entries)}
    known = {*entries, *needs}
    needs |= {name: known & keys.referred_names for name, keys in entries.items()}
    return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in entries]


def rules_of_paths(study: Study) -> Iterator[str]:
    try:
        in_working_order(study.observable_keys)
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        yield (
            f"observables.{circle[0]} is taken of itself: {' of '.join(circle)}; take it of an "
            'observable of the state, such as { integral = "u^2" }'
        )
    end = min(study.grid["final_time"])
    for name, keys in study.observable_keys.items():
        if not 0 <= keys.keys.get("after", 0) < end:
            yield (
                f"observables.{name}: after = {keys.keys['after']:g} must be at least 0, and below "
                f"final_time = {end:g}"
            )
