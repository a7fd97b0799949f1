"""The keys of the derivative in time: what they rule out, and the schemes that they allow."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.schema import Written
from tfspde.spde.evolution import Evolution
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import ExpressionError, bind
from tfspde.spde.schemes import SCHEMES

_INTEGRATIONS = ("integration", "drift_integration")
TIME_KEYS = ("time_order", "damping", *_INTEGRATIONS)


def tied_keys(written: Written) -> dict[str, str]:
    """The orders of integration that are written as expressions in time_order."""
    tied = {}
    for key in _INTEGRATIONS:
        text = written.value(key)
        if isinstance(text, str) and "time_order" in text:
            tied[key] = " ".join(text.split())
    return tied


def evolution_of(given: Mapping[str, float], tied: Mapping[str, str]) -> Evolution:
    """From those of `TIME_KEYS` that a case has. Raises `ExpressionError`, naming the key."""
    order = given.get("time_order", 1.0)
    values = dict(given) | {key: _tied_value(key, text, order) for key, text in tied.items()}
    return Evolution(
        order=order,
        damping=values.get("damping", 0.0),
        noise_integration=values.get("integration", 0.0),
        drift_integration=values.get("drift_integration", 0.0),
    )


def default_scheme(axes: Mapping[str, Sequence[float]], tied: Mapping[str, str]) -> str:
    """The first scheme that suits every case. Where none does, `unsupported` says why."""
    try:
        fitting = _fitting_schemes(_extremes(axes, tied))
    except ExpressionError:
        fitting = []
    return (fitting or list(SCHEMES))[0]


def unsupported(study: Study, multipliers_of_fields: Sequence[str]) -> Iterator[str]:
    """What the study's derivative in time rules out. The multipliers are given by their places."""
    try:
        evolutions = _extremes({key: study.values_of(key) for key in TIME_KEYS}, study.tied)
    except ExpressionError as error:
        yield str(error)
        return
    conflicts = [
        *_keys_without_meaning(study, evolutions),
        *_conflicts_with_a_velocity(study, evolutions),
        *_conflicts_with_memory(evolutions, multipliers_of_fields),
    ]
    yield from conflicts
    if conflicts:
        return
    fitting = _fitting_schemes(evolutions)
    for name in study.schemes:
        if name not in fitting:
            yield (
                f"discretization.scheme: {name} does not apply to this time_order; take "
                f"{' or '.join(fitting)}, or leave the key out"
            )


def _tied_value(key: str, text: str, order: float) -> float:
    try:
        value = bind(parse(text, ["time_order"]), {"time_order": order})
        if not (isinstance(value, float) and 0 <= value <= 1):
            raise ExpressionError(
                f"it is {value} at time_order = {order:g}, and must be from 0 to 1"
            )
    except ExpressionError as error:
        raise ExpressionError(f'{KEYS[key].place} = "{text}": {error}') from None
    return value


def _extremes(axes: Mapping[str, Sequence[float]], tied: Mapping[str, str]) -> list[Evolution]:
    """Those at the corners of the grid. What holds for them holds for every case."""
    ends = {key: {min(axes[key]), max(axes[key])} for key in TIME_KEYS if axes.get(key)}
    corners = itertools.product(*ends.values())
    return [evolution_of(dict(zip(ends, corner, strict=True)), tied) for corner in corners]


def _fitting_schemes(evolutions: Sequence[Evolution]) -> list[str]:
    return [name for name, scheme in SCHEMES.items() if all(map(scheme.applies, evolutions))]


def _keys_without_meaning(study: Study, evolutions: Sequence[Evolution]) -> Iterator[str]:
    if study.has("damping") and not any(each.takes_damping for each in evolutions):
        yield "equation.damping is for the wave equation; add time_order = 2"
    if any("initial_velocity" in each.data_keys for each in evolutions):
        return
    for field in ("u", *study.fields):
        if "initial_velocity" in study.keys_of(field):
            yield (
                f"{study.place_of(field, 'initial_velocity')} is for orders in time above 1; add "
                "time_order = 2, or one between 1 and 2"
            )


def _conflicts_with_a_velocity(study: Study, evolutions: Sequence[Evolution]) -> Iterator[str]:
    orders = [each.order for each in evolutions if each.further_parts]
    if not orders:
        return
    if len(orders) < len(evolutions):
        yield (
            f"equation.time_order: {max(orders):g} cannot be swept with other orders, as a wave's "
            "states have a velocity too; make it a study of its own"
        )
    if study.fields:
        yield (
            f"[fields] are not supported with time_order = {max(orders):g}: a wave has u and its "
            "velocity alone"
        )


def _conflicts_with_memory(
    evolutions: Sequence[Evolution], multipliers_of_fields: Sequence[str]
) -> Iterator[str]:
    if any(each.singular_kernel for each in evolutions):
        for place in multipliers_of_fields:
            yield (
                f"{place} depends on a field, which is not supported with a time_order below 1: "
                "the scheme has no Milstein term for a singular kernel"
            )
    integrates = any(each.noise_integration or each.drift_integration for each in evolutions)
    if integrates and not any(each.takes_integrals for each in evolutions):
        yield (
            "noise.integration and equation.drift_integration need a time_order below 1, or "
            "between 1 and 2"
        )
