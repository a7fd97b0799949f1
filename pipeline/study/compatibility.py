"""What earlier releases meant by a study or a store, as plain settings.

This is the one module that knows the history. All others see only today's settings.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from tfspde.spde.expressions.tree import DERIVATIVES, FRACTIONAL, Node, calls

if TYPE_CHECKING:
    from tfspde.pipeline.study.model import Study

GENERAL_STREAM = 1
"""White noise is drawn by the methods that serve any noise."""
DIRECT_STREAM = 2
"""White noise is drawn step by step, which is faster."""

# These lists are closed: adding to one would change what a seed or a store means.
_KEYS_OF_THE_DIRECT_STREAM = (
    "diffusivity",
    "time_order",
    "damping",
    "integration",
    "drift_integration",
    "operator",
    "initial_spectrum",
    "initial_velocity",
    "multiplier",
    "calculus",
    "shape",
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


def default_stream(study: Study) -> int:
    """The stream of a study that names none: the general one for the paper's equation alone."""
    has_later_key = any(study.value_of(key) is not None for key in _KEYS_OF_THE_DIRECT_STREAM)
    drifts = [study.tree(key, text) for key, text in study.expressions() if key == "drift"]
    if study.fields or has_later_key or "scheme" in study.grid or _has_operators(drifts):
        return DIRECT_STREAM
    return GENERAL_STREAM


def stream_before_format_3(study: Study) -> int:
    """The stream of a store that does not state it. An observable's operators counted then."""
    integrands = [study.tree(key, text) for key, text in study.expressions() if key == "integral"]
    return DIRECT_STREAM if _has_operators(integrands) else default_stream(study)


def accepts_stream(study: Study, stream: int) -> bool:
    """Whether trajectories drawn from `stream` may stand for those of `study`."""
    has_white_noise = 0.5 in study.grid["hurst"] and 0 in study.grid["mu"]
    if stream == study.noise_stream or not has_white_noise:
        return True
    return study.stream is None and stream == stream_before_format_3(study)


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


def _has_operators(trees: Iterable[Node]) -> bool:
    operations = {each.operation for tree in trees for each in calls(tree)}
    return not operations.isdisjoint((*DERIVATIVES, FRACTIONAL))
