"""When a measured bias is large enough to mislead, and what to tell the user then."""

import math
from collections.abc import Callable, Iterator

from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.study.keys import MAX_STEPS
from tfspde.pipeline.study.linear import linear_advice
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.bias.comparison import Comparison, Shift
from tfspde.spde.analysis.bias.ladders import GRID, MODES, STEP, grid_is_exact
from tfspde.spde.analysis.bias.measurement import TOLERATED_MODES_SHARE
from tfspde.spde.analysis.bias.reported import ERROR, FIELD, OBSERVABLE
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.analysis.watching import watching_order
from tfspde.spde.model.observables.extremes import Maximum
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.space.interface import modes_text

STANDARD_ERRORS = 0.65
"""A bias of this many takes a 95% interval down to 90%."""

# The share of a mean, and of a mean field's size in L², that a bias may have without a warning.
# The modes have more room, since theirs falls slowly in any rough solution. The grid has less,
# since its error is not shown.
_OF_A_MEAN = {STEP: 0.01, MODES: TOLERATED_MODES_SHARE, GRID: 0.001}
_OF_A_FIELD = {STEP: 0.05, MODES: 0.1, GRID: 0.01}
# A convergence study is about its errors, and its means only mislead if they are off by this share
# of the larger of themselves and their limit.
_GROSS = 0.5
# Of the error between two levels of modes. Without noise those span many orders of magnitude.
_OF_AN_ERROR = {STEP: 0.02, GRID: 0.1}
_OF_AN_ERROR_WITHOUT_NOISE = 0.25
# Fields in memory come with no error bar that a small bias could make false.
_OF_A_SIMULATED_MEAN = {STEP: 0.05, MODES: TOLERATED_MODES_SHARE, GRID: 0.01}
# Advice is for at least this many times the steps.
_LEAST_FACTOR = 2
_FINEST_DRIFT_GRID = 16

Limit = Callable[[str, Shift], float]
"""From a direction and a shift in it to the size from which that shift misleads."""
SIMULATED_STEP_SHARE = _OF_A_SIMULATED_MEAN[STEP]


def tolerated_step_share(study: Study) -> float:
    """The least share of a figure from which the step's bias may be warned of."""
    return _GROSS if len(study.steps) > 1 else _OF_A_MEAN[STEP]


def run_limit(study: Study, study_case: StudyCase, figures: Figures) -> Limit:
    """For the figures of `run`, or of `exact`, which has no trajectories and no sampling error."""
    count = figures["trajectories"] or math.inf

    def limit(direction: str, shift: Shift) -> float:
        if shift.kind == ERROR:
            return _error_limit(direction, shift, study_case, figures)
        return _sampled_limit(study, direction, shift, count)

    return limit


def series_limit(study: Study, observable: str, count: int) -> Limit:
    """For the means of one observable over time."""

    def limit(direction: str, shift: Shift) -> float:
        if (shift.kind, shift.name) != (OBSERVABLE, observable) or shift.time is None:
            return math.inf
        return _sampled_limit(study, direction, shift, count)

    return limit


def _sampled_limit(study: Study, direction: str, shift: Shift, count: float) -> float:
    if _is_a_side_matter(study, direction, shift):
        allowed = _GROSS * max(shift.size, shift.size - shift.estimate)
    else:
        allowed = (_OF_A_FIELD if shift.kind == FIELD else _OF_A_MEAN)[direction] * shift.size
    return max(allowed, STANDARD_ERRORS * shift.spread / math.sqrt(count))


def _is_a_side_matter(study: Study, direction: str, shift: Shift) -> bool:
    if study.kind == "ensemble" or direction == GRID:
        return False
    return not (study.kind == "space" and direction == STEP and shift.kind == OBSERVABLE)


def _error_limit(direction: str, shift: Shift, study_case: StudyCase, figures: Figures) -> float:
    """The shift is of a squared error, whose shares are twice those of the error."""
    pair = int(shift.name)
    if (
        study_case.problem.levels[0].steps != study_case.problem.levels[-1].steps
        and direction == STEP
    ):
        # The levels refine the step too, and its error is a part of theirs.
        return math.inf
    share = _OF_AN_ERROR[direction]
    if study_case.problem.equation.deterministic:
        share = _OF_AN_ERROR_WITHOUT_NOISE
    elif figures["error"][pair] > 0:
        share = max(share, STANDARD_ERRORS * figures["error_se"][pair] / figures["error"][pair])
    return 2 * share * max(shift.size, figures.neighbour_squares[pair])


def simulation_limit(count: int) -> Limit:
    """For fields in memory, judged as if `count` of them were averaged."""

    def limit(direction: str, shift: Shift) -> float:
        if shift.kind == ERROR:
            return math.inf
        share = (_OF_A_FIELD if shift.kind == FIELD else _OF_A_SIMULATED_MEAN)[direction]
        return max(share * shift.size, STANDARD_ERRORS * shift.spread / math.sqrt(count))

    return limit


def estimate_limit(study: Study, observable: str, allowed: float, shown_bias: float) -> Limit:
    """For one observable's mean, whose bias may be `allowed` and is said to be `shown_bias`."""
    refined = {STEP: len(study.steps) > 1, MODES: len(study.modes) > 1, GRID: False}

    def limit(direction: str, shift: Shift) -> float:
        if (shift.kind, shift.name, shift.time) != (OBSERVABLE, observable, None):
            return math.inf
        if refined[direction]:
            return max(allowed, 2 * shown_bias)
        if direction == MODES:
            return max(allowed, _OF_A_MEAN[MODES] * shift.size)
        return allowed

    return limit


