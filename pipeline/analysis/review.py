"""What can be said of a study before anything is solved."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.analysis.norms import L2, Norm
from tfspde.pipeline.analysis.roughness import roughness_messages
from tfspde.pipeline.analysis.unused_keys import unused_keys
from tfspde.pipeline.analysis.wall_conditions import wall_condition_messages
from tfspde.pipeline.errors import InputError
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.arrays import GivenArray
from tfspde.pipeline.study.domain import degrees_warning
from tfspde.pipeline.study.external import GivenFunction
from tfspde.pipeline.study.keys import formula_of
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase, study_cases
from tfspde.spde.analysis.principal_part import Skeleton, backward_fields
from tfspde.spde.model.observables.paths import Reached, of_paths
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.structure import has_operator

# The data are projected in so many cases before a run, since that is costly.
_CASES_PROJECTED = 8
# math.exp overflows above about 709.
_LARGEST_EXPONENT = 200
_ROUNDING = 1e-12
# Cells whose sides differ by over this much, in the logarithm, are suspect. With the axes swapped
# they must differ by less than half of it.
_UNEVEN_CELLS = 0.2


def refuse_ill_posed(study: Study) -> None:
    """Raises `InputError` if a case has no solution, or has data or a step that cannot be used."""
    for study_case, skeleton in _with_skeletons(study):
        _refuse_running_backwards(study_case, skeleton)
    for study_case in _with_distinct_data(study)[:_CASES_PROJECTED]:
        with study_case.in_numbers() as problem:
            # Working these out raises the errors that they hold.
            _ = problem.sigma, problem.initial, problem.forcing, problem.initial_deviations
            _ = problem.decay_rates, problem.lift
    for study_case in _with_distinct_operators(study):
        with study_case.in_numbers() as problem:
            _refuse_singular_step(problem, study_case.label)


def review(study: Study, norm: Norm = L2) -> list[Finding]:
    """The warnings that need no solving, for figures in this norm."""
    findings = []
    for case, (study_case, skeleton) in zip(study.cases, _with_skeletons(study), strict=True):
        swept = {key: case[key] for key in study.swept}
        for message in roughness_messages(study_case, skeleton, norm):
            findings.append(Finding("rough-noise", message, swept))
        for message in wall_condition_messages(study_case, skeleton):
            findings.append(Finding("wall-conditions", message, swept))
        for message in _begun_late(study_case):
            findings.append(Finding("later-leg", message, swept))
    findings.extend(_misnamed_argument(study))
    findings.extend(_swapped_axes(study))
    findings.extend(Finding("degrees", message) for message in degrees_warning(study.domain))
    findings.extend(Finding("no-effect", message) for message in unused_keys(study))
    return findings


def has_a_limit(study_case: StudyCase) -> bool:
    """Whether a case's figures converge as its levels grow, so that a bias means something."""
    return not roughness_messages(study_case, Skeleton.of(study_case.problem), L2)


@functools.lru_cache(maxsize=32)
def _with_skeletons(study: Study) -> list[tuple[StudyCase, Skeleton]]:
    return [(study_case, Skeleton.of(study_case.problem)) for study_case in study_cases(study)]


def _with_distinct_data(study: Study) -> list[StudyCase]:
    """One case for each set of fields. Fields that hold an array cannot be compared."""
    if study.given_arrays:
        return list(study_cases(study))
    by_fields = {}
    for study_case in study_cases(study):
        equation = study_case.problem.equation
        by_fields[equation.fields, equation.lift] = study_case
    return list(by_fields.values())


def _with_distinct_operators(study: Study) -> list[StudyCase]:
    """One case for each way in which a step meets an `operator` or L. They may let modes grow."""
    distinct = {}
    for study_case in study_cases(study):
        problem = study_case.problem
        operators = tuple((field.operator, field.linear) for field in problem.equation.fields)
        if any(operator is not None or linear.terms for operator, linear in operators):
            step = (problem.final_time, problem.equation.evolution, problem.scheme)
            distinct[operators, step] = study_case
    return list(distinct.values())


