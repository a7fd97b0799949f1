"""In words: why a trajectory blew up, and where a guard kept an expression defined."""

import contextlib
from collections.abc import Iterator

import numpy as np

from tfspde.pipeline.study.linear import linear_advice
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis import runaway, undefined
from tfspde.spde.analysis.runaway import Approach, Budget, Cause, Verdict
from tfspde.spde.arrays import Floats
from tfspde.spde.expressions.tree import Call, names
from tfspde.spde.model.problem import Problem
from tfspde.spde.schemes import SCHEMES
from tfspde.spde.solvers.choice import STEPPING

# What one explanation may cost, by the cost model.
_BUDGET_SECONDS = 1.0
_DOUBTING_SECONDS = 0.1
_DOUBTING_TRAJECTORIES = 32
# How many times more steps to suggest if no count could be tried.
_UNTRIED_FACTOR = 4
# A guard that acts on less of the domain than this is not worth a note.
_NOTABLE_SHARE = 0.01
_MOST_STATES = 8


def explain_blow_up(study_case: StudyCase, trajectory: int, level_index: int, time: float) -> str:
    """The cause of a blow-up and what to change, with no capital and no full stop.

    `time` is the trajectory's `blow_up_time` on that level. If the trajectory is too costly to
    solve again, or its Python drift or initial array is not at hand, it lists possible causes.
    """
    steps = study_case.problem.levels[level_index].steps
    budget = Budget(_BUDGET_SECONDS)
    try:
        with study_case.in_numbers() as problem, np.errstate(all="ignore"):
            approach = runaway.replay(
                problem, study_case.seed, trajectory, level_index, time, budget
            )
            if approach is not None:
                return _explain(study_case, approach, budget)
    except Exception:
        # A user's function may raise anything on the new states, and the blow-up itself must
        # still be reported.
        pass
    return _possible_causes(study_case, steps, steps)


def unstable_step(study_case: StudyCase, trajectory: int, level_index: int, time: float) -> str:
    """As `explain_blow_up` if the step is found to be the cause, and otherwise empty.

    Nothing has failed here, so it spends less, unless a few trajectories cost more.
    """
    a_few = _DOUBTING_TRAJECTORIES * STEPPING.cost(study_case.problem).seconds
    budget = Budget(min(_DOUBTING_SECONDS + a_few, _BUDGET_SECONDS))
    # As there, a user's function may raise anything, and the budget may run out.
    with (
        contextlib.suppress(Exception),
        study_case.in_numbers() as problem,
        np.errstate(all="ignore"),
    ):
        approach = runaway.replay(problem, study_case.seed, trajectory, level_index, time, budget)
        if approach is not None:
            verdict = runaway.find_cause(approach, budget)
            if verdict.cause is Cause.STEP:
                return _runaway_text(study_case, approach, verdict)
    return ""


def clipping_notes(study_case: StudyCase, states: Floats, modes: int) -> Iterator[str]:
    """A note for each expression whose guard, such as max(u, 0), acts on much of the domain.

    `states` are final states of a level with these modes, along the first axis. A few are enough,
    and those that are not finite are passed over.
    """
    problem = study_case.problem
    finite = np.array([state for state in states[:_MOST_STATES] if np.isfinite(state).all()])
    end = problem.start_time + problem.final_time
    for clipped in undefined.find_clipped(problem, modes, finite, end):
        if clipped.share >= _NOTABLE_SHARE:
            yield (
                f"in {study_case.written[clipped.field, clipped.key]}, what stands under the root, "
                f"power or logarithm is negative but for its guard at {clipped.share:.0%} of the "
                "points at the final time. The figures are those of the guarded equation, whose "
                "solution does not stay positive; if it should, take more steps or weaker noise"
            )


def _explain(study_case: StudyCase, approach: Approach, budget: Budget) -> str:
    failure = undefined.find_undefined(
        approach.problem,
        approach.level.modes,
        approach.states[approach.last_step],
        approach.time_after(approach.last_step),
    )
    if failure is not None:
        return f"{_undefined_text(study_case, failure)}. {_undefined_advice(approach, budget)}"
    return _runaway_text(study_case, approach, runaway.find_cause(approach, budget))