def misleading_biases(
    study_case: StudyCase, diagnostics: Diagnostics, limit: Limit
) -> Iterator[Finding]:
    """A warning for each direction in which some figure moves by more than its limit."""
    worst: dict[str, tuple[Shift, float]] = {}
    for direction, comparison in diagnostics.comparisons.items():
        limits = {shift: limit(direction, shift) for shift in comparison.shifts}
        beyond = [shift for shift in limits if shift.cautious > limits[shift]]
        if beyond:
            shift = max(beyond, key=lambda shift: _priority(shift, limits[shift]))
            worst[direction] = shift, limits[shift]

    if STEP in worst:
        yield _step_warning(study_case, diagnostics.comparisons[STEP], *worst[STEP])
    if GRID in worst:
        yield _grid_warning(study_case, worst[GRID][0])
    # A single mode is an ordinary SDE on purpose.
    if study_case.problem.modes == 1:
        return
    if MODES in worst and not _explained_by_grid(worst[MODES][0], diagnostics, GRID in worst):
        modes = modes_text(study_case.problem.space, study_case.problem.modes)
        yield Finding(
            "few-modes",
            f"{modes} modes are too few: they {_effect(worst[MODES][0])}; take more",
        )


def _priority(shift: Shift, limit: float) -> tuple[bool, float]:
    """A figure that the user asked for by name comes first, and then the one furthest off."""
    return shift.kind == OBSERVABLE, shift.cautious / limit if limit else math.inf


def _explained_by_grid(shift: Shift, diagnostics: Diagnostics, grid_is_blamed: bool) -> bool:
    """More modes come with a finer grid, so its error shows among theirs."""
    if not grid_is_blamed:
        return False
    of_grid = diagnostics.comparisons[GRID].shifts
    same_figure = [other for other in of_grid if other.figure == shift.figure]
    return any(abs(other.estimate) > shift.cautious / 2 for other in same_figure)


def _step_warning(
    study_case: StudyCase, comparison: Comparison, shift: Shift, limit: float
) -> Finding:
    problem = study_case.problem
    steps = problem.levels[-1].steps
    excess = max(abs(shift.estimate), shift.cautious) / limit if limit else math.inf
    # At the scheme's full order, which a bias may take a while to reach.
    order = problem.scheme.order(math.inf)
    if shift.kind == OBSERVABLE:
        order = min(order, watching_order(problem.equation, study_case.observables[shift.name]))
    needed = steps * max(excess ** (1 / order), _LEAST_FACTOR)
    cure = "take far more steps"
    if needed < MAX_STEPS:
        cure = f"try {float(f'{needed:.2g}'):.0f} steps or more"

    if comparison.better_scheme:
        cure += f', or scheme = "{comparison.better_scheme}", which has far less bias here'
    elif comparison.grows:
        cure += _scheme_of_higher_order(study_case)
    cure += linear_advice(problem)
    if comparison.grows:
        return Finding(
            "stiff-drift",
            "the scheme makes the solution grow where the equation does not: its "
            f"{steps} steps {_effect(shift)}; {cure}",
        )
    return Finding("time-step", f"{steps} steps {_effect(shift)}; {cure}")


def _scheme_of_higher_order(study_case: StudyCase) -> str:
    """Advice for when none could be tried. A step's growth falls with the scheme's order."""
    problem = study_case.problem
    for name, scheme in SCHEMES.items():
        higher = scheme.order(math.inf) > problem.scheme.order(math.inf)
        if higher and scheme.applies(problem.equation.evolution):
            return f', or fewer with scheme = "{name}"'
    return ""


def _grid_warning(study_case: StudyCase, shift: Shift) -> Finding:
    effect = _effect(shift)
    of_integral = "smooth the integrand, or take more modes"
    if grid_is_exact(study_case.problem):
        if shift.kind == OBSERVABLE and isinstance(study_case.observables[shift.name], Maximum):
            cure = "smooth its expression, or take more modes"
            return Finding("quadrature", f"the points at which it is looked for {effect}; {cure}")
        return Finding("quadrature", f"the points of its integral {effect}; {of_integral}")
    cure = "smooth what is narrow in the drift or the multiplier, or take more modes"
    if (study_case.problem.drift_grid or 0) < _FINEST_DRIFT_GRID:
        cure = f"raise discretization.drift_grid, or {cure}"
    return Finding("aliasing", f"the grid has too few points: they {effect}; {cure}")


def _effect(shift: Shift) -> str:
    """What some steps, modes or points do to a figure, starting with a verb in the plural."""
    when = "" if shift.time is None else f" at t = {shift.time:.4g}"
    if shift.kind == FIELD:
        share = shift.estimate / shift.size
        return f"move the mean of the field {shift.name}{when} by at least {share:.0%} of its size"
    if shift.kind == ERROR and not shift.estimate:
        return f"leave the error of the levels' pair {shift.name} unsettled"
    if shift.kind == ERROR:
        here = math.sqrt(shift.size)
        limit = math.sqrt(max(shift.size - shift.estimate, 0))
        return (
            f"change the error of the levels' pair {shift.name}: its own modes give {here:.3g} "
            f"in place of about {limit:.3g}"
        )
    subject = f"the integral of {shift.name}²"
    if shift.kind == OBSERVABLE:
        subject = f"the observable {shift.name}"
    if not shift.estimate:
        return f"leave the mean of {subject} unsettled: it changes by {shift.cautious:.2g}{when}"
    effect = f"move the mean of {subject} by about {shift.estimate:+.2g}{when}"
    if abs(shift.estimate) < shift.size:
        whole = "it" if shift.time is None else "its largest value"
        effect += f", roughly {100 * abs(shift.estimate) / shift.size:.2g}% of {whole}"
    return effect
