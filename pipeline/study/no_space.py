"""A study with `lengths = []`: its own defaults, and the keys that have no meaning in it."""

from collections.abc import Iterator

from tfspde.pipeline.study.keys import KEYS
from tfspde.pipeline.study.model import Study

SIGMA = "1"
"""Of u, if the study has [noise] and does not say."""
NEEDLESS_KEYS = ("alpha", "modes")


def without_meaning(study: Study) -> Iterator[str]:
    """A rule: what such a study has that needs space."""
    if study.has_space:
        return
    if len(study.modes) > 1:
        yield "discretization.modes: with lengths = [] there are none to refine; leave the key out"
    if study.value_of("boundary") != KEYS["boundary"].default:
        yield "equation.boundary: with lengths = [] there are no walls; leave the key out"
    for name in (*study.parameters, *study.observables):
        if name.lower() == "mode":
            yield f"with lengths = [], the name {name} is taken by a dimension; choose another"
