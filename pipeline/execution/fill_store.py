"""Making a store hold a number of trajectories: the mechanism of resume, extend and repair."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from tfspde.pipeline.analysis.bias_checks import tolerated_step_share
from tfspde.pipeline.analysis.results import Assessment, assess, results_of
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.errors import InputError, RunError
from tfspde.pipeline.execution import check_budget, tasks
from tfspde.pipeline.execution.batches import Batches
from tfspde.pipeline.execution.check_budget import OFF, CaseCheck
from tfspde.pipeline.execution.checkpointing import Checkpoints, seconds_between_checkpoints
from tfspde.pipeline.execution.code_digest import code_digest
from tfspde.pipeline.execution.comparing import compare_on_cluster
from tfspde.pipeline.execution.dispatch import Job, in_order
from tfspde.pipeline.execution.matching import CHANGED_DRIFT, PlannedRun, different_study
from tfspde.pipeline.execution.preflight import check_cluster
from tfspde.pipeline.execution.progress import Progress
from tfspde.pipeline.execution.selection import Selection, summaries_of
from tfspde.pipeline.store import checkpoints
from tfspde.pipeline.store.basis import as_kept
from tfspde.pipeline.store.chunks import chunk_parts
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.lock import Claim
from tfspde.pipeline.store.manifest import sampling_id
from tfspde.pipeline.study.compatibility import may_be_solved_wrongly
from tfspde.pipeline.study.fingerprint import drift_fingerprint
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.analysis.diagnostics import Diagnostics
from tfspde.spde.solvers.costs import useful_threads

if TYPE_CHECKING:
    from tfspde.cluster import Connection

# How often a task may be lost with its workers, on top of Dask's own retries.
_MAX_LOSSES = 4
_POLL_SECONDS = 0.1


class StoreWriter:
    """A locked store, and the summary of each case's trajectories so far."""

    def __init__(self, planned_run: PlannedRun, claim: Claim, *, finest: bool = False) -> None:
        planned_run = planned_run.confirmed()
        self.manifest = planned_run.manifest
        self.plan = planned_run.plan
        self.study = planned_run.plan.study
        self.location = planned_run.location
        self.compute = planned_run.compute
        self.claim = claim
        self._targets_before = self.manifest.targets
        self._checkpoint_seconds = seconds_between_checkpoints()
        self._synchronised = False
        self._connection: Connection | None = None
        if self.study.basis:
            self._settle_basis(planned_run)
        self.reductions = Reduction.of_each_case(self.study, finest=finest)
        self.summaries = self._what_the_store_knows()

        if any(self._targets_before):
            if saved := checkpoints.names(self.location):
                self.compute.notify(f"{self.location} has {len(saved)} checkpoint(s) to go on from")
            if self.compute.chunk not in (None, self.plan.chunk):
                self.compute.notify(
                    f"{self.location} keeps its chunks of {self.plan.chunk} trajectories"
                )
            if self._can_solve:
                self._check_stored_trajectories(planned_run)

    @property
    def counts(self) -> list[int]:
        return [summary.present for summary in self.summaries]

    @property
    def layout(self) -> Layout:
        return Layout(self.location, self.manifest)

    def extend_to(self, targets: Sequence[int], label: str = "trajectories") -> None:
        """Take each case's summary up to its target, computing what the store lacks."""
        ranges = [range(count, target) for count, target in zip(self.counts, targets, strict=True)]
        if not any(ranges):
            return
        self._make_room(targets)
        progress = Progress(label, sum(map(len, ranges)), shown=self.compute.progress)
        with contextlib.closing(progress):
            connection = self._connected(progress)
            chunks = sum(_chunk_count(wanted, self.plan.chunk) for wanted in ranges)
            batches = Batches(connection.client, self.compute.threads)
            results = in_order(
                self._jobs(batches, ranges, chunks, progress),
                window=batches.window,
                tick=lambda: progress.show(connection.check()),
                send=batches.send,
            )
            with contextlib.closing(results):
                for case, summaries in results:
                    for summary in summaries:
                        self._add(case, summary)

    def measure_biases(self, counts: Sequence[int], seconds: Sequence[float]) -> None:
        """Solve each case again, unless the store holds as good a measurement.

        For each case, `counts` has the trajectories behind its means, and `seconds` their cost.
        """
        checks = {}
        for case, summary in enumerate(self.summaries):
            if summary.diagnostics and not summary.failed and self._can_solve:
                check = self._case_check(case, counts[case], seconds[case])
                if not check.is_done_in(summary.diagnostics):
                    checks[case] = check
        if not checks:
            return
        for case, comparisons in compare_on_cluster(
            self.compute, checks, self._checkpoints
        ).items():
            summary = self.summaries[case]
            diagnostics = checks[case].added_to(summary.diagnostics or Diagnostics(), comparisons)
            self.summaries[case] = dataclasses.replace(summary, diagnostics=diagnostics)

    def save(self, assessment: Assessment | None = None) -> None:
        """Store the results of all that the store holds, which may be more than this run took.

        `assessment` is what `assess` makes of this run's summaries, if that is at hand.
        """
        summaries = self.summaries
        if tuple(self.counts) != self.manifest.targets:
            whole = self._summaries_of_the_whole_store()
            if whole is None:
                return
            summaries = whole
            assessment = None
        assessment = assessment or assess(self.study, summaries)

        diagnostics = [summary.diagnostics for summary in summaries if summary.diagnostics]
        if len(diagnostics) < len(summaries):
            diagnostics = []
        methods = tuple(summary.noise_method for summary in self.summaries)
        self.manifest = dataclasses.replace(
            self.manifest,
            diagnostics=tuple(diagnostics),
            noise_methods=methods if any(methods) else (),
            findings=(*review(self.study), *assessment.warnings),
            unchecked=tuple(assessment.unchecked),
        )
        self.claim.verify()
        self.layout.synchronise(results_of(self.study, assessment.named), keep_results=False)
        checkpoints.clear(self.location)

    def _what_the_store_knows(self) -> list[Summary]:
        """For each case a summary of no trajectories, with its diagnostics and its sampler."""
        summaries = []
        for case in range(len(self.study.cases)):
            diagnostics = self.manifest.diagnostics[case] if self.manifest.diagnostics else None
            wants_more = self.compute.check != OFF and self._can_solve
            if diagnostics and not diagnostics.watched and wants_more:
                diagnostics = None
            method = self.manifest.noise_methods[case] if self.manifest.noise_methods else ""
            summaries.append(Summary(diagnostics=diagnostics, noise_method=method))
        return summaries

    def _add(self, case: int, summary: Summary) -> None:
        methods = {self.summaries[case].noise_method, summary.noise_method} - {""}
        if len(methods) > 1:
            raise RunError(
                f"at {study_cases(self.study)[case].label}, two workers with different processors "
                f"chose the samplers {' and '.join(sorted(methods))}; run it again with --overwrite"
            )
        self.summaries[case] += summary

    def _case_check(self, case: int, count: int, seconds: float) -> CaseCheck:
        blows_up = bool(self.summaries[case].blown_up)
        work = check_budget.Work(
            count, seconds, len(self.study.cases), self.plan.free_bytes, blows_up
        )
        study_case = study_cases(self.study)[case]
        share = tolerated_step_share(self.study)
        return check_budget.run_check(self.compute.check, study_case, work, share)

    def _summaries_of_the_whole_store(self) -> list[Summary] | None:
        """None if its results need no writing, or cannot be known as it is unfinished."""
        layout = self.layout
        last_chunks = [
            layout.chunk(case, (target - 1) // self.plan.chunk)
            for case, target in enumerate(self.manifest.targets)
        ]
        if layout.has_results() or not all(chunk.started() for chunk in last_chunks):
            return None
        client = self.compute.connect(0).client
        stored = summaries_of(Selection(layout, self.study, partial=True, client=client))
        if any(summary.missing for summary in stored):
            return None
        return [
            summary + Summary(diagnostics=known.diagnostics)
            for summary, known in zip(stored, self.summaries, strict=True)
        ]

    def _settle_basis(self, planned_run: PlannedRun) -> None:
        """Put the basis into the store, from where the workers will read it."""
        assert self.study.basis
        blank = results_of(self.study, [])
        if planned_run.stored_manifest and planned_run.outdated:
            self._start_afresh(planned_run, "its damaged basis came out differently here")
        if not self.manifest.basis_above:
            if not planned_run.stored_manifest:
                self._make_room([self.study.trajectories] * len(self.study.cases))
            self.layout.synchronise(blank, keep_results=True)
            self.layout.keep_basis()
            # Both are sent to workers, and must not carry the functions along.
            kept = as_kept(self.study.basis, self.location)
            self.study = self.study.replace(basis=kept)
            manifest_study = self.manifest.study.replace(basis=kept)
            self.manifest = dataclasses.replace(self.manifest, study=manifest_study)

    @property
    def _can_solve(self) -> bool:
        """Whether this process can compute the store's trajectories."""
        has_drift = getattr(self.study.drift, "function", True) is not None
        has_data = all(array.values is not None for array in self.study.given_arrays.values())
        return has_drift and has_data and self.manifest.sampling == sampling_id()

    def _connected(self, progress: Progress) -> Connection:
        """The cluster, once it has a worker and is known to see the store."""
        if self._connection is None:
            connection = self.compute.connect(self.plan.task_bytes)
            while not self.compute.threads():
                progress.show(connection.check() or "waiting for a worker")
                time.sleep(_POLL_SECONDS)
            check_cluster(connection.client, self.claim)
            self._connection = connection
        return self._connection

    def _setup_arguments(self, case: int) -> tuple[Any, ...]:
        """Of `tasks.prepare_for_store` and `tasks.repeats`."""
        study_case = study_cases(self.study)[case]
        method = self.summaries[case].noise_method
        return self.layout, case, study_case, method, self.plan.spare_bytes

    def _checkpoints(self, case: int) -> Checkpoints:
        name = f"case {case} of {self.manifest.identity}"
        return Checkpoints(self.location, self.claim, name, self._checkpoint_seconds)

    def _threads_a_task(self, case: int, task_count: int) -> int:
        """For a trajectory of this case, while so many tasks share the cores."""
        problem = study_cases(self.study)[case].problem
        useful = useful_threads(problem, problem.levels[-1])
        if useful == 1:
            return 1
        return min(useful, self.compute.threads_a_task(task_count, self.plan.task_bytes))

    def _check_stored_trajectories(self, planned_run: PlannedRun) -> None:
        """Solve one of each case again, where there is a reason to doubt them."""
        # A fingerprint can miss a change of a Python drift, and a store may have none.
        has_function = bool(drift_fingerprint(self.study))
        version = (planned_run.stored_manifest or self.manifest).format_version
        if not has_function and not may_be_solved_wrongly(version, self.study):
            return
        progress = Progress("checking the store", 1, shown=self.compute.progress)
        with contextlib.closing(progress):
            self._connected(progress)
        count = len(self.study.cases)
        cases = [
            (
                *self._setup_arguments(case),
                self._checkpoints(case),
                self._threads_a_task(case, count),
            )
            for case in range(count)
        ]
        with _task_errors(""):
            if all(self.compute.map(tasks.repeats, cases)):
                return
        if has_function:
            raise different_study(self.location, [CHANGED_DRIFT])
        self._start_afresh(planned_run, "the release that made it solved this equation differently")
        self.summaries = self._what_the_store_knows()

    def _start_afresh(self, planned_run: PlannedRun, reason: str) -> None:
        """Drop trajectories that must not be mixed with new ones."""
        assert planned_run.stored_manifest
        self.compute.notify(f"{self.location}: {reason}, so its trajectories are computed again")
        before = Layout(self.location, planned_run.stored_manifest)
        before.clear_results(results_of(self.study, []))
        before.clear_trajectories()
        self.manifest = dataclasses.replace(
            self.manifest, diagnostics=(), findings=(), unchecked=(), noise_methods=()
        )

    def _make_room(self, targets: Sequence[int]) -> None:
        grown = tuple(map(max, self.manifest.targets, map(int, targets)))
        blank = results_of(self.study, [])
        if grown != self.manifest.targets:
            self._check_sampling()
            self.plan.check_disk(self.location, grown)
            if any(self.manifest.targets):
                self.layout.clear_results(blank)
            study = self.manifest.study.replace(
                trajectories=self.study.trajectories,
                tolerance=self.study.tolerance,
                max_trajectories=self.study.max_trajectories,
            )
            self.manifest = dataclasses.replace(
                self.manifest, study=study, targets=grown, findings=(), unchecked=()
            )
        elif self._synchronised:
            return
        self._synchronised = True
        self.layout.synchronise(blank, keep_results=True)

    def _check_sampling(self) -> None:
        if self.manifest.sampling != sampling_id():
            raise InputError(
                f"{self.location} was sampled with algorithm {self.manifest.sampling} (tfspde "
                f"{self.manifest.versions['tfspde']}, NumPy {self.manifest.versions['numpy']}), "
                f"and this is {sampling_id()}. It can be read; adding to it needs those."
            )

    def _jobs(
        self, batches: Batches, ranges: Sequence[range], chunks: int, progress: Progress
    ) -> Iterator[Job[tuple[int, list[Summary]]]]:
        """`ranges` has each case's trajectories, which lie in so many `chunks` in all."""
        for case, wanted in enumerate(ranges):
            setup = _SharedSetup(batches.client, self._setup_arguments(case))
            threads = self._threads_a_task(case, chunks)
            pieces = self._pieces(case, wanted)
            while True:
                # Workers come and go, so this is asked anew for each task.
                count = self.plan.chunks_a_task(case, chunks, self.compute.threads())
                taken = list(itertools.islice(pieces, count))
                if not taken:
                    break
                yield self._job(batches, setup, case, taken, threads, progress)

    def _pieces(self, case: int, wanted: range) -> Iterator[tasks.Piece]:
        layout = self.layout
        for index, part in chunk_parts(wanted, self.plan.chunk):
            is_first = index == 0 and part.start == 0
            watching = None
            if is_first and not self.summaries[case].diagnostics and self._can_solve:
                watching = check_budget.watching_seconds(self.compute.check, len(self.study.cases))
            yield tasks.Piece(layout.chunk(case, index), part, watching)

    def _job(
        self,
        batches: Batches,
        setup: _SharedSetup,
        case: int,
        pieces: list[tasks.Piece],
        threads: int,
        progress: Progress,
    ) -> Job[tuple[int, list[Summary]]]:
        """Summarise each piece, computing what it lacks. It outlives lost workers."""
        from distributed import KilledWorker

        label = study_cases(self.study)[case].label
        losses = 0
        progress_seen: set[bytes] = set()
        while True:
            try:
                with _task_errors(f" at {label}", KilledWorker):
                    summaries = yield from self._attempt(batches, setup, case, pieces, threads)
                break
            except KilledWorker as error:
                # Workers that save some progress before they die will finish in the end.
                saved = checkpoints.digests(self.location)
                losses = losses + 1 if saved <= progress_seen else 0
                progress_seen |= saved
                if losses > _MAX_LOSSES:
                    raise RunError(
                        f"workers keep dying on {label}; they may be out of memory, or live "
                        "shorter than the time between two checkpoints"
                    ) from error
        for summary in summaries:
            progress.advance(summary.present, computed=bool(summary.computed))
        return case, summaries

    def _attempt(
        self,
        batches: Batches,
        setup: _SharedSetup,
        case: int,
        pieces: list[tasks.Piece],
        threads: int,
    ) -> Job[list[Summary]]:
        reduction = self.reductions[case]
        by_first_row: dict[int, Summary] = {}
        maybe_stored = [
            piece
            for piece in pieces
            if piece.first_row < self._targets_before[case] and piece.watching_seconds is None
        ]
        if maybe_stored:
            summaries = yield batches.add(tasks.inspect_each, maybe_stored, reduction)
            for piece, summary in zip(maybe_stored, summaries, strict=True):
                if not summary.missing and not summary.damaged:
                    by_first_row[piece.first_row] = summary

        lacking = [piece for piece in pieces if piece.first_row not in by_first_row]
        if lacking:
            self._check_sampling()
            arguments = reduction, setup.future(), self._checkpoints(case), code_digest()
            summaries = yield batches.add(tasks.complete_each, lacking, *arguments, threads)
            for piece, summary in zip(lacking, summaries, strict=True):
                by_first_row[piece.first_row] = summary
        return [by_first_row[piece.first_row] for piece in pieces]


def _chunk_count(wanted: range, chunk: int) -> int:
    """How many chunks hold these trajectories."""
    return wanted[-1] // chunk - wanted[0] // chunk + 1 if wanted else 0


class _SharedSetup:
    """One case's set-up on the cluster. It is released when the last of the case's jobs ends."""

    def __init__(self, client: Any, arguments: tuple[Any, ...]) -> None:
        self._client = client
        self._arguments = arguments
        self._future: Any = None

    def future(self) -> Any:
        if self._future is None or self._future.status in ("error", "cancelled"):
            self._future = self._client.submit(
                tasks.prepare_for_store, *self._arguments, pure=False
            )
        return self._future


@contextlib.contextmanager
def _task_errors(where: str, *expected: type[Exception]) -> Iterator[None]:
    """Turn what a task may raise, such as a user's function's error, into a `RunError`."""
    passed_on: tuple[type[Exception], ...] = (InputError, RunError, OSError, *expected)
    try:
        yield
    except passed_on:
        raise
    except Exception as error:
        raise RunError(f"a task failed{where}: {type(error).__name__}: {error}") from error
