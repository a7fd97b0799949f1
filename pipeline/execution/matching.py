"""What a store is, or will be, for a study. Nothing here writes."""

import dataclasses
import functools
from dataclasses import dataclass

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.execution.compute import Compute
from tfspde.pipeline.execution.plan import Plan, make_plan
from tfspde.pipeline.store.basis import is_whole
from tfspde.pipeline.store.location import Location
from tfspde.pipeline.store.manifest import Manifest, read_manifest
from tfspde.pipeline.store.removal import store_files
from tfspde.pipeline.study.domain import basis_of
from tfspde.pipeline.study.fingerprint import drift_fingerprint, same_fingerprint
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import posed_cases
from tfspde.spde.solvers.choice import STEPPING, choose_solver
from tfspde.spde.space.domains.basis import Functions
from tfspde.spde.space.domains.meshed import Meshed

CHANGED_DRIFT = "equation.drift: the function gives other values than it did"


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
    stored, stepping = read_manifest(location), forces_stepping(study, compute)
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
    if not differences and not same_fingerprint(stored.fingerprint, drift_fingerprint(study)):
        differences = [CHANGED_DRIFT]
    if differences:
        raise different_study(location, differences)
    return stored


def as_stored(study: Study, stored: Manifest | None) -> Study:
    """With the store's order of axes, its quadrature and its stream."""
    if stored is None:
        return study if study.adaptive else study.replace(adaptive=True)
    kept = stored.study
    if (kept.swept, kept.adaptive) != (study.swept, study.adaptive):
        study = study.replace(swept=kept.swept, adaptive=kept.adaptive)
    return study.on_stream(kept.noise_stream)


def with_basis(
    study: Study, stored: Manifest | None, location: Location, compute: Compute
) -> Study:
    """With the store's basis if that is whole, and else with one that is computed now."""
    if not isinstance(space := study.space, Meshed):
        return study
    known = stored.study.basis if stored else None
    if known and is_whole(known, location):
        return study.replace(basis=known)
    if known or not study.basis:
        compute.notify(f"computing the eigenbasis of the {study.place}" + " again" * bool(known))
    modes = len(known.counts) if known else space.modes
    fresh = basis_of(dataclasses.replace(space, modes=modes, known=None if known else study.basis))
    if known and known.same_as(fresh):
        fresh = dataclasses.replace(known, checksum=fresh.checksum, fetch=fresh.fetch)
    # In memory, since it may come from a store that is about to be overwritten.
    held = functools.partial(Functions._make, fresh.fetch())
    return study.replace(basis=dataclasses.replace(fresh, fetch=held))


def stepped_cases(study: Study) -> int:
    return sum(choose_solver(posed.problem) is STEPPING for posed in posed_cases(study))


def forces_stepping(study: Study, compute: Compute) -> bool:
    """Whether --stepping is given and changes anything."""
    return compute.stepping and stepped_cases(study) < len(study.cases)


@dataclass(frozen=True)
class Intent:
    """A planned run into one store."""

    location: Location
    compute: Compute
    expected: int
    found: Manifest | None
    manifest: Manifest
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
    ) -> "Intent":
        """`expected` is about how many trajectories a case will have.

        A `term` of an estimate comes with its basis, which the estimate's store keeps.
        """
        stepping = forces_stepping(study, compute)
        stored = matching_manifest(location, study, compute, multilevel=False)
        study = as_stored(study, stored)
        if not term and not (stored and stored.basis_above):
            study = with_basis(study, stored, location, compute)
        elif not term and stored:
            study = study.replace(basis=stored.study.basis)
        chunk = (
            stored.chunk if stored else compute.chunk and min(compute.chunk, max(expected, 2**10))
        )
        plan = make_plan(
            study, stepping=stepping, chunk=chunk, budget=compute.budget, expected=expected
        )
        plan.check_memory()
        if stored is None:
            manifest = Manifest(
                study, plan.chunk, (0,) * len(study.cases), stepping, basis_above=term
            )
        else:
            # The store keeps its own wording, but only the caller has the function or the array.
            keys = ("drift", "initial", "initial_coefficients", "domain", "basis")
            given = {key: getattr(study, key) for key in keys}
            kept = stored.study.replace(
                **{k: v for k, v in given.items() if not isinstance(v, str)}
            )
            manifest = dataclasses.replace(stored, study=kept)
        fingerprint = manifest.fingerprint or drift_fingerprint(study)
        manifest = dataclasses.replace(manifest, fingerprint=fingerprint)
        return cls(location, compute, expected, stored, manifest, plan)

    @property
    def outdated(self) -> bool:
        """Whether the stored trajectories belong to a basis that could not be made again."""
        before, now = self.found and self.found.study.basis, self.plan.study.basis
        return bool(before and now and not before.same_as(now))

    def confirmed(self) -> "Intent":
        """For when the store is locked: planned anew only if another run has changed it since."""
        now = read_manifest(self.location)
        if (now and now.attributes()) == (self.found and self.found.attributes()):
            return self
        term = self.manifest.basis_above
        return Intent.of(self.plan.study, self.location, self.compute, self.expected, term=term)
