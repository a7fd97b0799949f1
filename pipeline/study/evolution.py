"""The keys of the derivative in time: what they rule out, and the schemes that they allow."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from tfspde.pipeline.study.model import SECTION_OF
from tfspde.spde.evolution import VELOCITY, Evolution
from tfspde.spde.expressions.grammar import parse
from tfspde.spde.expressions.tree import ExpressionError, Node, bind, names
from tfspde.spde.schemes import SCHEMES

_INTEGRATIONS = ("integration", "drift_integration")


def tied_keys(written: Mapping[str, Any]) -> dict[str, str]:
    texts = {key: written[key] for key in _INTEGRATIONS if isinstance(written.get(key), str)}
    return {key: " ".join(text.split()) for key, text in texts.items() if "time_order" in text}


def evolution_of(given: Mapping[str, float], tied: Mapping[str, str]) -> Evolution:
    """From the values of those keys that a case has. Raises `ExpressionError`."""
    order, found = given.get("time_order", 1.0), dict(given)
    for key, text in tied.items():
        value = bind(parse(text, ["time_order"]), {"time_order": order})
        if not (isinstance(value, float) and 0 <= value <= 1):
            raise ExpressionError(
                f"it is {value} at time_order = {order:g}, and must be from 0 to 1"
            )
        found[key] = value
    return Evolution(order, *(found.get(key, 0.0) for key in ("damping", *_INTEGRATIONS)))


def schemes_for(
    fields: Mapping[str, Any],
    written: Mapping[str, Any],
    trees: Mapping[str, Node],
    mistakes: list[str],
) -> tuple[str, ...]:
    """Those that are given, or else the first that suits every case."""
    given, before = fields.get("scheme"), len(mistakes)
    keys = ("time_order", "damping", *_INTEGRATIONS)
    if any(key not in fields for key in keys):
        return given or ("split-euler",)
    ends = {key: {min(fields[key]), max(fields[key])} for key in keys if fields[key]}
    kinds = []
    for own in itertools.product(*ends.values()):
        for key, text in fields["tied"].items():
            try:
                evolution_of(dict(zip(ends, own, strict=True)), {key: text})
            except ExpressionError as error:
                mistakes.append(f'{SECTION_OF[key]}.{key} = "{text}": {error}')
                return given or ("split-euler",)
        kinds.append(evolution_of(dict(zip(ends, own, strict=True)), fields["tied"]))
    mistakes.extend(_unsupported(kinds, fields, written, trees))
    fitting = [name for name, scheme in SCHEMES.items() if all(map(scheme.applies, kinds))]
    if len(mistakes) == before:
        mistakes.extend(
            f"discretization.scheme: {name} does not apply to this time_order; take "
            f"{' or '.join(fitting)}, or leave the key out"
            for name in given or ()
            if name not in fitting
        )
    return given or (*fitting, "split-euler")[:1]


def _unsupported(
    kinds: list[Evolution],
    fields: Mapping[str, Any],
    written: Mapping[str, Any],
    trees: Mapping[str, Node],
) -> Iterator[str]:
    waves, fractional = [kind.wave for kind in kinds], any(kind.order < 1 for kind in kinds)
    if any(waves) and not all(waves):
        yield (
            "equation.time_order: 2 cannot be swept with other orders, as a wave's states have a "
            "velocity too; make it a study of its own"
        )
    for key in ("damping", "initial_velocity"):
        if key in written and not any(waves):
            yield f"equation.{key} is for the wave equation; add time_order = 2"
    if not fractional and any(k.noise_integration or k.drift_integration for k in kinds):
        yield "noise.integration and equation.drift_integration need a time_order below 1"
    if any(waves) and fields["fields"]:
        yield "[fields] are not supported with time_order = 2: a wave has u and its velocity alone"
    for name in (*fields["parameters"], *fields["observables"]) if any(waves) else ():
        if name.lower() in (VELOCITY, "field"):
            yield f"with time_order = 2, the name {name} is taken; choose another"
    for place, tree in trees.items():
        if fractional and place.endswith(".multiplier") and names(tree) & {"u", *fields["fields"]}:
            yield (
                f"{place} depends on a field, which is not supported with a time_order below 1: "
                "the scheme has no Milstein term for a singular kernel"
            )
