"""What runs on the workers."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.errors import RunError
from tfspde.pipeline.execution.checkpointing import Checkpoints
from tfspde.pipeline.execution.code_digest import code_digest
from tfspde.pipeline.execution.compiling import telling_the_client
from tfspde.pipeline.execution.cores import on_a_worker
from tfspde.pipeline.execution.without_store import examine, overflow_as_blow_up
from tfspde.pipeline.store.chunks import (
    BLOW_UP_TIME,
    FINAL_STATE,
    SNAPSHOT,
    Chunk,
    Records,
    series_of,
)
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.lock import Claim
from tfspde.pipeline.study.problems import StudyCase
from tfspde.spde.analysis.diagnostics import Diagnostics, diagnose, path_request_for
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables import measured
from tfspde.spde.model.observables.paths import PathObservable
from tfspde.spde.model.outcome import Outcome
from tfspde.spde.model.problem import Level
from tfspde.spde.solvers.choice import Solve, Solving, choose_solver, solve_at_once
from tfspde.spde.solvers.engine import Engine

# Another processor's rounding may have grown along a path, up to this share of its size.
_SAME_TRAJECTORY = 1e-6


@dataclass(frozen=True)
class Prepared:
    """The set-up of one case, made once and shared by its tasks."""

    study_case: StudyCase
    solver: Solving

    @property
    def noise_method(self) -> str:
        """The name of its sampler. The exact law has none."""
        return self.solver.sampler.method if isinstance(self.solver, Engine) else ""

    def records(self, outcomes: list[Outcome]) -> Records:
        levels = zip(self.study_case.problem.levels, outcomes, strict=True)
        return [self._record(level, outcome) for level, outcome in levels]

    def _record(self, level: Level, outcome: Outcome) -> dict[str, Floats]:
        problem = self.study_case.problem
        record = {
            FINAL_STATE: outcome.final_state,
            SNAPSHOT: outcome.snapshots,
            BLOW_UP_TIME: outcome.blow_up_time,
        }
        lifted = problem.equation.lifted(problem.end_time(level))
        for index, (name, observable) in enumerate(self.study_case.observables.items()):
            if isinstance(observable, PathObservable):
                record[name] = outcome.followed[:, -1, problem.followed.index(observable)]
            else:
                record[name] = measured(
                    observable, problem.space, level.modes, outcome.final_state, lifted
                )
            if problem.every:
                record[series_of(name)] = outcome.series[..., index]
        return record


@dataclass(frozen=True)
class Piece:
    """The rows `part` of a chunk. A task takes one, or on a large cluster several."""

    chunk: Chunk
    part: slice
    watching_seconds: float | None = None
    """As in `complete`."""

    @property
    def first_row(self) -> int:
        return self.chunk.rows.start + int(self.part.start)


class _StoredTrajectory(NamedTuple):
    trajectory: int
    final_states: list[Floats]
    """For each level."""


def prepare(study_case: StudyCase, stepping: bool = False, spare_bytes: int = 2**62) -> Prepared:
    with study_case.in_numbers() as problem, overflow_as_blow_up(study_case):
        solver = choose_solver(problem, stepping=stepping).prepare(problem, spare_bytes)
    return Prepared(dataclasses.replace(study_case, problem=problem), solver)


@telling_the_client
def prepare_for_store(
    layout: Layout, case: int, study_case: StudyCase, noise_method: str, spare_bytes: int
) -> Prepared:
    """With the sampler that the case's stored trajectories have.

    Rounding can tip the choice of a sampler, so another processor may have made another. If the
    store does not name it, the candidates are tried on a stored trajectory.
    """
    stepping = layout.manifest.stepping

    def with_method(method: str) -> Prepared:
        problem = dataclasses.replace(study_case.problem, noise_method=method or None)
        return prepare(dataclasses.replace(study_case, problem=problem), stepping, spare_bytes)

    prepared = with_method(noise_method)
    if noise_method or not isinstance(prepared.solver, Engine):
        return prepared
    chunks = range(math.ceil(layout.manifest.targets[case] / layout.manifest.chunk))
    stored = _first_stored(layout.chunk(case, index) for index in chunks)
    if stored is None:
        return prepared
    others = prepared.solver.candidate_methods()[1:]
    if not others:
        return prepared
    return min([prepared, *map(with_method, others)], key=lambda each: _misfit(each, stored))


@telling_the_client
def repeats(
    layout: Layout,
    case: int,
    study_case: StudyCase,
    noise_method: str,
    spare_bytes: int,
    checkpoints: Checkpoints,
    threads: int = 1,
) -> bool:
    """Whether solving the case's first stored trajectory again gives what is stored."""
    stored = _first_stored([layout.chunk(case, 0)])
    if stored is None:
        return True
    prepared = prepare_for_store(layout, case, study_case, noise_method, spare_bytes)
    with on_a_worker(threads), checkpoints.solving() as solve_with:
        return _misfit(prepared, stored, solve_with) <= _SAME_TRAJECTORY


