"""`exact`: the figures of a linear study, with no sampling."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tfspde.pipeline.analysis.checks import Evidence, basis, check_case, data, located
from tfspde.pipeline.analysis.figures import strong_figures
from tfspde.pipeline.analysis.results import is_finest, labelled, results_of
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.analysis.summary import Summary, level_pairs
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.plan import machine_memory, make_plan
from tfspde.pipeline.execution.tasks import prepare
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.study.coordinates import level_coordinates, level_index
from tfspde.pipeline.study.domain import basis_of
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import posed_cases
from tfspde.pipeline.variables import Results, as_tuples
from tfspde.spde.analysis.diagnostics import diagnose
from tfspde.spde.solvers.exact_law import LinearLaw
from tfspde.spde.space.domains.meshed import Meshed

if TYPE_CHECKING:
    import xarray as xr


def exact(study: StudySource, *, against: str = "next") -> xr.Dataset:
    """The errors and rates that `run` estimates, for a drift c·u + g(x). Standard errors are 0.

    With `against="finest"`, each level's error is against the finest level rather than the next.
    """
    return exact_results(load_study(study), against).to_xarray()


def exact_results(study: Study, against: str = "next") -> Results:
    finest, reviewed, study, cases = is_finest(against), review(study), _final(study), []
    found: list[Finding] = []
    for index, (law, summary) in enumerate(_laws(study)):
        levels = len(study.levels)
        errors = [law.squared_error(*pair) for pair in level_pairs(levels, True)]
        squares = np.array([*map(law.mean_square, range(levels)), *errors])
        figures = strong_figures(study, squares, np.zeros((len(squares),) * 2), 0, finest=finest)
        cases.append(figures | {"trajectories": 0, "blown_up": 0})
        found += check_case(study, index, cases[-1], summary)
    warn_of(reviewed + found)
    attributes = {"method": "exact", "against": finest and against}
    return labelled(study, results_of(study, cases), reviewed + found, **attributes)


def exact_moments(study: StudySource, *, level: int = -1) -> xr.Dataset:
    """The `mean` and `variance` of each coefficient of a final state, for a linear drift.

    They are those of the scheme on the level `level`, however coarse that is.
    """
    import xarray as xr

    loaded = load_study(study)
    checked, moments, found = _final(loaded), [], review(loaded)
    index = level_index(checked, level)
    for case, (law, summary) in enumerate(_laws(checked)):
        moments.append((law.means[index], law.variance(index)))
        assert summary.diagnostics
        evidence = Evidence(checked, posed_cases(checked)[case], {}, summary.diagnostics)
        found += located(checked, case, [*data(evidence), *basis(evidence)])
    warn_of(found)
    dimensions = (*checked.swept, *checked.space.coordinates(1))
    both = np.reshape(np.swapaxes(moments, 0, 1), (2, *checked.shape, *moments[0][0].shape))
    variables = {"mean": (dimensions, both[0]), "variance": (dimensions, both[1])}
    return xr.Dataset(variables, as_tuples(level_coordinates(checked, index)))


def _final(study: Study) -> Study:
    """Without what the law of the final states does not give."""
    return study.replace(snapshots=(), observables={}, point_fields={})


def _laws(study: Study) -> Iterator[tuple[LinearLaw, Summary]]:
    for posed in posed_cases(study):
        equation = posed.problem.equation
        if equation.slope is None:
            reason = f"{posed.written['u', 'drift']} is not of the form c*u + g(x, y, z)"
            if len(equation.fields) > 1 or not equation.additive:
                reason = "the study has several fields or a noise.multiplier"
            raise InputError(f"{reason}, so its law is not known exactly; use run")
    if isinstance(study.space, Meshed):
        basis_of(study.space)
    make_plan(study, stepping=False, chunk=1, budget=machine_memory(), expected=1).check_memory()
    refuse_ill_posed(study)
    for posed in posed_cases(study):
        prepared = prepare(posed)
        assert isinstance(prepared.solver, LinearLaw)
        yield prepared.solver, Summary(diagnostics=diagnose(prepared.posed.problem, {}))
