"""What runs on the workers."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.errors import BlowUpError, RunError
from tfspde.pipeline.execution.code_digest import code_digest
from tfspde.pipeline.store.chunks import (
    BLOW_UP_TIME,
    FINAL_STATE,
    SNAPSHOT,
    Chunk,
    Records,
    series_of,
)
from tfspde.pipeline.store.lock import Claim
from tfspde.pipeline.study.problems import Posed
from tfspde.spde.analysis.diagnostics import Diagnostics, diagnose, step_bias, watch_for
from tfspde.spde.arrays import Floats
from tfspde.spde.model.observables import measured
from tfspde.spde.model.problem import Level, Outcome, Watch
from tfspde.spde.solvers.choice import Solving, choose_solver


@dataclass(frozen=True)
class Prepared:
    """The set-up of one case, made once and shared by its tasks."""

    posed: Posed
    solver: Solving

    def records(self, outcomes: list[Outcome]) -> Records:
        return [
            self._record(*each) for each in zip(self.posed.problem.levels, outcomes, strict=True)
        ]

    def _record(self, level: Level, outcome: Outcome) -> dict[str, Floats]:
        record = {
            FINAL_STATE: outcome.final_state,
            SNAPSHOT: outcome.snapshots,
            BLOW_UP_TIME: outcome.blow_up_time,
        }
        for n, (name, observable) in enumerate(self.posed.observables.items()):
            record[name] = measured(
                observable, self.posed.problem.space, level.modes, outcome.final_state
            )
            if self.posed.problem.every:
                record[series_of(name)] = outcome.series[..., n]
        return record


def prepare(posed: Posed, stepping: bool = False, spare_bytes: int = 2**62) -> Prepared:
    with posed.in_numbers() as problem:
        try:
            solver = choose_solver(problem, stepping=stepping).prepare(problem, spare_bytes)
        except OverflowError as error:
            raise BlowUpError(
                f"{posed.label}: every trajectory blows up, as {error}; "
                "lower the drift's slope or the final time"
            ) from None
    return Prepared(dataclasses.replace(posed, problem=problem), solver)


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
    check_seconds: float | None,
) -> Summary:
    """Compute the rows of `part` that the chunk lacks, store them, and summarise what is stored.

    This one task resumes, extends and repairs. Doing it twice does no harm. With `check_seconds`,
    it spends about that long on the case's diagnostics too.
    """
    if code_digest() != client_code:
        raise RunError(f"a worker runs tfspde {code_digest()}, and this process {client_code}")
    reading = chunk.read() if chunk.started() else None
    rows = np.arange(len(chunk.rows))[part]
    if reading is not None:
        rows = rows[~reading.present[part]]
    outcomes, diagnostics = solve(prepared, (rows + chunk.rows.start).tolist(), check_seconds)
    if len(rows) or (reading is not None and reading.damaged):
        records = fresh = prepared.records(outcomes)
        if len(rows) < len(chunk.rows):
            records = chunk.blank() if reading is None else reading.records
            _merge(records, rows, fresh)
        claim.verify()
        chunk.write(records)
        del records, fresh
    del outcomes, reading
    summary = inspect(chunk, part, reduction)
    if summary.missing or summary.damaged:
        raise RunError(f"{chunk.location} does not give back what was just written to it")
    return dataclasses.replace(summary, computed=len(rows), diagnostics=diagnostics)


def solve(
    prepared: Prepared, wanted: list[int], check_seconds: float | None
) -> tuple[list[Outcome], Diagnostics | None]:
    """The trajectories that are watched are always the first, whichever are wanted."""
    posed, problem = prepared.posed, prepared.posed.problem
    watch = Watch() if check_seconds is None else watch_for(problem, check_seconds / 2)
    solved = sorted({*wanted, *range(watch.trajectories)})
    outcomes = prepared.solver.solve(posed.seed, solved, watch)
    if check_seconds is None:
        return outcomes, None

    def only(rows: Any) -> list[Outcome]:
        return [outcome.only(rows) for outcome in outcomes]

    found = diagnose(problem, posed.observables, only(slice(watch.trajectories)), watch.shares)
    found.step_bias = step_bias(problem, posed.observables, check_seconds / 2)
    return outcomes if solved == wanted else only(np.searchsorted(solved, wanted)), found


def _merge(records: Records, rows: np.ndarray, fresh: Records) -> None:
    for level, new in zip(records, fresh, strict=True):
        for name in level:
            level[name][rows] = new[name]


def repeats(chunk: Chunk, posed: Posed, spare_bytes: int) -> bool:
    """Whether solving the chunk's first stored trajectory again gives what is stored."""
    reading = chunk.read()
    for row in np.flatnonzero(reading.present)[:1].tolist():
        outcomes = prepare(posed, True, spare_bytes).solver.solve(
            posed.seed, [chunk.rows.start + row]
        )
        for outcome, record in zip(outcomes, reading.records, strict=True):
            stored, again = record[FINAL_STATE][row], outcome.final_state[0]
            # Another processor's rounding may have grown along the path.
            reach = 1e-6 * np.nan_to_num(np.abs(stored).max(), posinf=0)
            if not np.allclose(again, stored, rtol=0, atol=reach):
                return False
    return True
