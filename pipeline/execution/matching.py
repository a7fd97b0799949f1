"""What a store is, or will be, for a study. Nothing here writes."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.execution.plan import Plan, make_plan
from tfspde.pipeline.store.basis import is_whole
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import Manifest, read_manifest
from tfspde.pipeline.store.removal import store_files
from tfspde.pipeline.study.domain import basis_of, what_was_read
from tfspde.pipeline.study.fingerprint import drift_fingerprint, same_fingerprint
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.pipeline.study.start import EarlierRun
from tfspde.spde.solvers.choice import STEPPING, choose_solver
from tfspde.spde.space.domains.basis import Basis, Functions
from tfspde.spde.space.domains.meshed import Meshed

CHANGED_DRIFT = "equation.drift: the function gives other values than it did"
# Rows that a chunk may have beyond those of a small run, which is often extended later.
_HARMLESS_CHUNK = 2**10


def different_study(location: Location, differences: list[str]) -> InputError:
    listed = "".join(f"\n  - {difference}" for difference in differences)
    return InputError(
        f"{location} holds a different study; choose another store, or overwrite it.{listed}"
    )


def matching_manifest(
    location: Location, study: Study, compute: Compute, *, multilevel: bool
) -> Manifest | None:
    """The store's manifest, or None for a new store. Refuses a store of anything else."""
    if compute.overwrite:
        store_files(location)
        return None
    stored = read_manifest(location)
    if stored is None:
        return None
    if stored.multilevel != multilevel:
        command = "estimate" if stored.multilevel else "run"
        raise InputError(f"{location} was made by tfspde {command}; choose another store")
    if differences := _differences(stored, study, compute):
        raise different_study(location, differences)
    return stored


def _differences(stored: Manifest, study: Study, compute: Compute) -> list[str]:
    there = stored.study.earlier_run
    here = study.earlier_run
    if (there and there.identity) != (here and here.identity):
        return [f"start_from: {_run_text(there)} there, {_run_text(here)} here"]
    if in_keys := stored.study.differences(study):
        return in_keys
    if stored.stepping != forces_stepping(study, compute):
        states = "on there, off here" if stored.stepping else "off there, on here"
        return [f"--stepping: {states}"]
    if not same_fingerprint(stored.fingerprint, drift_fingerprint(study)):
        return [CHANGED_DRIFT]
    return []


def _run_text(run: EarlierRun | None) -> str:
    return f"the run {run.identity} in {run.store}" if run else "absent"


def as_stored(study: Study, stored: Manifest | None) -> Study:
    """With the store's order of axes, its quadrature and its stream."""
    if stored is None:
        return study if study.adaptive else study.replace(adaptive=True)
    kept = stored.study
    settled = dataclasses.replace(study.settled, stream=kept.noise_stream, adaptive=kept.adaptive)
    in_use = dataclasses.replace(study.settled, stream=study.noise_stream)
    if kept.swept == study.swept and settled == in_use:
        # The same object, so that what has been worked out for it is used again.
        return study
    return study.replace(swept=kept.swept, settled=settled)


def with_basis(
    study: Study, stored: Manifest | None, location: Location, compute: Compute
) -> Study:
    """With the store's basis if that is whole, and else with one that is computed now."""
    space = study.space
    for sentence in what_was_read(space):
        compute.notify(sentence)
    if not isinstance(space, Meshed):
        return study
    known = stored.study.basis if stored else None
    if known is None:
        if not study.basis:
            compute.notify(f"computing the eigenbasis of the {study.place}")
        basis = basis_of(space, compute.notify)
    elif is_whole(known, location):
        return study.replace(basis=known)
    elif study.earlier_run:
        # The stored states are in the earlier run's basis, which the study has.
        basis = basis_of(space)
    else:
        compute.notify(f"computing the eigenbasis of the {study.place} again")
        basis = _basis_again(space, known, compute)
    # In memory, since it may come from a store that is about to be overwritten.
    held = functools.partial(Functions._make, basis.fetch())
    return study.replace(basis=dataclasses.replace(basis, fetch=held))