def _refuse_running_backwards(study_case: StudyCase, skeleton: Skeleton) -> None:
    backward = backward_fields(skeleton)
    for field, drift in zip(skeleton.equation.fields, skeleton.drifts, strict=True):
        if field.name not in backward:
            continue
        culprits = []
        if field.operator is not None:
            culprits.append(study_case.written[field.name, "operator"])
        if has_operator(field.linear.written):
            culprits.append(study_case.written[field.name, "linear"])
        if has_operator(drift):
            culprits.append(study_case.written[field.name, "drift"])
        raise InputError(
            f"{' with '.join(culprits)}, at {study_case.label}, makes ever finer modes grow ever "
            "faster, so the equation is ill posed; check the sign of the term of highest order"
        )


def _refuse_singular_step(problem: Problem, label: str) -> None:
    """An implicit step divides by 1 + a·τ^order, which a growing mode can make zero."""
    evolution = problem.equation.evolution
    order = evolution.order
    if not evolution.stepped_implicitly or problem.scheme.convolved:
        return
    fastest_growth = -float(problem.decay_rates.min())
    if problem.equation.coupled:
        modes, steps = problem.levels[0]
        fastest_growth = problem.generator(modes).growth_beyond(steps / problem.final_time / 2)
    if fastest_growth <= 0:
        return
    exponent = math.log(fastest_growth) / order + math.log(problem.final_time)
    steps_needed = math.exp(min(exponent, _LARGEST_EXPONENT))
    if steps_needed < problem.levels[0].steps * (1 - _ROUNDING):
        return
    other_scheme = ', or scheme = "exponential"' if order == 1 else ""
    raise InputError(
        f"at {label} a mode grows too fast for an implicit step; take more than "
        f"{steps_needed:.0f} steps{other_scheme}"
    )


def _begun_late(study_case: StudyCase) -> Iterator[str]:
    """For each observable of a path that asks for times at which no leg followed it."""
    since = study_case.problem.followed_since
    for name, observable in of_paths(study_case.observables).items():
        if observable.after < since[observable] and not isinstance(observable, Reached):
            yield (
                f"the observable {name} covers the path from t = {since[observable]:g} on only, as "
                f"the run up to there did not have it in this form; give it after = "
                f"{since[observable]!r} if that is meant, or else add it to that run"
            )


def _misnamed_argument(study: Study) -> Iterator[Finding]:
    drift = study.drift
    if not isinstance(drift, GivenFunction) or drift.first == "u":
        return
    variables = formula_of("drift").variables(study.scope)
    if drift.first in (*variables, *study.parameters):
        yield Finding(
            "drift-argument",
            f"the drift's first argument is called {drift.first}, but it is given u; call it u, "
            f"and add {drift.first} after it if that is wanted too",
        )


def _swapped_axes(study: Study) -> Iterator[Finding]:
    initial = study.initial
    if not isinstance(initial, GivenArray) or initial.values is None or initial.spans:
        return
    cells = [points - 1 for points in initial.values.shape]
    if len(cells) == 1:
        return
    lengths = np.ptp(study.space.bounds, axis=1)

    def unevenness(counts: list[int]) -> float:
        return float(np.ptp(np.log(counts / lengths)))

    as_an_image = cells[::-1]
    as_by_meshgrid = [cells[1], cells[0], *cells[2:]]
    swapped = min(unevenness(as_an_image), unevenness(as_by_meshgrid))
    if unevenness(cells) > _UNEVEN_CELLS > 2 * swapped:
        yield Finding(
            "axis-order",
            f"equation.initial has the shape {initial.values.shape}, which fits the "
            f"{study.place} only with its axes swapped; they are read as x, y, z. "
            'Transpose it, use meshgrid(..., indexing="ij"), or pass a labelled DataArray',
        )
