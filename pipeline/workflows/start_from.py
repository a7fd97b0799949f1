"""`start_from`: a study as the next leg of a stored run, or the reason why it cannot be one."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from tfspde.pipeline.errors import InputError
from tfspde.pipeline.store.basis import is_whole
from tfspde.pipeline.store.earlier_run import earlier_run
from tfspde.pipeline.store.location import Location, storage_errors
from tfspde.pipeline.store.manifest import Manifest, read_manifest, sampling_id
from tfspde.pipeline.study.compatibility import may_be_solved_wrongly
from tfspde.pipeline.study.load import StudySource, load_leg, load_study
from tfspde.pipeline.study.model import Study
from tfspde.pipeline.study.problems import study_cases
from tfspde.spde.model.problem import Problem
from tfspde.spde.model.walls import conditions_of
from tfspde.spde.solvers.choice import EXACT_LAW, choose_solver


def study_to_run(
    source: StudySource,
    out: Location,
    start_from: str | os.PathLike[str] | None,
    overrides: Mapping[str, Any] | None = None,
) -> Study:
    """The study that is to be run into `out`, going on from the store `start_from` if there is one.

    The study of a store that went on from another knows that one by itself.
    """
    if start_from is None:
        study = load_study(source, overrides)
        if study.earlier_run is None:
            return study
        start_from = study.earlier_run.store
    location = Location.of(start_from)
    if _is_same_place(location, out):
        raise InputError(f"start_from and out are both {out}; each leg needs a store of its own")
    with storage_errors(location):
        manifest = read_manifest(location)
        if manifest is None:
            raise InputError(f"start_from: there is no store at {location}")
        _refuse(location, _objections_to_store(manifest, location))

    run = earlier_run(location, manifest)
    study = load_leg(source, overrides, run.final_time, run)
    _refuse(location, _objections_to_study(study, manifest.study))
    if manifest.study.basis:
        study = study.replace(basis=manifest.study.basis)
    for case, study_case in zip(study.cases, study_cases(study), strict=True):
        index = run.case_for(study, case)
        earlier = study_cases(manifest.study)[index].problem
        _refuse(location, _objections_to_case(study, study_case.problem, earlier, manifest))
    return study


def refuse_later_leg(study: Study, workflow: str) -> None:
    """For what needs every trajectory from its initial data on."""
    if study.earlier_run:
        raise InputError(
            f"this study goes on from {study.earlier_run.store}, and {workflow} starts from "
            "initial data only; use run"
        )


def _is_same_place(first: Location, second: Location) -> bool:
    if first.local and second.local:
        return os.path.realpath(first.address) == os.path.realpath(second.address)
    return first == second


def _refuse(location: Location, objections: Iterator[str]) -> None:
    objection = next(objections, None)
    if objection is not None:
        raise InputError(f"cannot start from {location}: {objection}")


def _objections_to_store(manifest: Manifest, location: Location) -> Iterator[str]:
    study = manifest.study
    if manifest.multilevel or manifest.basis_above:
        yield "it belongs to an estimate, whose terms are no single ensemble; use a store of run"
    if len(study.grid["final_time"]) > 1:
        yield "it sweeps final_time, so its cases end at different times"
    if study.stop_one_step_short:
        yield "with stop_one_step_short its states are not those at its final time"
    if may_be_solved_wrongly(manifest.format_version, study):
        yield "an earlier release may have solved its equation wrongly; run its study again first"
    if study.basis and not is_whole(study.basis, location):
        yield "its eigenbasis is damaged; run its study again to mend it"


def _objections_to_study(study: Study, earlier: Study) -> Iterator[str]:
    if study.field_names != earlier.field_names:
        yield f"its states have the parts {earlier.field_names}, and these {study.field_names}"
    if study.modes[-1] != earlier.modes[-1]:
        yield f"its finest level has {earlier.modes[-1]} modes, and this {study.modes[-1]}"
    in_space = ("equation.lengths", "equation.origin", "equation.boundary", "domain.")
    differences = [line for line in earlier.differences(study) if line.startswith(in_space)]
    # Boundary values may change, as they are no part of the basis.
    if conditions_of(earlier.space) != conditions_of(study.space):
        same_basis = False
        differences = differences or ["another c in Robin's condition"]
    elif study.domain or earlier.domain:
        same_basis = all(line.startswith("equation.boundary") for line in differences)
    else:
        same_basis = earlier.replace(adaptive=study.adaptive).space == study.space
    if not same_basis:
        yield f"its coefficients are in another basis ({'; '.join(differences) or 'other modes'})"


def _objections_to_case(
    study: Study, problem: Problem, earlier: Problem, manifest: Manifest
) -> Iterator[str]:
    start = problem.start
    assert start
    if earlier.equation.evolution.has_memory or problem.equation.evolution.has_memory:
        yield (
            "with a fractional derivative or integral in time the future depends on the whole "
            "path, and a store keeps its end; run it in one go, which checkpoints carry over any "
            "walltime, or use a Simulation"
        )
    if study.trajectories > start.trajectories:
        yield (
            f"it has {start.trajectories} trajectories, and this study asks for "
            f"{study.trajectories}; extend that store first"
        )
    if study.tolerance and study.cap > start.trajectories:
        yield (
            f"it has {start.trajectories} trajectories, and the tolerance may ask for {study.cap}; "
            f"set sampling.max_trajectories = {start.trajectories}, or extend that store first"
        )
    had_noise = start.remembered or any(field.has_noise for field in earlier.equation.fields)
    noise = problem.equation.noise
    both_white = noise.white and earlier.equation.noise.white
    if had_noise and noise != earlier.equation.noise and not both_white:
        yield f"its noise cannot go on as another: {earlier.equation.noise} there, {noise} here"
    if start.remembered:
        yield from _objections_to_memory(problem, start.remembered, manifest)


def _objections_to_memory(problem: Problem, earlier: Problem, manifest: Manifest) -> Iterator[str]:
    """The past of the noise must be drawn again, path by path."""
    if not manifest.stepping and choose_solver(earlier) is EXACT_LAW:
        yield (
            "its final states were drawn from their exact law, so its noise has no past for the "
            "future to depend on; run its study into a new store with --stepping (stepping=True)"
        )
    if not earlier.noise_method:
        yield "it does not name the sampler of its noise yet; run its study again to finish it"
    if manifest.sampling != sampling_id():
        yield (
            f"its noise was drawn by the algorithm {manifest.sampling}, and this is "
            f"{sampling_id()}, which cannot draw it again"
        )
    if problem.equation.driven != earlier.equation.driven:
        yield "noise drives other fields here than there, so some of it would have no past"
    if not (problem.independent_noise and earlier.independent_noise):
        yield from _objections_to_correlation(problem, earlier)


def _objections_to_correlation(problem: Problem, earlier: Problem) -> Iterator[str]:
    """The modes share their noise, whose sources must go on."""
    sigmas = [[field.sigma for field in each.equation.fields] for each in (problem, earlier)]
    if sigmas[0] != sigmas[1]:
        yield (
            "noise that is correlated both in time and between modes must stay the same in space; "
            "to change its strength, use a multiplier"
        )
    if any(each.convolves_paths or each.shared_noise for each in (problem, earlier)):
        yield (
            "noise that is correlated both in time and between modes cannot go on under an "
            'exponential scheme, or with swept schemes; take scheme = "euler" for both runs'
        )
