"""The keys that stand in place of `sigma`: from what is written to the core's colours."""

from collections.abc import Iterator, Mapping
from typing import Any

from tfspde.pipeline.study.formulas import Expression, of_two_points
from tfspde.pipeline.study.keys import COLOUR_KEYS
from tfspde.pipeline.study.model import Study
from tfspde.spde.expressions.tree import ExpressionError, names
from tfspde.spde.model.colour import Colour, Kernel, Profiles, Sheet


def colour_in(attributes: dict[str, Any]) -> Colour | None:
    """Take these keys out of a field's values in one case, and give their colour, if any."""
    if Kernel.key in attributes:
        return Kernel(attributes.pop(Kernel.key))
    if Profiles.key in attributes:
        return Profiles(attributes.pop(Profiles.key))
    if Sheet.key not in attributes:
        return None
    hurst = attributes.pop(Sheet.key)
    if not 0 < hurst < 1:
        raise ExpressionError("it must lie between 0 and 1")
    return Sheet(hurst)


def given_keys(study: Study, field: str) -> list[str]:
    """Those that say what a field's noise is in space."""
    keys = ("sigma", *COLOUR_KEYS)
    if field == "u":
        return [key for key in keys if study.has(key)]
    return [key for key in keys if key in study.fields[field]]


def mistakes_of_colours(study: Study) -> Iterator[str]:
    for field in ("u", *study.fields):
        given = given_keys(study, field)
        places = [study.place_of(field, key) for key in given]
        if len(given) > 1:
            yield f"{' and '.join(places)} each say what the noise is in space; keep one"
        for key, place in zip(given, places, strict=True):
            if key in (Kernel.key, Sheet.key) and not study.has_space:
                yield f"{place} needs a space, and lengths = [] has none; give sigma or profiles"
        yield from _ambiguous_names(study, field, study.keys_of(field))


def _ambiguous_names(study: Study, field: str, keys: Mapping[str, Any]) -> Iterator[str]:
    kernel = keys.get(Kernel.key)
    if not isinstance(kernel, Expression):
        return
    for name in sorted(names(kernel.tree) & set(study.parameters)):
        if name in of_two_points(study.scope):
            yield (
                f"{study.place_of(field, Kernel.key)} uses {name}, which there belongs to the two "
                f"points, and parameters.{name} has that name too; rename the parameter"
            )
