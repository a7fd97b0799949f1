"""How the noise is labelled where users get it: from `simulate`, and in an exported data set."""

from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases

NOISE_TIME = "noise_time"
"""The dimension of the noise's times in a data set, whose fields have fewer."""
SEED = "seed"
"""The attribute by which a noise that is given back is recognised."""


def noise_names(study: Study) -> dict[int, str]:
    """For each field that noise drives in some case, the name of its variable."""
    driven = {field for case in study_cases(study) for field in case.problem.equation.driven}
    names = {field: f"noise_{study.field_names[field]}" for field in sorted(driven)}
    return names | {0: "noise"}


def noise_attributes(study: Study) -> dict[str, str]:
    """The seed is a text, since NetCDF 3 has no integers of its size."""
    return {SEED: str(study.seed)}