def _first_stored(chunks: Iterable[Chunk]) -> _StoredTrajectory | None:
    for chunk in chunks:
        if not chunk.started():
            continue
        reading = chunk.read()
        if reading.present.any():
            row = int(reading.present.argmax())
            states = [record[FINAL_STATE][row] for record in reading.records]
            return _StoredTrajectory(chunk.rows.start + row, states)
    return None


def _misfit(
    prepared: Prepared, stored: _StoredTrajectory, solve_with: Solve = solve_at_once
) -> float:
    """How far solving it again lies from a stored trajectory, as a share of its size."""
    outcomes = solve_with(prepared.solver, prepared.study_case.seed, [stored.trajectory])
    worst = 0.0
    for outcome, state in zip(outcomes, stored.final_states, strict=True):
        again = outcome.final_state[0]
        if np.array_equal(again, state):
            continue
        if not (np.isfinite(state).all() and np.isfinite(again).all() and state.any()):
            return math.inf
        worst = max(worst, float(np.abs(again - state).max() / np.abs(state).max()))
    return worst


def inspect(chunk: Chunk, part: slice, reduction: Reduction) -> Summary:
    """Summarise the rows `part` of a chunk as they are stored."""
    return reduction(chunk.read(), part, chunk.rows.start)


@telling_the_client
def complete(
    chunk: Chunk,
    part: slice,
    reduction: Reduction,
    prepared: Prepared,
    checkpoints: Checkpoints,
    client_code: str,
    watching_seconds: float | None,
) -> Summary:
    """Compute the rows of `part` that the chunk lacks, store them, and summarise what is stored.

    This one task resumes, extends and repairs. Doing it twice does no harm. Unless
    `watching_seconds` is None it makes the case's diagnostics too, as `solve` does.
    """
    if code_digest() != client_code:
        raise RunError(f"a worker runs tfspde {code_digest()}, and this process {client_code}")
    with checkpoints.solving() as solve_with:
        computed, diagnostics = _fill(
            chunk, part, prepared, checkpoints.claim, watching_seconds, solve_with
        )
    summary = inspect(chunk, part, reduction)
    if summary.missing or summary.damaged:
        raise RunError(f"{chunk.location} does not give back what was just written to it")
    return dataclasses.replace(
        summary, computed=computed, diagnostics=diagnostics, noise_method=prepared.noise_method
    )


def inspect_each(pieces: Sequence[Piece], reduction: Reduction) -> list[Summary]:
    return [inspect(piece.chunk, piece.part, reduction) for piece in pieces]


def complete_each(
    pieces: Sequence[Piece],
    reduction: Reduction,
    prepared: Prepared,
    checkpoints: Checkpoints,
    client_code: str,
    threads: int = 1,
) -> list[Summary]:
    """The summaries stay apart, so that their sum does not depend on how pieces are grouped."""
    shared = (reduction, prepared, checkpoints, client_code)
    with on_a_worker(threads):
        return [
            complete(piece.chunk, piece.part, *shared, piece.watching_seconds) for piece in pieces
        ]


def _fill(
    chunk: Chunk,
    part: slice,
    prepared: Prepared,
    claim: Claim,
    watching_seconds: float | None,
    solve_with: Solve,
) -> tuple[int, Diagnostics | None]:
    """Gives how many rows were computed. Its arrays are freed before the chunk is read back."""
    reading = chunk.read() if chunk.started() else None
    rows = np.arange(len(chunk.rows))[part]
    if reading is not None:
        rows = rows[~reading.present[part]]
    wanted = (rows + chunk.rows.start).tolist()
    outcomes, diagnostics = solve(prepared, wanted, watching_seconds, solve_with)
    if len(rows) or (reading is not None and reading.damaged):
        records = prepared.records(outcomes)
        if len(rows) < len(chunk.rows):
            before = chunk.blank() if reading is None else reading.records
            records = _merged(before, rows, records)
        claim.verify()
        chunk.write(records)
    return len(rows), diagnostics


def _merged(records: Records, rows: np.ndarray, fresh: Records) -> Records:
    for level, new in zip(records, fresh, strict=True):
        for name in level:
            level[name][rows] = new[name]
    return records


def solve(
    prepared: Prepared,
    wanted: list[int],
    watching_seconds: float | None,
    solve_with: Solve = solve_at_once,
) -> tuple[list[Outcome], Diagnostics | None]:
    """The wanted trajectories, and unless `watching_seconds` is None the case's diagnostics.

    For those, the case's first trajectories are examined for about that long, whichever are wanted.
    """
    study_case = prepared.study_case
    if not watching_seconds:
        outcomes = solve_with(prepared.solver, study_case.seed, wanted)
        return outcomes, None if watching_seconds is None else diagnose(study_case.problem)

    path_request = path_request_for(study_case.problem, watching_seconds)
    solved = sorted({*wanted, *range(path_request.trajectories)})
    outcomes = solve_with(prepared.solver, study_case.seed, solved, path_request)
    diagnostics = examine(
        study_case, outcomes[-1].only(slice(path_request.trajectories)), path_request
    )
    if solved != wanted:
        rows = np.searchsorted(solved, wanted)
        outcomes = [outcome.only(rows) for outcome in outcomes]
    return outcomes, diagnostics
