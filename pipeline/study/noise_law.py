"""The keys of the noise's law in time: the `Noise` that they give, and what they rule out."""

import itertools
from collections.abc import Iterator

from tfspde.pipeline.study.model import Case, Study
from tfspde.spde.noise.covariance import Noise
from tfspde.spde.noise.laws import DEFAULT_LAW
from tfspde.spde.noise.laws.normalisation import PAPER


def noise_of(study: Study, case: Case) -> Noise:
    """Raises ValueError if the law does not allow the case's `hurst` and `mu`."""
    law = case["law"] if study.values_of("law") else DEFAULT_LAW
    return Noise(case["hurst"], case["mu"], law, study.value_of("normalisation") or PAPER)


def unsupported_law(study: Study) -> Iterator[str]:
    """A law's limits are bounds, so what holds at the corners of the grid holds for every case."""
    laws = study.values_of("law")
    if laws and "law" in map(str.lower, study.observables):
        yield "with noise.law, the name law is taken by a coordinate; rename the observable"
    hursts = study.grid["hurst"]
    mus = study.grid["mu"]
    corners = itertools.product(
        laws or [DEFAULT_LAW], (max(hursts), min(hursts)), (min(mus), max(mus))
    )
    try:
        for law, hurst, mu in corners:
            noise_of(study, {"law": law, "hurst": hurst, "mu": mu})
    except ValueError as error:
        yield f"noise.{error}"