def _basis_again(space: Meshed, damaged: Basis, compute: Compute) -> Basis:
    """In place of a store's damaged basis. It keeps its description if it comes out the same."""
    unsolved = dataclasses.replace(space, modes=len(damaged.counts), known=None)
    fresh = basis_of(unsolved, compute.notify, replacing=damaged)
    if damaged.same_as(fresh):
        return dataclasses.replace(damaged, checksum=fresh.checksum, fetch=fresh.fetch)
    return fresh


def stepped_cases(study: Study) -> int:
    return sum(choose_solver(study_case.problem) is STEPPING for study_case in study_cases(study))


def forces_stepping(study: Study, compute: Compute) -> bool:
    """Whether --stepping is given and changes anything."""
    return compute.stepping and stepped_cases(study) < len(study.cases)


@dataclass(frozen=True)
class PlannedRun:
    """A planned run into one store."""

    location: Location
    compute: Compute
    expected: int
    stored_manifest: Manifest | None
    """What the store says now; None for a new one."""
    manifest: Manifest
    """What it will say."""
    plan: Plan

    @classmethod
    def of(
        cls,
        study: Study,
        location: Location,
        compute: Compute,
        expected: int,
        *,
        term: bool = False,
    ) -> "PlannedRun":
        """`expected` is about how many trajectories a case will have.

        A `term` of an estimate comes with its basis, which the estimate's store keeps.
        """
        stepping = forces_stepping(study, compute)
        stored = matching_manifest(location, study, compute, multilevel=False)
        study = as_stored(study, stored)
        if not term and stored and stored.basis_above:
            study = study.replace(basis=stored.study.basis)
        elif not term:
            study = with_basis(study, stored, location, compute)
        chunk = stored.chunk if stored else _asked_chunk(compute, expected)
        plan = make_plan(
            study, stepping=stepping, chunk=chunk, budget=compute.budget, expected=expected
        )
        plan.check_memory()
        if advice := plan.advice_on_noise():
            compute.notify(advice)
        if stored is None:
            no_trajectories = (0,) * len(study.cases)
            manifest = Manifest(study, plan.chunk, no_trajectories, stepping, basis_above=term)
        else:
            manifest = dataclasses.replace(stored, study=_with_objects_of(study, stored.study))
        fingerprint = manifest.fingerprint or drift_fingerprint(study)
        manifest = dataclasses.replace(manifest, fingerprint=fingerprint)
        return cls(location, compute, expected, stored, manifest, plan)

    @property
    def outdated(self) -> bool:
        """Whether the stored trajectories belong to a basis that could not be made again."""
        before = self.stored_manifest.study.basis if self.stored_manifest else None
        now = self.plan.study.basis
        return before is not None and now is not None and not before.same_as(now)

    def confirmed(self) -> "PlannedRun":
        """For when the store is locked: planned anew only if another run has changed it since."""
        if _attributes(read_manifest(self.location)) == _attributes(self.stored_manifest):
            return self
        term = self.manifest.basis_above
        return PlannedRun.of(self.plan.study, self.location, self.compute, self.expected, term=term)


def _asked_chunk(compute: Compute, expected: int) -> int | None:
    """A chunk is written whole, so it may not be far larger than the run."""
    if compute.chunk is None:
        return None
    return min(compute.chunk, max(expected, _HARMLESS_CHUNK))


def _with_objects_of(given: Study, stored: Study) -> Study:
    """The store keeps its own wording, but only the caller has the functions, arrays and mesh."""
    study = stored.with_arrays(given.given_arrays).replace(
        domain=given.domain, basis=given.basis, earlier_run=given.earlier_run
    )
    return study if isinstance(given.drift, str) else study.replace(drift=given.drift)


def _attributes(manifest: Manifest | None) -> dict[str, Any] | None:
    return manifest.attributes() if manifest else None
