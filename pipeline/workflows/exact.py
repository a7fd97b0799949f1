"""`exact`: the figures of a linear study, with no sampling."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tfspde.pipeline.analysis.checks import basis, check_case, data
from tfspde.pipeline.analysis.evidence import Evidence, located
from tfspde.pipeline.analysis.figures import strong_figures
from tfspde.pipeline.analysis.norms import Norm
from tfspde.pipeline.analysis.results import is_finest, labelled, results_of
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.analysis.summary import Summary, level_pairs
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.plan import machine_memory, make_plan
from tfspde.pipeline.execution.tasks import prepare
from tfspde.pipeline.findings import Finding, warn_of
from tfspde.pipeline.study.coordinates import level_coordinates, level_index, state_axes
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


def exact(study: StudySource, *, against: str = "next", norm: str = "l2") -> xr.Dataset:
    """The errors and rates that `run` estimates, with no sampling, for a drift c·u + g(x).

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        against: The level that each error is measured against: the "next" or the "finest".
        norm: "l2", or "energy" for a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²).

    Returns:
        The figures of `run` without the observables. Standard errors are 0.

    Examples:
        >>> tfspde.exact(study)["rate"].dims
        ('hurst', 'pair')
    """
    return exact_results(load_study(study), against, norm).to_xarray()


def exact_results(study: Study, against: str = "next", norm: str = "l2") -> Results:
    finest, chosen, cases = is_finest(against), Norm.of(study, norm=norm), []
    reviewed, study = review(study, chosen), _final(study)
    found: list[Finding] = []
    for index, (law, summary) in enumerate(_laws(study)):
        levels, weights = len(study.levels), chosen.weights(study, study.modes[-1], index)
        law = law if weights is None else law.weighted(weights)
        errors = [law.squared_error(*pair) for pair in level_pairs(levels, True)]
        squares = np.array([*map(law.mean_square, range(levels)), *errors])
        figures = strong_figures(study, squares, np.zeros((len(squares),) * 2), 0, finest=finest)
        cases.append(figures | {"trajectories": 0, "blown_up": 0})
        found += check_case(study, index, cases[-1], summary, norm=chosen)
    warn_of(reviewed + found)
    attributes = {"method": "exact", "against": finest and against, **chosen.attributes}
    return labelled(study, results_of(study, cases), reviewed + found, **attributes)


def exact_moments(study: StudySource, *, level: int = -1) -> xr.Dataset:
    """The moments of the final state's coefficients, for a drift c·u + g(x).

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        level: From 0, the coarsest; -1 is the finest. They are those of the scheme there.

    Returns:
        `mean` and `variance`.

    Examples:
        >>> tfspde.exact_moments(study)["variance"].dims
        ('hurst', 'i')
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
    dimensions = (*checked.swept, *state_axes(checked, 1))
    both = np.reshape(np.swapaxes(moments, 0, 1), (2, *checked.shape, *moments[0][0].shape))
    variables = {"mean": (dimensions, both[0]), "variance": (dimensions, both[1])}
    fields = {"field": list(checked.field_names)} if checked.wave else {}
    return xr.Dataset(variables, as_tuples(level_coordinates(checked, index)) | fields)


def _final(study: Study) -> Study:
    """Without what the law of the final states does not give."""
    return study.replace(snapshots=(), observables={}, point_fields={}, every=None)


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
        alone = dataclasses.replace(posed.problem, shared_noise=False)
        prepared = prepare(dataclasses.replace(posed, problem=alone))
        assert isinstance(prepared.solver, LinearLaw)
        yield prepared.solver, Summary(diagnostics=diagnose(prepared.posed.problem, {}))
