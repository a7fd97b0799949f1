"""Making a store hold a number of trajectories: the mechanism of resume, extend and repair."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from tfspde.pipeline.analysis.figures import Figures
from tfspde.pipeline.analysis.results import assess, results_of
from tfspde.pipeline.analysis.review import review
from tfspde.pipeline.analysis.summary import Reduction, Summary
from tfspde.pipeline.errors import InputError, RunError
from tfspde.pipeline.execution import tasks
from tfspde.pipeline.execution.code_digest import code_digest
from tfspde.pipeline.execution.dispatch import Job, cluster_window, in_order, submit
from tfspde.pipeline.execution.matching import CHANGED_DRIFT, Intent, different_study
from tfspde.pipeline.execution.preflight import check_cluster
from tfspde.pipeline.execution.progress import Progress
from tfspde.pipeline.execution.selection import Selection, summaries_of
from tfspde.pipeline.findings import Finding
from tfspde.pipeline.store.basis import as_kept
from tfspde.pipeline.store.chunks import chunk_parts
from tfspde.pipeline.store.layout import Layout
from tfspde.pipeline.store.lock import Claim
from tfspde.pipeline.store.manifest import sampling_id
from tfspde.pipeline.study.fingerprint import drift_fingerprint
from tfspde.pipeline.study.problems import posed_cases

if TYPE_CHECKING:
    from tfspde.cluster import Connection

# How often a task may be lost with its workers, on top of Dask's own retries.
_MAX_LOSSES = 4
# What the diagnostics of all cases together may take, by the cost model.
_CHECK_SECONDS = 1.5


class Filler:
    """A locked store, and the summary of each case's trajectories so far."""

    def __init__(self, intent: Intent, claim: Claim, *, finest: bool = False) -> None:
        intent = intent.confirmed()
        self.manifest, self.plan, self.study = intent.manifest, intent.plan, intent.plan.study
        self.location, self.compute, self.claim = intent.location, intent.compute, claim
        self._found, self._synchronised = self.manifest.targets, False
        self._connection: Connection | None = None
        if self.study.basis:
            self._settle_basis(intent)
        self.reduction = Reduction.of(self.study, finest=finest)
        known = self.manifest.diagnostics or [None] * len(self.study.cases)
        self.summaries = [Summary(diagnostics=each) for each in known]
        if self.compute.chunk not in (None, self.plan.chunk) and any(self._found):
            self.compute.notify(
                f"{self.location} keeps its chunks of {self.plan.chunk} trajectories"
            )
        if any(self._found) and drift_fingerprint(self.study) and self._can_solve:
            self._check_drift()

    @property
    def counts(self) -> list[int]:
        return [summary.present for summary in self.summaries]

    @property
    def layout(self) -> Layout:
        return Layout(self.location, self.manifest)

    def extend_to(self, targets: Sequence[int], label: str = "trajectories") -> None:
        """Take each case's summary up to its target, computing what the store lacks."""
        ranges = [range(*ends) for ends in zip(self.counts, targets, strict=True)]
        if not any(ranges):
            return
        self._make_room(targets)
        with contextlib.closing(
            Progress(label, sum(map(len, ranges)), shown=self.compute.progress)
        ) as progress:
            connection = self._connected(progress)
            results = in_order(
                self._jobs(connection.client, ranges, progress),
                lambda: cluster_window(self.compute.threads()),
                lambda: progress.show(connection.check()),
            )
            with contextlib.closing(results):
                for case, summary in results:
                    self.summaries[case] += summary

    def save(self, assessed: tuple[list[Figures], list[Finding]] | None = None) -> None:
        """Store the results of all that the store holds, which may be more than this run took.

        `assessed` is what `assess` makes of this run's summaries, if that is at hand.
        """
        summaries, layout = self.summaries, self.layout
        diagnostics = [summary.diagnostics for summary in summaries]
        if tuple(self.counts) != self.manifest.targets:
            size, targets = self.plan.chunk, enumerate(self.manifest.targets)
            ends = (layout.chunk(case, (target - 1) // size) for case, target in targets)
            if layout.has_results() or not all(chunk.started() for chunk in ends):
                return
            whole = Selection(
                layout, self.study, partial=True, client=self.compute.connect(0).client
            )
            stored = zip(summaries_of(whole), diagnostics, strict=True)
            summaries, assessed = (
                [each + Summary(diagnostics=known) for each, known in stored],
                None,
            )
            if any(summary.missing for summary in summaries):
                return
        figures, found = assessed or assess(self.study, summaries)
        self.manifest = dataclasses.replace(
            self.manifest,
            diagnostics=tuple(each for each in diagnostics if each) * all(diagnostics),
            findings=(*review(self.study), *found),
        )
        self.claim.verify()
        self.layout.synchronise(results_of(self.study, figures), keep_results=False)

    def _settle_basis(self, intent: Intent) -> None:
        """Put the basis into the store, from where the workers will read it."""
        assert self.study.basis
        blank = results_of(self.study, [])
        if intent.found and intent.outdated:
            self.compute.notify(
                f"{self.location}: its damaged basis came out differently here, so its "
                "trajectories are computed again"
            )
            before = Layout(self.location, intent.found)
            before.clear_trajectories()
            before.clear_results(blank)
            self.manifest = dataclasses.replace(self.manifest, diagnostics=(), findings=())
        if not self.manifest.basis_above:
            if not intent.found:
                self._make_room([self.study.trajectories] * len(self.study.cases))
            self.layout.synchronise(blank, keep_results=True)
            self.layout.keep_basis()
            self.study = self.study.replace(basis=as_kept(self.study.basis, self.location))

    @property
    def _can_solve(self) -> bool:
        """Whether this process can compute the store's trajectories."""
        study = self.study
        at_hand = (
            getattr(study.drift, "function", True)
            and getattr(study.given_array, "values", 0) is not None
        )
        return bool(at_hand) and self.manifest.sampling == sampling_id()

    def _connected(self, progress: Progress | None = None) -> Connection:
        """The cluster, once it has a worker and is known to see the store."""
        if self._connection is None:
            connection = self.compute.connect(self.plan.task_bytes)
            while not self.compute.threads():
                state = connection.check() or "waiting for a worker"
                if progress:
                    progress.show(state)
                time.sleep(0.1)
            check_cluster(connection.client, self.claim)
            self._connection = connection
        return self._connection

    def _check_drift(self) -> None:
        """A fingerprint can miss a change, and earlier stores have none. A trajectory cannot."""
        with contextlib.closing(
            Progress("checking the drift", 1, shown=self.compute.progress)
        ) as progress:
            self._connected(progress)
        cases = [
            (self.layout.chunk(n, 0), posed, self.plan.spare_bytes)
            for n, posed in enumerate(posed_cases(self.study))
        ]
        try:
            repeated = self.compute.map(tasks.repeats, cases)
        except (InputError, RunError, OSError):
            raise
        except Exception as error:
            raise RunError(f"a task failed: {type(error).__name__}: {error}") from error
        if not all(repeated):
            raise different_study(self.location, [CHANGED_DRIFT])

    def _make_room(self, targets: Sequence[int]) -> None:
        grown = tuple(map(max, self.manifest.targets, map(int, targets)))
        blank = results_of(self.study, [])
        if grown != self.manifest.targets:
            self._check_stream()
            self.plan.check_disk(self.location, grown)
            if any(self.manifest.targets):
                self.layout.clear_results(blank)
            extent = {
                key: getattr(self.study, key)
                for key in ("trajectories", "tolerance", "max_trajectories")
            }
            study = self.manifest.study.replace(**extent)
            self.manifest = dataclasses.replace(
                self.manifest, study=study, targets=grown, findings=()
            )
        elif self._synchronised:
            return
        self._synchronised = True
        self.layout.synchronise(blank, keep_results=True)

    def _check_stream(self) -> None:
        if self.manifest.sampling != sampling_id():
            raise InputError(
                f"{self.location} was sampled with algorithm {self.manifest.sampling} (tfspde "
                f"{self.manifest.versions['tfspde']}, NumPy {self.manifest.versions['numpy']}), "
                f"and this is {sampling_id()}. It can be read; adding to it needs those."
            )

    def _jobs(
        self, client: Any, ranges: Sequence[range], progress: Progress
    ) -> Iterator[Job[tuple[int, Summary]]]:
        from distributed import KilledWorker

        layout, size = self.layout, self.plan.chunk

        def job(
            case: int, index: int, part: slice, prepared: list[Any]
        ) -> Job[tuple[int, Summary]]:
            chunk, losses = layout.chunk(case, index), 0
            maybe_stored = index * size + part.start < self._found[case]
            unchecked = not index and not part.start and not self.summaries[case].diagnostics
            seconds = (
                _CHECK_SECONDS / max(len(ranges), 3) if unchecked and self._can_solve else None
            )
            while True:
                try:
                    if maybe_stored and seconds is None:
                        summary = yield submit(client, tasks.inspect, chunk, part, self.reduction)
                        if not summary.missing and not summary.damaged:
                            break
                        maybe_stored = False
                    self._check_stream()
                    # Shared by the case's jobs, and released when the last of them ends.
                    if not prepared or prepared[0].status in ("error", "cancelled"):
                        values = (
                            posed_cases(self.study)[case],
                            self.manifest.stepping,
                            self.plan.spare_bytes,
                        )
                        prepared[:] = [client.submit(tasks.prepare, *values, pure=False)]
                    arguments = chunk, part, self.reduction, prepared[0], self.claim, code_digest()
                    summary = yield submit(client, tasks.complete, *arguments, seconds)
                    break
                except KilledWorker as error:
                    if (losses := losses + 1) > _MAX_LOSSES:
                        raise RunError(
                            f"workers keep dying on {self.study.describe(self.study.cases[case])}; "
                            "they may be out of memory, or live shorter than one task takes"
                        ) from error
                except (InputError, RunError, OSError):
                    raise
                except Exception as error:
                    raise RunError(
                        f"a task failed at {self.study.describe(self.study.cases[case])}: "
                        f"{type(error).__name__}: {error}"
                    ) from error
            progress.advance(summary.present, computed=bool(summary.computed))
            return case, summary

        for case, wanted in enumerate(ranges):
            prepared: list[Any] = []
            for index, part in chunk_parts(wanted, size):
                yield job(case, index, part, prepared)
