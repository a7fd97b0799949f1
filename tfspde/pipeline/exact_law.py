"""`exact`: the figures of a linear study, with no sampling."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..spde.basis import INDEX_NAMES
from ..spde.linear import LinearLaw
from .cases import drift_of, problem_of, review
from .errors import InputError, warn
from .labelled import Results, as_tuples
from .plan import machine_memory, make_plan
from .results import reported, strong_figures
from .store.layout import level_coordinates
from .study.load import StudySource, load_study
from .study.model import Study
from .tasks import law_of

if TYPE_CHECKING:
    import xarray as xr


def exact(study: StudySource) -> xr.Dataset:
    """The errors and rates that `run` estimates, for a drift c·u + g(x). Standard errors are 0."""
    return exact_results(load_study(study)).to_xarray()


def exact_results(study: Study) -> Results:
    figures = []
    for law in _laws(study):
        norms = [np.sum(law.variance(level) + mean**2) for level, mean in enumerate(law.means)]
        squares = np.concatenate([norms, law.errors() ** 2])
        certain = np.zeros((len(squares), len(squares)))
        figures.append(
            strong_figures(study, squares, certain, 0) | {"trajectories": 0, "blown_up": 0}
        )
    study = study.replace(observables={})
    return reported(study, figures, method="exact")


def exact_moments(study: StudySource, *, level: int = -1) -> xr.Dataset:
    """The `mean` and `variance` of each coefficient of a final state, for a linear drift."""
    import xarray as xr

    checked = load_study(study)
    index = level_index(checked, level)
    moments = np.array([(law.means[index], law.variance(index)) for law in _laws(checked)])
    dimensions = (*checked.swept, *INDEX_NAMES[: len(checked.lengths)])
    shape = (*checked.shape, *moments.shape[2:])
    coordinates = level_coordinates(checked.replace(snapshots=()), index)
    return xr.Dataset(
        {
            name: (dimensions, moments[:, n].reshape(shape))
            for n, name in enumerate(("mean", "variance"))
        },
        as_tuples(coordinates),
    )


def level_index(study: Study, level: int) -> int:
    count = len(study.levels)
    if level not in range(-count, count):
        raise InputError(f"level = {level!r}: this study has the levels 0 to {count - 1}")
    return int(level) % count


def _laws(study: Study) -> Iterator[LinearLaw]:
    for case in study.cases:
        if not drift_of(study, case).linear:
            written = f'"{study.drift}"' if isinstance(study.drift, str) else study.drift.name
            raise InputError(
                f"equation.drift = {written} is not of the form c*u + g(x, y, z), so its law "
                "is not known exactly; use run"
            )
    final = study.replace(snapshots=())
    make_plan(final, stepping=False, chunk=1, budget=0, expected=1).check_memory(machine_memory())
    for message in review(study):
        warn(message)
    for case in study.cases:
        yield law_of(study, case, problem_of(study, case))
