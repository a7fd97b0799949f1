"""Making a store hold a number of trajectories: the mechanism of resume, extend and repair."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any

from . import tasks
from .cases import is_stepped
from .compute import Compute
from .dispatch import Job, cluster_window, in_order, submit
from .errors import InputError, RunError
from .identity import code_id
from .plan import Plan, make_plan
from .preflight import check_cluster
from .progress import Progress
from .results import results_of, sampled_figures
from .selection import Selection, summaries_of
from .store.chunks import chunk_parts
from .store.layout import Layout
from .store.location import Location
from .store.lock import Claim
from .store.manifest import Manifest, read_manifest, sampling_id
from .study.model import Study
from .summary import Reduction, Summary

# How often a task may be lost with its workers, on top of Dask's own retries.
_MOST_LOSSES = 4


def matching_manifest(
    location: Location, study: Study, *, stepping: bool, multilevel: bool
) -> Manifest | None:
    """The store's manifest, or None for a new store. Refuses a store of anything else."""
    stored = read_manifest(location)
    if stored is None:
        return None
    if stored.multilevel != multilevel:
        command = "estimate" if stored.multilevel else "run"
        raise InputError(f"{location} was made by tfspde {command}; choose another store")
    differences = stored.study.differences(study)
    if not differences and stored.stepping != stepping:
        differences = [
            f"--stepping: {'on there, off' if stored.stepping else 'off there, on'} here"
        ]
    if differences:
        listed = "".join(f"\n  - {difference}" for difference in differences)
        raise InputError(f"{location} holds a different study; choose another store.{listed}")
    return stored


def forces_stepping(study: Study, compute: Compute) -> bool:
    """Whether --stepping is given and changes anything."""
    return compute.stepping and not all(is_stepped(study, c, forced=False) for c in study.cases)


def planned(
    study: Study, location: Location, compute: Compute, expected: int
) -> tuple[Manifest, Plan]:
    """What the store is or will be. Nothing is written."""
    stepping = forces_stepping(study, compute)
    stored = matching_manifest(location, study, stepping=stepping, multilevel=False)
    if stored is not None:
        study = study.replace(
            swept=stored.study.swept, grid={k: study.grid[k] for k in stored.study.grid}
        )
    chunk = stored.chunk if stored else compute.chunk and min(compute.chunk, max(expected, 2**10))
    plan = make_plan(
        study, stepping=stepping, chunk=chunk, budget=compute.budget, expected=expected
    )
    plan.check_memory(compute.budget)
    if stored is None:
        return Manifest(study, plan.chunk, (0,) * len(study.cases), stepping), plan
    # The store keeps its own wording, but only the caller has the function or the array.
    given = {key: getattr(study, key) for key in ("drift", "initial", "initial_coefficients")}
    kept = stored.study.replace(**{k: v for k, v in given.items() if not isinstance(v, str)})
    return dataclasses.replace(stored, study=kept), plan


class Filler:
    """A locked store, and the summary of each case's trajectories so far."""

    def __init__(
        self, study: Study, location: Location, claim: Claim, compute: Compute, expected: int
    ) -> None:
        self.manifest, self.plan = planned(study, location, compute, expected)
        self.study, self.location, self.claim, self.compute = (
            self.plan.study,
            location,
            claim,
            compute,
        )
        self.reduction = Reduction(study.box, tuple(study.observables))
        self.summaries = [Summary()] * len(study.cases)
        self._found = self.manifest.targets
        self._checked = False
        if compute.chunk and compute.chunk != self.plan.chunk and any(self._found):
            compute.notify(f"{location} keeps its chunks of {self.plan.chunk} trajectories")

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
        connection = self.compute.connect(self.plan.task_bytes)
        with contextlib.closing(
            Progress(label, sum(map(len, ranges)), shown=self.compute.progress)
        ) as progress:
            while not self._checked and not self.compute.threads():
                progress.show(connection.check() or "waiting for a worker")
                time.sleep(0.1)
            if not self._checked:
                check_cluster(connection.client, self.claim)
                self._checked = True
            results = in_order(
                self._jobs(connection.client, ranges, progress),
                lambda: cluster_window(self.compute.threads()),
                lambda: progress.show(connection.check()),
            )
            with contextlib.closing(results):
                for case, summary in results:
                    self.summaries[case] += summary

    def save(self) -> None:
        """Store the results of all that the store holds, which may be more than this run took."""
        summaries, layout = self.summaries, self.layout
        if tuple(self.counts) != self.manifest.targets:
            size, targets = self.plan.chunk, enumerate(self.manifest.targets)
            ends = (layout.chunk(case, (target - 1) // size) for case, target in targets)
            if layout.has_results() or not all(chunk.started() for chunk in ends):
                return
            client = self.compute.connect(0).client
            summaries = summaries_of(Selection(layout, self.study, partial=True, client=client))
            if any(summary.missing for summary in summaries):
                return
        self.claim.verify()
        figures = [sampled_figures(self.study, summary) for summary in summaries]
        layout.synchronise(results_of(self.study, figures), keep_results=False)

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
            self.manifest = dataclasses.replace(self.manifest, study=study, targets=grown)
        elif self._checked:
            return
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
            while True:
                try:
                    if maybe_stored:
                        summary = yield submit(client, tasks.inspect, chunk, part, self.reduction)
                        if not summary.missing and not summary.damaged:
                            break
                        maybe_stored = False
                    self._check_stream()
                    # Shared by the case's jobs, and released when the last of them ends.
                    if not prepared or prepared[0].status in ("error", "cancelled"):
                        values = self.study, self.study.cases[case], self.manifest.stepping
                        prepared[:] = [client.submit(tasks.prepare, *values, pure=False)]
                    arguments = chunk, part, self.reduction, prepared[0], self.claim, code_id()
                    summary = yield submit(client, tasks.complete, *arguments)
                    break
                except KilledWorker as error:
                    if (losses := losses + 1) > _MOST_LOSSES:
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