def _undefined_text(study_case: StudyCase, failure: undefined.Undefined) -> str:
    where = ", ".join(f"{name} = {value:.3g}" for name, value in failure.point.items())
    text = f"{study_case.written[failure.field, failure.key]} has no value at {where}"
    if failure.call is None:
        return text
    return f"{text}, where it takes {_call_text(failure.call)}"


def _call_text(call: Call) -> str:
    numbers = [f"{argument:.3g}" for argument in call.arguments]
    if len(numbers) == 1:
        return f"{call.operation}({numbers[0]})"
    return f"({numbers[0]}){call.operation}{numbers[1]}"


def _undefined_advice(approach: Approach, budget: Budget) -> str:
    steps = approach.level.steps
    guard = "define it there, as max(u, 0) or abs(u) does under a root"
    if approach.last_step == 0:
        return (
            f"That is in the first of {steps} steps, on the initial data as the modes hold them, "
            f"so more steps will not help; change the data, or {guard}"
        )
    verdict = runaway.find_cause_from(approach, 0, budget)
    if verdict.cause is Cause.STEP:
        return (
            f"With {steps} steps a step overshoots to there, even without noise; try "
            f"{verdict.steps} steps, or {guard}"
        )
    return (
        f"The solution gets there after {approach.last_step} of {steps} steps, and nothing in "
        f"the scheme keeps it out; {guard}"
    )


def _runaway_text(study_case: StudyCase, approach: Approach, verdict: Verdict) -> str:
    steps = approach.level.steps
    equation = study_case.problem.equation
    if verdict.cause is Cause.STEP:
        return (
            f"with {steps} steps the explicit step of the drift is unstable, and shorter steps "
            f"from the same state are not; "
            f"try {verdict.steps} steps{_other_cure(study_case.problem)}"
        )
    if verdict.cause is Cause.EQUATION:
        return (
            f"the equation itself runs away, near t = {verdict.time:.2g}: it does so with "
            f"{verdict.steps} steps as with {steps}, so more steps are unlikely to help; "
            "take an earlier final_time, smaller data or noise, or a drift that grows less"
        )
    multipliers = [
        study_case.written[field.name, "multiplier"]
        for field in equation.fields
        if not names(field.multiplier).isdisjoint(equation.names)
    ]
    if verdict.cause is Cause.NOISE and multipliers:
        return (
            f"with {steps} steps the noise runs away through {' or '.join(multipliers)}, and "
            f"without noise the same states do not; try {_UNTRIED_FACTOR * steps} steps, or a "
            "multiplier that grows less"
        )
    return _possible_causes(study_case, steps, max(steps, verdict.steps))


def _possible_causes(study_case: StudyCase, steps: int, most_tried: int) -> str:
    causes = ["the step may be unstable", "the equation itself may blow up"]
    for field, key in undefined.partial_keys(study_case.problem.equation):
        causes.append(f"{study_case.written[field, key]} may have no value there")
    return (
        f"the cause was not found: with {steps} steps {', or '.join(causes)}. Try "
        f"{_UNTRIED_FACTOR * most_tried} steps{_other_cure(study_case.problem)}; "
        "if the time of the blow-up stays, the step is not the cause"
    )


def _other_cure(problem: Problem) -> str:
    """What helps against an unstable step beside more steps, as the end of a sentence."""
    equation = problem.equation
    drifts = [field.drift for field in equation.fields]
    if advice := linear_advice(problem):
        return advice
    for field in equation.fields:
        if any(term.powers and term.body == field.name for term in field.drift.linear):
            return ", or move the drift's linear terms into `operator`"
    if problem.scheme.tames or not any(drift.rest for drift in drifts):
        return ""
    for name, scheme in SCHEMES.items():
        fits = all(drift.pointwise for drift in drifts) or not scheme.pointwise_only
        if scheme.tames and scheme.applies(equation.evolution) and fits:
            return f', or scheme = "{name}"'
    return ""
