"""`exact`: the figures of a linear study, with no sampling."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from tfspde.pipeline.analysis.bias_checks import tolerated_step_share
from tfspde.pipeline.analysis.checks import of_the_data
from tfspde.pipeline.analysis.evidence import Evidence, located
from tfspde.pipeline.analysis.figures import Figures, strong_figures
from tfspde.pipeline.analysis.norms import Norm
from tfspde.pipeline.analysis.results import assess_figures, is_finest, labelled, results_of
from tfspde.pipeline.analysis.review import refuse_ill_posed, review
from tfspde.pipeline.analysis.summary import Summary, level_pairs
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.check_budget import AUTO, Work, run_check, valid_check
from tfspde.pipeline.execution.plan import machine_memory, make_plan
from tfspde.pipeline.execution.without_store import compare_here, overflow_as_blow_up
from tfspde.pipeline.findings import warn_of
from tfspde.pipeline.study.coordinates import level_coordinates, level_index, state_axes
from tfspde.pipeline.study.load import StudySource, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.pipeline.variables import Results, as_tuples
from tfspde.pipeline.workflows.in_process import prepare_domain
from tfspde.pipeline.workflows.start_from import refuse_later_leg
from tfspde.spde.analysis.diagnostics import Diagnostics, diagnose
from tfspde.spde.operators.partition import MAX_UNKNOWNS
from tfspde.spde.solvers.coupled.law import CoupledLaw, coupled_law, has_coupled_law
from tfspde.spde.solvers.exact_law import LinearLaw, linear_law

if TYPE_CHECKING:
    import xarray as xr

# The biases are measured as well as a run of so many trajectories would need them.
_AS_PRECISE_AS = 1024

Law = LinearLaw | CoupledLaw


def exact(
    study: StudySource, *, against: str = "next", norm: str = "l2", check: str = "auto"
) -> xr.Dataset:
    """The errors and rates that `run` estimates, with no sampling, for a drift c·u + g(x).

    Args:
        study: A file's path, a dictionary of the same shape, or a `Study`.
        against: The level that each error is measured against: the "next" or the "finest".
        norm: "l2", or "energy" for a wave's sqrt(‖A^(1/2) u‖² + ‖u_t‖²).
        check: How much to spend on the biases: "auto" keeps to 2 s, "full" has no budget, and "off"
            measures none.

    Returns:
        The figures of `run` without the observables. Standard errors are 0, but for those of
        the norm's biases, which are extrapolated from a sample.

    Examples:
        >>> tfspde.exact(study)["rate"].dims
        ('hurst', 'pair')
    """
    return exact_results(load_study(study), against, norm, check).to_xarray()


def exact_results(
    study: Study, against: str = "next", norm: str = "l2", check: str = AUTO
) -> Results:
    finest = is_finest(against)
    valid_check(check)
    chosen = Norm.of(study, norm=norm)
    reviewed = review(study, chosen)
    study = _final(study)
    cases = []
    summaries = []
    for index, (study_case, law) in enumerate(_laws(study)):
        diagnostics = _with_biases(study, study_case, _diagnostics(study_case, law), check)
        summaries.append(Summary(diagnostics=diagnostics))
        cases.append(_figures(study, index, law, chosen, finest))
    assessment = assess_figures(study, cases, summaries, chosen)
    warn_of(reviewed + assessment.warnings)
    return labelled(
        study,
        results_of(study, assessment.named),
        reviewed + assessment.warnings,
        assessment.unchecked,
        method="exact",
        against=against if finest else None,
        **chosen.attributes,
    )


def _figures(study: Study, case: int, law: Law, norm: Norm, finest: bool) -> Figures:
    weights = norm.weights(study, study.modes[-1], case)
    if weights is not None:
        law = law.weighted(weights)
    levels = len(study.levels)
    norms = [law.mean_square(level, norm.offset(study, case, level)) for level in range(levels)]
    errors = [
        law.squared_error(coarse, fine, norm.offset(study, case, fine, coarse))
        for coarse, fine in level_pairs(levels, to_finest=True)
    ]
    squares = np.array(norms + errors)
    no_covariance = np.zeros((len(squares), len(squares)))
    figures = strong_figures(study, squares, no_covariance, 0, finest=finest)
    figures.named.update(trajectories=0, blown_up=0)
    return figures


def _diagnostics(study_case: StudyCase, law: Law) -> Diagnostics:
    return diagnose(study_case.problem, energies=law.variance(-1) + law.means[-1] ** 2)


def _with_biases(
    study: Study, study_case: StudyCase, diagnostics: Diagnostics, check: str
) -> Diagnostics:
    work = Work(_AS_PRECISE_AS, 0.0, len(study.cases), machine_memory())
    case_check = run_check(check, study_case, work, tolerated_step_share(study))
    return case_check.added_to(diagnostics, compare_here(case_check))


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
    study = _final(loaded)
    index = level_index(study, level)
    findings = review(loaded)
    means = []
    variances = []
    for case, (study_case, law) in enumerate(_laws(study)):
        means.append(law.means[index])
        variances.append(law.variance(index))
        evidence = Evidence(study, study_case, Figures({}), _diagnostics(study_case, law))
        findings += located(study, case, of_the_data(evidence))
    warn_of(findings)

    dimensions = (*study.swept, *state_axes(study, 1))
    shape = (*study.shape, *means[0].shape)
    variables = {
        "mean": (dimensions, np.reshape(means, shape)),
        "variance": (dimensions, np.reshape(variances, shape)),
    }
    coordinates = as_tuples(level_coordinates(study, index))
    if len(study.field_names) > 1:
        coordinates["field"] = list(study.field_names)
    return xr.Dataset(variables, coordinates)


def _final(study: Study) -> Study:
    """Without what the law of the final states does not give."""
    refuse_later_leg(study, "the exact law")
    return study.replace(snapshots=(), observables={}, point_fields={}, every=None)


def _laws(study: Study) -> Iterator[tuple[StudyCase, Law]]:
    for study_case in study_cases(study):
        equation = study_case.problem.equation
        if equation.slope is None and not has_coupled_law(study_case.problem):
            name = next((field.name for field in equation.fields if field.drift.rest), "u")
            reason = f"{study_case.written[name, 'drift']} is not of the form c*u + g(x, y, z)"
            if (len(equation.fields) > 1 and not equation.coupled) or not equation.additive:
                reason = "the study has several fields or a noise.multiplier"
            raise InputError(f"{reason}, so its law is not known exactly; use run")
    prepare_domain(study)
    for study_case in study_cases(study):
        problem = study_case.problem
        if problem.equation.coupled and not problem.noise_partition(problem.modes).fits:
            raise InputError(
                f"with linear and noise that is correlated between the modes, exact takes at most "
                f"{MAX_UNKNOWNS} unknowns; take fewer modes, or use run"
            )
    make_plan(study, stepping=False, chunk=1, budget=machine_memory(), expected=1).check_memory()
    refuse_ill_posed(study)
    for study_case in study_cases(study):
        coupled = study_case.problem.equation.coupled
        alone = dataclasses.replace(study_case.problem, shared_noise=False, modes_apart=not coupled)
        unshared = dataclasses.replace(study_case, problem=alone)
        with unshared.in_numbers() as problem, overflow_as_blow_up(study_case):
            law = coupled_law(problem) if coupled else linear_law(problem)
        yield dataclasses.replace(study_case, problem=problem), law
