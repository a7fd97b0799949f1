"""What earlier releases meant by a study or a store, as plain settings.

This is the one module that knows the history. All others see only today's settings.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, calls
from tfspde.spde.noise.laws import DEFAULT_LAW

if TYPE_CHECKING:
    from tfspde.pipeline.study.keys import Key
    from tfspde.pipeline.study.model import Study

GENERAL_STREAM = 1
"""White noise is drawn by the methods that serve any noise."""
DIRECT_STREAM = 2
"""White noise is drawn step by step, which is faster."""
RECURRENT_STREAM = 3
"""So is any other noise on a long grid, by a recurrence."""

# These lists are closed: adding to one would change what a seed or a store means.
_EARLY_AXES = (
    "alpha",
    "hurst",
    "mu",
    "rho",
    "final_time",
    "diffusivity",
    "time_order",
    "damping",
    "integration",
    "drift_integration",
    "scheme",
)
_PARTS = ("", "_se", "_low", "_high")
_EARLY_ESTIMATES = ("error", "rate", "fitted_rate", "norm")
_EARLY_ESTIMATES_OF_AN_OBSERVABLE = ("mean", "weak_error", "weak_rate")
_EARLY_COUNTS = ("rate_bound", "trajectories", "blown_up")
_EARLY_MULTILEVEL_RESULTS = (
    "bias",
    "weak_rate",
    "rmse",
    "tolerance",
    "too_coarse",
    "observable_index",
    "trajectories",
    "term",
    "variance",
    "cost",
)


def default_stream(study: Study, given: Iterable[Key]) -> int:
    """The stream of a study that has the keys `given`, and names no stream.

    The paper's equation keeps the general stream. What came with format 2 had the direct one from
    the start, as an equation with no space has. No later key has a say.
    """
    if not study.has_space:
        return DIRECT_STREAM
    has_key_of_format_2 = any(key.since == 2 and key.section != "output" for key in given)
    sweeps_schemes = "scheme" in study.grid
    if has_key_of_format_2 or study.fields or sweeps_schemes or _has_operators(study, "drift"):
        return DIRECT_STREAM
    return GENERAL_STREAM


def stream_before_format_3(study: Study) -> int:
    """The stream of a store that does not state it. An observable's operators counted then."""
    return DIRECT_STREAM if _has_operators(study, "integral") else study.default_stream


def as_in_format_3(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """A store's attributes, without what only an earlier format could read."""
    if attributes["format_version"] >= 3:
        return dict(attributes)
    # They are other measurements than today's, and are taken again when they are needed.
    return {key: value for key, value in attributes.items() if key != "diagnostics"}


def stream_and_quadrature(storage: Mapping[str, Any], study: Study) -> tuple[int, bool]:
    """From a store's attribute `storage`: its stream, and whether its quadrature is adaptive."""
    return storage.get("stream") or stream_before_format_3(study), "quadrature" in storage


def in_stored_order(axes: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a grid in the order in which stores and tables have always listed them."""
    return {key: axes[key] for key in _EARLY_AXES if key in axes} | dict(axes)


def accepts_stream(study: Study, stream: int) -> bool:
    """Whether trajectories drawn from `stream` may stand for those of `study`."""
    if not _draw_differently(study, stream, study.noise_stream):
        return True
    return study.stream is None and stream == stream_before_format_3(study)


def _draw_differently(study: Study, first: int, second: int) -> bool:
    """Whether two streams may give a case of this study different noise."""
    laws = study.values_of("law") or (DEFAULT_LAW,)
    are_white = [
        hurst == 0.5 and (mu == 0 or law == "tempered-ii")
        for hurst, mu, law in itertools.product(study.grid["hurst"], study.grid["mu"], laws)
    ]
    older, newer = sorted([first, second])
    if older < DIRECT_STREAM <= newer and any(are_white):
        return True
    return older < RECURRENT_STREAM <= newer and not all(are_white)


def may_be_solved_wrongly(version: int, study: Study) -> bool:
    """Whether a store of this format may hold trajectories that today's solver corrects.

    Before format 3 the walls were left out of some fluxes and Laplacians, Milstein's term between
    fields counted a constant multiplier twice, and a field with the name of a key was mistaken.
    """
    if version >= 3:
        return False
    return bool(study.fields) or (study.boundary != "periodic" and _has_operators(study, "drift"))


def has_result(version: int, name: str, observables: Iterable[str], *, multilevel: bool) -> bool:
    """Whether a store of the format `version` has the result of that name."""
    return version >= 3 or name in results_before_format_3(observables, multilevel=multilevel)


def results_before_format_3(observables: Iterable[str], *, multilevel: bool) -> set[str]:
    """The names of all results that a store of format 1 or 2 has."""
    if multilevel:
        return {*_with_parts(["mean"]), *_EARLY_MULTILEVEL_RESULTS}
    estimates = list(_EARLY_ESTIMATES)
    for name in observables:
        estimates += [f"{name}_{estimate}" for estimate in _EARLY_ESTIMATES_OF_AN_OBSERVABLE]
    return {*_with_parts(estimates), *_EARLY_COUNTS}


def _with_parts(estimates: Iterable[str]) -> list[str]:
    return [name + part for name in estimates for part in _PARTS]


def _has_operators(study: Study, key: str) -> bool:
    """Whether any expression at `key` has a derivative or a fractional power."""
    trees = [study.tree(key, text) for own_key, text in study.expressions() if own_key == key]
    operations = {each.operation for tree in trees for each in calls(tree)}
    return not operations.isdisjoint((*DERIVATIVES, FRACTIONAL))
