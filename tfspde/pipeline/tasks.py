"""What runs on the workers."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..spde.arrays import Floats
from ..spde.basis import squared_distance
from ..spde.driftgrid import aliasing_effect
from ..spde.linear import LinearLaw, linear_law
from ..spde.observables import Observable
from ..spde.problem import Outcome, Problem, Solver
from .cases import is_stepped, observables_of, problem_of
from .errors import BlowUpError, RunError
from .identity import code_id
from .store.chunks import BLOW_UP_TIME, FINAL_STATE, SNAPSHOT, Chunk, Records
from .store.lock import Claim
from .study.model import Case, Study
from .summary import Reduction, Summary

# Aliasing is worth a warning when it moves a state by this share of its size, or of its distance
# to the next level in a study that refines space.
_SHARE_OF_STATE, _SHARE_OF_ERROR = 1e-3, 0.1


@dataclass(frozen=True)
class Prepared:
    """The set-up of one case, made once and shared by its tasks."""

    problem: Problem
    solver: Solver
    observables: Mapping[str, Observable]
    seed: int


def law_of(study: Study, case: Case, problem: Problem) -> LinearLaw:
    try:
        return linear_law(problem)
    except OverflowError as error:
        raise BlowUpError(
            f"{study.describe(case)}: every trajectory blows up, as {error}; "
            "lower the drift's slope or the final time"
        ) from None


def prepare(study: Study, case: Case, stepping: bool) -> Prepared:
    problem = problem_of(study, case)
    solver: Solver
    if is_stepped(study, case, forced=stepping):
        from ..spde.stepping import Stepper

        solver = Stepper(problem)
    else:
        solver = law_of(study, case, problem)
    return Prepared(problem, solver, observables_of(study, case), study.seed)


def inspect(chunk: Chunk, part: slice, reduction: Reduction) -> Summary:
    """Summarise the rows `part` of a chunk as they are stored."""
    return reduction(chunk.read(), part, chunk.rows.start)


def complete(
    chunk: Chunk,
    part: slice,
    reduction: Reduction,
    prepared: Prepared,
    claim: Claim,
    client_code: str,
) -> Summary:
    """Compute the rows of `part` that the chunk lacks, store them, and summarise what is stored.

    This one task resumes, extends and repairs. Doing it twice does no harm.
    """
    if code_id() != client_code:
        raise RunError(f"a worker runs tfspde {code_id()}, and this process {client_code}")
    computed, notes = _fill_in(chunk, part, prepared, claim)
    summary = inspect(chunk, part, reduction)
    if summary.missing or summary.damaged:
        raise RunError(f"{chunk.location} does not give back what was just written to it")
    return dataclasses.replace(summary, computed=computed, notes=notes)


def _fill_in(
    chunk: Chunk, part: slice, prepared: Prepared, claim: Claim
) -> tuple[int, tuple[str, ...]]:
    reading = chunk.read() if chunk.started() else None
    rows = np.arange(len(chunk.rows))[part]
    if reading is not None:
        rows = rows[~reading.present[part]]
    outcomes = prepared.solver.solve(prepared.seed, (rows + chunk.rows.start).tolist())
    records = fresh = [_record(prepared, outcome) for outcome in outcomes]
    if len(rows) < len(chunk.rows):
        records = chunk.blank() if reading is None else reading.records
        _merge(records, rows, fresh)
    claim.verify()
    chunk.write(records)
    notes: tuple[str, ...] = ()
    if len(rows) and rows[0] + chunk.rows.start == 0 and not prepared.problem.drift.linear:
        notes = tuple(_aliasing(prepared.problem, [each.final_state[0] for each in outcomes]))
    return len(rows), notes


def _merge(records: Records, rows: np.ndarray, fresh: Records) -> None:
    for level, new in zip(records, fresh, strict=True):
        for name in level:
            level[name][rows] = new[name]


def _record(prepared: Prepared, outcome: Outcome) -> dict[str, Floats]:
    record = {
        FINAL_STATE: outcome.final_state,
        SNAPSHOT: outcome.snapshots,
        BLOW_UP_TIME: outcome.blow_up_time,
    }
    for name, observable in prepared.observables.items():
        with np.errstate(all="ignore"):
            values = observable(prepared.problem.box, outcome.final_state)
        # NaN is kept for what was never written.
        record[name] = np.where(
            np.isfinite(values) & np.isnan(outcome.blow_up_time), values, np.inf
        )
    return record


def _aliasing(problem: Problem, states: list[Floats]) -> Iterator[str]:
    """A warning if the drift grid is too coarse for the first trajectory's final states."""
    if not all(np.isfinite(state).all() for state in states):
        return
    for index, state in enumerate(states):
        limit = _SHARE_OF_STATE * float(np.linalg.norm(state))
        if index + 1 < len(states) and len(states[index + 1]) > len(state):
            error = np.sqrt(squared_distance(state, states[index + 1], state.ndim))
            limit = max(_SHARE_OF_ERROR * float(error), 1e-9 * limit)
        if (effect := aliasing_effect(problem, state)) > limit:
            yield (
                f"the drift grid is coarse for this solution: at {len(state)} modes, aliasing may "
                f"move it by about {effect:.0e}; raise discretization.drift_grid"
            )
            return
